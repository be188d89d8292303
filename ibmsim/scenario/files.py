"""Find and read the files that users give, in whichever encoding they were saved."""

import codecs
import re
from itertools import islice
from pathlib import Path

from ibmsim.errors import InputError
from ibmsim.formula.spelling import nearest, quote, suggest

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"),
)  # fmt: skip
# Word processors and web pages leave these where a space, or nothing, was meant.
_INVISIBLE = str.maketrans(
    dict.fromkeys("\u00a0\u2002\u2003\u2007\u2009\u202f\u3000", " ")
    | dict.fromkeys("\u00ad\u200b\u200e\u200f\u2060\ufeff", "")
)
SAVE_AS_UTF8 = (
    "The file is not in UTF-8, and was read as Windows-1252. If its letters look wrong, save it as UTF-8."
)


def bundled() -> dict[str, Path]:
    """The scenarios that come with ibmsim, by name."""
    package = Path(__file__).resolve().parents[1]
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"), key=lambda path: path.stem)}


def find_scenario(source: str | Path) -> Path:
    """A file if there is one, else a bundled scenario, else the scenario stored in a folder of results."""
    text, examples = str(source), bundled()
    try:
        path = Path(source).expanduser()
        for candidate in (path, Path(f"{path}.yaml"), Path(f"{path}.yml")):
            if candidate.exists() and not candidate.is_dir():
                return candidate
        if text in examples:
            return examples[text]
        if (path / "scenario.yaml").is_file():
            return path / "scenario.yaml"
        if path.is_dir():
            raise InputError(f"{quote(text, 200)} is a folder", "Name a scenario file.")
    except (OSError, ValueError, RuntimeError) as error:
        raise _unreadable(text, error) from None
    neighbour = similar_file(path, "*.y*ml*")
    remedy = suggest(path.stem, examples, "Bundled scenarios")
    raise InputError(
        f"there is no file or bundled scenario {quote(text, 200)}",
        f"Did you mean {quote(str(path.parent / neighbour), 200)}?" if neighbour else remedy,
    )


def similar_file(path: Path, pattern: str = "*") -> str | None:
    """The name, in the same folder, that was most likely meant."""
    try:
        return nearest(
            path.name, [other.name for other in islice(path.parent.glob(pattern), 2000) if other.is_file()]
        )
    except (OSError, ValueError):
        return None


def read_bytes(path: Path, megabytes: int) -> bytes:
    """The content of a file, unless it is unreadable or larger than `megabytes`."""
    try:
        with path.open("rb") as file:
            content = file.read(megabytes * 10**6 + 1)
    except (OSError, ValueError) as error:
        raise _unreadable(str(path), error) from None
    if len(content) > megabytes * 10**6:
        raise InputError(
            f"{quote(str(path), 200)} is too large; the limit is {megabytes} MB",
            "Check that this is the file you meant.",
        )
    return content


def decode(content: bytes, label: str) -> str:
    """The text, with plain spaces and `\\n` line ends."""
    try:
        text = content.decode(_encoding(content))
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text or text.startswith("{\\rtf"):
        raise InputError("this is not a plain text file", "Save it as plain text, in UTF-8.", label)
    if not text.isascii():
        text = text.translate(_INVISIBLE)
    # DOS ends a file with Ctrl-Z.
    return re.sub(r"\r\r?\n|\r", "\n", text).rstrip("\x1a")


def is_legacy(content: bytes) -> bool:
    """Whether the file is in a code page. It does not say which, so `decode` takes the Western one."""
    return _encoding(content) in ("cp1252", "latin-1")


def _encoding(content: bytes) -> str:
    """By the byte-order mark, by the zero bytes of UTF-16, or else the first that can decode it."""
    for mark, name in _MARKS:
        if content.startswith(mark):
            return name
    head = content[:2000]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    for name in ("utf-8", "cp1252"):
        try:
            content.decode(name)
        except UnicodeDecodeError:
            continue
        return name
    return "latin-1"


def _unreadable(path: str, error: Exception) -> InputError:
    reason = getattr(error, "strerror", None) or error
    return InputError(f"cannot read {quote(path, 200)}: {reason}", "Check the path and its permissions.")
