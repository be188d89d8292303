"""The individuals that are to be looked at, in a binary heap by the time in their column DUE.

An entry names a place in a bucket. It is left in the heap when that place changes hands, and counts only
while the row there has the entry's time.
"""

import math

from ibmsim.simulation.compiled.block import inlined
from ibmsim.simulation.population.events.state import EventState
from ibmsim.simulation.population.planning.slots import DUE, SPECIES
from ibmsim.simulation.population.storage.rows import row
from ibmsim.simulation.population.storage.state import COUNT


@inlined
def first_due(s: EventState) -> float:
    """The earliest time in the heap."""
    return s.heap_time[0] if s.heap_size else math.inf


@inlined
def resolution(s: EventState, time: float) -> float:
    """Two times that differ by less are one instant."""
    return 2e-12 * max(time, 1e-3 * s.end)


def enlist(s: EventState, bucket: int, k: int) -> None:
    """Enter the k-th individual of a bucket. Proposals stop when it is due."""
    if s.heap_size == s.heap_room:
        enlist_all(s)
    else:
        _push(s, bucket, k)


def enlist_all(s: EventState) -> None:
    """Build the heap anew."""
    s.heap_size = 0
    for species in range(SPECIES):
        for bucket in range(s.first_bucket[species], s.first_bucket[species + 1]):
            for k in range(s.buckets[4 * bucket + COUNT] * s.watched[species]):
                _push(s, bucket, k)


def _push(s: EventState, bucket: int, k: int) -> None:
    time, at = s.rows[row(s, bucket, k) + DUE], s.heap_size
    if time == math.inf:
        return
    s.heap_size += 1
    while at and s.heap_time[(at - 1) >> 1] > time:
        _move(s, (at - 1) >> 1, at)
        at = (at - 1) >> 1
    s.heap_time[at], s.heap_bucket[at], s.heap_place[at] = time, bucket, k
    s.stop = min(s.stop, max(time, s.time))


def drop_first(s: EventState) -> None:
    """Take the earliest entry out."""
    s.heap_size -= 1
    last, at = s.heap_size, 0
    while 2 * at + 1 < last:
        child = 2 * at + 1
        child += (child + 1 < last) and s.heap_time[child + 1] < s.heap_time[child]
        if not s.heap_time[child] < s.heap_time[last]:
            break
        _move(s, child, at)
        at = child
    _move(s, last, at)


@inlined
def _move(s: EventState, source: int, target: int) -> None:
    s.heap_time[target] = s.heap_time[source]
    s.heap_bucket[target], s.heap_place[target] = s.heap_bucket[source], s.heap_place[source]
