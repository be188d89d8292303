"""A small population may die out, or escape doing so, too seldom for any replicate to show it."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from ibmsim.analysis.statistics.intervals import average
from ibmsim.formula.evaluate import Floats
from ibmsim.formula.interval import bounds
from ibmsim.model import Model
from ibmsim.model.events import Event
from ibmsim.model.population import PopulationModel, Species

RARE = 30  # individuals below which a species may have an outcome that no replicate has shown
_PROMPT = 0.01  # of the run: immigrants who make up that many within it leave nothing to chance


def unseen_outcome(model: Model, species: str, run: Mapping[str, Floats], limit: Floats) -> Floats | float:
    """How far off a species' density might lie in one more replicate, at each time."""
    samples, counts = run[f"{species}.density"], run[f"{species}.count"]
    still = np.ptp(samples) == 0 and np.ptp(limit) <= 1e-6 * np.abs(limit).max()
    if still or counts.min() >= RARE:
        return 0.0
    # Where most die out, the mean rests on a few survivors, as large as the largest seen so far.
    survivor = np.maximum.accumulate(samples.max(axis=0)) * np.mean(counts == 0, axis=0)
    unseen = np.max([average(samples), average(np.atleast_2d(limit)), survivor], axis=0)
    exposed = (counts.min(axis=0) < RARE) | np.logical_or.accumulate(_at_risk(model, species, run))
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
    return counts.min(axis=0) < RARE


def _fewest_arrivals(model: PopulationModel, suppliers: list[Species]) -> float:
    """The expected number of immigrants over the run, if each source kept to its lowest rate."""
    during: dict[str, float | tuple[float, float]] = {**model.parameters, "t": (0.0, model.end)}
    rates = [bounds(source.rate.expr, during)[0] for one in suppliers for source in one.arrivals]
    return sum(rates) * model.K * model.volume * model.end


def _suppliers(model: PopulationModel, species: int) -> list[int]:
    """The species and, unless it breeds by itself, those that bear it whatever their neighbours.

    A birth that needs an interaction, as an infection does, is no such supply: it may never happen.
    """
    found = [species]
    for child in found:
        if _producing(model.species[child], child):
            continue
        for index, parent in enumerate(model.species):
            sums = {interaction.name for interaction in parent.interactions}
            supplies = any(not event.rate.names & sums for event in _producing(parent, child))
            if supplies and index not in found:
                found.append(index)
    return found


def _producing(parent: Species, child: int) -> list[Event]:
    """The events in which an individual of `parent` adds one of the species numbered `child`."""
    return [event for event in parent.actions if any(each.species == child for each in event.products)]
