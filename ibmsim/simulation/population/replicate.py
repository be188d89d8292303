"""What the replicates of every population engine share: their limit in size, and how they stop."""

import os
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Generic, TypeVar

from ibmsim.errors import CappedError, InputError, RunError
from ibmsim.formula.evaluate import Floats
from ibmsim.model.population import PopulationModel
from ibmsim.process import Arrays
from ibmsim.simulation.population.initial import initial_count

CHUNK = 400_000  # proposals, or as much other work, between two looks at the clock
SLICE_SECONDS = 0.05
Memory = TypeVar("Memory", bound=Any)


def population_limit(model: PopulationModel, bytes_each: Sequence[int], most: int = 2**31 - 3) -> int:
    """`run.max_individuals`, or what leaves room for a replicate on every core. Refuses a larger start."""
    counts = [initial_count(species) for species in model.species]
    counted = sum(n for n, size in zip(counts, bytes_each, strict=True) if not size)
    # A mere count needs no memory, but its growth must still end in seconds.
    limit = fits = max(10**8, 100 * counted)
    if any(bytes_each):
        import psutil

        fits = int(0.8 * psutil.virtual_memory().total / max(bytes_each))
        share = fits // (2 * min(model.run.replicates, os.cpu_count() or 1))
        most = min(most, 2 * 10**8 + 100 * counted)
        limit, fits = min(max(share, 2 * (sum(counts) - counted)), fits) + 100 * counted, fits + counted
    limit = min(model.run.max_individuals or limit, most)
    if sum(counts) > min(limit, fits):
        which = "run.max_individuals" if limit == model.run.max_individuals and limit < fits else "what fits"
        cause = f"the run would start with {sum(counts):,} individuals, but {which} is {min(limit, fits):,}"
        raise InputError(cause, "Lower K or the initial size, or solve the limit instead.", model.name)
    return limit


class Replicate(ABC, Generic[Memory]):
    """A `process.Path` over a block with the fields `time`, `events` and `proposals`."""

    def __init__(self, state: Memory) -> None:
        self.state, self.filled = state, 0
        self._failure: RunError | None = None

    @property
    def time(self) -> float:
        return float(self.state.time)

    @property
    def events(self) -> int:
        return int(self.state.events)

    @property
    def proposals(self) -> int:
        return int(self.state.proposals)

    def advance(self, times: Floats, rows: Floats) -> int:
        self.filled = 0
        if self._failure is None:
            try:
                self._fill(times, rows)
            except RunError as error:
                self._failure = error
        if self._failure and not self.filled:
            raise self._failure
        return self.filled

    @abstractmethod
    def _fill(self, times: Floats, rows: Floats) -> None:
        """Fill some rows, counting them in `filled`."""

    def capped(self, limit: int) -> CappedError:
        cause = f"the population passed {limit:,} individuals at t = {self.time:.6g}"
        return CappedError(
            cause, "If it should grow so large, raise run.max_individuals; else lower K or add competition."
        )

    def snapshot(self) -> Arrays:
        return {}

    def records(self) -> Arrays:
        return {}

    def notes(self) -> list[str]:
        return []
