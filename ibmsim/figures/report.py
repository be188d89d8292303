"""One HTML file that holds a comparison: verdict, tables, figures, model, equation and provenance.

It has no script and asks for nothing from the network. Everything that is not markup is escaped.
"""

from __future__ import annotations

import base64
import re
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Any

from ibmsim import limits, simulation
from ibmsim.analysis.comparison import Comparison, words
from ibmsim.analysis.comparison.convergence import Convergence
from ibmsim.results.folder import SCENARIO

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

_CAPTIONS = {
    "convergence": "Error against K. Bars are 95% intervals.",
    "comparison": "The columns that the verdict rests on. A column agrees if its dark band stays inside the "
    "tolerance, and differs if the band lies wholly outside it at some time.",
    "other-columns": "The columns outside the verdict.",
    "distributions": "The distribution of each variable, averaged over replicates, and how far mass must "
    "move on average to turn one into the other.",
    "passages": "The share of replicates that have not yet met each passage's condition.",
    "run-events": "How often each named event happens in the simulation, and its total in each replicate.",
    "pairs": "How often two individuals lie at a distance, relative to a uniform random pattern. "
    "Above 1 they cluster, and below 1 they avoid each other.",
}
_HELP = (
    "Each row gives the largest gap as a share of the limit's largest magnitude, its 95% interval, its time, "
    "and both values then. “Beyond” is the first time that the measured gap exceeds the tolerance. A verdict "
    "in brackets does not count in the overall one."
)


def write_comparison(outcome: Comparison | Convergence, folder: Path, formats: Sequence[str]) -> None:
    """The figures in each format, and the report. Without formats, the report has no figures either."""
    images: dict[str, bytes] = {}
    try:
        if formats:
            from ibmsim.figures import selection, style

            for name, figure in selection.compared(outcome):
                images[name] = style.render(figure)
                style.save(figure, folder, name, [format for format in formats if format != "png"])
                if "png" in formats:
                    (folder / f"{name}.png").write_bytes(images[name])
    finally:
        (folder / REPORT).write_bytes(_page(outcome, images))


def _page(outcome: Comparison | Convergence, images: Mapping[str, bytes]) -> bytes:
    """The HTML file, with the images inside it."""
    sides = {name: png for name, png in images.items() if name.startswith(("run-", "limit-"))}
    comparison = outcome.comparisons[-1] if isinstance(outcome, Convergence) else outcome
    model, method = comparison.run.model, comparison.limit.method or ""
    parts = [
        _tag("h1", model.name),
        _tag("p", model.description, "lead") if model.description else "",
        f'<div class="verdict {comparison.verdict}">{_tag("strong", comparison.verdict)}',
        _tag("p", comparison.statement) + (_tag("p", outcome.statement) if outcome is not comparison else ""),
        "</div>",
        *(_tag("p", warning, "warning") for warning in outcome.warnings),
        _list([*comparison.notes, *outcome.advice]),
    ]
    if isinstance(outcome, Convergence):
        parts += [_tag("h2", "As K grows"), _table(*outcome.table())]
        parts += [_figure(name, png) for name, png in images.items() if name == "convergence"]
    parts += [
        _tag("h2", f"Gaps at K = {model.K:g}"),
        _table(words.HEADERS, words.table_rows(comparison)),
        _tag("p", _HELP, "help"),
        _table(*words.distance_table(comparison)) if comparison.distances else "",
        *(_figure(name, png) for name, png in images.items() if name != "convergence" and name not in sides),
        _tag("h2", "Each side alone") if sides else "",
        *(_figure(name, png) for name, png in sides.items()),
        _tag("h2", "Model"),
        _tag("pre", (comparison.run.folder / SCENARIO).read_text(encoding="utf-8")),
        _tag("h2", f"Equation: the {method} limit"),
        _tag("pre", "\n".join(limits.equation(comparison.limit.model, method))),
        _list(comparison.limit.manifest.get("notes", ())),
        _tag("h2", "Simulation"),
        _list([*simulation.describe(model), *comparison.run.manifest.get("notes", ())]),
        _tag("h2", "Provenance"),
        _table((), _provenance(comparison), "facts"),
    ]
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f"{_tag('title', f'{model.name}: {comparison.verdict}')}<style>{_STYLE}</style>"
    )
    body = "\n".join(filter(None, parts))
    return f'<!DOCTYPE html>\n<html lang="en"><head>{head}</head><body>\n{body}\n</body></html>\n'.encode()


def _provenance(comparison: Comparison) -> list[tuple[str, str]]:
    """The facts needed to repeat the comparison, as names and values."""
    run, limit = comparison.run.manifest, comparison.limit.manifest
    facts = {
        "Seed": run.get("seed"),
        "Replicates": f"{comparison.run.replicates:,}",
        "Events": f"{run.get('events', 0):,}",
        "Tolerance": f"{100 * comparison.tolerance:g}%",
        "Seed of the limit": limit.get("seed") if comparison.limit.stochastic else None,
        "Replicates of the limit": f"{comparison.limit.replicates:,}"
        if comparison.limit.stochastic
        else None,
        "Relative error of the limit": _limit_errors(limit),
        "Started": run.get("started"),
        "Fingerprint of the scenario": run.get("fingerprint"),
        "Versions": ", ".join(f"{name} {version}" for name, version in run.get("versions", {}).items()),
    }
    return [(name, str(value)) for name, value in facts.items() if value is not None]


def _limit_errors(manifest: Mapping[str, Any]) -> str | None:
    """The solver's estimate for each column but the counts, or its one estimate for all."""
    if errors := manifest.get("column_errors"):
        return ", ".join(
            f"{column} {'unknown' if error is None else format(error, '.2g')}"
            for column, error in errors.items()
            if column.partition(".")[2] != "count"
        )
    return None if (error := manifest.get("error_estimate")) is None else f"{error:.2g}"


def _tag(name: str, text: str, kind: str = "") -> str:
    """An element that holds escaped text. `kind` is its CSS class."""
    attribute = f' class="{kind}"' if kind else ""
    return f"<{name}{attribute}>{escape(text)}</{name}>"


def _list(items: Iterable[str]) -> str:
    """A bulleted list without repeats, or nothing if it is empty."""
    # A flag and its value are there to be copied.
    inside = "".join(
        re.sub(r"--[A-Za-z]+(?: (?=\S)[^\s<]*[^\s<.,])?", r"<code>\g<0></code>", _tag("li", item))
        for item in dict.fromkeys(items)
    )
    return f"<ul>{inside}</ul>" if inside else ""


def _table(headers: Sequence[str], rows: Iterable[Sequence[str]], kind: str = "") -> str:
    """A table, with verdicts in their colours."""
    lines = ["".join(_tag("th", header) for header in headers)] if headers else []
    for row in rows:
        lines.append("".join(_tag("td", cell, cell if cell in ("agrees", "differs") else "") for cell in row))
    return f'<div class="wide {kind}"><table>{"".join(f"<tr>{line}</tr>" for line in lines)}</table></div>'


def _figure(name: str, png: bytes) -> str:
    """An embedded image with its caption."""
    caption = _CAPTIONS.get(name, "")
    width = int.from_bytes(png[16:20], "big") * 3 // 4  # of the image, from its header
    source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    image = f'<img alt="{escape(caption or name)}" width="{width}" src="{source}">'
    return f"<figure>{image}{_tag('figcaption', caption) if caption else ''}</figure>"
