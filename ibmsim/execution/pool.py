"""Where tasks are performed. A lane takes one at a time: a thread here, a process, or a slot of a cluster."""

from __future__ import annotations

import contextlib
import os
import queue
import subprocess
import threading
from abc import ABC, abstractmethod
from dataclasses import replace

from ibmsim.errors import RunError
from ibmsim.execution import worker
from ibmsim.execution.replicates import Worker
from ibmsim.execution.task import Report, Task
from ibmsim.interpreter import command_calling
from ibmsim.machine import available_cores

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Lane(ABC):
    def __init__(self, inbox: Inbox) -> None:
        self._inbox = inbox
        self._stored = threading.Semaphore(0)
        self.closed = False

    @abstractmethod
    def start(self, task: Task) -> None: ...

    @abstractmethod
    def halt(self) -> None:
        """Ask for the last report now."""

    def close(self) -> None:
        self.closed = True
        self._stored.release()

    def acknowledge(self) -> None:
        self._stored.release()

    def _deliver(self, report: Report) -> None:
        """Wait until the report is stored, so that a slow disk holds the workers back and fills no memory."""
        if not self.closed:
            self._inbox.put((self, report))
            self._stored.acquire()


Inbox = queue.SimpleQueue[tuple[Lane, Report]]


class ThreadLane(Lane):
    """Works in this process, while the main thread stays free to write, draw progress and heed Ctrl-C."""

    def __init__(self, inbox: Inbox) -> None:
        super().__init__(inbox)
        self._worker = Worker()
        self._thread: threading.Thread | None = None
        self._halt = threading.Event()

    def start(self, task: Task) -> None:
        self._halt = threading.Event()
        arguments = (task, self._deliver, self._halt.is_set)
        self._thread = threading.Thread(target=self._worker.perform, args=arguments, daemon=True)
        self._thread.start()

    def halt(self) -> None:
        self._halt.set()

    def close(self) -> None:
        self.halt()
        super().close()
        if self._thread:  # one that is compiling is left to finish by itself
            self._thread.join(0.2)
            self._thread = None


class ProcessLane(Lane):
    def __init__(self, inbox: Inbox) -> None:
        super().__init__(inbox)
        self._process = subprocess.Popen(
            command_calling(worker.main),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=_ONE_THREAD | dict(os.environ),
            # Out of reach of the terminal's Ctrl-C, even while it starts.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        self._key = ""
        self._orders: queue.SimpleQueue[Task | str | None] = queue.SimpleQueue()
        threading.Thread(target=self._speak, daemon=True).start()
        threading.Thread(target=self._listen, daemon=True).start()

    def start(self, task: Task) -> None:
        known, self._key = self._key == task.recipe.key, task.recipe.key
        # A recipe may hold a large census, and the worker keeps the last one.
        self._orders.put(replace(task, recipe=None) if known else task)  # type: ignore[arg-type]

    def halt(self) -> None:
        self._orders.put(worker.HALT)

    def close(self) -> None:
        super().close()
        self._orders.put(None)
        self._process.kill()
        self._process.wait()

    def _speak(self) -> None:
        assert self._process.stdin
        with contextlib.suppress(OSError), self._process.stdin as pipe:  # `_listen` reports a death
            while order := self._orders.get():
                worker.write(pipe, order)

    def _listen(self) -> None:
        assert self._process.stdout
        with contextlib.suppress(EOFError, OSError), self._process.stdout as pipe:
            while not self.closed:
                self._deliver(worker.read(pipe))
        cause = f"a worker process ended unexpectedly, with code {self._process.wait()}"
        remedy = "If the system killed it for lack of memory, add --resume and use fewer --workers."
        self._deliver(Report(last=True, error=WorkerLost(cause, remedy)))


class WorkerLost(RunError):
    """Its task may be tried again."""


class ClusterLost(RunError):
    """No task can be performed. Everything stops, and can be resumed."""


class Pool:
    """This process and, once they are worth their start, up to `workers - 1` others."""

    saves_when_halted = True
    starved = False  # whether it has no worker to offer

    def __init__(self, workers: int | None = None) -> None:
        self.inbox: Inbox = queue.SimpleQueue()
        self.lanes: list[Lane] = []
        self.limit = workers or available_cores()

    def tend(self) -> None:
        """Called often. Open the lanes that cost nothing."""
        if not self.lanes:
            self.lanes.append(ThreadLane(self.inbox))

    def grow(self) -> Lane | None:
        """Open another lane, which takes a second or so to get ready."""
        if len(self.lanes) >= self.limit:
            return None
        try:
            self.lanes.append(ProcessLane(self.inbox))
        except OSError:  # no more processes are allowed: the others do the work
            self.limit = len(self.lanes)
            return None
        return self.lanes[-1]

    def remove(self, lane: Lane) -> None:
        lane.close()
        self.lanes.remove(lane)

    def close(self) -> None:
        for lane in self.lanes:
            lane.close()
