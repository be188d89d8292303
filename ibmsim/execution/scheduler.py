"""Keeps the lanes of a pool busy with the tasks of one job or of many, until all end or a stop is asked."""

from __future__ import annotations

import contextlib
import math
import queue
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from ibmsim.execution.job import Job
from ibmsim.execution.pool import Lane, Pool, WorkerLost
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
    """Jobs are opened one by one as lanes fall idle. `count` is how many there will be."""

    def __init__(
        self, pool: Pool, jobs: Iterator[Job], count: int, ended: Ended, progress: Progress | None = None
    ) -> None:
        self._pool, self._jobs, self._count, self._ended, self._progress = pool, jobs, count, ended, progress
        self._open: list[Job] = []
        self._closed = 0
        self._exhausted = False
        self._busy: dict[Lane, _Assignment] = {}
        self._warming: set[Lane] = set()
        self._trial: tuple[float, float] | None = None  # the time and the share when work began
        self._stop: BaseException | None = None
        self._give_up_at = math.inf

    def run(self) -> None:
        try:
            with signals_noted() as signals, contextlib.closing(self._pool):
                self._loop(signals)
        except BaseException as error:
            self._abandon(error)
            raise

    def _loop(self, signals: list[int]) -> None:
        while True:
            if signals and self._give_up_at == math.inf:
                self._halt(KeyboardInterrupt())
                self._give_up_at = time.monotonic() + _GRACE_SECONDS
            elif self._stop is None and self._trial and out_of_time():
                self._halt(OutOfTime("the time allowed by --max-seconds is up"))
            self._close_finished()
            if self._stop is None:
                self._pool.tend()
                self._assign(signals)
                self._grow()
            if not self._open and (self._exhausted or self._closed == self._count) and not signals:
                return
            if self._stop and (not self._busy or time.monotonic() > self._give_up_at):
                self._pool.close()
                self._abandon(self._stop)
                raise self._stop
            self._tell()
            if self._busy or not self._pool.lanes or any(job.waiting for job in self._open):
                with contextlib.suppress(queue.Empty):
                    self._receive(*self._pool.inbox.get(timeout=_TICK))

    def _assign(self, signals: list[int]) -> None:
        for lane in self._pool.lanes:
            if lane in self._busy or lane in self._warming or lane.closed or signals:
                continue
            job = next((job for job in self._open if job.waiting), None) or self._next_job()
            if job is None or not job.waiting:
                return
            task = job.take(len(self._pool.lanes))
            self._busy[lane] = _Assignment(job, task.first, task.stop)
            lane.start(task)

    def _next_job(self) -> Job | None:
        job = None if self._exhausted else next(self._jobs, None)
        if job is None:
            self._exhausted = True
        else:
            self._open.append(job)
        return job

    def _grow(self) -> None:
        """Start processes only once the model is compiled, and only for work that outlasts their start."""
        if self._trial is None or not self._open:
            return
        elapsed, share = time.monotonic() - self._trial[0], self._share()
        if elapsed < _TRIAL_SECONDS:
            return
        remaining = elapsed * (1 - share) / max(share - self._trial[1], 1e-9)
        unopened = 0 if self._exhausted else self._count - self._closed - len(self._open)
        tasks = unopened + sum(job.waiting for job in self._open)
        while tasks > len(self._warming) and remaining > _WORTH_A_PROCESS * len(self._pool.lanes):
            if (lane := self._pool.grow()) is None:
                return
            self._warming.add(lane)
            lane.start(Task(self._open[-1].recipe, 0, 0))

    def _receive(self, lane: Lane, report: Report) -> None:
        if isinstance(report.error, WorkerLost):
            lane.close()
            self._busy.pop(lane, None)
            self._halt(report.error)
        elif assignment := self._busy.get(lane):
            job = assignment.job
            assignment.first, assignment.stop = job.accept(report, assignment.first, assignment.stop)
            self._trial = self._trial or (time.monotonic(), self._share())
            if report.last:
                del self._busy[lane]
            if report.error:
                for other, held in self._busy.items():
                    if held.job is job and held.first >= job.stop:
                        other.halt()
        elif report.last:
            self._warming.discard(lane)
        lane.acknowledge()

    def _halt(self, reason: BaseException) -> None:
        self._stop = self._stop or reason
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
        if self._progress is None or not self._open:
            return
        recipe = self._open[0].recipe
        if self._stop:
            self._progress("Saving", self._share())
        elif not self._pool.lanes:
            self._progress("Waiting for workers", None)
        elif self._trial is None and recipe.stochastic:
            self._progress("Compiling", None)
        else:
            self._progress("Simulating" if recipe.stochastic else "Solving", self._share())
