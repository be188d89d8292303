"""Draw the partner of an event: one of the individuals in a sum, in proportion to its kernel.

A rate that is linear in the sum has drawn one already. Otherwise a sum with `within` takes a pass over the
neighbours, and any other takes rejection sampling. That gives way to a pass once it has cost as much, which
also settles whether there is nobody to draw. Both are exact, and so is any mixture of them.
"""

import math

from ibmsim.simulation.compiled.block import below, inlined
from ibmsim.simulation.compiled.draws import uniform, word
from ibmsim.simulation.population.control import BAD_KERNEL, FAULT
from ibmsim.simulation.population.events.checks import ROUNDING
from ibmsim.simulation.population.events.state import EventState
from ibmsim.simulation.population.motion.advance import advance
from ibmsim.simulation.population.planning.slots import (
    CELLS,
    COUNT_ONLY,
    DIRECT,
    MOVING,
    REMOVED,
    SCHEDULES,
    WIDTH,
    draw,
    kernel,
)
from ibmsim.simulation.population.planning.state import HUGE
from ibmsim.simulation.population.storage.rows import row, shifted, squared_distance
from ibmsim.simulation.population.storage.state import COUNT, DUMMY, fail
from ibmsim.simulation.population.weights.lookup import random_individual


@inlined
def choose_partner(s: EventState, event: int, bucket: int, i: int) -> bool:
    """Set `s.partner`, advanced to the present, and its bucket. Returns False if there is none."""
    q = s.event_partner[event]
    source = s.sum_source[q]
    if s.partner >= 0 and s.partner != i:
        return not MOVING or advance(s, source, s.partner)
    if s.total[source] == (source == s.sum_species[q]):
        return False
    if s.sum_counted[q]:
        if not _valid(s, q, i, draw(s, s.event_partner_weight[event], i, i), math.inf):
            return False
        if COUNT_ONLY and not s.stored[source]:
            s.partner_bucket, s.partner = s.first_bucket[source], DUMMY * WIDTH
            return True
    buckets = s.first_bucket[source + 1] - s.first_bucket[source]
    tries = 8 + (s.total[source] + buckets) // (4 if CELLS else buckets)
    for _ in range(tries if s.sum_reach[q] == math.inf and (s.sum_counted[q] or not DIRECT) else 0):
        most = _candidate(s, q, bucket)
        if most == 0:
            return False
        if not most < math.inf:
            break
        if s.partner >= 0 and _weight(s, q, i, s.partner, most) > uniform(s) * most:
            return True
    return s.status != FAULT and _draw_by_pass(s, q, bucket, i)


@inlined
def _candidate(s: EventState, q: int, bucket: int) -> float:
    """Put in `s.partner` one drawn in proportion to the bound on its kernel, or -1. Returns that bound."""
    source, s.partner = s.sum_source[q], -1
    if CELLS:
        s.partner_bucket, s.partner = random_individual(s, source)
        return _kernel_bound(s, q, s.first_pair[q])
    first, last, total = s.first_bucket[source], s.first_bucket[source + 1], 0.0
    pairs = s.first_pair[q] + (bucket - s.first_bucket[s.sum_species[q]]) * (last - first) - first
    for b in range(first, last):
        total += (
            s.buckets[4 * b + COUNT] * _kernel_bound(s, q, pairs + b) if s.buckets[4 * b + COUNT] else 0.0
        )
    point = uniform(s) * total
    for b in range(first, last):
        n, most = s.buckets[4 * b + COUNT], _kernel_bound(s, q, pairs + b)
        point -= n * most if n else 0.0
        if point < 0:
            s.partner_bucket, s.partner = b, row(s, b, below(word(s), n))
            return most
    return total


@inlined
def _kernel_bound(s: EventState, q: int, pair: int) -> float:
    """On the kernel's size for a pair of classes, so that a negative value is met too."""
    return 1.0 if s.sum_counted[q] else max(s.kernel_high[pair], -s.kernel_low[pair])


def _draw_by_pass(s: EventState, q: int, bucket: int, i: int) -> bool:
    """Weighted reservoir sampling over all who may count in the sum."""
    source, total, nearby = s.sum_source[q], 0.0, CELLS and s.sum_reach[q] < math.inf
    first, last = s.first_bucket[source], s.first_bucket[source + 1]
    if nearby:
        first, last = s.first_offset[q], s.first_offset[q + 1]
    for k in range(first, last):
        other = k
        if CELLS and nearby:
            other = s.first_bucket[source] + shifted(s, bucket - s.first_bucket[s.sum_species[q]], k)
        for member in range(s.buckets[4 * other + COUNT]):
            weight = _weight(s, q, i, row(s, other, member), math.inf)
            total += weight
            if weight > 0 and uniform(s) * total < weight:
                s.partner_bucket, s.partner = other, row(s, other, member)
        s.pause -= s.buckets[4 * other + COUNT] // 4
    return total > 0 and s.status != FAULT


@inlined
def _weight(s: EventState, q: int, i: int, j: int, most: float) -> float:
    """The weight of row j as a partner of row i, at the present time. It must not exceed `most`."""
    if j == i or (SCHEDULES and s.rows[j + REMOVED] > 0) or (MOVING and not advance(s, s.sum_source[q], j)):
        return 0.0
    if s.sum_counted[q]:
        return 1.0
    square = squared_distance(s, i, j)
    weight = kernel(s, q, i, j, square) if square <= s.sum_reach[q] else 0.0
    return weight if _valid(s, q, i, weight, most) else 0.0


@inlined
def _valid(s: EventState, q: int, i: int, weight: float, most: float) -> bool:
    """Whether a weight is positive. One that is negative, undefined or above its bound stops the run."""
    if not ((weight >= -ROUNDING) & (weight < HUGE) & (weight <= most + ROUNDING)):
        fail(s, BAD_KERNEL, q, i, weight)
        return False
    return weight > 0
