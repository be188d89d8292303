"""The pairwise invasibility plot of each trait, beside the resident's equilibrium and the selection on it."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ibmsim.analysis.stability.invasion import Invasion, Section
from ibmsim.analysis.stability.singular import Strategy
from ibmsim.figures import style
from ibmsim.formula.evaluate import Floats

_INVADES, _COEXIST = "#B9DDF1", "#4A9FD3"
# Filled where the strategy attracts, round where it is uninvadable.
_MARKS = {
    "continuously stable strategy": ("o", True),
    "branching point": ("D", True),
    "garden of Eden": ("o", False),
    "repeller": ("D", False),
    "degenerate": ("s", False),
}


def figures(invasion: Invasion, name: str) -> dict[str, Figure]:
    """One for each trait, by the stem of the file name."""
    many = len(invasion.sections) > 1
    return {
        f"invasion-{number}" if many else "invasion": _figure(section, invasion, name)
        for number, section in enumerate(invasion.sections, start=1)
    }


def _figure(section: Section, invasion: Invasion, name: str) -> Figure:
    """Four panels for one trait, with the singular strategies marked in each."""
    held = ", ".join(f"{trait} = {value:.4g}" for trait, value in section.held.items())
    title = f"{name}: invasion along {section.trait}" + (f", at {held}" if held else "")
    figure, (plane, density, gradient, landscape) = style.panels(4, columns=2, size=(4.2, 3.7), title=title)
    values, species = section.values, section.trait.rpartition(".")[0]
    shown = [
        s
        for s in invasion.strategies
        if all(np.isclose(s.traits[t], x, atol=0) for t, x in section.held.items())
    ]
    handles = _invasibility(plane, section)
    density.plot(values, section.density, color=style.colour(0))
    density.set(xlabel=f"resident {section.trait}", ylabel=f"{species}.density", ylim=(0, None))
    style.heading(density, "Resident equilibrium")
    gradient.plot(values, section.gradient, color=style.colour(0))
    gradient.set(xlabel=f"resident {section.trait}", ylabel="slope of invasion fitness")
    style.heading(gradient, "Selection gradient")
    _landscape(landscape, section, invasion.resident["traits"][section.trait])
    for axes in (gradient, landscape):
        axes.axhline(0, color=style.GREY, linewidth=0.7, zorder=0)
    for axes in (plane, density, gradient, landscape):
        axes.set_xlim(values[0], values[-1])
    for strategy in shown:
        x = strategy.traits[section.trait]
        for axes, y in ((plane, x), (density, strategy.density[species]), (gradient, 0), (landscape, 0)):
            mark = _mark(axes, x, y, strategy)
        handles.append(mark)
    style.legend(figure, handles)
    return figure


def _invasibility(axes: Axes, section: Section) -> list[Patch | Line2D]:
    """Draw the pairwise invasibility plot, and return its entries for the legend."""
    values, fitness = section.values, section.fitness
    # Dividing out the diagonal, where fitness is always zero, leaves a smooth function to contour.
    apart = np.subtract.outer(values, values)
    slope = np.divide(fitness, apart, out=np.diag(section.gradient), where=apart != 0)
    fine = np.linspace(0, len(values) - 1, 3 * len(values) - 2)
    between = _refined(_refined(slope, fine).T, fine).T * np.sign(np.subtract.outer(fine, fine))
    invades, missing = (
        between > 1e-12 * np.nan_to_num(np.abs(between), posinf=0).mean(),
        np.isnan(_refined(section.density / np.where(section.density, 1, np.nan), fine)),
    )
    kinds = np.where(missing[None, :], 3, invades * (1 + invades.T))
    colours = ListedColormap(["white", _INVADES, _COEXIST, style.FAINT])
    ends = (values[0], values[-1])
    axes.imshow(
        kinds,
        cmap=colours,
        vmin=0,
        vmax=3,
        origin="lower",
        extent=(*ends, *ends),
        aspect="auto",
        interpolation_stage="rgba",
    )
    axes.plot(ends, ends, color=style.INK, linewidth=0.7)
    axes.set(xlabel=f"resident {section.trait}", ylabel=f"mutant {section.trait}")
    style.heading(axes, "Pairwise invasibility")
    labels = ("mutant dies out", "mutant invades", "each invades the other", "no resident equilibrium")
    return [
        Patch(facecolor=colours(kind), edgecolor=style.GREY, linewidth=0.5, label=label)
        for kind, label in enumerate(labels)
        if (kinds == kind).mean() > 0.002
    ]


def _refined(table: Floats, positions: Floats) -> Floats:
    """Linear interpolation along the last axis."""
    below, share = positions.astype(int), positions % 1
    return table[..., below] * (1 - share) + table[..., below + (share > 0)] * share


def _landscape(axes: Axes, section: Section, start: float) -> None:
    """Invasion fitness against the mutant's trait, for a few residents."""
    for index, (resident, fitness) in enumerate(section.landscapes.items()):
        label = f"{'initial ' if resident == start else ''}resident {resident:.4g}"
        axes.plot(section.values, fitness, color=style.colour(index), label=label)
    if section.landscapes:
        axes.legend(frameon=False, fontsize=8.5)
        # Far from the resident fitness may plunge, which would flatten all that matters.
        curves = np.nan_to_num(list(section.landscapes.values()), posinf=0, neginf=0)
        depth = max(2 * curves.max(), np.quantile(np.abs(curves), 0.6))
        if -curves.min() > depth > 0:
            axes.set_ylim(-depth, max(curves.max(), 0) + 0.15 * depth)
    else:
        style.remark(axes, "no resident")
    axes.set(xlabel=f"mutant {section.trait}", ylabel="growth rate when rare")
    style.heading(axes, "Invasion fitness")


def _mark(axes: Axes, x: float, y: float, strategy: Strategy) -> Line2D:
    """Mark a singular strategy by its kind."""
    marker, filled = _MARKS[strategy.kind]
    face = style.INK if filled else "white"
    return axes.plot(
        x,
        y,
        marker,
        color=style.INK,
        markerfacecolor=face,
        markersize=5.5,
        label=strategy.kind,
        clip_on=False,
        zorder=5,
    )[0]
