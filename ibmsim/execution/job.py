"""One result folder being filled: which of its replicates are waiting, and how it ends."""

from __future__ import annotations

import contextlib
import math
import time
from dataclasses import replace

from ibmsim.errors import InputError, RunError
from ibmsim.execution.task import Recipe, Report, Task, engine
from ibmsim.execution.upgrade import upgrader
from ibmsim.process import Arrays
from ibmsim.results.folder import Folder
from ibmsim.results.store import Pause, Store

CHECKPOINT_SECONDS = 30.0
_BATCH_SECONDS = (0.05, 1.0)  # the least and the most


def check_interval(checkpoint_seconds: float | None) -> None:
    """Refuse a time between checkpoints that is negative or NaN."""
    if checkpoint_seconds is not None and not checkpoint_seconds >= 0:
        raise InputError(f"{checkpoint_seconds:g} is not a number of seconds", place="--checkpoint-seconds")


class Job:
    """A failure ends the job at the first replicate that fails, so the files do not depend on the workers."""

    def __init__(self, recipe: Recipe, folder: Folder, checkpoint_seconds: float | None = None) -> None:
        self.recipe, self.folder = replace(recipe, model=folder.model), folder
        self.error: BaseException | None = None
        self.stop = recipe.replicates  # or the one that failed
        self._checkpoint_seconds = CHECKPOINT_SECONDS if checkpoint_seconds is None else checkpoint_seconds
        blank = {"columns": list(folder.model.columns), "finished": 0, "notes": [], "warnings": []}
        blank |= {"events": 0, "proposals": 0, "compile_seconds": 0.0, "run_seconds": 0.0}
        folder.manifest.update(blank | folder.manifest, method=recipe.method, stochastic=recipe.stochastic)
        folder.manifest.update(replicates=recipe.replicates, failed_replicate=None)
        self._store = Store(folder, engine())
        self._upgraded = upgrader(self.recipe, self._store)
        self._store.keep_states(lambda pause: self._upgraded(pause) is not None)
        self._waiting: list[tuple[int, int, Pause | Arrays | None]] = list(self._store.missing(self.stop))
        self._finished = self.stop - sum(stop - first for first, stop, _ in self._waiting)
        self._shares = {first: p.share for first, _, p in self._waiting if isinstance(p, Pause)}
        self._timed, self._seconds = 0, 0.0  # replicates finished by this command, and the work on them
        self._recurs = False  # whether the failure would recur, so that later replicates are of no use
        self._lost: set[int] = set()
        self._clock: float | None = None
        if self.waiting and not folder.replaces_results:  # old results stay until there are new ones
            folder.begin()

    @property
    def waiting(self) -> int:
        """How many replicates are neither finished nor being worked on."""
        return sum(stop - first for first, stop, _ in self._waiting)

    @property
    def has_rows(self) -> bool:
        """Whether `series.csv` holds anything yet."""
        head = self._store.segments[0]
        return head.next > 0 or head.end.rows > head.whole.rows

    @property
    def share(self) -> float:
        """How much of the work is done, from 0 to 1."""
        return (self._finished + sum(self._shares.values())) / self.recipe.replicates

    def take(self, executors: int) -> Task:
        """The next batch: long enough to be worth its messages, short enough to keep all executors busy."""
        each = max(self._seconds / self._timed, 1e-6) if self._timed else math.inf
        seconds = min(max(each * self.waiting / (2 * executors), _BATCH_SECONDS[0]), _BATCH_SECONDS[1])
        first, stop, state = self._waiting.pop(0)
        end = min(stop, first + max(1, int(seconds / each)))
        if end < stop:
            self._waiting.insert(0, (end, stop, None))
        if isinstance(state, Pause):
            state = self._store.state(state) if state.engine == self._store.engine else self._upgraded(state)
        if self._clock is None and not self.recipe.stochastic:
            self._clock = time.monotonic()
        return Task(self.recipe, first, end, state, 2 * seconds, self._checkpoint_seconds)

    def accept(self, report: Report, first: int, stop: int) -> tuple[int, int]:
        """Store a report on replicates `first` to `stop - 1`; return those that its executor still has."""
        self._count_time(report)
        piece = report.piece
        if first >= min(stop, self.stop):  # the executor holds nothing that counts
            return first, stop
        self._shares.pop(first, None)
        if piece:
            self._store.add(piece)
            self._finished += piece.next - first
            self._timed += piece.next - first
            first = piece.next
        if first < stop and report.share:
            self._shares[first] = report.share
        if report.error:
            self._fail(report.error, first, piece is not None)
        elif report.last:
            self._give_back(first, stop, piece.state if piece else None)
        elif report.stop is not None:
            self._give_back(report.stop, stop, None)
            stop = report.stop
        return first, stop

    def retry(self, first: int, stop: int, error: RunError) -> None:
        """A worker died. A replicate that has killed two, perhaps by its memory, counts as failed."""
        if first >= min(stop, self.stop):
            return
        if first in self._lost:
            self._fail(error, first, recurs=False)
        else:
            self._lost.add(first)
            self._give_back(first, stop, self._store.rewind(first))

    @property
    def done(self) -> bool:
        """Whether every replicate is stored, up to the first that failed."""
        return self._store.segments[0].next >= self.stop

    def close(self, interruption: BaseException | None = None) -> None:
        """Leave readable files, as far as the disk allows after an interruption."""
        self._count_time(Report())
        if interruption is not None:
            with contextlib.suppress(OSError):
                self._store.close()
            return
        if self._recurs:
            self._store.discard_after(self.stop)
            self.folder.manifest["failed_replicate"] = self.stop
        elif self.error is None:
            self._store.open()  # a run killed after its last replicate has yet to be sealed
        self._store.close()

    def _count_time(self, report: Report) -> None:
        """Add to the manifest's times for compiling and running."""
        now, entries = time.monotonic(), self.folder.manifest
        self._seconds += report.seconds
        if self._clock is None:
            entries["compile_seconds"] = round(entries["compile_seconds"] + report.compile_seconds, 6)
        worked = report.seconds if self._clock is None else now - self._clock
        entries["run_seconds"] = round(entries["run_seconds"] + worked, 6)
        self._clock = now

    def _give_back(self, first: int, stop: int, state: Pause | Arrays | None) -> None:
        """Put replicates back among the waiting ones. `state` is that of the first."""
        if first < min(stop, self.stop):
            self._waiting.append((first, min(stop, self.stop), state))
            self._waiting.sort(key=lambda entry: entry[0])

    def _fail(self, error: BaseException, replicate: int, recurs: bool) -> None:
        """End the job at this replicate. `recurs` says that another try would fail in the same way."""
        if recurs and isinstance(error, RunError) and self.recipe.replicates > 1:
            error = type(error)(f"in replicate {replicate}, {error.cause}", error.remedy, error.place)
        self.error, self.stop, self._recurs = error, replicate, recurs
        self._waiting = [(a, min(b, replicate), state) for a, b, state in self._waiting if a < replicate]
