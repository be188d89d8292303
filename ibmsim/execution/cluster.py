"""Executors on a Dask cluster.

A Dask task is a slice: a few seconds of work that take a state and return rows, arrays and the next state.
It touches no file and gives the same answer anywhere, so Dask may run it again when a worker dies.
"""

from __future__ import annotations

import contextlib
import hashlib
import io
import math
import pickle
import threading
import time
import warnings
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ibmsim.errors import InputError
from ibmsim.execution import worker
from ibmsim.execution.pool import ClusterLost, Executor, Inbox, Pool, WorkerLost
from ibmsim.execution.replicates import Worker
from ibmsim.execution.task import Report, Task
from ibmsim.results.manifest import versions

if TYPE_CHECKING:
    from distributed import Client

_CONNECT_SECONDS = 5
_POLL_SECONDS = 1.0  # between counts of the workers
_SLICE_SECONDS = 2.0
_STATE_BYTES_PER_SECOND = 5e6  # a larger state gets a longer slice, to pay for its journey
_SLICE_BYTES = 1 << 26

_local = threading.local()


class ClusterPool(Pool):
    """Follows the cluster as workers come and go. `workers` limits the slices under way."""

    saves_when_halted = False

    def __init__(self, cluster: str | Client, workers: int | None = None) -> None:
        super().__init__(workers or 1 << 20)
        self._owned = isinstance(cluster, str)
        self._client = _connect(cluster) if isinstance(cluster, str) else cluster
        if not hasattr(self._client, "submit"):
            cause = f"a {type(cluster).__name__} is neither an address nor a Client"
            raise InputError(cause, "Pass distributed.Client(cluster).", "cluster")
        self._threads: int | None = None
        self._closed = threading.Event()
        threading.Thread(target=self._count_workers, daemon=True).start()

    def refresh(self) -> None:
        """Keep somewhat more executors than the cluster has threads."""
        threads = self._threads or 0
        self.lacks_workers = self._threads == 0
        # The spare slices hide the delay of the network, and make an adaptive cluster grow.
        while len(self.executors) < min(self.limit, threads + 1 + threads // 2):
            self.executors.append(_DaskExecutor(self.inbox, self._client))

    def grow(self) -> None:
        """The size of a cluster is not ours to change."""
        return None

    def close(self) -> None:
        """Close the client too, unless it is the caller's."""
        if self._closed.is_set():
            return
        self._closed.set()
        super().close()
        if self._owned:
            with contextlib.suppress(OSError):
                self._client.close(timeout=0.5)

    def _count_workers(self) -> None:
        """Poll the scheduler for its number of threads, until the pool is closed."""
        while not self._closed.is_set():
            with contextlib.suppress(Exception):  # the slices tell of a scheduler that is gone
                self._threads = sum(self._client.nthreads().values())
            self._closed.wait(_POLL_SECONDS)


class _DaskExecutor(Executor):
    """Submits one slice at a time, and waits for it in a thread."""

    def __init__(self, inbox: Inbox, client: Client) -> None:
        super().__init__(inbox)
        self._client = client
        self._wake = threading.Event()

    def start(self, task: Task) -> None:
        self._wake = threading.Event()
        threading.Thread(target=self._follow, args=(task, self._wake), daemon=True).start()

    def halt(self) -> None:
        """The slice under way is dropped: the state before it is stored already."""
        self._wake.set()

    def close(self) -> None:
        self.halt()
        super().close()

    def _follow(self, task: Task, wake: threading.Event) -> None:
        """Deliver the reports of one slice, or a last one that says why there are none."""
        try:
            answer = self._fetch(task, wake)
        except Exception as error:
            return self._deliver(Report(last=True, error=_loss(error)))
        if answer is None:
            return self._deliver(Report(last=True))
        reports, ended = io.BytesIO(answer), False
        while not ended:
            report = worker.read(reports)
            ended = report.last
            self._deliver(report)

    def _fetch(self, task: Task, wake: threading.Event) -> bytes | None:
        """The slice's reports as bytes; None if it was halted first."""
        # As bytes, which Dask passes on without looking inside.
        future = self._client.submit(_perform_slice, pickle.dumps(task), installation(), pure=False)
        try:
            future.add_done_callback(lambda _: wake.set())
            wake.wait()
            return future.result() if future.done() else None
        finally:
            future.release()


@cache
def installation() -> dict[str, str]:
    """The versions on which results depend, with a digest of ibmsim's source in case it was edited."""
    root, digest = Path(__file__).parents[1], hashlib.sha256()
    for name in sorted(path.relative_to(root).as_posix() for path in root.rglob("*.py")):
        digest.update(name.encode() + b"\0" + (root / name).read_bytes().replace(b"\r\n", b"\n"))
    found = {name: versions()[name.lower()] for name in ("ibmsim", "NumPy", "SciPy", "Numba")}
    return found | {"ibmsim's source": digest.hexdigest()[:12]}


def _require_same(expected: dict[str, str] | str) -> None:
    """Refuse to work for a client that is installed otherwise. Release 1.0.0 sends only a digest."""
    own = installation()
    if own == expected:
        return
    which = "ibmsim"
    if isinstance(expected, dict):
        which = next((name for name in own if own[name] != expected.get(name)), which)
        which += f" ({own[which]} there, {expected.get(which)} here)"
    cause = f"a worker has another version of {which}, which could change the results"
    raise ClusterLost(cause, "Install the same versions on every worker as here.", "--cluster")


def _perform_slice(order: bytes, expected: dict[str, str] | str) -> bytes:
    """Run on a Dask worker: the pickled task in, its reports out."""
    _require_same(expected)
    task: Task = pickle.loads(order)
    if not hasattr(_local, "worker"):
        _local.worker = Worker()
    answer, started = io.BytesIO(), None
    seconds = max(
        _SLICE_SECONDS, sum(a.nbytes for a in (task.state or {}).values()) / _STATE_BYTES_PER_SECOND
    )

    def is_over() -> bool:
        nonlocal started
        if not task.recipe.stochastic:  # a solver cannot be resumed
            return _is_cancelled()
        started = started or time.monotonic()  # after compiling
        return time.monotonic() - started > seconds or answer.tell() > max(_SLICE_BYTES, len(order))

    def send(report: Report) -> None:
        if report.piece or report.last or report.compile_seconds:
            worker.write(answer, worker.portable(report))

    _local.worker.perform(replace(task, checkpoint_seconds=math.inf), send, is_over)
    return answer.getvalue()


def _is_cancelled() -> bool:
    """On a Dask worker: whether the client has dropped the task that this thread runs."""
    from distributed import get_worker

    here = get_worker()
    return getattr(here.state.tasks.get(here.get_current_task()), "state", None) == "cancelled"


def _connect(address: str) -> Any:
    """A client of the scheduler at this address."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError("Dask is not installed", 'Run: pip install "ibmsim[cluster]"', "--cluster") from None
    # A state or a census travels with its slice on purpose: it must outlive any worker.
    warnings.filterwarnings("ignore", message="Sending large graph")
    remedy = "Start one with `dask scheduler`, and give the address that it prints, such as tcp://HOST:8786."
    try:
        if not address.strip():
            raise ValueError("the address is empty")
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, AssertionError):
        cause = f"no Dask scheduler answered at {address} within {_CONNECT_SECONDS} s"
    except (ValueError, TypeError, RuntimeError) as error:
        cause = f"cannot connect to '{address}': {error}"
    raise InputError(cause, remedy, "--cluster")


def _loss(error: Exception) -> Exception:
    """Dask's error as one of ours: the loss of a worker, or of the whole cluster."""
    from distributed import KilledWorker

    if isinstance(error, ClusterLost):
        return error
    if isinstance(error, KilledWorker):
        remedy = "If they lack memory, give them more and add --resume."
        return WorkerLost("several workers in turn died while they ran this", remedy)
    remedy = "Check that the scheduler runs, and that it and the workers have ibmsim. Then add --resume."
    cause = f"the cluster failed: {type(error).__name__}: {error}"
    if getattr(error, "reason", None) == "scheduler-connection-lost":
        cause = "the connection to the scheduler was lost"
    return ClusterLost(cause, remedy, "--cluster")
