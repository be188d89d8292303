"""A small population may die out, or escape doing so, too seldom for any replicate to show it."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from ibmsim.analysis.statistics.intervals import average
from ibmsim.formula.evaluate import Floats
from ibmsim.formula.interval import bounds
from ibmsim.formula.tree import Number
from ibmsim.formula.written import Formula
from ibmsim.model import Model
from ibmsim.model.events import Event
from ibmsim.model.population import PopulationModel, Species

RARE = 30  # individuals below which a species may have an outcome that no replicate has shown
_PROMPT = 0.01  # of the run: immigrants who make up that many within it leave nothing to chance


def unseen_outcome(
    model: Model, species: str, column: str, run: Mapping[str, Floats], limit: Floats
) -> Floats | float:
    """How far off a species' density, or the count of a category, might lie in one more replicate."""
    is_density = column == f"{species}.density"
    samples, counts = run[column], run[f"{species}.count" if is_density else column]
    still = np.nanmin(samples) == np.nanmax(samples)
    still &= np.nanmax(limit) - np.nanmin(limit) <= 1e-6 * np.nanmax(np.abs(limit))
    if still or not (counts < RARE).any():
        return 0.0
    at_risk = _at_risk(model, species, run) if is_density else _category_at_risk(model, column, counts)
    # Where most die out, the mean rests on a few survivors, as large as the largest seen so far.
    survivor = np.fmax.accumulate(np.fmax.reduce(samples, axis=0)) * np.mean(counts == 0, axis=0)
    unseen = np.fmax.reduce([average(samples), average(np.atleast_2d(limit)), survivor], axis=0)
    exposed = (counts < RARE).any(axis=0) | np.logical_or.accumulate(at_risk)
    exposed[0] = False
    return np.where(exposed, unseen, 0.0)


def _at_risk(model: Model, species: str, run: Mapping[str, Floats]) -> NDArray[np.bool_]:
    """The times at which the species and its suppliers are so few that chance may decide their future."""
    counts = run[f"{species}.count"]
    if isinstance(model, PopulationModel):
        index = [one.name for one in model.species].index(species)
        suppliers = [model.species[i] for i in _suppliers(model, index)]
        born = any(_producing(parent, index) for parent in model.species)
        only_arrives = model.species[index].arrivals and not born
        if only_arrives or _fewest_arrivals(model, suppliers) * _PROMPT >= RARE:
            return np.zeros(counts.shape[1], dtype=bool)
        counts = np.sum([run[f"{one.name}.count"] for one in suppliers], axis=0)
    return np.fmin.reduce(counts, axis=0) < RARE


def _category_at_risk(model: Model, column: str, counts: Floats) -> NDArray[np.bool_]:
    """The times at which a category has a few members, unless individuals enter it by themselves.

    The recovered do, so their future is that of the infected.
    """
    assert isinstance(model, PopulationModel)
    entered = {
        f"{model.species[product.species].name}.{variable.name}.{value}"
        for event in model.events
        if event.actor is not None and _is_spontaneous(model.species[event.actor], event)
        for product in event.products
        for variable in model.species[product.species].variables
        for index, value in enumerate(variable.values)
        if (law := product.laws.get(variable.name)) and (law.name, *law.arguments) == ("fixed", Number(index))
    }
    return np.logical_and(((counts > 0) & (counts < RARE)).any(axis=0), column not in entered)


def _is_spontaneous(actor: Species, event: Event) -> bool:
    """Whether the event happens whatever the actor's neighbours."""
    sums = {interaction.name for interaction in actor.interactions}
    return event.partner is None and not next(event.formulas()).names & sums


def _fewest_arrivals(model: PopulationModel, suppliers: list[Species]) -> float:
    """The expected number of immigrants over the run, if each source kept to its lowest rate."""
    during: dict[str, float | tuple[float, float]] = {**model.parameters, "t": (model.start, model.end)}
    # Batches and arrivals at set times are left out, which can only make the count too low.
    single = [source for one in suppliers for source in one.arrivals if not source.products[0].count]
    rates = [bounds(each.trigger.expr, during)[0] for each in single if isinstance(each.trigger, Formula)]
    return sum(rates) * model.K * model.volume * (model.end - model.start)


def _suppliers(model: PopulationModel, species: int) -> list[int]:
    """The species and, unless it breeds by itself, those that bear it whatever their neighbours.

    A birth that needs an interaction, as an infection does, is no such supply: it may never happen.
    """
    found = [species]
    for child in found:
        if _breeds(model.species[child], child):
            continue
        for index, parent in enumerate(model.species):
            supplies = any(_is_spontaneous(parent, event) for event in _producing(parent, child))
            if supplies and index not in found:
                found.append(index)
    return found


def _breeds(species: Species, index: int) -> bool:
    """Whether it bears its own kind. A changed individual is no child."""
    return any(
        each.species == index and not each.same for event in species.actions for each in event.products
    )


def _producing(parent: Species, child: int) -> list[Event]:
    """The events in which an individual of `parent` adds one of the species numbered `child`."""
    return [event for event in parent.actions if any(each.species == child for each in event.products)]
