"""Figures of `model: predator-prey`: the responses, the phase portrait and the age profiles."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ibmsim.errors import RunError
from ibmsim.figures import style
from ibmsim.figures.captions import caption, moment, short_name
from ibmsim.formula.evaluate import Floats
from ibmsim.limits.predator_prey.responses import RAREST, Responses
from ibmsim.limits.predator_prey.trajectory import Trajectory
from ibmsim.model.predator_prey import PredatorPreyModel
from ibmsim.process import Arrays
from ibmsim.results import Result

if TYPE_CHECKING:
    from ibmsim.analysis.stability.responses import ResponseAnalysis

_MOST_PATHS = 12
_MOST_POINTS = 4000  # of one path
_MOST_POOLED = 200  # replicates in a histogram
_ENOUGH_AGES = 200_000
_MOST_TIMES = 3
_TITLES = {"search": "searching", "handling": "handling"}


def figures(run: Result | None, limit: Result | None) -> dict[str, Figure]:
    """By the stem of the file name. Either side may be missing."""
    result = run or limit
    assert result and isinstance(result.model, PredatorPreyModel)
    title = caption(result) + (", against the limit" if run and limit else "")
    found = {"phase": _phase(result.model, run, limit, title)}
    if ages := _ages(Responses(result.model), run, limit, title):
        found["ages"] = ages
    return found


def responses(analysis: ResponseAnalysis) -> Figure:
    """The functional and numerical responses, and the phase plane with its equilibria."""
    figure, axes = style.panels(3, 3, (3.6, 3.3), f"{short_name(analysis.model)}: responses and equilibria")
    table = analysis.table
    for panel, column, heading, label in (
        (axes[0], "phi", "Functional response", "φ: prey eaten per predator"),
        (axes[1], "psi", "Numerical response", "ψ: growth rate of predators"),
    ):
        panel.plot(table["prey"], table[column], color=style.SIMULATION)
        panel.set(xlabel="prey density", ylabel=label, xlim=(0, table["prey"][-1]))
        style.heading(panel, heading)
    axes[0].set_ylim(bottom=0)
    axes[1].axhline(0, color=style.GREY, linewidth=0.6)

    plane, points = axes[2], analysis.equilibria
    with np.errstate(all="ignore"):
        balance = table["prey"] * Responses(analysis.model).prey_growth(table["prey"]) / table["phi"]
    plane.plot(table["prey"], balance, color=style.GREY, linewidth=1, label="prey at rest")
    plane.plot(*analysis.orbit.T, color=style.LIMIT, linewidth=1.1, label="limit from the start")
    plane.plot(*analysis.orbit[0], "s", color=style.LIMIT, markersize=4)
    for point in points:
        x, y = point.density["prey"], point.density["predator"]
        if y and point.isolated:
            for panel in axes:
                panel.axvline(x, color=style.GREY, linewidth=1, linestyle=":", label="predators at rest")
        face, label = {
            True: (style.INK, "stable"),
            False: ("white", "unstable"),
            None: (style.GREY, "neutral"),
        }[point.stable]
        plane.plot(x, y, "o", color=style.INK, markerfacecolor=face, label=label, clip_on=False, zorder=5)
    heights = [analysis.model.predator.initial, *(point.density["predator"] for point in points)]
    top = 1.15 * max(*heights, min(analysis.orbit[:, 1].max(), 5 * max(heights))) or 1
    right = max(table["prey"][-1], min(1.05 * analysis.orbit[:, 0].max(), 3 * table["prey"][-1]))
    plane.set(xlabel="prey density", ylabel="predator density", xlim=(0, right), ylim=(0, top))
    style.heading(plane, "Phase plane")
    style.legend(figure)
    return figure


def _phase(model: PredatorPreyModel, run: Result | None, limit: Result | None, title: str) -> Figure:
    """Predators against prey, for a few replicates and the limit."""
    figure, (axes,) = style.panels(1, size=(5.6, 4.4), title=title)
    if run:
        step = -(-len(run.times) // _MOST_POINTS)
        x, y = run["prey.density"][:_MOST_PATHS, ::step], run["predator.density"][:_MOST_PATHS, ::step]
        for i in range(1, len(x)):
            label = f"replicates 1 to {len(x) - 1}" if len(x) > 2 else "replicate 1"
            axes.plot(x[i], y[i], color=style.SIMULATION, linewidth=0.6, alpha=style.BAND, label=label)
        axes.plot(x[0], y[0], color=style.SIMULATION, linewidth=1.2, label="replicate 0")
    if limit:
        orbit = np.column_stack([limit["prey.density"], limit["predator.density"]])
        if 1 < len(orbit) < 1000:  # rows far apart would cut the corners
            times = np.linspace(0, limit.times[-1], 2000)
            orbit = Trajectory(Responses(model, tabulated=True), times, 1e-7, lambda _: None).densities
        orbit = orbit[:: -(-len(orbit) // (5 * _MOST_POINTS))]
        axes.plot(*orbit.T, color=style.LIMIT, linestyle="--" if run else "-", linewidth=1.4, label="limit")
    axes.plot(model.prey.initial, model.predator.initial, "s", color=style.INK, markersize=4, label="start")
    axes.set(xlabel="prey density", ylabel="predator density")
    # A population that runs away would squeeze all else into a corner.
    for index, (scale, start) in enumerate(
        ((axes.set_xscale, model.prey.initial), (axes.set_yscale, model.predator.initial))
    ):
        if 0 < 100 * start < axes.dataLim.max[index]:
            scale("log", nonpositive="mask")
    style.legend(figure)
    return figure


def _ages(responses: Responses, run: Result | None, limit: Result | None, title: str) -> Figure | None:
    """The distribution of ages in each status, at a few times; None without a snapshot after the start."""
    result = run or limit
    assert result
    # At time 0 the ages have had no time to settle.
    times = result.snapshot_times[result.snapshot_times > 0]
    times = np.intersect1d(times, limit.snapshot_times) if limit else times
    if not len(times):
        return None
    times = times[np.unique(np.linspace(len(times) - 1, 0, _MOST_TIMES).round().astype(int))]
    names = list(responses.spells)
    size = (5.6, 3.3) if len(times) * len(names) == 1 else (4.1, 3.1 if len(times) == 1 else 2.4)
    figure, axes = style.panels(len(times) * len(names), len(names), size, title)
    for row, time in enumerate(times):
        pooled = _pooled(run, time) if run else []
        if limit:
            at = limit.snapshot(int(np.searchsorted(limit.snapshot_times, time)))
            states = [(at["prey.count"][0], at["predator.count"][0])]
        else:
            states = [(snapshot["prey.count"][0], len(snapshot["predator.age"])) for snapshot in pooled]
        for column, name in enumerate(names):
            panel = axes[row * len(names) + column]
            label = "limit: y φ p" if limit else "y φ p at the simulated densities"
            _profile(panel, responses, name, pooled, states, label)
            style.heading(panel, f"{_TITLES[name].capitalize()}, {moment(time)}")
    style.legend(figure)
    return figure


def _pooled(run: Result, time: float) -> list[Arrays]:
    """The snapshots at this time, from as many replicates as a histogram needs."""
    index, snapshots, ages = int(np.searchsorted(run.snapshot_times, time)), [], 0
    for replicate in range(min(run.replicates, _MOST_POOLED)):
        try:
            snapshots.append(run.snapshot(index, replicate))
        except IndexError:  # it stopped early
            break
        if (ages := ages + len(snapshots[-1]["predator.age"])) > _ENOUGH_AGES:
            break
    return snapshots


def _profile(
    axes: Axes,
    responses: Responses,
    name: str,
    pooled: list[Arrays],
    counts: list[tuple[float, float]],
    label: str,
) -> None:
    """Simulated ages in one status, and the mean of y φ p over `counts` of prey and predators."""
    model = responses.model
    ages = np.concatenate(
        [
            [],
            *(
                at["predator.age"][at["predator.searching"].astype(bool) == (name == "search")]
                for at in pooled
            ),
        ]
    )
    states = [(prey / model.prey.scale, predators / model.predator.scale) for prey, predators in counts]
    fed = [(x, y) for x, y in states if x >= RAREST and y > 0]
    top = 1.02 * float(min(np.quantile(ages, 0.999), 12 * np.median(ages))) if len(ages) else 0.0
    curve: Floats | None = None
    try:
        if fed:
            top = max(top, responses.oldest(float(np.median([x for x, _ in fed])), name))
        if fed and top and all(responses.checked(x) for x, _ in fed):
            fine = np.linspace(0, top, 241)
            curve = np.sum([y * responses.profile(x, name, fine) for x, y in fed], axis=0) / len(states)
    except RunError:  # a model may have no limit
        pass
    axes.set(xlabel="age (fast clock)", ylabel="predator density per unit of age")
    if len(ages):
        edges = np.linspace(0, top or 1, int(np.clip(np.sqrt(len(ages)) / 2, 8, 60)) + 1)
        heights = np.histogram(ages, edges)[0] / (np.diff(edges) * model.predator.scale * len(pooled))
        pool = f", mean of {len(pooled)} replicates" if len(pooled) > 1 else ""
        axes.stairs(heights, edges, fill=True, color=style.SIMULATION, alpha=0.45, label=f"simulation{pool}")
    if curve is not None:
        dashes = "--" if pooled else "-"
        axes.plot((fine[1:] + fine[:-1]) / 2, curve, color=style.LIMIT, linestyle=dashes, label=label)
    elif not len(ages):
        style.remark(axes, "nobody" if pooled or not any(y for _, y in states) else "no settled profile")
    axes.set_xlim(0, top or 1)
    axes.set_ylim(bottom=0)
