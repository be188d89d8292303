"""The distribution of one variable as time passes."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from ibmsim.analysis.statistics.distributions import (
    Marginal,
    marginal,
    marginals_at,
    pooled,
    sampled_replicates,
    split,
)
from ibmsim.figures import style
from ibmsim.figures.captions import (
    caption,
    moment,
    replicate_label,
    shown_replicate,
    snapshot_count,
    spread_over,
)
from ibmsim.figures.curves import drawn_rows, time_axis
from ibmsim.formula.evaluate import Floats
from ibmsim.model.population import PopulationModel, Species, Variable
from ibmsim.results import Result

_HEAT_MAP_FROM = 8  # snapshots; with fewer, the recorded mean and width tell more
_MOST_PANELS = 8


def extent(variable: Variable, marginals: Iterable[Marginal], whole: bool = False) -> tuple[float, float]:
    """The part of a variable's range that is worth showing."""
    ends = [each.quantiles(np.array([5e-4, 1 - 5e-4])) for each in marginals if each.total > 0]
    if variable.whole and ends:
        return float(np.min(ends)) - 0.5, float(np.max(ends)) + 0.5
    bounded = bool(np.isfinite(variable.length))
    if bounded and (whole or not ends):
        return variable.low, variable.high
    low, high = (float(np.min(ends)), float(np.max(ends))) if ends else (0.0, 1.0)
    if bounded and high - low > 0.6 * variable.length:
        return variable.low, variable.high
    margin = 0.06 * (high - low if high - low > 1e-9 * abs(high) else abs(high) or 1.0)
    shown = max(low - margin, variable.low), min(high + margin, variable.high)
    return shown if shown[0] < shown[1] else (low - margin, high + margin)


def bins(
    span: tuple[float, float], marginals: Sequence[Marginal], fewest: int = 16, most: int = 160
) -> Floats:
    """Edges as fine as the data bear: a grid's own, or more bins for more individuals."""
    points = [each.points for each in marginals if not each.gridded and each.total > 0]
    if points and span[0] % 1 == 0.5 and not any(np.any(each % 1) for each in points):  # a whole trait
        width = np.ceil((span[1] - span[0]) / most)
        return np.arange(span[0], span[1] + width - 0.5, width)
    draws = [_draws(each) for each in marginals if not each.gridded and each.total > 0]
    if draws:
        most = int(np.clip(5 * max(draws) ** (1 / 3), fewest, most))
    for each in marginals:
        if each.gridded and len(each.masses) > 1:
            first = max(0, int(np.searchsorted(each.points, span[0], side="right")) - 1)
            own = each.points[first : np.searchsorted(each.points, span[1]) + 1]
            if 8 < len(own) <= most:
                return own
    return np.linspace(*span, most + 1)


def _draws(individuals: Marginal) -> float:
    """The effective sample size, (Σ m)² / Σ m² over distinct values. Clones count as one draw."""
    starts = np.flatnonzero(np.diff(individuals.points, prepend=-np.inf))
    return individuals.total**2 / float(np.sum(np.add.reduceat(individuals.masses, starts) ** 2))


def scale_top(profiles: Iterable[Floats]) -> float:
    """A top for the scale that a point mass, such as a monomorphic start, does not set alone."""
    smooth, spikes = [0.0], [0.0]
    for profile in profiles:
        highest = np.sort(profile, axis=None)[-3:]
        spikes.append(highest[-1])
        smooth.append(min(highest[-1], 2 * highest[0]))
    return float(max(smooth) if max(smooth) > 1e-3 * max(spikes) else max(spikes)) or 1.0


def cross_section(model: PopulationModel, variable: Variable) -> float:
    """What turns mass per unit of a variable into a density."""
    return model.volume / (variable.length if variable in model.space else 1.0)


def density_label(model: PopulationModel, variable: Variable) -> str:
    """The label of the vertical axis of a profile."""
    return "density" if variable in model.space else f"density per unit of {variable.name}"


def distributions(result: Result, variables: Sequence[tuple[Species, Variable]]) -> Figure | None:
    """A row for each variable: its history in one replicate, then its profile at a few times."""
    if not (variables := variables[:_MOST_PANELS]):
        return None
    figure, axes = style.panels(2 * len(variables), columns=2, size=(4.1, 3.1), title=caption(result))
    for row, (species, variable) in enumerate(variables):
        _history(figure, axes[2 * row], result, species, variable)
        _profiles(axes[2 * row + 1], result, species, variable)
    style.legend(figure)
    return figure


