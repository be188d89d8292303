"""A simulation drawn against its limit."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ibmsim.analysis.comparison import Comparison
from ibmsim.analysis.comparison.convergence import Convergence
from ibmsim.analysis.comparison.gaps import Gap
from ibmsim.analysis.comparison.shapes import Distance
from ibmsim.analysis.statistics.intervals import NORMAL_90
from ibmsim.figures import style
from ibmsim.figures.captions import moment, short_name, spread_over, versus
from ibmsim.figures.curves import drawn_rows, middle_90, time_axis
from ibmsim.figures.pairs import compared_pairs
from ibmsim.figures.profiles import bins, cross_section, density_label, extent, outline, scale_top
from ibmsim.model.population import PopulationModel

_MOST_ROWS = 8


def figures(comparison: Comparison) -> Iterator[tuple[str, Figure]]:
    """The figures of a comparison, each with the stem of its file name."""
    yield "comparison", _columns(comparison, comparison.judged)
    if others := [gap for gap in comparison.gaps if not gap.judged]:
        yield "other-columns", _columns(comparison, others)
    if comparison.distances:
        yield "distributions", _distributions(comparison)
    if comparison.pairs:
        yield "pairs", compared_pairs(comparison)
    if not isinstance(comparison.run.model, PopulationModel):
        from ibmsim.figures import predator_prey

        yield from predator_prey.figures(comparison.run, comparison.limit).items()


def _columns(comparison: Comparison, gaps: Sequence[Gap]) -> Figure:
    """A row for each column, or for the worst of very many: both curves, then their difference."""
    worst = sorted(gaps, key=lambda gap: -gap.largest)[:_MOST_ROWS]
    shown = [gap for gap in gaps if gap in worst]
    size = (4.1, 3.4 if len(shown) == 1 else 2.55 if len(shown) < 4 else 2.1)
    figure, axes = style.panels(2 * len(shown), 2, size, versus(comparison))
    for row, gap in enumerate(shown):
        both_curves(axes[2 * row], comparison, gap)
        _difference(axes[2 * row + 1], gap)
    for panel in axes[:-2]:
        panel.set_xlabel("")
    figure.align_ylabels()
    style.legend(figure, columns=3 if len(axes[0].lines) < 3 else 4)
    return figure


def both_curves(axes: Axes, comparison: Comparison, gap: Gap) -> None:
    """One column over time in the simulation and in the limit, with their 90% bands."""
    run, limit, column = comparison.run, comparison.limit, gap.column
    rows, ours, theirs = drawn_rows(len(gap.times)), drawn_rows(len(run.times)), drawn_rows(len(limit.times))
    if column in run.columns and run.replicates > 1:
        band = middle_90(run[column][:, ours])
        label = "90% of replicates"
        axes.fill_between(run.times[ours], *band, color=style.SIMULATION, alpha=style.BAND, lw=0, label=label)
    predicted = None
    if column in limit.columns and limit.stochastic and limit.replicates > 1:
        predicted = middle_90(limit[column][:, theirs])
    elif f"{column}_sd" in limit.columns and f"{column}_sd" not in run.columns:
        width = NORMAL_90 * limit[f"{column}_sd"][theirs]
        predicted = limit[column][theirs] - width, limit[column][theirs] + width
    for edge in predicted or ():
        axes.plot(limit.times[theirs], edge, ":", color=style.LIMIT, linewidth=1.3, label="90% by the limit")
    times = gap.times[rows]
    axes.plot(times, gap.simulation.value[rows], color=style.SIMULATION, linewidth=1.8, label="simulation")
    axes.plot(times, gap.limit.value[rows], "--", color=style.LIMIT, linewidth=1.8, label="limit")
    low, high = axes.get_ylim()
    if high - low < gap.tolerance * gap.scale:  # do not blow up what is flat
        axes.set_ylim(low - gap.tolerance * gap.scale, high + gap.tolerance * gap.scale)
    axes.set_ylabel(column)
    time_axis(axes, gap.times)


def _difference(axes: Axes, gap: Gap) -> None:
    """The gap over time, with its confidence band and the tolerance."""
    rows, difference, tolerance = drawn_rows(len(gap.times)), gap.difference, 100 * gap.tolerance
    times = gap.times[rows]
    curves = np.where(gap.counted, [difference.value, difference.low, difference.high], np.nan)[:, rows]
    value, low, high = 100 * np.where(np.isfinite(curves), curves, np.nan) / gap.scale
    axes.axhspan(-tolerance, tolerance, color=style.FAINT, linewidth=0, label=f"tolerance, ±{tolerance:g}%")
    for level, width in ((-tolerance, 0.4), (0, 0.6), (tolerance, 0.4)):
        axes.axhline(level, color=style.GREY, linewidth=width)
    axes.fill_between(
        times, low, high, color=style.INK, alpha=0.25, linewidth=0, label="95% band, all times at once"
    )
    axes.plot(times, value, color=style.INK, linewidth=1.4, label="simulation − limit")
    said: str = gap.verdict
    if gap.leaves_at is not None:
        axes.axvline(gap.leaves_at, color=style.INK, linewidth=0.9, linestyle=":")
        said += f" from {moment(gap.leaves_at)}"
    bottom, top = axes.get_ylim()
    reach = 5 * max(tolerance, 100 * gap.largest)  # one wild interval must not flatten the rest
    axes.set_ylim(np.clip(bottom, -reach, -1.4 * tolerance), np.clip(top, 1.4 * tolerance, reach))
    axes.set_ylabel(f"gap, % of {gap.scale:.3g}")
    style.heading(axes, said)
    time_axis(axes, gap.times)


def _distributions(comparison: Comparison) -> Figure:
    """A row for each variable: both profiles at a few times, then their distance over time."""
    model = comparison.run.model
    assert isinstance(model, PopulationModel)
    distances = sorted(comparison.distances, key=lambda each: each.variable in model.space)[:_MOST_ROWS]
    count = len(distances[0].times)
    indices = spread_over(count, 4)[1:] if count > 3 else list(range(count))
    across = len(indices) + 1
    size = (2.5 if across > 3 else 3.0, 2.9 if len(distances) == 1 else 2.4)
    figure, axes = style.panels(across * len(distances), across, size, versus(comparison))
    for row, each in enumerate(distances):
        *left, right = axes[across * row : across * (row + 1)]
        both_profiles(left, model, each, indices)
        for values, label, line, colour in (
            (each.pooled, "all replicates pooled", "o-" if count < 25 else "-", style.INK),
            (each.single, "one replicate", "-.", style.GREY),
            (each.noise, "by chance", ":", style.GREY),
        ):
            if np.isfinite(values).any():
                right.plot(each.times, values, line, color=colour, linewidth=1.3, markersize=3, label=label)
        right.set_ylim(bottom=0)
        right.set(xlabel="time", ylabel=f"Wasserstein distance in {each.variable.name}")
    style.legend(figure)
    return figure


def both_profiles(
    axes: Sequence[Axes], model: PopulationModel, each: Distance, indices: Sequence[int]
) -> None:
    """A variable's distribution in the simulation and in the limit, a panel for each snapshot."""
    shown = [side[index] for index in indices for side in (each.simulation, each.limit)]
    edges = bins(extent(each.variable, shown, whole=each.variable in model.space), shown, most=80)
    profiles = [marginal.binned(edges) / cross_section(model, each.variable) for marginal in shown]
    for panel, index, ours, theirs in zip(axes, indices, profiles[::2], profiles[1::2], strict=True):
        panel.stairs(
            ours, edges, fill=True, color=style.SIMULATION, alpha=0.4, linewidth=0, label="simulation"
        )
        panel.plot(*outline(edges, theirs), "--", color=style.LIMIT, linewidth=1.6, label="limit")
        panel.set(xlabel=each.variable.name, xlim=(edges[0], edges[-1]), ylim=(0, 1.1 * scale_top(profiles)))
        style.heading(panel, f"{each.species.name}, {moment(each.times[index])}")
    axes[0].set_ylabel(density_label(model, each.variable))


