"""What a figure says about the result it shows."""

from __future__ import annotations

import contextlib
import textwrap

import numpy as np

from ibmsim.analysis.comparison import Comparison
from ibmsim.model import Model
from ibmsim.model.population import PopulationModel
from ibmsim.results import Result


def short_name(model: Model) -> str:
    """The model's name, cut to fit a title."""
    return textwrap.shorten(model.name, 50, placeholder="…") if " " in model.name else model.name[:50]


def caption(result: Result, single: bool = False, stops: bool = True) -> str:
    """The title for a figure of one result. `single` is for figures of the shown replicate alone.

    `stops` says that its means leave out the replicates that a passage has stopped.
    """
    what = f"K = {result.model.K:g}" if result.command == "run" else f"{result.method} limit"
    if result.stochastic and result.replicates > 1:
        what += f", {replicate_label(result)}" if single else f", {result.replicates:,} replicates"
        if stops and not single and np.isfinite(result.stop_times).any():
            what += ", each until it stops"
    if result.status not in ("complete", "running"):
        what += f" ({result.status})"
    return f"{short_name(result.model)}: {what}"


def shown_replicate(result: Result) -> int:
    """The replicate to draw: the first of those that last longest and end with the most species.

    One with under half as many named events as another, as a minor outbreak, is passed over.
    """
    if not result.stochastic:
        return 0
    model = result.model
    species = np.sum([result[f"{name}.count"][:, -1] > 0 for name in model.species_names], axis=0)
    counters = [c for c in model.columns if c.endswith(".count") and c.count(".") == 2]
    events = sum((np.nan_to_num(result[column][:, -1]) for column in counters), np.zeros(result.replicates))
    return int(np.lexsort([-species, events < events.max() / 2, -result.stop_times])[0])


def snapshot_count(result: Result) -> int:
    """How many snapshots the shown replicate has."""
    stop = result.stop_times[shown_replicate(result)]
    count = int(np.searchsorted(result.snapshot_times, stop))
    if count < len(result.snapshot_times) and result.snapshot_times[count] == stop:
        with contextlib.suppress(IndexError):  # it may have been taken at the instant of the stop
            result.snapshot(count, shown_replicate(result))
            count += 1
    return count


def replicate_label(result: Result) -> str:
    """Names the replicate that is drawn."""
    shown = shown_replicate(result)
    plain = isinstance(result.model, PopulationModel) and any(event.counter for event in result.model.events)
    why = (
        " (the longest)"
        if np.isfinite(result.stop_times).all()
        else ""
        if plain
        else " (the first to survive)"
    )
    return f"replicate {shown}{why if shown else ''}"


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
