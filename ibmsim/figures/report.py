"""The report of a comparison: verdict, tables, figures, model, equation and provenance."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ibmsim import limits, simulation
from ibmsim.analysis.comparison import Comparison, words
from ibmsim.analysis.comparison.convergence import Convergence
from ibmsim.figures.html import REPORT, bullets, figure, page, save_figures, table, tag
from ibmsim.results.folder import SCENARIO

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
            from ibmsim.figures import selection

            save_figures(selection.compared(outcome), folder, formats, images)
    finally:
        (folder / REPORT).write_bytes(_page(outcome, images))


def _page(outcome: Comparison | Convergence, images: Mapping[str, bytes]) -> bytes:
    """The HTML file, with the images inside it."""
    sides = {name: png for name, png in images.items() if name.startswith(("run-", "limit-"))}
    comparison = outcome.comparisons[-1] if isinstance(outcome, Convergence) else outcome
    model, method = comparison.run.model, comparison.limit.method or ""
    parts = [
        tag("h1", model.name),
        tag("p", model.description, "lead") if model.description else "",
        f'<div class="verdict {comparison.verdict}">{tag("strong", comparison.verdict)}',
        tag("p", comparison.statement) + (tag("p", outcome.statement) if outcome is not comparison else ""),
        "</div>",
        *(tag("p", warning, "warning") for warning in outcome.warnings),
        bullets([*comparison.notes, *outcome.advice]),
    ]
    if isinstance(outcome, Convergence):
        parts += [tag("h2", "As K grows"), table(*outcome.table())]
        parts += [_figure(name, png) for name, png in images.items() if name == "convergence"]
    parts += [
        tag("h2", f"Gaps at K = {model.K:g}"),
        table(words.HEADERS, words.table_rows(comparison)),
        tag("p", _HELP, "help"),
        table(*words.distance_table(comparison)) if comparison.distances else "",
        *(_figure(name, png) for name, png in images.items() if name != "convergence" and name not in sides),
        tag("h2", "Each side alone") if sides else "",
        *(_figure(name, png) for name, png in sides.items()),
        tag("h2", "Model"),
        tag("pre", (comparison.run.folder / SCENARIO).read_text(encoding="utf-8")),
        tag("h2", f"Equation: the {method} limit"),
        tag("pre", "\n".join(limits.equation(comparison.limit.model, method))),
        bullets(comparison.limit.manifest.get("notes", ())),
        tag("h2", "Simulation"),
        bullets([*simulation.describe(model), *comparison.run.manifest.get("notes", ())]),
        tag("h2", "Provenance"),
        table((), _provenance(comparison), "facts"),
    ]
    return page(f"{model.name}: {comparison.verdict}", parts)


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


def _figure(name: str, png: bytes) -> str:
    return figure(name, png, _CAPTIONS.get(name, ""))
