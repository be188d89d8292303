"""Bound one formula over a box, by the interval machine of `formula/enclosure.py`."""

import math

from ibmsim.formula.enclosure import Enclosure, enclose
from ibmsim.simulation.population.bounds.state import BoundState
from ibmsim.simulation.population.planning.state import DISTANCE

MARGIN = 1e-9  # covers rounding in the bounds
PIECES = 4  # into which the range of a repeated variable is cut


def bound(s: BoundState, formula: int, pieces: int) -> Enclosure:
    """Its least and greatest value over the box in the registers, and whether it is defined throughout.

    Cutting the box into `pieces` along a variable that occurs twice tightens the result.
    """
    first, second = s.repeated[2 * formula], s.repeated[2 * formula + 1]
    a, A, b, B = s.low[first], s.high[first], s.low[second], s.high[second]
    across = pieces if first != DISTANCE and 0 < A - a < math.inf else 1
    down = pieces if second != DISTANCE and 0 < B - b < math.inf else 1
    least, most, defined = math.inf, -math.inf, True
    for piece in range(across * down):
        if across > 1:
            _cut(s, first, a, A, piece // down, across)
        if down > 1:
            _cut(s, second, b, B, piece % down, down)
        low, high, sound = enclose(s.code, s.handle[formula], s.low, s.high)
        least, most, defined = min(least, low), max(most, high), defined & sound & (low == low)
    s.low[first], s.high[first], s.low[second], s.high[second] = a, A, b, B
    return least, most, defined


def _cut(s: BoundState, register: int, low: float, high: float, k: int, pieces: int) -> None:
    """Put the k-th piece of [low, high] into a register."""
    s.low[register] = low + (high - low) * k / pieces
    s.high[register] = high if k == pieces - 1 else low + (high - low) * (k + 1) / pieces
