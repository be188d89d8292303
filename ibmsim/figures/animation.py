"""The snapshots of one replicate as an animated GIF."""

from __future__ import annotations

import io
from collections.abc import Callable

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

from ibmsim.analysis.statistics.distributions import marginal
from ibmsim.errors import InputError
from ibmsim.figures import profiles, selection, style
from ibmsim.figures.captions import caption, moment, shown_replicate, snapshot_count, spread_over
from ibmsim.figures.planes import Plane
from ibmsim.figures.stand import Stand
from ibmsim.model.population import PopulationModel
from ibmsim.results import Result

_MOST_FRAMES = 201
Scene = tuple[Figure, Axes, Callable[[Axes, int], None]]  # the last draws a snapshot


def check_animable(result: Result) -> None:
    """Refuse a result that has nothing to animate, saying why."""
    place = str(result.folder)
    if not isinstance(result.model, PopulationModel) or all(
        variable.values for species in result.model.species for variable in species.variables
    ):
        raise InputError("there is no trait or space to animate", "Leave out --animate.", place)
    if snapshot_count(result) < 2:
        remedy = (
            f"Run again with --set output.snapshots.every={(result.model.end - result.model.start) / 50:g}."
        )
        raise InputError("an animation needs at least two snapshots", remedy, place)
    if not (selection.views(result) or selection.lines(result)):
        raise InputError(
            "this limit is uniform, so there is nothing to animate", "Leave out --animate.", place
        )


def animate(result: Result) -> bytes:
    """The GIF file."""
    check_animable(result)
    indices = spread_over(snapshot_count(result), _MOST_FRAMES)
    figure, axes, draw = _scene(result, indices)
    frames = []
    for index in indices:
        for artist in (*axes.collections, *axes.patches, *axes.images, *axes.texts):
            artist.remove()
        draw(axes, index)
        frames.append(Image.open(io.BytesIO(style.render(figure, dpi=100))).convert("RGB").quantize(255))
        figure.set_layout_engine("none")  # the axes must not move between frames
    pause = min(600, max(60, 6000 // len(frames)))
    gif = io.BytesIO()
    durations = [pause] * (len(frames) - 1) + [1500]
    frames[0].save(gif, "GIF", save_all=True, append_images=frames[1:], duration=durations, loop=0)
    return gif.getvalue()


def _scene(result: Result, indices: list[int]) -> Scene:
    """What to animate: a plane of two variables if there is one, else a profile."""
    views = selection.views(result)
    if not views:
        return _profile(result, indices)
    plane = Stand(result, indices) if selection.has_stand(result) else Plane(result, *views[0][1:], indices)
    width, height = plane.panel_size(5.0)
    figure, (axes,) = style.panels(
        size=(width + 0.8 * (bool(plane.key) + bool(plane.ground)), height), title=plane.title()
    )
    plane.add_key(figure, [axes])
    return figure, axes, plane.draw


def _profile(result: Result, indices: list[int]) -> Scene:
    """The first variable, for every species that has it."""
    model, lines = result.model, selection.lines(result)
    assert isinstance(model, PopulationModel)
    variable, replicate = lines[0][1], shown_replicate(result)
    species = [each for each, its in lines if its == variable]
    found = {
        index: [
            marginal(result.snapshot(index, replicate), each, variable.name, model.K).thinned(20_000)
            for each in species
        ]
        for index in indices
    }
    every = [each for row in found.values() for each in row]
    edges = profiles.bins(profiles.extent(variable, every, whole=variable in model.space), every, fewest=50)
    section = profiles.cross_section(model, variable)
    figure, (axes,) = style.panels(title=caption(result, single=True))
    axes.set(xlabel=variable.name, ylabel=profiles.density_label(model, variable), xlim=(edges[0], edges[-1]))
    axes.set_ylim(0, 1.08 * profiles.scale_top(each.binned(edges) / section for each in every))

    def draw(axes: Axes, index: int) -> None:
        for rank, (each, shown) in enumerate(zip(species, found[index], strict=True)):
            axes.stairs(
                shown.binned(edges) / section,
                edges,
                fill=True,
                color=style.colour(rank),
                alpha=0.6,
                label=each.name,
            )
        style.heading(axes, moment(result.snapshot_times[index]))

    draw(axes, indices[0])
    style.legend(figure)
    return figure, axes, draw