def _history(figure: Figure, axes: Axes, result: Result, species: Species, variable: Variable) -> None:
    """A variable over time in one replicate: a heat map, or its mean and standard deviation."""
    model = result.model
    assert isinstance(model, PopulationModel)
    several = result.stochastic and result.replicates > 1
    style.heading(axes, f"{species.name}, {replicate_label(result)}" if several else species.name)
    axes.set_ylabel(variable.name)
    rows = drawn_rows(len(result.times))
    times = result.times[rows]
    means, widths = (
        np.atleast_2d(result[f"{species.name}.{variable.name}.{s}"])[:, rows] for s in ("mean", "sd")
    )
    shown = shown_replicate(result)
    mean, width = means[shown], widths[shown]
    indices = spread_over(snapshot_count(result), 400)
    found = [
        marginal(result.snapshot(i, shown), species, variable.name, model.K).thinned(20_000) for i in indices
    ]
    # One trait at a time, but for passing mutants, is better seen as a line.
    monomorphic = np.mean(width > 1e-9 * np.abs(mean)) < 0.5 and np.isfinite(mean).all()
    if len(found) >= _HEAT_MAP_FROM and not monomorphic:
        edges = bins(extent(variable, found, whole=variable in model.space), found, 60, 200)
        image = np.array([each.binned(edges) for each in found]) / cross_section(model, variable)
        at = result.snapshot_times[indices]
        between = np.concatenate([at[:1], (at[1:] + at[:-1]) / 2, at[-1:]])
        norm = PowerNorm(0.6, 0, _usual_peak(image))
        mesh = axes.pcolormesh(between, edges, image.T, cmap=style.AMOUNT, norm=norm, rasterized=True)
        style.colour_bar(figure, mesh, [axes], "density")
        axes.set_ylim(edges[0], edges[-1])
    else:
        for other in np.delete(means, shown, axis=0)[:11]:
            axes.plot(
                times, other, color=style.GREY, linewidth=0.5, alpha=0.6, label="means of other replicates"
            )
        if np.any(width > 0):
            low, high = np.clip([mean - width, mean + width], variable.low, variable.high)
            axes.fill_between(
                times, low, high, color=style.SIMULATION, alpha=style.BAND, lw=0, label="mean ± sd"
            )
        axes.plot(times, mean, color=style.SIMULATION, linewidth=1.8, label="mean")
    if np.isnan(mean).all():
        style.remark(axes, "nobody")
    time_axis(axes, result.times)


def _usual_peak(image: Floats) -> float:
    """A top for the colour scale that a few sharp snapshots do not set alone."""
    peaks = image.max(axis=1)
    return min(scale_top(image), 2 * float(np.median(peaks[peaks > 0]))) if peaks.any() else 1.0


def _profiles(axes: Axes, result: Result, species: Species, variable: Variable) -> None:
    """A variable's distribution at a few times, averaged over replicates."""
    model = result.model
    assert isinstance(model, PopulationModel)
    indices = spread_over(snapshot_count(result), 6)
    replicates = sampled_replicates(result, 25)
    found = [pooled(marginals_at(result, i, species, replicates)[variable.name]) for i in indices]
    edges = bins(extent(variable, found, whole=variable in model.space), found)
    profiles = [each.binned(edges) / cross_section(model, variable) for each in found]
    for rank, (index, each, profile) in enumerate(zip(indices, found, profiles, strict=True)):
        colour = colormaps[style.ORDERED](0.85 * (1 - rank / (len(indices) - 1)) if len(indices) > 1 else 0.0)
        label = moment(result.snapshot_times[index])
        if each.gridded:
            axes.plot(*outline(edges, profile), color=colour, linewidth=1.5, label=label)
        else:
            axes.stairs(profile, edges, color=colour, linewidth=1.3, label=label)
    if not any(each.total > 0 for each in found):
        style.remark(axes, "nobody in any snapshot")
    style.heading(axes, f"mean of {len(replicates)} replicates" if len(replicates) > 1 else "")
    axes.set(xlabel=variable.name, ylabel=density_label(model, variable))
    axes.set(xlim=(edges[0], edges[-1]), ylim=(0, 1.08 * scale_top(profiles)))


def by_category(result: Result, variables: Sequence[tuple[Species, Variable]]) -> Figure | None:
    """A row for each variable of a species with categories: its profile in one replicate, stacked by them."""
    model, shown = result.model, shown_replicate(result)
    assert isinstance(model, PopulationModel)
    rows = [(species, v, trait) for species, v in variables if (trait := first_category(species))][
        :_MOST_PANELS
    ]
    if not rows:
        return None
    indices = spread_over(snapshot_count(result), 4)
    snapshots, across = [result.snapshot(index, shown) for index in indices], len(indices)
    figure, axes = style.panels(
        across * len(rows), across, (max(2.6, 5 / across), 2.7), caption(result, True)
    )
    for row, (species, variable, trait) in enumerate(rows):
        found = [
            [marginal(part, species, variable.name, model.K) for part in split(each, species, trait)]
            for each in snapshots
        ]
        every = [each for parts in found for each in parts]
        edges = bins(extent(variable, every, whole=variable in model.space), every, most=80)
        stacks = [np.cumsum([each.binned(edges) for each in parts], axis=0) for parts in found]
        stacks = [stack / cross_section(model, variable) for stack in stacks]
        for panel, index, stack in zip(axes[across * row :], indices, stacks, strict=False):
            for rank, (value, top) in reversed(list(enumerate(zip(trait.values, stack, strict=True)))):
                colour, label = style.colour(rank), f"{species.name}.{trait.name}.{value}"
                panel.stairs(top, edges, fill=True, color=colour, linewidth=0, label=label)
            panel.set(xlabel=variable.name, xlim=(edges[0], edges[-1]))
            panel.set_ylim(0, 1.08 * scale_top(each[-1] for each in stacks))
            style.heading(panel, moment(result.snapshot_times[index]))
        axes[across * row].set_ylabel(density_label(model, variable))
    style.legend(figure)
    return figure


def first_category(species: Species) -> Variable | None:
    """The categorical trait by which figures colour a species."""
    return next((variable for variable in species.variables if variable.values), None)


def outline(edges: Floats, profile: Floats) -> tuple[Floats, Floats]:
    """A line through the middle of each cell, from the first edge to the last."""
    middles = (edges[1:] + edges[:-1]) / 2
    return np.concatenate([edges[:1], middles, edges[-1:]]), np.pad(profile, 1, mode="edge")
