"""Many paths of one model that are advanced together and resampled, as a particle filter needs them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from ibmsim import simulation
from ibmsim.errors import RunError
from ibmsim.formula.evaluate import Floats
from ibmsim.model import Model
from ibmsim.model.population import PopulationModel
from ibmsim.process import Arrays
from ibmsim.simulation import counts

# Work is counted, and not timed, so that a seed repeats every decision. The unit is an event among counts.
_PROPOSAL, _INDIVIDUAL, _RESTART = 10, 200, 50_000


class Ensemble(Protocol):
    work: float

    def start(self, paths: int) -> None:
        """Begin anew, at time 0."""

    def advance(self, time: float) -> Floats:
        """The columns at this time, as [path, column]. Raises RunError if any path fails."""
        ...

    def keep(self, chosen: NDArray[np.intp]) -> None:
        """Go on with these paths. Copies of one have independent futures."""


def is_compiled(model: Model) -> bool:
    """Whether the loop over the paths is itself compiled."""
    return (
        isinstance(model, PopulationModel)
        and not (model.environment or model.passages)
        and counts.takes(model)
    )


def ensemble_of(
    model: Model, columns: Sequence[str], rng: np.random.Generator, heed: Callable[[], None], most_work: float
) -> Ensemble:
    """`heed` is called often, and may raise."""

    def watch(work: float) -> None:
        heed()
        if work > most_work:
            raise RunError("the population has too many events to simulate")

    chosen = [model.columns.index(column) for column in columns]
    if isinstance(model, PopulationModel) and is_compiled(model):
        from ibmsim.simulation.counts.ensemble import CountEnsemble

        return CountEnsemble(model, chosen, rng, watch)
    return PathEnsemble(model, chosen, rng, watch)


class PathEnsemble:
    """For any engine: each path is restarted from its portable state, with new random numbers."""

    def __init__(
        self, model: Model, columns: list[int], rng: np.random.Generator, watch: Callable[[float], None]
    ) -> None:
        self._process, self._width = simulation.prepare(model), len(model.columns)
        self._columns, self._rng, self._watch, self.work = columns, rng, watch, 0.0
        self._states: list[Arrays | None] = []

    def start(self, paths: int) -> None:
        self._states = [None] * paths

    def advance(self, time: float) -> Floats:
        rows, times = np.empty((len(self._states), self._width)), np.array([time])
        for index, state in enumerate(self._states):
            seed = np.random.SeedSequence(self._rng.integers(2**63, size=2).tolist())
            path = self._process.start(seed) if state is None else self._process.restart(state, seed)
            before, filled = self.work + _RESTART - _PROPOSAL * path.proposals, 0
            while not filled:
                filled = path.advance(times, rows[index : index + 1])
                self.work = before + _PROPOSAL * path.proposals
                self._watch(self.work)
            self._states[index] = saved = {key: np.array(x) for key, x in path.portable(path.save()).items()}
            self.work += _INDIVIDUAL * max(x.size for x in saved.values())
        return rows[:, self._columns]

    def keep(self, chosen: NDArray[np.intp]) -> None:
        self._states = [self._states[index] for index in chosen]
