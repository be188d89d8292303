"""A Dask worker with several threads solves several limits in one process."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import ibmsim
from ibmsim import limits


@pytest.mark.parametrize("name", ["logistic", "holling2"])
def test_two_limits_that_take_turns_do_not_disturb_each_other(name):
    models = [ibmsim.load(name, {"time.end": end}) for end in (2, 3)]
    turn = threading.Barrier(2, timeout=60)

    def wait(share):
        try:
            turn.wait()
        except threading.BrokenBarrierError:  # the other has finished
            return

    def solve(model):
        try:
            return limits.solve(model, "density", wait)
        finally:
            turn.abort()

    alone = [limits.solve(model, "density", lambda share: None) for model in models]
    with ThreadPoolExecutor(2) as threads:
        together = list(threads.map(solve, models))
    for one, other in zip(alone, together, strict=True):
        np.testing.assert_equal(other.columns, one.columns)
