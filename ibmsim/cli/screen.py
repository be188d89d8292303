"""What commands print: results on standard output, all else on standard error. Text is never markup."""

from __future__ import annotations

import codecs
import io
import json
import math
import os
import re
import shlex
import sys
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rich.console import Console, RenderableType
    from rich.table import Table

_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_SIGNS = {
    "±": "+/-",
    "×": "x",
    "·": "*",
    "−": "-",
    "–": "-",
    "—": "-",
    "≤": "<=",
    "≥": ">=",
    "≈": "~",
    "→": "->",
}
_SIGNS |= {
    "∫": "int",
    "∂": "d",
    "√": "sqrt",
    "∞": "inf",
    "²": "^2",
    "³": "^3",
    "…": "...",
    "’": "'",
    "′": "'",
}


def console(stderr: bool = False) -> Console:
    """A Rich console that takes all text literally, and heeds NO_COLOR."""
    from rich.console import Console

    plain = {"color_system": None} if os.environ.get("NO_COLOR") else {}
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False, **plain)  # type: ignore[arg-type]


def say(content: RenderableType = "", style: str | None = None, wrap: bool = True) -> None:
    """Print a result. Without `wrap` it stays on one line, as a path or a command to be copied must."""
    _print(console(), content, style, wrap)


def remark(text: str) -> None:
    """Print a line on standard error."""
    _print(console(stderr=True), text, None, wrap=False)


def warn(text: str, screen: Console | None = None) -> None:
    """Print a warning. While a progress bar is drawn, give its console, which prints above it."""
    _labelled("Warning", "yellow", text, screen)


def fail(text: str) -> None:
    """Print an error."""
    _labelled("Error", "red", text)


def print_json(value: Any) -> None:
    """Strict JSON: NaN and infinities become null."""
    print(json.dumps(_plain(value), indent=2, allow_nan=False))


def table(headers: Sequence[str], rows: Iterable[Sequence[Any]], left: int = 1) -> Table:
    """The first `left` columns are labels, and the others are aligned as numbers."""
    from rich.table import Table

    made = Table(box=None, pad_edge=False, show_header=any(headers), header_style="bold")
    for index, header in enumerate(headers):
        made.add_column(printable(header), justify="left" if index < left else "right", overflow="fold")
    for row in rows:
        made.add_row(*(printable(cell) if isinstance(cell, str) else number(cell) for cell in row))
    return made


def number(value: float | None, digits: int = 4) -> str:
    """To `digits` significant digits, or whole with commas if large; a dash for no value."""
    if value is None or math.isnan(value):
        return "-"
    if 10**digits - 0.5 <= abs(value) < 1e15:
        return f"{value:,.0f}"
    return f"{value:.{digits}g}"


def count(amount: int, noun: str) -> str:
    """Such as "1 event" or "2,000 events"."""
    return f"{amount:,} {noun}{'' if amount == 1 else 's'}"


def duration(seconds: float) -> str:
    """In seconds, minutes or hours."""
    if seconds < 100:
        return f"{seconds:.2f} s" if seconds < 1 else f"{seconds:.1f} s"
    return f"{seconds / 60:.1f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def tolerate_any_encoding() -> None:
    """Old consoles and pipes on Windows lack most signs: spell those out."""
    codecs.register_error("ibmsim.spell", _spell)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="ibmsim.spell")


def _spell(error: UnicodeError) -> tuple[str, int]:
    """The codec's error handler: plain letters for a sign that the console lacks."""
    assert isinstance(error, UnicodeEncodeError)
    sign = error.object[error.start]
    greek = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(sign, ""))
    if greek:
        name = greek[2].lower().replace("lamda", "lambda")
        return name if greek[1] == "SMALL" else name.title(), error.start + 1
    bare = unicodedata.normalize("NFKD", sign).encode("ascii", "ignore").decode()
    return _SIGNS.get(sign) or bare or "?", error.start + 1


def _labelled(label: str, colour: str, text: str, screen: Console | None = None) -> None:
    """Print on standard error, after a coloured label."""
    from rich.text import Text

    (screen or console(stderr=True)).print(
        Text.assemble((f"{label}: ", f"bold {colour}"), printable(text)), soft_wrap=True
    )


def _print(screen: Console, content: RenderableType, style: str | None, wrap: bool) -> None:
    """Print, without the spaces that Rich pads lines with if the output is a file."""
    content = printable(content) if isinstance(content, str) else content
    if screen.is_terminal:
        return screen.print(content, style=style, soft_wrap=not wrap)
    with screen.capture() as capture:
        screen.print(content, style=style, soft_wrap=not wrap)
    unpadded = re.sub(r" +$", "", capture.get(), flags=re.MULTILINE)
    print(unpadded, end="", file=screen.file, flush=True)


def printable(text: str) -> str:
    """The text without control characters, so that a name in a scenario cannot steer the terminal."""
    return _CONTROLS.sub("?", text)


def _plain(value: Any) -> Any:
    """The value in the types that JSON has."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def quoted(words: Sequence[str]) -> str:
    """The words as a command line for this system's shell."""
    if os.name == "nt":
        return " ".join(
            w if re.fullmatch(r"[\w./\\:=+-]+", w) else '"' + w.replace('"', '""') + '"' for w in words
        )
    return shlex.join(words)
