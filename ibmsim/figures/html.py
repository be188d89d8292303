"""The parts of a report. It is one file, has no script, and asks for nothing from the network.

Everything that is not markup is escaped.
"""

from __future__ import annotations

import base64
import re
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure

REPORT = "report.html"

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 60rem;
  margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h1 { margin-bottom: 0; } h2 { margin-top: 2.2rem; border-bottom: 1px solid #ddd; font-size: 1.25rem; }
.lead, figcaption, .help { color: #555; } figcaption, .help { font-size: .88rem; }
.verdict { border-left: .4rem solid var(--tone); background: #f6f7f8; padding: .7rem 1rem; margin: 1rem 0; }
.verdict strong { color: var(--tone); font-size: 1.35rem; } .verdict p { margin: .2rem 0; }
.agrees { --tone: #0072b2; } .differs { --tone: #b84d00; } .undecided { --tone: #666; }
.warning { background: #fff4dc; padding: .5rem 1rem; }
.wide, pre { overflow-x: auto; } pre { background: #f6f7f8; padding: .8rem 1rem; font-size: .85rem; }
table { border-collapse: collapse; font-size: .92rem; font-variant-numeric: tabular-nums; margin: .6rem 0; }
th, td { padding: .25rem .8rem; text-align: right; border-bottom: 1px solid #e6e6e6; white-space: nowrap; }
th:first-child, td:first-child, .facts td { text-align: left; } .facts td + td { white-space: normal; }
td.agrees, td.differs { color: var(--tone); font-weight: 600; }
figure { margin: 1.6rem 0; break-inside: avoid; } img { max-width: 100%; }
"""


def save_figures(
    figures: Iterable[tuple[str, Figure]],
    folder: Path,
    formats: Sequence[str],
    images: dict[str, bytes] | None = None,
) -> dict[str, bytes]:
    """Write each figure in each format. `images` gains the PNG of each, even if a later one fails."""
    images = {} if images is None else images
    for name, drawn in figures:
        from ibmsim.figures import style  # Matplotlib is slow to import, and a report may have no figures

        images[name] = style.render(drawn)
        style.save(drawn, folder, name, [format for format in formats if format != "png"])
        if "png" in formats:
            (folder / f"{name}.png").write_bytes(images[name])
    return images


def page(title: str, parts: Iterable[str]) -> bytes:
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f"{tag('title', title)}<style>{_STYLE}</style>"
    )
    body = "\n".join(filter(None, parts))
    return f'<!DOCTYPE html>\n<html lang="en"><head>{head}</head><body>\n{body}\n</body></html>\n'.encode()


def tag(name: str, text: str, kind: str = "") -> str:
    """An element that holds escaped text. `kind` is its CSS class."""
    attribute = f' class="{kind}"' if kind else ""
    return f"<{name}{attribute}>{escape(text)}</{name}>"


def bullets(items: Iterable[str]) -> str:
    """A bulleted list without repeats, or nothing if it is empty."""
    # A flag and its value are there to be copied.
    inside = "".join(
        re.sub(r"--[A-Za-z]+(?: (?=\S)[^\s<]*[^\s<.,])?", r"<code>\g<0></code>", tag("li", item))
        for item in dict.fromkeys(items)
    )
    return f"<ul>{inside}</ul>" if inside else ""


def table(headers: Sequence[str], rows: Iterable[Sequence[str]], kind: str = "") -> str:
    """A table, with verdicts in their colours."""
    lines = ["".join(tag("th", header) for header in headers)] if headers else []
    for row in rows:
        lines.append("".join(tag("td", cell, cell if cell in ("agrees", "differs") else "") for cell in row))
    return f'<div class="wide {kind}"><table>{"".join(f"<tr>{line}</tr>" for line in lines)}</table></div>'


def figure(name: str, png: bytes, caption: str) -> str:
    """An embedded image with its caption."""
    width = int.from_bytes(png[16:20], "big") * 3 // 4  # of the image, from its header
    source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    image = f'<img alt="{escape(caption or name)}" width="{width}" src="{source}">'
    return f"<figure>{image}{tag('figcaption', caption) if caption else ''}</figure>"
