"""What a figure says about the result it shows."""

from __future__ import annotations

import textwrap

import numpy as np

from ibmsim.analysis.comparison import Comparison
from ibmsim.analysis.comparison.gaps import species_names
from ibmsim.model import Model
from ibmsim.results import Result


def short_name(model: Model) -> str:
    """The model's name, cut to fit a title."""
    return textwrap.shorten(model.name, 50, placeholder="…") if " " in model.name else model.name[:50]


def caption(result: Result, single: bool = False) -> str:
    """The title for a figure of one result. `single` is for figures of the shown replicate alone."""
    what = f"K = {result.model.K:g}" if result.command == "run" else f"{result.method} limit"
    if result.stochastic and result.replicates > 1:
        what += f", {replicate_label(result)}" if single else f", {result.replicates:,} replicates"
    if result.status not in ("complete", "running"):
        what += f" ({result.status})"
    return f"{short_name(result.model)}: {what}"


def shown_replicate(result: Result) -> int:
    """The replicate to draw: the first of those that end with the most species."""
    if not result.stochastic:
        return 0
    return int(np.argmax(sum(result[f"{name}.count"][:, -1] > 0 for name in species_names(result.model))))


def replicate_label(result: Result) -> str:
    """Names the replicate that is drawn."""
    shown = shown_replicate(result)
    return f"replicate {shown}" + (" (the first to survive)" if shown else "")


def versus(comparison: Comparison) -> str:
    """The title for a figure of a comparison."""
    run = comparison.run
    size = f"K = {run.model.K:g}, {run.replicates:,} replicate{'s' * (run.replicates > 1)}"
    return f"{short_name(run.model)}: {size}, against the {comparison.limit.method} limit"


def moment(time: float) -> str:
    """The label of a time."""
    return f"t = {time:.6g}"


def spread_over(count: int, most: int) -> list[int]:
    """At most `most` indices below `count`, from the first to the last, evenly spaced if they can be."""
    if count <= most:
        return list(range(count))
    for shown in range(most, max(1, most - most // 5 - 1), -1):
        if (count - 1) % (shown - 1) == 0:
            return list(range(0, count, (count - 1) // (shown - 1)))
    return [int(index) for index in np.linspace(0, count - 1, most).round()]
