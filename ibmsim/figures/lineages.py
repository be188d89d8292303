"""The ancestral lines of the living, in each variable against time."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ibmsim.figures import style
from ibmsim.formula.evaluate import Floats
from ibmsim.model.population import PopulationModel
from ibmsim.results import Result
from ibmsim.results.genealogy import Genealogy

_MOST_TIPS = 2000  # the living whose lines are drawn
_MOST_VARIABLES = 5
_MOST_TRIED = 100  # replicates, for one with survivors


def figures(result: Result) -> dict[str, Figure]:
    """The figure for the first replicate with survivors, if the run kept a genealogy."""
    model = result.model
    if not (isinstance(model, PopulationModel) and model.genealogy):
        return {}
    for replicate in range(min(result.manifest.get("finished", 0), _MOST_TRIED)):
        genealogy = result.genealogy(replicate)
        if genealogy.alive.any():
            return {
                "lineages": draw(
                    model, genealogy, f"{model.name}: ancestry of the living, replicate {replicate}"
                )
            }
    return {}


def draw(model: PopulationModel, genealogy: Genealogy, title: str) -> Figure:
    """A panel of ancestral lines for each inherited variable, and one that counts the ancestors."""
    born = genealogy.parent >= 0
    # A variable that is the same at every birth, such as age, says nothing of descent.
    numbers = {name: x for name, x in genealogy.state.items() if x.dtype.kind == "f"}
    shown = [name for name, x in numbers.items() if len(np.unique(x[born & ~np.isnan(x)])) > 1]
    shown = shown[:_MOST_VARIABLES]
    figure, axes = style.panels(len(shown) + 1, size=(4.8, 3.6), title=title)
    living = np.flatnonzero(genealogy.alive)
    tips = living[np.unique(np.linspace(0, len(living) - 1, _MOST_TIPS).astype(int))]
    colours = {species.name: style.colour(i) for i, species in enumerate(model.species)}
    for panel, name in zip(axes, shown, strict=False):
        moves = any(name in species.dynamics for species in model.species)
        moves |= any(p.same and (name in p.laws or p.dispersal) for e in model.events for p in e.products)
        _lines(panel, genealogy, genealogy.state[name], tips, moves, colours)
        panel.set(xlabel="time", ylabel=f"{name} at birth" if moves else name, xlim=(0, genealogy.end))
        some = f"{len(tips):,} of the {len(living):,}" if len(tips) < len(living) else f"all {len(living):,}"
        style.heading(panel, f"Lines of {some}; wider for more descendants")
    _ancestors(axes[-1], genealogy, living)
    if len(colours) > 1 and shown:
        style.legend(figure, [Line2D([], [], color=colour, label=name) for name, colour in colours.items()])
    return figure


def _descent(genealogy: Genealogy, tips: np.ndarray) -> tuple[Floats, Floats]:
    """For each individual: how many of `tips` descend from it, and until when it carries one's line."""
    weight, until = np.zeros(len(genealogy)), genealogy.birth.copy()
    weight[tips], until[tips] = 1, genealogy.end
    weights, parents = weight.tolist(), genealogy.parent_row.tolist()
    for row in range(len(weights) - 1, -1, -1):
        if parents[row] >= 0:
            weights[parents[row]] += weights[row]
    weight = np.array(weights)
    children = np.flatnonzero((weight > 0) & (genealogy.parent >= 0))
    np.maximum.at(until, genealogy.parent_row[children], genealogy.birth[children])
    return weight, until


def _lines(
    axes: Axes, genealogy: Genealogy, x: Floats, tips: np.ndarray, moves: bool, colours: dict[str, str]
) -> None:
    """A fixed trait is drawn as steps. Of a moving one only the births are known, and they are joined."""
    weight, until = _descent(genealogy, tips)
    rows = np.flatnonzero((weight > 0) & ~np.isnan(x))
    rows = rows[np.argsort(weight[rows], kind="stable")]
    parents = genealogy.parent_row[rows]
    parents = np.where((parents >= 0) & ~np.isnan(x[parents]), parents, rows)
    birth = genealogy.birth
    points = [(birth[parents if moves else rows], x[parents]), (birth[rows], x[rows])]
    points += [] if moves else [(until[rows], x[rows])]
    lines = LineCollection(
        list(np.transpose(points, (2, 0, 1))),
        linewidths=0.3 + 2.2 * np.sqrt(weight[rows] / len(tips)),
        colors=[colours[name] for name in genealogy.species[rows]],
        capstyle="round",
        rasterized=len(rows) > 5000,
    )
    axes.add_collection(lines)
    axes.autoscale_view()


def _ancestors(axes: Axes, genealogy: Genealogy, living: np.ndarray) -> None:
    """The number of individuals, over time, that have descendants at the end."""
    weight, until = _descent(genealogy, living)
    times = np.linspace(0, genealogy.end, 1001)
    begun = np.searchsorted(np.sort(genealogy.birth[weight > 0]), times, side="right")
    ended = np.searchsorted(np.sort(until[(weight > 0) & ~genealogy.alive]), times, side="right")
    axes.plot(times, np.where(begun > ended, begun - ended, np.nan), color=style.INK, drawstyle="steps-post")
    axes.set(xlabel="time", ylabel="individuals", yscale="log", xlim=(0, genealogy.end))
    style.heading(axes, "How many have a line that lasts to the end")
