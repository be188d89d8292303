"""Keeps the lanes of a pool busy with the tasks of one job or of many, until all end or a stop is asked."""

from __future__ import annotations

import contextlib
import math
import queue
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from ibmsim.execution.job import Job
from ibmsim.execution.pool import ClusterLost, Lane, Pool, WorkerLost
from ibmsim.execution.stopping import OutOfTime, out_of_time, signals_noted
from ibmsim.execution.task import Report, Task

# Told what is being done, and the share of the whole that is done if that is known.
Progress = Callable[[str, float | None], None]
# Told of each job once it is closed, with what ended it early.
Ended = Callable[[Job, BaseException | None], None]

_TICK = 0.05
_GRACE_SECONDS = 1.2  # after a signal, for the lanes to save their states
_TRIAL_SECONDS = 0.2  # of work, before what remains is estimated
_WORTH_A_PROCESS = 1.5  # seconds of remaining work for each lane


@dataclass
class _Assignment:
    job: Job
    first: int
    stop: int


class Scheduler:
    """Jobs are opened one by one as lanes fall idle. There are `count`, None standing for one not needed."""

    def __init__(
        self,
        pool: Pool,
        jobs: Iterator[Job | None],
        count: int,
        ended: Ended,
        progress: Progress | None = None,
    ) -> None:
        self._pool, self._jobs, self._count, self._ended, self._progress = pool, jobs, count, ended, progress
        self._open: list[Job] = []
        self._closed = 0
        self._busy: dict[Lane, _Assignment] = {}
        self._warming: set[Lane] = set()
        self._trial: tuple[float, float] | None = None  # the time and the share when work began
        self._stop: BaseException | None = None
        self._give_up_at = math.inf

    def run(self) -> None:
        with signals_noted() as signals:
            try:
                with contextlib.closing(self._pool):
                    self._loop(signals)
            except BaseException as error:
                self._abandon(error)
                raise

    def _loop(self, signals: list[int]) -> None:
        while True:
            self._close_finished()
            if self._closed == self._count and not signals:
                return
            self._heed(signals)
            if self._stop and (not self._busy or time.monotonic() > self._give_up_at):
                raise self._stop
            more = False
            if self._stop is None:
                self._pool.tend()
                more = self._assign()
                self._grow()
            self._tell()
            try:
                lane, report = self._pool.inbox.get(timeout=0 if more else _TICK)
            except queue.Empty:
                continue
            self._receive(lane, report)

    def _heed(self, signals: list[int]) -> None:
        """Out of time, a simulation still compiles and saves, so that every sitting gains something."""
        if signals and not isinstance(self._stop, KeyboardInterrupt):
            self._halt(KeyboardInterrupt(), _GRACE_SECONDS)
        elif self._stop is None and out_of_time():
            saves = self._pool.saves_when_halted and any(job.recipe.stochastic for job in self._open)
            if self._trial or (self._open and not saves):
                stop = OutOfTime("the time allowed by --max-seconds is up")
                self._halt(stop, math.inf if saves else _GRACE_SECONDS)

    def _assign(self) -> bool:
        """Whether to come back at once, because a job turned out to need no work."""
        for lane in self._pool.lanes:
            if lane in self._busy or lane in self._warming:
                continue
            job = next((job for job in self._open if job.waiting), None)
            if job is None:
                if not self._unopened:
                    break
                if (job := next(self._jobs)) is None:
                    self._closed += 1
                    return True
                self._open.append(job)
                if not job.waiting:
                    return True
            task = job.take(len(self._pool.lanes))
            self._busy[lane] = _Assignment(job, task.first, task.stop)
            lane.start(task)
        return False

    @property
    def _unopened(self) -> int:
        return self._count - self._closed - len(self._open)

    def _grow(self) -> None:
        """Start processes only once the model is compiled, and only for work that outlasts their start."""
        if self._trial is None or not self._open:
            return
        elapsed, share = time.monotonic() - self._trial[0], self._share()
        if elapsed < _TRIAL_SECONDS:
            return
        remaining = elapsed * (1 - share) / max(share - self._trial[1], 1e-9)
        tasks = self._unopened + sum(job.waiting for job in self._open)
        while tasks > len(self._warming) and remaining > _WORTH_A_PROCESS * len(self._pool.lanes):
            if (lane := self._pool.grow()) is None:
                return
            self._warming.add(lane)
            lane.start(Task(self._open[-1].recipe, 0, 0))

    def _receive(self, lane: Lane, report: Report) -> None:
        if isinstance(report.error, ClusterLost):
            raise report.error
        if isinstance(report.error, WorkerLost):
            self._lose(lane, report.error)
        elif assignment := self._busy.get(lane):
            job = assignment.job
            assignment.first, assignment.stop = job.accept(report, assignment.first, assignment.stop)
            self._trial = self._trial or (time.monotonic(), self._share())
            if report.last:
                del self._busy[lane]
        elif report.last:
            self._warming.discard(lane)
        if report.error:
            for other, held in self._busy.items():
                if held.first >= held.job.stop:
                    other.halt()
        lane.acknowledge()

    def _lose(self, lane: Lane, error: WorkerLost) -> None:
        self._pool.remove(lane)
        if assignment := self._busy.pop(lane, None):
            assignment.job.retry(assignment.first, assignment.stop, error)
        elif lane in self._warming:  # another would fare no better
            self._warming.remove(lane)
            self._pool.limit -= 1

    def _halt(self, reason: BaseException, grace: float) -> None:
        self._stop, self._give_up_at = reason, time.monotonic() + grace
        for lane in self._busy:
            lane.halt()

    def _close_finished(self) -> None:
        for job in [job for job in self._open if job.done]:
            job.close()
            self._open.remove(job)
            self._closed += 1
            self._ended(job, job.error)

    def _abandon(self, reason: BaseException) -> None:
        while self._open:
            job = self._open.pop()
            job.close(reason)
            self._ended(job, reason)

    def _share(self) -> float:
        return min(1.0, (self._closed + sum(job.share for job in self._open)) / max(1, self._count))

    def _tell(self) -> None:
        if self._progress is None:
            return
        stochastic = any(job.recipe.stochastic for job in self._open)
        if self._stop:
            self._progress("Saving", self._share())
        elif self._pool.starved:
            self._progress("Waiting for workers", None)
        elif self._trial is None and stochastic:
            self._progress("Compiling", None)
        elif self._count > 1:
            self._progress("Sweeping", self._share())
        elif self._open:
            self._progress("Simulating" if stochastic else "Solving", self._share())
