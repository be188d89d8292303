"""What the tests need to know of a model's generator."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ibmsim.formula.evaluate import Floats
from ibmsim.formula.tree import Expr
from ibmsim.process import Arrays


class State(NamedTuple):
    time: float
    row: Floats
    snapshot: Arrays
    events: int


class Window(NamedTuple):
    """A short stretch of a path. The time of `probe` is uniform between those of `start` and `end`."""

    start: State
    probe: State
    end: State


class Instant(Window):
    """A window that holds a scheduled time and next to nothing else. Its `probe` is its `start`."""


@dataclass(frozen=True)
class Rule:
    """A part of the generator, named by its place in the scenario."""

    name: str
    power: int = 1  # the terms go as the formula to this power
    summed: bool = True  # False for a share of another rule's terms


@dataclass(frozen=True)
class Measures:
    values: Floats  # [start, probe or end; window; observable]
    slope: Floats  # [window, observable]: the drift at the start, or any guess that ignores the future
    terms: Floats  # [drift, bracket or rate × jump⁴; window; rule; observable], at the probe, unbiased


class Generator(Protocol):
    observables: list[str]
    rules: list[Rule]
    notes: list[str]
    moves: bool  # whether states change between events, which the simulation may do by steps
    timed: list[Expr]  # the formulas that depend on time
    instants: Sequence[float]  # the times of scheduled events
    thresholds: bool  # whether events happen on thresholds, for which no bracket is computed

    def pace(self, state: State) -> tuple[float, float]:
        """How many events a window from this state should hold, and about how many microseconds it costs."""
        ...

    def instant_cost(self, state: State) -> float:
        """About how many microseconds it costs to test a scheduled time, from the state before it."""
        ...

    def relaxation(self, state: State, rng: np.random.Generator) -> float:
        """The fastest rate at which motion forgets where a typical individual was."""
        ...

    def measure(self, windows: Sequence[Window], rng: np.random.Generator) -> Measures: ...

    def wrong_columns(self, state: State) -> list[str]:
        """The recorded columns that do not follow from the individuals."""
        ...


def events_per_window(individuals: float) -> float:
    """Over n events the martingale moves by √n, and a smooth drift is misjudged by about n²/individuals."""
    return float(max(2.0, 1.5 * individuals ** (2 / 3)))
