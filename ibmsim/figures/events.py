"""What events leave in the series: categories, incidence, and the survival curves of passages."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from ibmsim.analysis.statistics.intervals import share_interval
from ibmsim.figures import curves, style
from ibmsim.figures.captions import caption, moment, replicate_label, shown_replicate
from ibmsim.formula.evaluate import Floats
from ibmsim.model.population import PopulationModel
from ibmsim.results import Result
from ibmsim.results.passages import passages_of

_MOST_ROWS = 6
_HISTOGRAM_FROM = 10  # replicates
_MOST_STEPS = 500  # of a survival curve


def figures(result: Result) -> Iterator[tuple[str, Figure]]:
    """Those of the three that the model has columns for."""
    made = {"categories": categories, "events": incidence, "passages": survival}
    return ((name, figure) for name, draw in made.items() if (figure := draw(result)))


def categories(result: Result) -> Figure | None:
    """A row for each categorical trait: its values stacked in one replicate, then each over all."""
    assert isinstance(result.model, PopulationModel)
    traits = [(f"{s.name}.{v.name}", v.values) for s in result.model.species for v in s.variables if v.values]
    if not (traits := traits[:_MOST_ROWS]):
        return None
    across = 2 if result.replicates > 1 else 1
    figure, axes = style.panels(
        across * len(traits), across, (8.2 / (across + 1) + 1.4, 3.2), caption(result)
    )
    rows, shown = curves.drawn_rows(len(result.times)), shown_replicate(result)
    keys: list[Patch] = []
    for row, (stem, values) in enumerate(traits):
        stack, first = axes[across * row], len(keys)
        colours = [style.colour(first + index) for index in range(len(values))]
        counts = [np.atleast_2d(result[f"{stem}.{value}"])[shown, rows] for value in values]
        stack.stackplot(result.times[rows], counts, colors=colours, alpha=0.85, linewidth=0)
        style.heading(stack, f"{stem}, {replicate_label(result)}" if across > 1 else stem)
        labels = values if len(traits) == 1 else [f"{stem}.{value}" for value in values]
        keys += [Patch(color=colour, label=label) for colour, label in zip(colours, labels, strict=True)]
        if across > 1:
            for index, value in enumerate(values):
                curves.curve(axes[across * row + 1], result, f"{stem}.{value}", first + index, value)
            style.heading(axes[across * row + 1], "mean of the replicates")
    for panel in axes:
        panel.set_ylabel("individuals")
        panel.set_ylim(bottom=0)
        curves.time_axis(panel, result.times)
    style.legend(figure, [*keys, *(curves.keys(result) if across > 1 else ())])
    return figure


def incidence(result: Result) -> Figure | None:
    """For each named event, how often it happens between rows and, over replicates, how often in all."""
    assert isinstance(result.model, PopulationModel)
    events = [
        (i, f"{s.name}.{e.counter}")
        for i, s in enumerate(result.model.species)
        for e in s.events
        if e.counter
    ]
    if not (events := events[:_MOST_ROWS]) or len(result.times) < 2:
        return None
    across = 2 if result.replicates >= _HISTOGRAM_FROM else 1
    size = (8.2 / (across + 1) + 1.4, 3.2 if len(events) == 1 else 2.3)
    figure, axes = style.panels(across * len(events), across, size, caption(result))
    rows = np.arange(len(result.times))[curves.drawn_rows(len(result.times))]
    steps = np.diff(result.times[rows])
    if steps[-1] < 0.999 * steps[0]:  # a shorter last interval would look like a fall
        rows = rows[:-1]
    for row, (index, name) in enumerate(events):
        panel, totals = axes[across * row], np.atleast_2d(result[f"{name}.count"])
        # An event at time 0 falls in the first interval.
        counts = np.diff(totals[:, rows[1:]], axis=1, prepend=0)
        curves.steps(panel, result.times[rows], counts, style.colour(index), shown_replicate(result))
        panel.set_ylabel(
            "events per unit of time" if steps[0] == 1 else f"events per {steps[0]:.4g} time units"
        )
        panel.set_ylim(bottom=0)
        curves.time_axis(panel, result.times)
        style.heading(panel, name)
        if across > 1:
            _totals(axes[across * row + 1], totals, result.times[-1], style.colour(index))
    style.legend(figure, curves.keys(result) if result.stochastic else [])
    return figure


def _totals(axes: Axes, totals: Floats, time: float, colour: str) -> None:
    """A histogram of each replicate's last count, in bins that each hold equally many whole numbers."""
    last = np.fmax.reduce(totals, axis=1, initial=0)
    width = np.ceil((np.ptp(last) + 1) / np.clip(2 * np.sqrt(len(last)), 10, 50))
    edges = np.arange(last.min() - 0.5, last.max() + width, width)
    axes.stairs(np.histogram(last, edges)[0], edges, fill=True, color=colour, alpha=0.85)
    until = "each replicate's last row" if np.isnan(totals[:, -1]).any() else moment(time)
    axes.set(xlabel=f"events by {until}", ylabel="replicates")


def survival(result: Result, limit: Result | None = None, title: str = "") -> Figure | None:
    """For each passage, the share of replicates that have not yet passed. `limit` adds its own time."""
    columns = [column for column in passages_of(result.model) if column in result.columns][:_MOST_ROWS]
    whole = result.replicates - (result.status != "complete" and result.replicates > 1)
    if not columns:
        return None
    figure, axes = style.panels(len(columns), title=title or caption(result, stops=False))
    for panel, column in zip(axes, columns, strict=True):
        times = np.atleast_2d(result[column])[:whole, -1]
        at, left = survival_curve(times, result.times[-1], result.times[0])
        look: dict[str, Any] = {"color": style.SIMULATION, "label": "simulation" if limit else None}
        panel.step(at, left / whole, where="post", linewidth=1.8, **look)
        if whole > 1:
            low, high = np.transpose([share_interval(int(count), whole) for count in left])
            look |= {"label": "95% interval at each time"}
            panel.fill_between(at, low, high, step="post", alpha=style.BAND, linewidth=0, **look)
        if limit and column in limit.columns:
            at, left = survival_curve(np.atleast_2d(limit[column])[:, -1], limit.times[-1], limit.times[0])
            panel.step(at, left / limit.replicates, "--", where="post", color=style.LIMIT, label="limit")
        panel.set(ylabel="share not yet passed", ylim=(-0.02, 1.02))
        curves.time_axis(panel, result.times)
        style.heading(
            panel,
            f"{column.removeprefix('passage.')}: {passages_of(result.model)[column].condition.text}"[:60],
        )
    style.legend(figure)
    return figure


def survival_curve(times: Floats, end: float, start: float = 0.0) -> tuple[Floats, Floats]:
    """Times from `start` to `end`, and how many replicates have not passed by each. NaN is never."""
    passed = np.sort(times[~np.isnan(times)])
    at = np.r_[start, passed[:: 1 + len(passed) // _MOST_STEPS], passed[-1:], end]
    return at, np.subtract(len(times), np.searchsorted(passed, at, side="right"))
