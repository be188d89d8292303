"""Individuals as discs of their true radius, where a kernel measures how discs overlap."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure

from ibmsim.figures import style
from ibmsim.figures.planes import Plane
from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.formula.tree import Call, Expr, Name, names, substitute, walk
from ibmsim.model.population import PopulationModel, Species, categories
from ibmsim.process import Arrays
from ibmsim.results import Result

_MOST_DISCS = 6000  # beyond which only the middle of the stand is shown


def radii(model: PopulationModel) -> dict[str, Expr]:
    """By species, the radius that a kernel gives to `overlap`, as a formula of the individual's own state."""
    found: dict[str, Expr] = {}
    for species in model.species if len(model.space) == 2 else ():
        for interaction in species.interactions:
            source = model.species[interaction.source]
            theirs = {f"other.{name}": Name(name) for name in source.variable_names}
            for node in walk(interaction.kernel.expr):
                # With anything but the distance itself, the radii would not be in the units of the map.
                if not (isinstance(node, Call) and node.op == "overlap" and node.args[0] == Name("distance")):
                    continue
                for position, radius in enumerate(node.args[1:]):
                    free = names(radius) - model.parameters.keys()
                    if free and free <= theirs.keys():
                        found.setdefault(source.name, substitute(radius, theirs))
                    elif free and free <= set(species.variable_names):
                        found.setdefault(species.name, radius)
                    elif not free:
                        # A constant belongs to whichever of the two the other radius does not describe.
                        partner = names(node.args[2 - position]) - model.parameters.keys()
                        own = bool(partner & theirs.keys()) if partner else position == 0
                        found.setdefault((species if own else source).name, radius)
    return found


class Stand(Plane):
    """A map whose dots are discs. Species without a radius stay dots."""

    def __init__(self, result: Result, indices: Sequence[int]) -> None:
        assert isinstance(result.model, PopulationModel)
        super().__init__(result, result.model.species, result.model.space, indices)
        self.radii = radii(self.model)
        self.key, self.coloured_by, self.category, self.as_density = None, None, None, False
        self.share = min(1.0, math.sqrt(_MOST_DISCS / max(self.most, 1)))
        margin = (1 - self.share) / 2
        self.spans = [
            (axis.low + margin * axis.length, axis.high - margin * axis.length) for axis in self.pair
        ]

    def title(self) -> str:
        return super().title() + ("; the middle of the stand" if self.share < 1 else "")

    def radius(self, snapshot: Arrays, species: Species) -> Floats:
        """The radius of each individual of a species."""
        state = {name: snapshot[f"{species.name}.{name}"] for name in species.variable_names}
        for name, values in categories(species.variables).items():  # formulas see a category as its index
            state[name] = np.argmax(state[name][:, None] == np.array(values), axis=1)
        radius = evaluate(self.radii[species.name], {**self.model.parameters, **state})
        return np.broadcast_to(
            np.clip(np.nan_to_num(radius, posinf=0), 0, None), state[self.pair[0].name].shape
        )

    def draw(self, axes: Axes, index: int) -> None:
        """Draw one snapshot as discs."""
        snapshot, count, width = self.snapshot(index), 0, self.share * self.pair[0].length
        for species in self.species:
            if species.name not in self.radii:
                count += self._dots(axes, snapshot, species)
                continue
            centres = np.column_stack([snapshot[f"{species.name}.{axis.name}"] for axis in self.pair])
            count += len(centres)
            radius = self.radius(snapshot, species)
            # Where many discs cover each point, each is fainter.
            opacity = 1 / np.clip(np.pi * np.sum(radius**2) / self.model.volume / 1.5, 1, 40)
            centres, radius = self._visible(centres, radius)
            colour = self.marker_style(species)["color"]
            discs = EllipseCollection(
                2 * radius,
                2 * radius,
                0,
                units="xy",
                offsets=centres,
                offset_transform=axes.transData,
                facecolors=to_rgba(colour, 0.35 * opacity),
                edgecolors=to_rgba(colour, math.sqrt(opacity)),
                # A seedling may be smaller than a pixel, and shows by its outline.
                linewidths=np.where((self.most < 300) | (radius < width / 500), 0.6, 0.25),
            )
            axes.add_collection(discs, autolim=False)
        self.frame(axes, index, count > 0)
        style.heading(axes, f"{axes.get_title('left')}, n = {count:,}")

    def _visible(self, centres: Floats, radius: Floats) -> tuple[Floats, Floats]:
        """The discs that touch the window, with their images across periodic edges."""
        low, high = np.transpose(self.spans)
        shifts = [(0, -a.length, a.length) if a.boundary == "periodic" else (0,) for a in self.pair]
        kept = []
        for shift in itertools.product(*shifts):
            moved = centres + shift
            touches = np.all((moved + radius[:, None] >= low) & (moved - radius[:, None] <= high), axis=1)
            kept.append(np.column_stack([moved[touches], radius[touches]]))
        discs = np.concatenate(kept)
        return discs[:, :2], discs[:, 2]


def stand_and_sizes(stand: Stand) -> Figure:
    """The stand at each of its snapshots, above the distribution of its radii."""
    count = len(stand.indices)
    width, height = stand.panel_size(4.2 if count < 3 else 3.3)
    figure, axes = style.panels(2 * count, count, (width, (height + 1.7) / 2), stand.title())
    grid = axes[0].get_gridspec()
    assert grid is not None
    grid.set_height_ratios([height - 0.7, 1.1])
    with_radius = [species for species in stand.species if species.name in stand.radii]
    sizes = [[stand.radius(stand.snapshot(i), each) for each in with_radius] for i in stand.indices]
    largest = max(radius.max(initial=0) for row in sizes for radius in row) or 1.0
    edges = np.linspace(0, 1.001 * largest, 21 if stand.most < 300 else 41)
    for place, index in enumerate(stand.indices):
        stand.draw(axes[place], index)
        below = axes[count + place]
        for species, radius in zip(with_radius, sizes[place], strict=True):
            colour = stand.marker_style(species)["color"]
            tally = np.histogram(radius, edges)[0]
            below.stairs(tally, edges, fill=True, facecolor=to_rgba(colour, 0.35), edgecolor=colour, lw=0.8)
        below.set(xlabel="radius", ylabel="individuals", xlim=(0, edges[-1]))
    stand.add_key(figure, axes)
    return figure
