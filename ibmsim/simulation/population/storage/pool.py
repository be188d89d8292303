"""Allocate buckets in the pool of rows, and sort rows into them. It is compiled once for all models."""

import math

from ibmsim.simulation.compiled.block import inlined
from ibmsim.simulation.population.control import RELAYOUT, request
from ibmsim.simulation.population.storage.state import (
    COUNT,
    DUMMY,
    MOST_BINS,
    RESERVED,
    ROOM,
    START,
    STRIDE,
    StorageState,
)

GATHER, REFILL, COUNT_ROWS, PLACE, MOMENTS = range(5)


@inlined
def cell_along(s: StorageState, g: int, x: float) -> int:
    """The index of the cell that holds x along grid dimension g. The upper edge belongs to the last cell."""
    return min(int((x - s.grid_origin[g]) * s.grid_scale[g]), s.grid_cells[g] - 1)


@inlined
def bin_along(s: StorageState, g: int, x: float) -> int:
    """The index of the bin that holds x along grid dimension g, by bisection."""
    index, half = 0, MOST_BINS // 2 if s.grid_cells[g] > 1 else 0
    while half:
        index += half * (x >= s.edges[g * MOST_BINS + index + half])
        half >>= 1
    return index


def relocate(s: StorageState, bucket: int) -> None:
    """Move a bucket to the free end of the pool, with twice the room."""
    n, old, new = s.buckets[4 * bucket + COUNT], s.buckets[4 * bucket + START] * s.width, s.used * s.width
    for k in range(n * s.width):
        s.rows[new + k] = s.rows[old + k]
    room = 2 * n + 4
    s.buckets[4 * bucket + START], s.buckets[4 * bucket + ROOM] = s.used, room
    s.used += room
    s.widest = max(s.widest, room)
    # The next insertion must find room, whichever bucket it overfills.
    if not has_room(s):
        request(s, RELAYOUT)


@inlined
def has_room(s: StorageState) -> bool:
    """Whether any one bucket can be relocated."""
    return s.used + 2 * s.widest + 4 <= s.pool


def arrange(s: StorageState) -> int:
    """Do `s.task`: copy the pool to `s.packed` or back, sort `s.packed` into a new grid, or take moments.

    Sorting is a counting sort in two passes, COUNT_ROWS and PLACE.
    """
    at = 0
    for g in range(s.groups):
        if s.task == MOMENTS:
            _moments(s, g)
        elif s.stored[g] and s.task <= REFILL:
            for bucket in range(s.first_bucket[g], s.first_bucket[g + 1]):
                start = s.buckets[4 * bucket + START] * s.width
                for k in range(s.buckets[4 * bucket + COUNT] * s.width):
                    if s.task == GATHER:
                        s.packed[at] = s.rows[start + k]
                    else:
                        s.rows[start + k] = s.packed[at]
                    at += 1
        elif s.stored[g]:
            for _ in range(s.total[g]):
                _sort(s, g, at)
                at += s.width
    if s.task == COUNT_ROWS:
        _allocate_buckets(s)
    return 0


@inlined
def _sort(s: StorageState, group: int, at: int) -> None:
    """Count the row at `s.packed[at]` in its bucket and, in the second pass, put it there."""
    bucket = 0
    for g in range(3 * group, 3 * group + 3):
        x = s.packed[at + s.grid_column[g]]
        bucket = bucket * s.grid_cells[g] + (cell_along(s, g, x) if s.cells else bin_along(s, g, x))
    bucket += s.first_bucket[group]
    if s.task == PLACE:
        i = (s.buckets[4 * bucket + START] + s.buckets[4 * bucket + COUNT]) * s.width
        for c in range(s.width):
            s.rows[i + c] = s.packed[at + c]
    s.buckets[4 * bucket + COUNT] += 1


def _allocate_buckets(s: StorageState) -> None:
    """Give each bucket room for its count and more, and empty it for the second pass."""
    s.used, s.widest = RESERVED, 0
    for g in range(s.groups):
        for bucket in range(s.first_bucket[g], s.first_bucket[g + 1]):
            n = s.buckets[4 * bucket + COUNT]
            room = n + n // 2 + 2 if s.cells else 2 * n + 4
            if s.stored[g]:
                s.buckets[4 * bucket + START], s.buckets[4 * bucket + COUNT] = s.used, 0
                s.buckets[4 * bucket + ROOM], s.buckets[4 * bucket + STRIDE] = room, s.cells == 0
                s.used += room
                s.widest = max(s.widest, room)
            else:
                s.buckets[4 * bucket + START], s.buckets[4 * bucket + COUNT] = DUMMY, s.total[g]
                s.buckets[4 * bucket + ROOM] = 2**31 - 1


def _moments(s: StorageState, g: int) -> None:
    """Mean and sd of each variable. Sums are taken from a member, so that a clone's mean is exact."""
    for c in range(s.variables[g]):
        centre, sd = math.nan, math.nan
        for _ in range(2 if s.total[g] else 0):
            first = second = 0.0
            for bucket in range(s.first_bucket[g], s.first_bucket[g + 1]):
                for k in range(s.buckets[4 * bucket + COUNT]):
                    x = s.rows[(s.buckets[4 * bucket + START] + k) * s.width + c]
                    centre = centre if centre == centre else x
                    first += x - centre
                    second += (x - centre) * (x - centre)
            centre, sd = centre + first / s.total[g], math.sqrt(second / s.total[g])
        s.result[2 * (g * s.boxed + c)], s.result[2 * (g * s.boxed + c) + 1] = centre, sd
