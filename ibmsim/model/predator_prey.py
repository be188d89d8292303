"""The resolved `model: predator-prey`. A rate that the user left out is the formula 0."""

from __future__ import annotations

from dataclasses import dataclass

from ibmsim.formula.written import Formula, Law
from ibmsim.model.base import BaseModel


@dataclass(frozen=True)
class Prey:
    scale: float  # K1
    initial: float  # a density
    birth: Formula  # of `prey`
    death: Formula


@dataclass(frozen=True)
class Status:
    """Searching or handling. Exactly one of `time` and `hazard` is set."""

    time: Law | None  # of `prey`
    hazard: Formula | None  # of `age` and `prey`
    birth: Formula  # of `age`
    death: Formula

    @property
    def ending(self) -> Law | Formula:
        """Whichever of `time` and `hazard` is set."""
        rule = self.time or self.hazard
        assert rule
        return rule


@dataclass(frozen=True)
class Predator:
    scale: float  # K2
    initial: float  # a density; all start searching at age 0
    search: Status
    handling: Status | None

    @property
    def statuses(self) -> dict[str, Status]:
        """By their keys in the scenario."""
        return {"search": self.search} | ({"handling": self.handling} if self.handling else {})


@dataclass(frozen=True, eq=False, kw_only=True)
class PredatorPreyModel(BaseModel):
    prey: Prey
    predator: Predator

    @property
    def species_names(self) -> tuple[str, ...]:
        return ("prey", "predator")

    @property
    def columns(self) -> tuple[str, ...]:
        """Of `series.csv`, after `replicate` and `time`."""
        return ("prey.count", "prey.density", "predator.count", "predator.density", "predator.searching")
