"""Keeps a pool's executors busy with the tasks of one job or of many, until all end or a stop is asked."""

from __future__ import annotations

import contextlib
import math
import queue
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from ibmsim.execution.job import Job
from ibmsim.execution.pool import ClusterLost, Executor, Pool, WorkerLost
from ibmsim.execution.stopping import OutOfTime, out_of_time, signals_noted
from ibmsim.execution.task import Report, Task

# Told what is being done, and the share of the whole that is done if that is known.
Progress = Callable[[str, float | None], None]
# Told of each job once it is closed, with what ended it early.
Ended = Callable[[Job, BaseException | None], None]

_TICK = 0.05
_GRACE_SECONDS = 1.2  # after a signal, for the executors to save their states
_TRIAL_SECONDS = 0.2  # of work, before what remains is estimated
_WORTH_A_PROCESS = 1.5  # seconds of remaining work for each executor


@dataclass
class _Assignment:
    """The replicates, `first` to `stop - 1`, that an executor still has to deliver."""

    job: Job
    first: int
    stop: int


class Scheduler:
    """Opens jobs one by one as executors fall idle. `jobs` yields `count`, with None for one not needed."""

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
        self._busy: dict[Executor, _Assignment] = {}
        self._starting: set[Executor] = set()
        self._trial: tuple[float, float] | None = None  # the time and the share when work began
        self._stop: BaseException | None = None
        self._give_up_at = math.inf

    def run(self) -> None:
        """Work until all jobs end. On any exception, Ctrl-C included, the open ones are closed first."""
        with signals_noted() as signals:
            try:
                with contextlib.closing(self._pool):
                    self._loop(signals)
            except BaseException as error:
                self._abandon(error)
                raise

    def _loop(self, signals: list[int]) -> None:
        """Hand out tasks and store reports, one report a turn."""
        while True:
            self._close_finished()
            if self._closed == self._count and not signals:
                return
            self._check_for_stop(signals)
            if self._stop and (not self._busy or time.monotonic() > self._give_up_at):
                raise self._stop
            more = False
            if self._stop is None:
                self._pool.refresh()
                more = self._assign()
                self._grow()
            self._tell()
            try:
                executor, report = self._pool.inbox.get(timeout=0 if more else _TICK)
            except queue.Empty:
                continue
            self._receive(executor, report)

    def _check_for_stop(self, signals: list[int]) -> None:
        """Halt the executors after a signal, or once `max_seconds` have passed.

        Out of time, a simulation still compiles and saves, so that every resumption gains something.
        """
        if signals and not isinstance(self._stop, KeyboardInterrupt):
            self._halt(KeyboardInterrupt(), _GRACE_SECONDS)
        elif self._stop is None and out_of_time():
            saves = self._pool.saves_when_halted and any(job.recipe.stochastic for job in self._open)
            if self._trial or (self._open and not saves):
                stop = OutOfTime("the time allowed by --max-seconds is up")
                self._halt(stop, math.inf if saves else _GRACE_SECONDS)

    def _assign(self) -> bool:
        """Give tasks to idle executors. True if a job needed no work, so that the loop should not wait."""
        for executor in self._pool.executors:
            if executor in self._busy or executor in self._starting:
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
            task = job.take(len(self._pool.executors))
            self._busy[executor] = _Assignment(job, task.first, task.stop)
            executor.start(task)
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
        while tasks > len(self._starting) and remaining > _WORTH_A_PROCESS * len(self._pool.executors):
            if (executor := self._pool.grow()) is None:
                return
            self._starting.add(executor)
            executor.start(Task(self._open[-1].recipe, 0, 0))

    def _receive(self, executor: Executor, report: Report) -> None:
        """Store a report. If it tells of a failure, halt the work that this makes useless."""
        if isinstance(report.error, ClusterLost):
            raise report.error
        if isinstance(report.error, WorkerLost):
            self._lose(executor, report.error)
        elif assignment := self._busy.get(executor):
            job = assignment.job
            assignment.first, assignment.stop = job.accept(report, assignment.first, assignment.stop)
            self._trial = self._trial or (time.monotonic(), self._share())
            if report.last:
                del self._busy[executor]
        elif report.last:
            self._starting.discard(executor)
        if report.error:
            for other, held in self._busy.items():
                if held.first >= held.job.stop:
                    other.halt()
        executor.acknowledge()

    def _lose(self, executor: Executor, error: WorkerLost) -> None:
        """Drop an executor whose worker died, and have its replicates tried again."""
        self._pool.remove(executor)
        if assignment := self._busy.pop(executor, None):
            assignment.job.retry(assignment.first, assignment.stop, error)
        elif executor in self._starting:  # another would fare no better
            self._starting.remove(executor)
            self._pool.limit -= 1

    def _halt(self, reason: BaseException, grace: float) -> None:
        """Ask all executors to save and stop, and allow them `grace` seconds."""
        self._stop, self._give_up_at = reason, time.monotonic() + grace
        for executor in self._busy:
            executor.halt()

    def _close_finished(self) -> None:
        """Close the jobs whose replicates are all stored."""
        for job in [job for job in self._open if job.done]:
            job.close()
            self._open.remove(job)
            self._closed += 1
            self._ended(job, job.error)

    def _abandon(self, reason: BaseException) -> None:
        """Close the open jobs as they stand."""
        while self._open:
            job = self._open.pop()
            job.close(reason)
            self._ended(job, reason)

    def _share(self) -> float:
        """How much of all the jobs is done, from 0 to 1."""
        return min(1.0, (self._closed + sum(job.share for job in self._open)) / max(1, self._count))

    def _tell(self) -> None:
        """Call `progress` with the present stage."""
        if self._progress is None:
            return
        stochastic = any(job.recipe.stochastic for job in self._open)
        if self._stop:
            self._progress("Saving", self._share())
        elif self._pool.lacks_workers:
            self._progress("Waiting for workers", None)
        elif self._trial is None and stochastic:
            self._progress("Compiling", None)
        elif self._count > 1:
            self._progress("Sweeping", self._share())
        elif self._open:
            self._progress("Simulating" if stochastic else "Solving", self._share())
