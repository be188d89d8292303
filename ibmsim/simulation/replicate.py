"""What the replicates of every engine share: their counters, and that rows come before a failure."""

from abc import ABC, abstractmethod
from typing import Any, Generic, TypeVar

from ibmsim.errors import RunError
from ibmsim.formula.evaluate import Floats
from ibmsim.process import Arrays, progress_arrays

Memory = TypeVar("Memory", bound=Any)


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

    def _progress(self, failed: bool) -> Arrays:
        """The time, the counters and the generator, for a portable state."""
        return progress_arrays(self.time, self.events, self.proposals, self.state.random_words, failed)

    def snapshot(self) -> Arrays:
        return {}

    def records(self) -> Arrays:
        return {}

    def notes(self) -> list[str]:
        return []
