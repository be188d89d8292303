"""The first moment at which a condition on time holds. It runs in Python or compiled.

Interval bounds rule out whole stretches of time, so a condition is found however briefly it holds.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ibmsim.formula.enclosure import enclose
from ibmsim.formula.evaluate import Floats

_PATIENCE = 256  # stretches that bounds cannot decide, before the search doubles its shortest one


def first_moment(
    code: NDArray[np.int64], handle: int, low: Floats, high: Floats, start: float, stop: float
) -> float:
    """The least time in (start, stop] at which a formula is not 0, or infinity. Register 0 is the time."""
    width, shortest, undecided = stop - start, 0.0, 0
    while start < stop:
        end = min(start + width, stop)
        low[0], high[0] = start, end
        least, most, _ = enclose(code, handle, low, high)
        if (least == 0) & (most == 0):
            start, width = end, 2 * width
        elif end - start > shortest and start < start + (end - start) / 2 < end:
            width = (end - start) / 2
        elif _holds(code, handle, low, high, end):
            return _bisected(code, handle, low, high, start, end)
        else:
            undecided += 1
            if undecided % _PATIENCE == 0:
                shortest = 2 * max(shortest, end - start)
            start, width = end, 2 * width
    return math.inf


def _holds(code: NDArray[np.int64], handle: int, low: Floats, high: Floats, time: float) -> bool:
    low[0] = high[0] = time
    least, most, _ = enclose(code, handle, low, high)
    return (least > 0) | (most < 0)


def _bisected(
    code: NDArray[np.int64], handle: int, low: Floats, high: Floats, before: float, after: float
) -> float:
    while before < before + (after - before) / 2 < after:
        middle = before + (after - before) / 2
        if _holds(code, handle, low, high, middle):
            after = middle
        else:
            before = middle
    return after


def rounded(time: float) -> float:
    """The short decimal that rounding has hidden: `t > 5` holds from 5, not from 5.000000000000001."""
    if not 1e-9 < time < 1e13:
        return time if time > 1e-300 else 0.0
    scale = 10.0 ** (12 - np.floor(math.log10(time)))
    short = np.floor(time * scale + 0.5) / scale
    return short if abs(short - time) <= 5e-16 * time else time
