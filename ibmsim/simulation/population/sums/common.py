"""Sums that are the same for everyone, but for an individual's own part in them.

`s.common` has four numbers for each: the sum, its rounding error, how many contribute, and the time at which
it was true. That time is negative before the first evaluation, and infinite once the sum is out of date.
"""

import math

from ibmsim.simulation.compiled.block import inlined
from ibmsim.simulation.population.motion.advance import advance
from ibmsim.simulation.population.planning.slots import MOVING, kernel
from ibmsim.simulation.population.storage.rows import row
from ibmsim.simulation.population.storage.state import COUNT
from ibmsim.simulation.population.sums.state import SumState


def common_sum(s: SumState, q: int, i: int, now: bool) -> float:
    """Its value for row i. It follows each event, and is redone if its kernel's variables move."""
    if s.common[4 * q + 3] < 0 or (now and not s.sum_steady[q] and s.common[4 * q + 3] != s.time):
        source = s.sum_source[q]
        for k in range(3):
            s.common[4 * q + k] = 0.0
        for bucket in range(s.first_bucket[source], s.first_bucket[source + 1]):
            for k in range(s.buckets[4 * bucket + COUNT]):
                if not MOVING or advance(s, source, row(s, bucket, k)):
                    _contribute(s, q, row(s, bucket, k), 1)
        s.common[4 * q + 3] = s.time
        s.pause -= s.total[source]
    own = kernel(s, q, i, i, 0.0) if s.sum_skips_self[q] else 0.0
    if s.common[4 * q + 2] == (own != 0):
        return 0.0
    return (s.common[4 * q] - own + s.common[4 * q + 1]) / s.K


def update_common_sums(s: SumState, species: int, i: int, sign: int) -> None:
    """Row i joins (sign 1) or leaves (sign -1) its species."""
    for q in range(s.sums):
        if s.sum_common[q] and s.sum_source[q] == species:
            if s.sum_steady[q] or sign > 0:
                _contribute(s, q, i, sign)
            if not s.sum_steady[q]:
                invalidate(s, q)


@inlined
def invalidate(s: SumState, q: int) -> None:
    """Mark a sum as out of date. It still serves as an estimate for a newcomer's first step."""
    s.common[4 * q + 3] = -1.0 if s.common[4 * q + 3] < 0 else math.inf


@inlined
def _contribute(s: SumState, q: int, j: int, sign: int) -> None:
    """Add or take away the part of row j, by compensated summation, so that no rounding builds up."""
    old, part = s.common[4 * q], sign * kernel(s, q, j, j, 0.0)
    new = old + part
    taken = new - old
    s.common[4 * q + 1] += (old - (new - taken)) + (part - taken)
    s.common[4 * q] = new
    s.common[4 * q + 2] += sign * (part != 0)