def against_size(study: Convergence) -> Figure:
    """Error against K on logarithmic axes."""
    first, sizes, errors = study.comparisons[0], study.sizes, 100 * study.errors
    title = f"{short_name(first.run.model)}: approach to the {first.limit.method} limit"
    figure, (axes,) = style.panels(size=(6.0, 4.3), title=title)
    axes.set(xscale="log", yscale="log", xlabel="K", ylabel="largest gap, % of the limit's magnitude")
    ends = np.array([sizes[0], sizes[-1]])
    if study.K_needed and sizes[0] / 100 < study.K_needed < 1e4 * sizes[-1]:
        ends = np.array([min(sizes[0], study.K_needed), max(sizes[-1], study.K_needed)])
        flag = ", extrapolated" if study.extrapolated else ""
        axes.plot(
            study.K_needed,
            100 * study.tolerance,
            "x",
            color=style.INK,
            ms=8,
            label=f"K needed{flag}",
            zorder=5,
        )
    if ends[1] < 30 * ends[0]:
        axes.set_xticks(sizes, [f"{size:g}" for size in sizes])
        axes.set_xticks([], minor=True)
    axes.axhline(100 * study.tolerance, color=style.GREY, linewidth=1, label="tolerance")
    if fit := study.fit:
        label = f"slope {fit.slope:.2f} ({fit.interval[0]:.2f} to {fit.interval[1]:.2f})".replace("-", "−")
        axes.plot(
            ends, 100 * np.exp(fit.level) * ends**fit.slope, color=style.SIMULATION, lw=1.2, label=label
        )
    if errors[0] > 0 and not first.limit.stochastic:
        axes.plot(ends, errors[0] * (ends / sizes[0]) ** -0.5, ":", color=style.INK, lw=1, label="slope −½")
    margins = 196 * np.nan_to_num(study.standard_errors)
    axes.vlines(sizes, errors - margins, errors + margins, color=style.SIMULATION, linewidth=1)
    axes.plot(sizes, errors, "o", color=style.SIMULATION, label=study.subject)
    if not first.limit.stochastic:
        gaps = 100 * np.array([each.largest_gap for each in study.comparisons])
        axes.plot(sizes, gaps, "s", color=style.LIMIT, fillstyle="none", label="gap of the mean")
        bottom, top = axes.get_ylim()
        low, high = 100 * np.transpose([each.interval for each in study.comparisons])
        axes.vlines(sizes, np.maximum(low, bottom), np.minimum(high, top), color=style.LIMIT, linewidth=0.8)
        axes.set_ylim(bottom, top)
    style.legend(figure, axes.get_legend_handles_labels()[0][::-1], columns=3)
    return figure
