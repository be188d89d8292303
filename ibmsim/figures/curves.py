"""Recorded columns over time: population sizes and observables."""

from __future__ import annotations

import warnings
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ibmsim.analysis.statistics.intervals import NORMAL_90, average
from ibmsim.figures import style
from ibmsim.figures.captions import caption, replicate_label, shown_replicate
from ibmsim.formula.evaluate import Floats
from ibmsim.model.population import PopulationModel
from ibmsim.results import Result

_MOST_ROWS = 2000
_DASHES = ("-", "--", "-.", ":")


def drawn_rows(count: int) -> slice:
    """No more rows than a page can show."""
    return slice(None, None, max(1, count // _MOST_ROWS))


def middle_90(samples: Floats) -> tuple[Floats, Floats]:
    """The 5% and 95% quantiles over replicates."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # times at which no replicate has a value
        low, high = (np.nanquantile if np.isnan(samples).any() else np.quantile)(
            samples, [0.05, 0.95], axis=0
        )
    return low, high


def time_axis(axes: Axes, times: Floats) -> None:
    """Label the horizontal axis as time, and fit it to `times`."""
    axes.set_xlabel("time")
    if len(times) > 1:
        axes.set_xlim(times[0], times[-1])


def sizes(result: Result) -> Figure:
    """The density of each species, in one panel unless that would flatten some."""
    model, names = result.model, result.model.species_names
    peaks = [np.nan_to_num(result[f"{name}.density"]).max(initial=0) for name in names]
    together = max(peaks) <= 12 * min(peaks) or len(names) > 9
    figure, axes = style.panels(1 if together else len(names), title=caption(result))
    for index, name in enumerate(names):
        panel = axes[0 if together else index]
        curve(panel, result, f"{name}.density", index, name)
        if not together:
            style.heading(panel, name)
    for panel in axes:
        panel.set_ylim(bottom=0)
        panel.set_ylabel("density")
        time_axis(panel, result.times)
        if isinstance(model, PopulationModel) and (unit := model.K * model.volume) != 1:
            scales = partial(np.multiply, unit), partial(np.multiply, 1 / unit)
            counts = panel.secondary_yaxis("right", functions=scales)
            counts.set_ylabel("individuals", fontsize=9.5, color=style.INK)
            counts.tick_params(color=style.GREY, labelcolor=style.INK, labelsize=8.5)
            counts.spines[:].set_color(style.GREY)
    if not any(peaks):
        style.remark(axes[0], "nobody at any recorded time")
    named = [line for line in axes[0].lines if together and line.get_label() in names]
    style.legend(figure, [*named, *keys(result)])
    return figure


def observables(result: Result) -> Figure | None:
    """A panel for each observable; None if there are none."""
    model = result.model
    if isinstance(model, PopulationModel):
        columns = [
            (i, f"{each.name}.{name}") for i, each in enumerate(model.species) for name in each.observe
        ]
    else:
        columns = [(1, "predator.searching")] if model.predator.handling else []
    if not (columns := [entry for entry in columns if entry[1] in result.columns]):
        return None
    figure, axes = style.panels(len(columns), title=caption(result))
    for panel, (index, column) in zip(axes, columns, strict=True):
        curve(panel, result, column, index, column)
        panel.set_ylabel(column)
        time_axis(panel, result.times)
    style.legend(figure, [key for key in keys(result) if result.stochastic])
    return figure


def curve(axes: Axes, result: Result, column: str, index: int, label: str) -> None:
    """A column's mean over time, with a band for the replicates or for the predicted spread."""
    rows = drawn_rows(len(result.times))
    times, samples, colour = result.times[rows], np.atleast_2d(result[column])[:, rows], style.colour(index)
    mean = average(samples)
    band = None
    if len(samples) > 1:
        band = middle_90(samples)
        axes.plot(times, samples[shown_replicate(result)], color=colour, linewidth=0.6, alpha=0.8)
    elif f"{column}_sd" in result.columns:
        width = NORMAL_90 * result[f"{column}_sd"][rows]
        band = mean - width, mean + width
    if band:
        axes.fill_between(times, *band, color=colour, alpha=style.BAND, linewidth=0)
    dashes = _DASHES[index // len(style.PALETTE) % len(_DASHES)]
    marker = "o" if len(times) == 1 else ""
    axes.plot(times, mean, color=colour, linewidth=1.8, linestyle=dashes, marker=marker, label=label)


def steps(axes: Axes, edges: Floats, samples: Floats, colour: str, shown: int) -> None:
    """Like `curve`, for values [replicate, interval] that hold between times."""
    if len(samples) > 1:
        low, high = middle_90(samples)
        axes.stairs(high, edges, baseline=low, fill=True, color=colour, alpha=style.BAND, linewidth=0)
        axes.stairs(samples[shown], edges, baseline=None, color=colour, linewidth=0.6, alpha=0.8)
    axes.stairs(average(samples), edges, baseline=None, color=colour, linewidth=1.8)


def keys(result: Result) -> list[Line2D | Patch]:
    """The legend's entries for the bands and thin lines of `curve`."""

    def band(label: str) -> Patch:
        return Patch(color=style.GREY, alpha=0.3, linewidth=0, label=label)

    if result.stochastic and result.replicates > 1:
        return [
            band("90% of replicates"),
            Line2D([], [], color=style.GREY, linewidth=0.6, label=replicate_label(result)),
        ]
    if any(column.endswith("_sd") and column not in result.model.columns for column in result.columns):
        return [band(f"90% of runs at K = {result.model.K:g}, predicted")]
    return []
