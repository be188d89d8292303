"""Compile several entries at once. Numba holds a lock, so the second compiler must be another process."""

import contextlib
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Iterator, Sequence
from typing import Any

from ibmsim import cache
from ibmsim.interpreter import command_calling
from ibmsim.simulation.compiled.entry import Entry, compile_entry, is_compiled

Order = tuple[Any, Any, str]  # the arguments of `compile_entry`


def compile_in_parallel(orders: Sequence[Order]) -> list[Entry]:
    """This process works from the first order and an assistant from the last, both into the cache.

    The assistant is only a short cut: whatever it has not begun, or fails at, is compiled here.
    """
    missing = [order for order in orders if not is_compiled(*order)]
    with _assistant(missing[:0:-1]) if len(missing) > 1 and cache.folder() else contextlib.nullcontext():
        return [compile_entry(*order) for order in orders]


@contextlib.contextmanager
def _assistant(orders: Sequence[Order]) -> Iterator[None]:
    """A second process that compiles the orders, and is ended on leaving the block."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            command, silent = command_calling(assist), subprocess.DEVNULL
            process = subprocess.Popen(command, 0, stdin=subprocess.PIPE, stdout=silent, stderr=silent)
            stack.enter_context(process)
            stack.callback(process.kill)
            assert process.stdin
            pickle.dump(orders, process.stdin)
        yield


def assist() -> None:
    """The second process: compile into the cache the orders that come on standard input."""
    orders = pickle.load(sys.stdin.buffer)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    for order in orders:
        compile_entry(*order)
    os._exit(0)


def _end_with_parent() -> None:
    """The pipe closes however the parent ends."""
    sys.stdin.buffer.read()
    os._exit(1)
