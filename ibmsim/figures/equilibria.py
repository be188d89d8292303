"""The equilibria of species without variables: on the growth curve, in the phase plane, or side by side."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ibmsim.analysis.stability.equilibria import Equilibria, Equilibrium
from ibmsim.figures import style

_LOOKS = {True: ("stable", "full"), False: ("unstable", "none"), None: ("undecided at first order", "left")}
_MOST = 16  # equilibria side by side


def figures(found: Equilibria, name: str) -> dict[str, Figure]:
    """By the stem of the file name."""
    species = found.labels
    figure, (axes,) = style.panels(size=(5.6, 4.6 if len(species) == 2 else 3.8), title=f"{name}: equilibria")
    with np.errstate(all="ignore"):
        {1: _growth_curve, 2: _phase_plane}.get(len(species), _side_by_side)(axes, found, species)
    style.legend(figure)
    return {"equilibria": figure}


def _reach(found: Equilibria) -> list[float]:
    """The largest density to show, for each species."""
    points = [np.array(list(point.density.values())) for point in found.equilibria]
    largest = np.max([found.flow.initial, *points], axis=0)
    return [1.4 * (density or 1) for density in largest]


def _growth_curve(axes: Axes, found: Equilibria, species: list[str]) -> None:
    """For one species: its rate of change against its density."""
    density = np.linspace(0, _reach(found)[0], 400)
    axes.axhline(0, color=style.GREY, linewidth=0.7)
    axes.plot(density, found.flow.change(density[:, None])[:, 0], color=style.colour(0))
    for point in found.equilibria:
        _mark(axes, point.density[species[0]], 0, point)
    axes.set(xlabel=_title(species[0]), ylabel="its rate of change")


def _phase_plane(axes: Axes, found: Equilibria, species: list[str]) -> None:
    """For two species: the flow and the nullclines."""
    reach = _reach(found)
    x, y = (np.linspace(1e-6 * end, end, 201) for end in reach)
    change = np.ma.masked_invalid(found.flow.change(np.stack(np.meshgrid(x, y), axis=-1)))
    axes.streamplot(x, y, change[..., 0], change[..., 1], color="#BBBBBB", linewidth=0.6, arrowsize=0.8)
    for index, (name, dashes) in enumerate(zip(species, ("solid", "dashed"), strict=True)):
        if change[..., index].min() < 0 < change[..., index].max():
            axes.contour(x, y, change[..., index], [0], colors=style.colour(index), linestyles=dashes)
            axes.plot([], [], color=style.colour(index), linestyle=dashes, label=f"{name} is steady")
    axes.plot(*found.flow.initial, "+", color=style.INK, markersize=8, label="initial state", clip_on=False)
    for point in found.equilibria:
        _mark(axes, point.density[species[0]], point.density[species[1]], point)
    axes.set(xlabel=_title(species[0]), ylabel=_title(species[1]), xlim=(0, reach[0]), ylim=(0, reach[1]))


def _side_by_side(axes: Axes, found: Equilibria, species: list[str]) -> None:
    """For more species: a stacked bar for each equilibrium."""
    points = sorted(found.equilibria, key=lambda point: point.stable is False)[:_MOST]
    left = np.zeros(len(points))
    for index, name in enumerate(species):
        densities = [point.density[name] for point in points]
        axes.barh(range(len(points)), densities, left=left, color=style.colour(index), label=name)
        left += densities
    axes.set_yticks(range(len(points)), [point.kind for point in points])
    axes.invert_yaxis()
    axes.set_xlabel("density")
    if len(found.equilibria) > _MOST:
        style.heading(axes, f"{_MOST} of {len(found.equilibria)}, the stable ones first")


def _mark(axes: Axes, x: float, y: float, point: Equilibrium) -> None:
    """Mark an equilibrium, filled if it is stable."""
    label, fill = _LOOKS[point.stable]
    axes.plot(x, y, "o", color="white", clip_on=False, zorder=4)
    axes.plot(x, y, "o", color=style.INK, fillstyle=fill, label=label, clip_on=False, zorder=5)


def _title(label: str) -> str:
    """Of the axis for a species, a category or a variable of the environment."""
    return f"{label}.density" if "." not in label else label + " / K" * (not label.startswith("environment."))
