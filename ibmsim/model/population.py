"""The resolved `model: population`: every name is bound and every number known.

Within a species no parameter, variable and interaction share a name.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from ibmsim.formula.evaluate import Floats
from ibmsim.formula.written import Formula, Law
from ibmsim.model.base import BaseModel
from ibmsim.model.environment import EnvironmentVariable
from ibmsim.model.events import Event, Schedule, Threshold
from ibmsim.model.interaction import Interaction as Interaction

Boundary = Literal["closed", "periodic", "absorbing"]
Regime = Literal["large-population", "small-mutations", "rare-mutations", "trait-substitution"]


@dataclass(frozen=True)
class Variable:
    """An axis of space (always finite) or a trait. Both ends belong to the range."""

    name: str
    low: float
    high: float
    boundary: Boundary
    values: tuple[str, ...] = ()  # of a categorical trait, which is held as an index from `low` to `high`
    whole: bool = False  # a number that is always whole; never periodic

    @property
    def discrete(self) -> bool:
        """Whether it is held as a whole number, and so changes only by events."""
        return self.whole or bool(self.values)

    @property
    def statistics(self) -> tuple[str, ...]:
        """The last part of each of its columns."""
        return self.values or ("mean", "sd")

    @property
    def length(self) -> float:
        return self.high - self.low

    def wrapped(self, x: ArrayLike) -> Floats:
        """Into the range, if it is periodic."""
        x = np.asarray(x, dtype=np.float64)
        if self.boundary != "periodic":
            return x
        return np.where((x < self.low) | (x > self.high), self.low + (x - self.low) % self.length, x)


def categories(variables: Iterable[Variable], prefix: str = "") -> dict[str, tuple[str, ...]]:
    """The values of those that are categorical, by the names that formulas use."""
    return {prefix + variable.name: variable.values for variable in variables if variable.values}


@dataclass(frozen=True)
class Dynamics:
    """dX = drift dt + noise dB, in Itô's sense. A part that is left out is None."""

    drift: Formula | None
    noise: Formula | None


@dataclass(frozen=True)
class Group:
    """Initial individuals with independent states."""

    size: float  # not rounded
    # Every variable, in the order of drawing: a law may use the variables before it.
    state: dict[str, Law]
    kept: Formula | None = None  # of the axes: a state is drawn again unless it is kept, with this chance

    @property
    def count(self) -> int:
        return math.floor(self.size + 0.5)


@dataclass(frozen=True, eq=False)
class Census:
    states: Floats  # a row per individual, a column per variable of the species; inside the ranges


@dataclass(frozen=True, eq=False)
class Species:
    name: str
    variables: tuple[Variable, ...]  # the axes of space, then the traits
    interactions: tuple[Interaction, ...]
    events: tuple[Event, ...]  # those in which it acts, then its arrivals
    dynamics: dict[str, Dynamics]  # by variable
    initial: tuple[Group | Census, ...]
    observe: dict[str, Formula]

    @property
    def actions(self) -> tuple[Event, ...]:
        """The events in which an individual of this species acts."""
        return tuple(event for event in self.events if event.actor is not None)

    @property
    def arrivals(self) -> tuple[Event, ...]:
        """The events that bring individuals of this species from outside."""
        return tuple(event for event in self.events if event.actor is None)

    @property
    def thresholds(self) -> tuple[Event, ...]:
        """The events that have a `when`."""
        return tuple(event for event in self.events if isinstance(event.trigger, Threshold))

    def interaction(self, name: str) -> Interaction:
        return next(interaction for interaction in self.interactions if interaction.name == name)

    def formulas(self) -> Iterator[Formula]:
        """Every formula that sets how fast something happens: rates, probabilities, drifts and noises."""
        for event in self.events:
            yield from event.formulas()
        for dynamics in self.dynamics.values():
            yield from filter(None, (dynamics.drift, dynamics.noise))

    def every_law(self) -> Iterator[Law]:
        """Those that the products of its events are drawn from."""
        for event in self.events:
            yield from event.every_law()

    @property
    def variable_names(self) -> tuple[str, ...]:
        return tuple(v.name for v in self.variables)

    @property
    def columns(self) -> tuple[str, ...]:
        statistics = [f"{v.name}.{statistic}" for v in self.variables for statistic in v.statistics]
        counters = [f"{event.counter}.count" for event in self.events if event.counter]
        return tuple(f"{self.name}.{c}" for c in ("count", "density", *statistics, *self.observe, *counters))


@dataclass(frozen=True)
class Passage:
    """The first time at which a condition holds, after all that is due at that instant."""

    name: str
    condition: Formula  # of `t`, of columns that count and of the environment's, each by its name
    stop: bool  # the path ends there; later rows hold passage times alone


@dataclass(frozen=True)
class Scaling:
    regime: Regime = "large-population"
    eta: float | None = None  # small and rare mutations
    turnover: Formula | None = None  # the same two regimes; of the state
    mutation_scale: float | None = None  # trait substitution


@dataclass(frozen=True, eq=False, kw_only=True)
class PopulationModel(BaseModel):
    """The rules as written. `scaling.at_size` gives those that individuals follow at this K."""

    space: tuple[Variable, ...]
    species: tuple[Species, ...]
    scaling: Scaling
    genealogy: bool
    passages: tuple[Passage, ...] = ()
    environment: tuple[EnvironmentVariable, ...] = ()

    @property
    def events(self) -> tuple[Event, ...]:
        """Those of every species, in order."""
        return tuple(event for species in self.species for event in species.events)

    @property
    def scheduled(self) -> tuple[Event, ...]:
        """The events at set times, in their order within one instant: those with actors, then arrivals."""
        timed = (event for event in self.events if isinstance(event.trigger, Schedule))
        return tuple(sorted(timed, key=lambda event: event.actor is None))

    @property
    def species_names(self) -> tuple[str, ...]:
        return tuple(species.name for species in self.species)

    @property
    def instants(self) -> list[float]:
        """The times at which an event or a jump of the environment is scheduled, in order."""
        triggers = [event.trigger for event in self.events]
        triggers += [jump.trigger for variable in self.environment for jump in variable.jumps]
        return sorted({time for one in triggers if isinstance(one, Schedule) for time in one.times})

    @property
    def volume(self) -> float:
        return float(math.prod(axis.length for axis in self.space))

    @property
    def columns(self) -> tuple[str, ...]:
        """Of `series.csv`, after `replicate` and `time`."""
        own = (column for species in self.species for column in species.columns)
        outside = (variable.column for variable in self.environment)
        return (*own, *outside, *(f"passage.{passage.name}" for passage in self.passages))
