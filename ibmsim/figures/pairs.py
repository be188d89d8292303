"""Pair correlation functions."""

from __future__ import annotations

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ibmsim.analysis.comparison import Comparison
from ibmsim.figures import style
from ibmsim.figures.captions import caption, moment, spread_over, versus
from ibmsim.results import Result


def predicted_pairs(result: Result) -> Figure | None:
    """The pair correlations of the moment equations, at a few times."""
    last = result.snapshot(-1)
    names = [name for name in result.model.species_names if f"{name}.pair.correlation" in last]
    if not names:
        return None
    figure, axes = style.panels(len(names), title=caption(result))
    indices = spread_over(len(result.snapshot_times), 5)
    for index, shade in zip(indices[::-1], np.linspace(0, 0.85, len(indices)), strict=True):
        snapshot, label = result.snapshot(index), moment(result.snapshot_times[index])
        for panel, name in zip(axes, names, strict=True):
            curve = snapshot[f"{name}.pair.distance"], snapshot[f"{name}.pair.correlation"]
            panel.plot(*curve, color=colormaps[style.ORDERED](shade), label=label)
    for panel, name in zip(axes, names, strict=True):
        _frame(panel, name)
    style.legend(figure, axes[0].get_legend_handles_labels()[0][::-1])
    return figure


def compared_pairs(comparison: Comparison) -> Figure:
    """The simulated pair correlation against the limit's, a panel for each species."""
    figure, axes = style.panels(len(comparison.pairs), title=versus(comparison))
    method = comparison.limit.method
    for panel, each in zip(axes, comparison.pairs, strict=True):
        ours = each.simulation
        shown = "simulation, 95% interval" if np.isfinite(ours.below).any() else "simulation"
        margins = np.where(np.isfinite(ours.below), [ours.below, ours.above], 0)
        panel.vlines(
            each.distances, ours.value - margins[0], ours.value + margins[1], color=style.SIMULATION, lw=1
        )
        panel.plot(each.distances, ours.value, "o", color=style.SIMULATION, ms=3.5, label=shown)
        label = "moments limit" if method == "moments" else f"independent points from the {method} limit"
        panel.plot(*each.limit, "--", color=style.LIMIT, linewidth=1.8, label=label)
        _frame(panel, f"{each.species}, {moment(each.time)}")
        panel.set_xlim(0, each.edges[-1])
    style.legend(figure)
    return figure


def _frame(axes: Axes, heading: str) -> None:
    """Label the axes, and mark 1, the value for a Poisson pattern."""
    axes.axhline(1, color=style.GREY, linewidth=0.6, zorder=0)
    axes.set(xlabel="distance", ylabel="pair correlation")
    axes.set_xlim(left=0)
    low, high = axes.get_ylim()
    axes.set_ylim(min(low, 0.9), max(high, 1.1))
    style.heading(axes, heading)
