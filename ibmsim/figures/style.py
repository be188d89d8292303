"""The look that all figures share.

Figures are plain `Figure` objects, so drawing never touches pyplot, a window or a notebook's settings.
Labels are plain text, since users name things: write Greek letters and powers in Unicode.
"""

from __future__ import annotations

import io
import math
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.text import Text
from matplotlib.ticker import FuncFormatter, LogFormatter, NullFormatter

from ibmsim.errors import InputError

FORMATS = ("png", "svg", "pdf")
DPI = 150

# Okabe and Ito's colours, which stay apart under every common kind of colour blindness.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#8C7A00", "#555555")
SIMULATION, LIMIT = PALETTE[:2]  # where both are drawn, the limit is also dashed
INK, GREY, FAINT = "#222222", "#777777", "#E6E6E6"
BAND = 0.22  # opacity of a band around a line

# For an ordered quantity, such as a trait or time.
ORDERED = "viridis"
# For an amount: white where there is nobody, then steadily darker.
AMOUNT = LinearSegmentedColormap.from_list("amount", ["#FFFFFF", "#B9DDF1", "#4A9FD3", "#15599A", "#0A1F44"])
# For a signed quantity, centred on zero.
SIGNED = LinearSegmentedColormap.from_list("signed", [PALETTE[1], "#FFFFFF", PALETTE[0]])

_SUPERSCRIPT = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
# Journals refuse Type 3 fonts. A fixed salt and no date make the files repeatable.
_SAVING: dict[Any, Any] = {"pdf.fonttype": 42, "svg.hashsalt": "ibmsim", "savefig.bbox": None}
_METADATA: dict[str, dict[str, Any]] = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}


def colour(index: int) -> str:
    """The colour of the species, or the curve, with this index."""
    return PALETTE[index % len(PALETTE)]


def panels(
    count: int = 1,
    columns: int = 3,
    size: tuple[float, float] | None = None,
    title: str = "",
    share: bool = False,
) -> tuple[Figure, list[Axes]]:
    """A figure with `count` panels in rows of at most `columns`, each of `size` inches."""
    columns = max(1, min(columns, count))
    rows = math.ceil(count / columns)
    width, height = size or ((5.6, 3.5) if count == 1 else (3.5, 2.7))
    figure = Figure(
        figsize=(width * columns, height * rows + (0.3 if title else 0)),
        layout=ConstrainedLayoutEngine(w_pad=0.08, h_pad=0.05),
        facecolor="white",
    )
    grid = figure.add_gridspec(rows, columns)
    axes: list[Axes] = []
    for index in range(count):
        first = axes[0] if share and axes else None
        axes.append(figure.add_subplot(grid[divmod(index, columns)], sharex=first, sharey=first))
        apply_style(axes[-1])
    if title:
        figure.suptitle(textwrap.fill(title, int(12 * width * columns)), fontsize=11, color=INK)
    return figure, axes


def apply_style(axes: Axes) -> None:
    """Give the shared look to axes that `panels` did not make."""
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[:].set_color(GREY)
    axes.tick_params(which="both", color=GREY, labelcolor=INK, labelsize=8.5)
    axes.ticklabel_format(useOffset=False, useMathText=False, scilimits=(-4, 6))
    for label in (axes.xaxis.label, axes.yaxis.label):
        label.set(fontsize=9.5, color=INK)


def heading(axes: Axes, text: str) -> None:
    """Put a title over one panel."""
    axes.set_title(text, fontsize=9.5, color=INK, loc="left")


def legend(figure: Figure, handles: Sequence[Artist] | None = None, columns: int | None = None) -> None:
    """One legend below all panels, where it hides no data. By default, each label of any panel once."""
    if handles is None:
        handles = [handle for axes in figure.axes for handle in axes.get_legend_handles_labels()[0]]
    entries = {str(handle.get_label()): handle for handle in handles}
    if not entries:
        return
    widths = [0.6 + 0.068 * len(label) for label in entries]
    fitting = len(widths) if sum(widths) < figure.get_figwidth() else int(figure.get_figwidth() / max(widths))
    figure.legend(
        list(entries.values()),
        list(entries),
        loc="outside lower center",
        ncols=columns or max(1, fitting),
        frameon=False,
        fontsize=8.5,
    )


def colour_bar(figure: Figure, mappable: ScalarMappable, axes: Sequence[Axes], label: str) -> None:
    """Add a colour bar beside these panels."""
    bar = figure.colorbar(mappable, ax=list(axes), shrink=0.85, aspect=25, pad=0.02)
    bar.set_label(label, fontsize=9.5, color=INK)
    bar.ax.tick_params(color=GREY, labelcolor=INK, labelsize=8.5)
    bar.ax.spines[:].set_visible(False)


def remark(axes: Axes, text: str) -> None:
    """Say in the middle of a panel why it is empty."""
    axes.text(0.5, 0.5, text, transform=axes.transAxes, ha="center", va="center", color=GREY, fontsize=9)


def check_formats(formats: Sequence[str]) -> tuple[str, ...]:
    """The formats in lower case, each once."""
    wanted = [formats] if isinstance(formats, str) else formats
    names = tuple(dict.fromkeys(name.strip().lower().lstrip(".") for name in wanted))
    for name in names:
        if name not in FORMATS:
            raise InputError(f"'{name}' is not a format for figures.", f"Choose among {', '.join(FORMATS)}.")
    return names


def render(figure: Figure, format: str = "png", dpi: float = DPI) -> bytes:
    """The figure as the bytes of a file."""
    buffer = io.BytesIO()
    with _plain_text(figure), rc_context(_SAVING):
        figure.savefig(buffer, format=format, dpi=dpi, metadata=_METADATA.get(format))
    return buffer.getvalue()


def save(figure: Figure, folder: str | Path, name: str, formats: Sequence[str] = ("png",)) -> list[Path]:
    """Write `folder/name.FORMAT` for each format, and return the paths."""
    paths = []
    for format in check_formats(formats):
        paths.append(Path(folder) / f"{name}.{format}")
        paths[-1].write_bytes(render(figure, format))
    return paths


@contextmanager
def _plain_text(figure: Figure) -> Iterator[None]:
    """Keep a `$` in a user's text from starting a formula."""
    for axes in figure.axes:
        for axis in (axes.xaxis, axes.yaxis):
            # Matplotlib's own logarithmic labels are formulas.
            if isinstance(axis.get_major_formatter(), LogFormatter):
                axis.set_major_formatter(FuncFormatter(_power))
                low, high = sorted(axis.get_view_interval())
                axis.set_minor_formatter(FuncFormatter(_between) if high < 100 * low else NullFormatter())
    for text in figure.findobj(Text):
        text.set_parse_math(False)
        text.set_usetex(False)
    with warnings.catch_warnings():
        # A name in a script that the font lacks is drawn as boxes, which says as much as the warning.
        warnings.filterwarnings("ignore", message="Glyph .* missing from")
        yield


def _power(value: float, _position: int | None = None) -> str:
    """The label of a tick on a logarithmic axis, with a Unicode exponent."""
    if value <= 0 or 1e-3 <= value <= 1e4:
        return f"{value:g}"
    mantissa, exponent = f"{value:.2e}".split("e")
    factor = "" if float(mantissa) == 1 else f"{float(mantissa):g}×"
    return f"{factor}10{str(int(exponent)).translate(_SUPERSCRIPT)}"


def _between(value: float, _position: int | None = None) -> str:
    """The label of a minor tick on a logarithmic axis: only 2 and 5 get one."""
    return _power(value) if f"{value:.0e}"[0] in "25" else ""
