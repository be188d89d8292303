"""The state of a simulation in terms of the model alone, from which any version of an engine can go on.

Whatever an engine has drawn ahead is left out if it has no memory, as the wait for the next proposal.
docs/results.md lists the arrays.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ibmsim.formula.evaluate import Floats
from ibmsim.model.population import PopulationModel
from ibmsim.process import Arrays


@dataclass
class Individuals:
    """The living of one species. An array has a value for each, or is None if the model has no use for it."""

    count: int
    states: list[Floats] = field(default_factory=list)  # by variable
    ids: np.ndarray | None = None  # in the genealogy
    # An individual is moved only when its state is needed. Its motion after `clock` is yet to be drawn.
    clock: Floats | None = None
    absorbed: np.ndarray | None = None  # whether it met an absorbing end at `clock`, and is yet to be removed
    # Within a step of coupled motion, an individual sees the `sums` that held at the time `since`.
    sums: dict[str, Floats] = field(default_factory=dict)
    since: Floats | None = None
    count_at_step: int | None = None  # when that step began
    copies: np.ndarray | None = None  # how many individuals each row of `states` stands for


_OPTIONAL = ("ids", "clock", "absorbed", "since", "count_at_step", "copies")


def population_arrays(model: PopulationModel, everyone: list[Individuals]) -> Arrays:
    """The individuals of each species, under the names that the model gives."""
    arrays: Arrays = {}
    for species, one in zip(model.species, everyone, strict=True):
        own = {name: getattr(one, name) for name in ("count", *_OPTIONAL)}
        own |= {f"state/{name}": x for name, x in zip(species.variable_names, one.states, strict=True)}
        own |= {f"sum/{name}": x for name, x in one.sums.items()}
        arrays |= {f"species/{species.name}/{k}": np.asarray(x) for k, x in own.items() if x is not None}
    return arrays


def population_of(model: PopulationModel, arrays: Arrays, expanded: bool = True) -> list[Individuals]:
    """The inverse of `population_arrays`. If `expanded`, each individual has a row of its own."""
    everyone = []
    for species in model.species:
        prefix = f"species/{species.name}/"
        own = {key.removeprefix(prefix): x for key, x in arrays.items() if key.startswith(prefix)}
        one = Individuals(int(own["count"]), [own[f"state/{name}"] for name in species.variable_names])
        one.sums = {key.removeprefix("sum/"): x for key, x in own.items() if key.startswith("sum/")}
        vars(one).update({name: own[name] for name in _OPTIONAL if name in own})
        if expanded and one.copies is not None:
            one.states, one.copies = [np.repeat(x, one.copies) for x in one.states], None
        everyone.append(one)
    return everyone


def predator_arrays(
    fast_time: float, prey: int, entered: list[Floats], durations: list[Floats | None]
) -> Arrays:
    """For each status, when its predators entered it and, if that is drawn on entry, how long they stay.

    Times are on the fast clock. An age is `fast_time` minus a time of entry, which would round.
    """
    arrays: Arrays = {"fast_time": np.array(fast_time), "prey/count": np.array(prey)}
    for status, times, lengths in zip(("search", "handling"), entered, durations, strict=True):
        arrays[f"predator/{status}/entered"] = times
        if lengths is not None:
            arrays[f"predator/{status}/duration"] = lengths
    return arrays
