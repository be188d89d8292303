"""The environment: each variable over time, and a field over space."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure

from ibmsim.figures import curves, style
from ibmsim.figures.captions import caption, moment, shown_replicate, snapshot_count, spread_over
from ibmsim.model.environment import EnvironmentVariable
from ibmsim.model.population import PopulationModel
from ibmsim.results import Result

# Pale, so that individuals show on it in any colour.
GROUND = LinearSegmentedColormap.from_list("ground", ["#FFFFFF", "#EADFC4", "#B9A273"])


class Field:
    """One field in some snapshots, on one scale. A third axis is averaged over."""

    def __init__(self, result: Result, variable: EnvironmentVariable, indices: Sequence[int]) -> None:
        assert isinstance(result.model, PopulationModel)
        self.name, replicate = variable.name, shown_replicate(result)
        whole = {index: result.snapshot(index, replicate)[variable.column] for index in indices}
        self.levels = {index: x.mean(axis=2) if x.ndim == 3 else x for index, x in whole.items()}
        axes = zip(result.model.space[:2], variable.cells, strict=False)
        self.edges = [np.linspace(axis.low, axis.high, cells + 1) for axis, cells in axes]
        every = np.array(list(self.levels.values()))
        self._norm = Normalize(every.min(), every.max())
        self.scale = ScalarMappable(self._norm, GROUND)

    def draw(self, axes: Axes, index: int) -> None:
        """Under all else on a map."""
        image = self.levels[index].T
        axes.pcolormesh(*self.edges, image, cmap=GROUND, norm=self._norm, rasterized=True, zorder=0)


def fields_of(model: PopulationModel) -> list[EnvironmentVariable]:
    return [variable for variable in model.environment if variable.cells]


def figures(result: Result) -> Iterator[tuple[str, Figure]]:
    """By the stem of the file name."""
    model = result.model
    assert isinstance(model, PopulationModel)
    if not model.environment:
        return
    figure, axes = style.panels(len(model.environment), title=caption(result))
    for panel, variable in zip(axes, model.environment, strict=True):
        curves.curve(panel, result, variable.column, 0, variable.name)
        curves.time_axis(panel, result.times)
        panel.set_ylabel(variable.name + ", mean over space" * bool(variable.cells))
    if keys := curves.keys(result):
        style.legend(figure, keys)
    yield "environment", figure
    count = snapshot_count(result)
    for number, variable in enumerate(fields_of(model)[:4] if count else (), 1):
        yield "field" if number == 1 else f"field-{number}", _over_space(result, variable, count)


def _over_space(result: Result, variable: EnvironmentVariable, count: int) -> Figure:
    assert isinstance(result.model, PopulationModel)
    space, title = result.model.space, caption(result, single=True)
    field = Field(result, variable, spread_over(count, 6 if len(space) == 1 else 3))
    if len(space) == 1:
        figure, (panel,) = style.panels(title=title)
        for rank, (index, level) in enumerate(field.levels.items()):
            colour, label = (
                colormaps[style.ORDERED](rank / max(len(field.levels) - 1, 1)),
                moment(result.snapshot_times[index]),
            )
            panel.stairs(level, field.edges[0], baseline=None, color=colour, linewidth=1.4, label=label)
        panel.set(xlabel=space[0].name, ylabel=variable.name, xlim=field.edges[0][[0, -1]])
        style.legend(figure)
        return figure
    height = 0.8 + float(np.clip(2.6 * space[1].length / space[0].length, 0.5, 4))
    figure, axes = style.panels(len(field.levels), 3, (3.3, height), title, share=True)
    for panel, index in zip(axes, field.levels, strict=True):
        field.draw(panel, index)
        style.heading(panel, moment(result.snapshot_times[index]))
        panel.set(xlabel=space[0].name, aspect="equal")
    axes[0].set_ylabel(space[1].name)
    style.colour_bar(figure, field.scale, axes, variable.name)
    return figure
