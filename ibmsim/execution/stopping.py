"""Reasons to stop early: Ctrl-C, SIGTERM and a limit on the time."""

from __future__ import annotations

import contextlib
import math
import signal
import threading
import time
from collections.abc import Iterator
from contextvars import ContextVar

from ibmsim.errors import IbmsimError, InputError

_deadline = ContextVar("deadline", default=math.inf)


class OutOfTime(IbmsimError):
    """`max_seconds` have passed. What was computed is stored, and can be resumed."""

    exit_code = 130


@contextlib.contextmanager
def time_limit(seconds: float | None) -> Iterator[None]:
    """Make every run and limit within the block stop once this many seconds have passed."""
    if seconds is not None and not seconds > 0:
        raise InputError(f"{seconds:g} is not a positive number of seconds", place="--max-seconds")
    token = _deadline.set(min(_deadline.get(), time.monotonic() + (seconds or math.inf)))
    try:
        yield
    finally:
        _deadline.reset(token)


def out_of_time() -> bool:
    """Whether the innermost `time_limit`, or one around it, has run out."""
    return time.monotonic() >= _deadline.get()


@contextlib.contextmanager
def signals_noted() -> Iterator[list[int]]:
    """Within the block a signal joins the list, so that no write is cut short."""
    received: list[int] = []
    # Python lets only the main thread handle signals.
    names = ("SIGINT", "SIGTERM", "SIGBREAK") if threading.current_thread() is threading.main_thread() else ()
    numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
    before = {n: signal.signal(n, lambda number, _: received.append(number)) for n in numbers}
    try:
        yield received
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
