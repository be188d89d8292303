"""Which figures suit a result."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from ibmsim.analysis.comparison import Comparison
from ibmsim.analysis.comparison.convergence import Convergence
from ibmsim.analysis.statistics.distributions import grid_of, snapshots_at
from ibmsim.figures import comparison, curves, events, fields, planes, profiles
from ibmsim.figures.captions import shown_replicate, snapshot_count, spread_over, versus
from ibmsim.figures.pairs import predicted_pairs
from ibmsim.figures.stand import Stand, radii, stand_and_sizes
from ibmsim.model.population import PopulationModel, Species, Variable
from ibmsim.process import Arrays
from ibmsim.results import Result

Named = Iterator[tuple[str, Figure]]  # by the stem of the file name, which never holds a user's text
View = tuple[str, tuple[Species, ...], tuple[Variable, Variable]]
_MOST_VIEWS = 8


def figures(result: Result) -> Named:
    """The figures of a run or a limit, made one at a time so that only one is in memory."""
    if not len(result.times):
        return
    yield "size", curves.sizes(result)
    if figure := curves.observables(result):
        yield "observed", figure
    if isinstance(result.model, PopulationModel):
        yield from events.figures(result)
        yield from fields.figures(result)
        yield from states(result)
        if result.model.genealogy and result.command == "run":
            from ibmsim.figures import lineages

            yield from lineages.figures(result).items()
    else:
        from ibmsim.figures import predator_prey

        sides = (result, None) if result.command == "run" else (None, result)
        yield from predator_prey.figures(*sides).items()


def compared(outcome: Comparison | Convergence) -> Named:
    """Both sides together, at the largest size, then the states of each alone."""
    if isinstance(outcome, Convergence):
        yield "convergence", comparison.against_size(outcome)
        outcome = outcome.comparisons[-1]
    yield from comparison.figures(outcome)
    if figure := events.survival(outcome.run, outcome.limit, versus(outcome)):
        yield "passages", figure
    if isinstance(outcome.run.model, PopulationModel) and (figure := events.incidence(outcome.run)):
        yield "run-events", figure
    for result in (outcome.run, outcome.limit) if isinstance(outcome.run.model, PopulationModel) else ():
        yield from ((f"{result.command}-{name}", figure) for name, figure in states(result))


def states(result: Result) -> Named:
    """Where the individuals are, and what they are like."""
    model, count = result.model, snapshot_count(result)
    assert isinstance(model, PopulationModel)
    if not count:
        return
    if result.method == "moments" and (figure := predicted_pairs(result)):
        yield "pairs", figure
    on_lines = lines(result)
    for name, wanted in (("traits", False), ("map", True)):
        if figure := profiles.distributions(
            result, [(s, v) for s, v in on_lines if (v in model.space) == wanted]
        ):
            yield name, figure
    if figure := profiles.by_category(result, on_lines):
        yield "by-category", figure
    stand = Stand(result, spread_over(count, 3)) if has_stand(result) else None
    if stand:
        yield "stand", stand_and_sizes(stand)
    used: dict[str, int] = {}
    for name, species, pair in views(result):
        if name == "map" and stand and stand.share == 1 and not profiles.first_category(species[0]):
            continue
        used[name] = used.get(name, 0) + 1
        numbered = name if used[name] == 1 else f"{name}-{used[name]}"
        if name == "map" and len(model.space) == 3:
            x, y, z = model.space
            sides = [
                planes.Plane(result, species, each, spread_over(count, 2))
                for each in ((x, y), (x, z), (y, z))
            ]
            yield numbered, planes.projections(sides)
        else:
            shown = spread_over(count, 6 if name == "map" else 12)
            shown = shown[::2] if name == "map" and len(shown) == 5 else shown  # fill the rows
            yield numbered, planes.snapshots(planes.Plane(result, species, pair, shown))


def has_stand(result: Result) -> bool:
    """Whether the individuals can be drawn as discs, like the crowns of a stand of trees."""
    return result.command == "run" and isinstance(result.model, PopulationModel) and bool(radii(result.model))


def lines(result: Result) -> list[tuple[Species, Variable]]:
    """The variables to show one at a time: every trait, and space if it is a line."""
    model = result.model
    assert isinstance(model, PopulationModel)
    return [
        (species, variable)
        for species in model.species
        for variable in _resolved(result, species)
        if variable not in model.space or len(model.space) == 1
    ]


def views(result: Result) -> list[View]:
    """The planes to show, the most telling first."""
    model = result.model
    assert isinstance(model, PopulationModel)
    maps: list[View] = []
    others: list[View] = []
    for species in model.species:
        if len(model.species) > 1 and not np.any(result[f"{species.name}.count"] > 0):
            continue
        resolved = _resolved(result, species)
        axes, traits = (
            [v for v in resolved if v in model.space],
            [v for v in resolved if v not in model.space],
        )
        if axes and len(model.space) > 1:
            maps.append(("map", (species,), (model.space[0], model.space[1])))
        if not has_stand(result):
            others += [("space-trait", (species,), (axis, trait)) for axis in axes[:1] for trait in traits]
        others += [("trait-trait", (species,), (traits[0], trait)) for trait in traits[1:]]
    # Individuals of several species share a map, unless they are too many, or colour shows a category.
    coloured = any(variable.values for species in model.species for variable in species.variables)
    if maps and not coloured and result.command == "run" and _most_individuals(result) <= planes.MOST_DOTS:
        maps = [("map", model.species, maps[0][2])]
    return [*maps, *others][:_MOST_VIEWS]


def _most_individuals(result: Result) -> float:
    """A bound on the number of individuals at any time, in the replicate that is drawn."""
    shown = shown_replicate(result)
    return sum(np.nanmax(result[f"{name}.count"][shown]) for name in result.model.species_names)


def _last_snapshot(result: Result) -> Arrays:
    """Of the shown replicate or, if that one is unfinished, of the first."""
    index = snapshot_count(result) - 1
    return next(iter(snapshots_at(result, index, [shown_replicate(result), 0])))


def _resolved(result: Result, species: Species) -> list[Variable]:
    """The variables that the snapshots hold, but for categories, and axes along which a limit is uniform."""
    model, snapshot = result.model, _last_snapshot(result)
    numbers = [variable for variable in species.variables if not variable.values]
    assert isinstance(model, PopulationModel)
    if grid := grid_of(snapshot, species, species.variable_names):
        cells = dict(zip(species.variables, grid[1].shape, strict=True))
        return [variable for variable in numbers if cells[variable] > 1 or variable not in model.space]
    return [variable for variable in numbers if f"{species.name}.{variable.name}" in snapshot]
