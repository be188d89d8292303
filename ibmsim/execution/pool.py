"""Where tasks are performed. An executor takes one at a time: a thread, a process, or a slot of a cluster."""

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


class Executor(ABC):
    """Performs one task at a time, and puts its reports in the pool's inbox."""

    def __init__(self, inbox: Inbox) -> None:
        self._inbox = inbox
        self._stored = threading.Semaphore(0)
        self.closed = False

    @abstractmethod
    def start(self, task: Task) -> None:
        """Begin the task, and return at once."""

    @abstractmethod
    def halt(self) -> None:
        """Ask for the last report now."""

    def close(self) -> None:
        """Deliver no more reports."""
        self.closed = True
        self._stored.release()

    def acknowledge(self) -> None:
        """Say that the last report is stored, so that the next may come."""
        self._stored.release()

    def _deliver(self, report: Report) -> None:
        """Wait until the report is stored, so that a slow disk holds the workers back and fills no memory."""
        if not self.closed:
            self._inbox.put((self, report))
            self._stored.acquire()


Inbox = queue.SimpleQueue[tuple[Executor, Report]]


class ThreadExecutor(Executor):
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


class ProcessExecutor(Executor):
    """Works in a child process, which runs `worker.main` and is reached through pipes."""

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
        threading.Thread(target=self._send_orders, daemon=True).start()
        threading.Thread(target=self._read_reports, daemon=True).start()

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

    def _send_orders(self) -> None:
        """In a thread: write tasks to the child, so that a full pipe does not block the caller."""
        assert self._process.stdin
        with contextlib.suppress(OSError), self._process.stdin as pipe:  # `_read_reports` reports a death
            while order := self._orders.get():
                worker.write(pipe, order)

    def _read_reports(self) -> None:
        """In a thread: deliver the child's reports, and then its death if that is unexpected."""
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
    lacks_workers = False  # whether it has no worker to offer

    def __init__(self, workers: int | None = None) -> None:
        self.inbox: Inbox = queue.SimpleQueue()
        self.executors: list[Executor] = []
        self.limit = workers or available_cores()

    def refresh(self) -> None:
        """Called often. Open the executors that cost nothing."""
        if not self.executors:
            self.executors.append(ThreadExecutor(self.inbox))

    def grow(self) -> Executor | None:
        """Open another executor, which takes a second or so to get ready."""
        if len(self.executors) >= self.limit:
            return None
        try:
            self.executors.append(ProcessExecutor(self.inbox))
        except OSError:  # no more processes are allowed: the others do the work
            self.limit = len(self.executors)
            return None
        return self.executors[-1]

    def remove(self, executor: Executor) -> None:
        """Close and forget an executor whose worker was lost."""
        executor.close()
        self.executors.remove(executor)

    def close(self) -> None:
        for executor in self.executors:
            executor.close()
