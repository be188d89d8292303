"""The exact value of an interaction for one individual."""

import math

from ibmsim.simulation.population.motion.advance import advance
from ibmsim.simulation.population.planning.slots import (
    ABSORBED,
    CACHED,
    CACHED_SUMS,
    CELL_MOTION,
    CELLS,
    CLOCK,
    CLONE,
    CLONED,
    COMMON_SUMS,
    COUPLED,
    DIRECT,
    MOVING,
    SPECIES,
    WIDTH,
    kernel,
    touches,
)
from ibmsim.simulation.population.storage.rows import row, shifted, squared_distance
from ibmsim.simulation.population.storage.state import COUNT
from ibmsim.simulation.population.sums.common import common_sum
from ibmsim.simulation.population.sums.state import SumState


def evaluate_needs(s: SumState, rule: int, bucket: int, i: int) -> None:
    """Put into `s.sum_value` the sums that a rule needs, for row i."""
    for k in range(s.first_need[rule], s.first_need[rule + 1]):
        s.sum_value[s.need[k]] = evaluate_sum(s, s.need[k], bucket, i, True)


def evaluate_sum(s: SumState, q: int, bucket: int, i: int, now: bool) -> float:
    """Sum q for row i of `bucket`. Unless `now`, the others are taken as they were when last advanced."""
    if (COUPLED or DIRECT) and s.sum_counted[q]:
        return kernel(s, q, i, i, 0.0) * (s.total[s.sum_source[q]] - s.sum_skips_self[q]) / s.K
    if COMMON_SUMS and s.sum_common[q]:
        return common_sum(s, q, i, now)
    # A cached sum near zero is mostly rounding.
    if (
        CACHED_SUMS
        and now
        and s.sum_local_index[q] >= 0
        and s.rows[i + CACHED + s.sum_local_index[q]] > 0.01 * s.kernel_per_weight[q]
    ):
        return s.rows[i + CACHED + s.sum_local_index[q]] / s.K
    return add_up(s, q, i, collect(s, q, bucket), now)


def collect(s: SumState, q: int, bucket: int) -> int:
    """List in `s.near` the rows that may count for a member of `bucket`. Returns how many."""
    source, found = s.sum_source[q], 0
    group = source + SPECIES if CLONED else source
    nearby = CELLS and s.sum_reach[q] < math.inf
    first, last = s.first_bucket[group], s.first_bucket[group + 1]
    if nearby:
        first, last = s.first_offset[q], s.first_offset[q + 1]
    for k in range(first, last):
        other = k
        if CELLS and nearby:
            other = s.first_bucket[source] + shifted(s, bucket - s.first_bucket[s.sum_species[q]], k)
        start, n = row(s, other, 0), s.buckets[4 * other + COUNT]
        # Most cells hold a few: writing four regardless spares the processor a wrong guess.
        for member in range(4):
            s.near[found + member] = start + member * WIDTH
        for member in range(4, n):
            s.near[found + member] = start + member * WIDTH
        found += n
    s.pause -= (found + last - first) // 4
    return found


def add_up(s: SumState, q: int, i: int, found: int, now: bool) -> float:
    """The sum over the first `found` rows of `s.near`."""
    source, reach, close = s.sum_source[q], s.sum_reach[q], 0
    itself = i if s.sum_skips_self[q] else -1
    if CLONED and itself >= 0:
        itself = row(s, s.first_bucket[SPECIES + source], int(s.rows[i + CLONE]))
    for k in range(found):
        j = s.near[k]
        if MOVING and now and (CELL_MOTION or not CELLS or squared_distance(s, i, j) <= reach):
            advance(s, source, j)
        square = squared_distance(s, i, j)
        counts = s.rows[j + CLONE] > (j == itself) if CLONED else j != itself
        if ABSORBED:
            counts &= s.rows[j + CLOCK] >= 0
        # Sifting without a jump leaves the next loop only the pairs that matter.
        s.close[close], s.squares[close] = j, square
        close += counts & (square <= reach) & touches(s, q, i, j, square)
    total = 0.0
    for k in range(close):
        j = s.close[k]
        term = kernel(s, q, i, j, s.squares[k])
        total += term * (s.rows[j + CLONE] - (j == itself)) if CLONED else term
    return total / s.K
