"""A worker process: tasks come on standard input and reports leave on standard output.

It is started as a module, so that the user's script is never imported again, and it writes no file.
"""

from __future__ import annotations

import io
import os
import pickle
import queue
import signal
import struct
import sys
import threading
import traceback
from dataclasses import replace
from typing import IO, Any

from ibmsim.errors import IbmsimError
from ibmsim.execution.replicates import Worker
from ibmsim.execution.task import Report, Task

HALT = "halt"
_LENGTH = struct.Struct("<Q")


class _Pickler(pickle.Pickler):
    """Pickles a memoryview too, without copying it."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, memoryview):
            return memoryview, (pickle.PickleBuffer(value),)
        return NotImplemented


def write(pipe: IO[bytes], message: Any) -> None:
    """Arrays are set aside from the pickle, and written from where they lie."""
    text = io.BytesIO()
    buffers: list[pickle.PickleBuffer] = []
    _Pickler(text, protocol=5, buffer_callback=buffers.append).dump(message)
    parts = [text.getbuffer(), *(buffer.raw() for buffer in buffers)]
    pipe.write(_LENGTH.pack(len(parts)))
    for part in parts:
        pipe.write(_LENGTH.pack(len(part)))
        pipe.write(part)
    pipe.flush()


def read(pipe: IO[bytes]) -> Any:
    """Raises EOFError once the other end is gone."""

    def exactly(size: int) -> bytearray:
        data = bytearray(size)
        if pipe.readinto(data) != size:  # type: ignore[attr-defined]
            raise EOFError
        return data

    def length() -> int:
        return _LENGTH.unpack(exactly(_LENGTH.size))[0]

    text, *buffers = (exactly(length()) for _ in range(length()))
    return pickle.loads(text, buffers=buffers)


def portable(report: Report) -> Report:
    """The report in a form that can be pickled: a bug's exception becomes the text of its traceback."""
    if report.error is None or isinstance(report.error, IbmsimError):
        return report
    return replace(report, error=RuntimeError("".join(traceback.format_exception(report.error))))


def main() -> None:
    """Perform tasks until the parent closes the pipe."""
    # A batch queue signals every process. The parent decides, so that states get saved.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    orders, reports = open(os.dup(0), "rb"), open(os.dup(1), "wb")  # noqa: SIM115
    os.dup2(os.open(os.devnull, os.O_RDWR), 0)  # on Windows a read that waits on it blocks imports
    os.dup2(0, 1)  # a stray print must not land among the reports
    tasks: queue.SimpleQueue[tuple[Task, threading.Event]] = queue.SimpleQueue()

    def listen() -> None:
        halt, recipe = threading.Event(), None
        try:
            while True:
                order = read(orders)
                if order == HALT:
                    halt.set()
                    continue
                halt, recipe = threading.Event(), order.recipe or recipe
                tasks.put((replace(order, recipe=recipe), halt))
        except (EOFError, OSError):  # the parent has ended, or was killed
            pass
        except BaseException:
            traceback.print_exc(file=sys.stderr)
        os._exit(0)

    def send(report: Report) -> None:
        try:
            write(reports, portable(report))
        except OSError:
            os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    worker = Worker()
    while True:
        task, halt = tasks.get()
        worker.perform(task, send, halt.is_set)
