"""Work on a model that is not replicates: calls of functions, shared among workers and remembered.

A call depends on nothing but the model and its arguments. So a command resumes by starting again, with the
calls that were answered before it stopped answered from the checkpoint.
"""

from __future__ import annotations

import hashlib
import json
import queue
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from ibmsim.execution.pool import Executor, Pool, WorkerLost
from ibmsim.execution.scheduler import Progress
from ibmsim.execution.stopping import OutOfTime, out_of_time
from ibmsim.execution.task import Recipe, Report, Task
from ibmsim.model import Model

Answer = dict[str, Any]  # what JSON can hold

_TICK = 0.05
_WORTH_A_PROCESS = 2.0  # seconds of work so far
_GRACE_SECONDS = 10.0  # out of time, for one more answer, so that every resumption gains something


@dataclass(frozen=True)
class Call:
    """`function(model, heed, **arguments)`, for a top-level function and arguments that JSON can hold."""

    function: Callable[..., Answer]
    arguments: dict[str, Any] = field(default_factory=dict)

    @property
    def key(self) -> str:
        digest = hashlib.sha256(json.dumps(self.arguments, sort_keys=True).encode()).hexdigest()
        return f"{self.function.__name__}/{digest[:24]}"


class Caller:
    """`save(answers)` is called every `checkpoint_seconds`. `signals` is from `stopping.signals_noted`."""

    def __init__(
        self,
        model: Model,
        pool: Pool,
        answers: dict[str, Answer],
        save: Callable[[dict[str, Answer]], None],
        checkpoint_seconds: float,
        signals: list[int],
        progress: Progress | None,
    ) -> None:
        # With a deterministic method, a cluster does not cut the work into slices of its own.
        self._recipe, self._pool = Recipe(model, "density"), pool
        self.answers, self._save, self._interval = answers, save, checkpoint_seconds
        self._signals, self._progress = signals, progress or (lambda stage, share: None)
        self._began = self._saved = self._in_time = time.monotonic()
        self._gained = False
        self._starting: set[Executor] = set()
        self._lost: set[str] = set()

    def one(self, stage: str, function: Callable[..., Answer], **arguments: Any) -> Answer:
        """The answer of a single call."""
        return self.each(stage, [Call(function, arguments)], None)[0]

    def each(
        self, stage: str, calls: Sequence[Call], span: tuple[float, float] | None = (0.0, 1.0)
    ) -> list[Answer]:
        """The answers, in order. Progress goes through `span` meanwhile."""
        keys = [call.key for call in calls]
        by_key, busy = dict(zip(keys, calls, strict=True)), dict[Executor, str]()
        while not all(done := [key in self.answers for key in keys]):
            self._stop_if_asked()
            self._pool.refresh()
            waiting = [key for key in by_key if key not in self.answers and key not in busy.values()]
            for executor in self._pool.executors:
                if waiting and executor not in busy and executor not in self._starting:
                    busy[executor] = key = waiting.pop(0)
                    call = partial(by_key[key].function, **by_key[key].arguments)
                    executor.start(Task(self._recipe, 0, 0, call=call))
            self._grow(len(waiting))
            if self._pool.lacks_workers:
                self._progress("Waiting for workers", None)
            else:
                self._progress(stage, span and span[0] + (span[1] - span[0]) * sum(done) / len(done))
            try:
                executor, report = self._pool.inbox.get(timeout=_TICK)
            except queue.Empty:
                continue
            self._receive(executor, report, busy.pop(executor, None))
        return [self.answers[key] for key in keys]

    def _grow(self, waiting: int) -> None:
        due = waiting > len(self._starting) and time.monotonic() - self._began > _WORTH_A_PROCESS
        if due and self._gained and (executor := self._pool.grow()):
            self._starting.add(executor)
            executor.start(Task(self._recipe, 0, 0))

    def _receive(self, executor: Executor, report: Report, key: str | None) -> None:
        """A call that has killed two workers ends the command."""
        self._starting.discard(executor)
        if isinstance(report.error, WorkerLost) and key not in self._lost:
            self._pool.remove(executor)
            if key:
                self._lost.add(key)
            else:  # another would fare no better
                self._pool.limit -= 1
            return
        if report.error:
            raise report.error
        executor.acknowledge()
        if key and report.answer is not None:
            # As it would come from a checkpoint, so that a resumed command computes the same.
            self.answers[key], self._gained = json.loads(json.dumps(report.answer)), True
            if time.monotonic() - self._saved >= self._interval:
                self._save(self.answers)
                self._saved = time.monotonic()

    def _stop_if_asked(self) -> None:
        if self._signals:
            raise KeyboardInterrupt
        if not out_of_time():
            self._in_time = time.monotonic()
        elif self._gained or time.monotonic() - self._in_time > _GRACE_SECONDS:
            raise OutOfTime("the time allowed by --max-seconds is used up")
