"""Snapshots in the plane of two variables: maps, space against trait, and trait against trait."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, PowerNorm, to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ibmsim.analysis.statistics.distributions import grid_of, marginal, masses_of, split
from ibmsim.figures import style
from ibmsim.figures.captions import caption, moment, shown_replicate
from ibmsim.figures.fields import Field, fields_of
from ibmsim.figures.profiles import extent, first_category, scale_top
from ibmsim.formula.evaluate import Floats
from ibmsim.model.population import PopulationModel, Species, Variable
from ibmsim.process import Arrays
from ibmsim.results import Result

MOST_DOTS = 40_000  # individuals above which dots hide each other, and their density is drawn
_MARKERS = "os^Dv<>P"


class Plane:
    """Draws any of the snapshots `indices` of one replicate, all with the same limits and colours."""

    def __init__(
        self, result: Result, species: Sequence[Species], pair: Sequence[Variable], indices: Sequence[int]
    ) -> None:
        assert isinstance(result.model, PopulationModel)
        self.result, self.model, self.species, self.pair = result, result.model, species, pair
        self.indices = indices
        self.snapshot = partial(result.snapshot, replicate=shown_replicate(result))
        self.is_map = all(variable in self.model.space for variable in pair)
        traits = species[0].variables[len(self.model.space) :]
        self.category = first_category(species[0]) if len(species) == 1 else None
        coloured = self.is_map and len(species) == 1 and traits and not self.category
        self.coloured_by = traits[0] if coloured else None
        shown = [*pair, self.coloured_by] if self.coloured_by else pair
        found: list[list] = [[] for _ in shown]
        self.most, gridded = 0, False
        for index in indices:
            snapshot = self.snapshot(index)
            gridded |= grid_of(snapshot, species[0], []) is not None
            self.most = max(self.most, sum(len(masses_of(snapshot, each, 1)) for each in species))
            for marginals, variable in zip(found, shown, strict=True):
                if variable not in self.model.space:
                    marginals += [marginal(snapshot, s, variable.name, 1).thinned(4000) for s in species]
        self.spans = [extent(variable, marginals) for variable, marginals in zip(shown, found, strict=True)]
        self.as_density = gridded or self.most > MOST_DOTS
        under = (
            fields_of(self.model)
            if len(self.model.space) == 2 and self.is_map and not self.as_density
            else []
        )
        self.ground = Field(result, under[0], indices) if under else None
        self.key: tuple[ScalarMappable, str] | None = None
        if self.as_density:
            top = scale_top(self._density(self.snapshot(index))[1] for index in indices)
            label = " per unit of ".join(["density", *(v.name for v in pair if v not in self.model.space)])
            norm = Normalize(0, top) if self.is_map else PowerNorm(0.6, 0, top)
            self.key = ScalarMappable(norm, style.AMOUNT), label
        elif self.coloured_by:
            self.key = ScalarMappable(Normalize(*self.spans[2]), style.ORDERED), self.coloured_by.name

    @property
    def shape(self) -> float:
        """Height over width."""
        return self.pair[1].length / self.pair[0].length if self.is_map else 0.85

    def panel_size(self, width: float) -> tuple[float, float]:
        """In inches, with room for the labels."""
        if self.shape > 1.5:
            return max(1.5 * width / self.shape, 1.2) + 0.5, 1.5 * width + 0.4
        return width + 0.2, max((width - 0.5) * self.shape, 0.4) + 0.8

    def draw(self, axes: Axes, index: int) -> None:
        """Draw one snapshot: a dot for each individual, or their density."""
        snapshot = self.snapshot(index)
        if self.as_density and self.key:
            edges, density = self._density(snapshot)
            norm = cast(Normalize, self.key[0].norm)
            image = self._blend(snapshot, self.category, norm) if self.category else density.T
            axes.pcolormesh(*edges, image, cmap=style.AMOUNT, norm=norm, rasterized=True)
            occupied = bool(density.any())
        else:
            occupied = sum([self._dots(axes, snapshot, each) for each in self.species]) > 0
        self.frame(axes, index, occupied)

    def frame(self, axes: Axes, index: int, occupied: bool) -> None:
        """Give a panel its limits, labels and time, and the field that lies under a map."""
        if self.ground:
            self.ground.draw(axes, index)
        if not occupied:
            style.remark(axes, "nobody")
        style.heading(axes, moment(self.result.snapshot_times[index]))
        axes.set(xlim=self.spans[0], ylim=self.spans[1], xlabel=self.pair[0].name, ylabel=self.pair[1].name)
        axes.spines[:].set_visible(True)
        axes.locator_params(axis="x", nbins=5)
        if self.is_map:
            axes.set_aspect("equal")

    def add_key(self, figure: Figure, axes: Sequence[Axes]) -> None:
        """Add the colour bar, or a legend of the categories or of the species."""
        if self.ground:
            style.colour_bar(figure, self.ground.scale, axes, self.ground.name)
        if self.category:
            marks = enumerate(self.category.values)
            style.legend(
                figure, [Line2D([], [], ls="", marker="o", color=style.colour(i), label=v) for i, v in marks]
            )
        elif self.key:
            style.colour_bar(figure, self.key[0], axes, self.key[1])
        elif len(self.species) > 1:
            style.legend(
                figure, [Line2D([], [], ls="", label=s.name, **self.marker_style(s)) for s in self.species]
            )

    def title(self) -> str:
        """The caption, with the species if no legend names them."""
        names = " + ".join(each.name for each in self.species)
        named = len(self.model.species) > 1 and (len(self.species) == 1 or self.as_density)
        return caption(self.result, single=True) + (f"; {names}" if named else "")

    def marker_style(self, species: Species) -> dict:
        """The colour and the marker of a species."""
        index = self.model.species.index(species)
        return {"color": style.colour(index), "marker": _MARKERS[index % len(_MARKERS)]}

    def _dots(self, axes: Axes, snapshot: Arrays, species: Species) -> int:
        """Draw the individuals of a species, and return their number."""
        x, y = (snapshot.get(f"{species.name}.{variable.name}", np.empty(0)) for variable in self.pair)
        look = self.marker_style(species)
        if self.coloured_by and self.key and len(x):
            look["color"] = self.key[0].to_rgba(snapshot[f"{species.name}.{self.coloured_by.name}"])
        if self.category and len(x):
            names, values = snapshot[f"{species.name}.{self.category.name}"], np.array(self.category.values)
            look["color"] = _colours(self.category)[np.argmax(names[:, None] == values, axis=1)]
        area = float(np.clip(4000 / max(self.most, 1), 0.35, 14))
        axes.scatter(x, y, s=area, linewidths=0, rasterized=self.most > 3000, **look)
        return len(x)

    def _blend(self, snapshot: Arrays, category: Variable, norm: Normalize) -> Floats:
        """Each cell in the mean colour of its categories, paler where the density is lower."""
        parts = np.array([self._density(part)[1] for part in split(snapshot, self.species[0], category)]).T
        total = parts.sum(axis=2, keepdims=True)
        mixed = np.divide(parts, total, out=np.zeros_like(parts), where=total > 0) @ _colours(category)
        return np.clip(1 - np.asarray(norm(total, clip=True)) * (1 - mixed), 0, 1)

    def _density(self, snapshot: Arrays) -> tuple[list[Floats], Floats]:
        """The edges of cells in the plane and the density in each, from a grid or from individuals."""
        names = [variable.name for variable in self.pair]
        if grid := grid_of(snapshot, self.species[0], names):
            edges, masses = grid
        else:
            # About forty individuals to a cell, and square cells on a map.
            across = np.clip(np.sqrt(self.most / 40), 30, 250) * np.sqrt([1 / self.shape, self.shape])
            edges = [np.linspace(*self.spans[i], int(np.clip(across[i], 1, 1000)) + 1) for i in (0, 1)]
            masses = np.zeros([len(each) - 1 for each in edges])
            for species in self.species:
                points = [snapshot[f"{species.name}.{name}"] for name in names]
                masses += np.histogramdd(points, edges, weights=masses_of(snapshot, species, self.model.K))[0]
        hidden = np.prod([axis.length for axis in self.model.space if axis not in self.pair])
        return edges, masses / np.outer(*map(np.diff, edges)) / hidden


def _colours(category: Variable) -> Floats:
    """Red, green and blue for each value."""
    return np.array([to_rgb(style.colour(index)) for index in range(len(category.values))])


def snapshots(plane: Plane) -> Figure:
    """A panel for each of the plane's snapshots."""
    count = len(plane.indices)
    columns = 1 if plane.shape <= 0.25 else 2 if count == 4 else 3 if count <= 9 else 4
    width = 7.0 if columns == 1 else 4.2 if count == 1 else 3.5 if count in (2, 4) else 2.6
    figure, axes = style.panels(count, columns, plane.panel_size(width), plane.title(), share=True)
    for place, (panel, index) in enumerate(zip(axes, plane.indices, strict=True)):
        plane.draw(panel, index)
        if place % columns:
            panel.set_ylabel("")
            panel.tick_params(labelleft=False)
        if place + columns < count:
            panel.set_xlabel("")
            panel.tick_params(labelbottom=False)
    plane.add_key(figure, axes)
    return figure


def projections(planes: Sequence[Plane]) -> Figure:
    """A box seen along each of its three axes, a row for each snapshot."""
    indices = planes[0].indices
    keys = [plane.key for plane in planes if plane.key]
    if keys:
        for plane in planes:
            plane.key = max(keys, key=lambda key: key[0].norm.vmax or 0)
    tallest = float(np.clip(max(plane.shape for plane in planes), 0.3, 1.3))
    figure, axes = style.panels(3 * len(indices), 3, (3.0, 0.8 + 2.1 * tallest), planes[0].title())
    for place, panel in enumerate(axes):
        planes[place % 3].draw(panel, indices[place // 3])
    planes[0].add_key(figure, axes)
    return figure
