"""Individuals as rows, unit by unit in one pool. This part is compiled once for all models."""

import math

from ibmsim.simulation.compiled.block import inlined
from ibmsim.simulation.population.state import (
    COUNT,
    MOST_BINS,
    REGRID,
    RESERVED,
    ROOM,
    SPARE,
    START,
    STRIDE,
    State,
    ask,
)

GATHER, REFILL, TALLY, PLACE, MOMENTS = range(5)


@inlined
def cell_along(s: State, g: int, x: float) -> int:
    """The index along one axis. The upper edge belongs to the last cell."""
    return min(int((x - s.grid_origin[g]) * s.grid_scale[g]), s.grid_cells[g] - 1)


@inlined
def bin_along(s: State, g: int, x: float) -> int:
    index, half = 0, MOST_BINS // 2 if s.grid_cells[g] > 1 else 0
    while half:
        index += half * (x >= s.edges[g * MOST_BINS + index + half])
        half >>= 1
    return index


def relocate(s: State, unit: int) -> None:
    """Move a unit to the free end of the pool, with twice the room."""
    n, old, new = s.units[4 * unit + COUNT], s.units[4 * unit + START] * s.width, s.used * s.width
    for k in range(n * s.width):
        s.rows[new + k] = s.rows[old + k]
    room = 2 * n + 4
    s.units[4 * unit + START], s.units[4 * unit + ROOM] = s.used, room
    s.used += room
    s.widest = max(s.widest, room)
    # The next birth must find room, whichever unit it overfills.
    if s.used + 2 * s.widest + 4 > s.pool:
        ask(s, REGRID)


def arrange(s: State) -> int:
    """Copy the pool to `staged` or back, sort `staged` into a new grid in two passes, or take moments."""
    at = 0
    for g in range(s.groups):
        if s.task == MOMENTS:
            _moments(s, g)
        elif s.stored[g] and s.task <= REFILL:
            for unit in range(s.first_unit[g], s.first_unit[g + 1]):
                start = s.units[4 * unit + START] * s.width
                for k in range(s.units[4 * unit + COUNT] * s.width):
                    if s.task == GATHER:
                        s.staged[at] = s.rows[start + k]
                    else:
                        s.rows[start + k] = s.staged[at]
                    at += 1
        elif s.stored[g]:
            for _ in range(s.total[g]):
                _sort(s, g, at)
                at += s.width
    if s.task == TALLY:
        _allot(s)
    return 0


@inlined
def _sort(s: State, group: int, at: int) -> None:
    unit = 0
    for g in range(3 * group, 3 * group + 3):
        x = s.staged[at + s.grid_column[g]]
        unit = unit * s.grid_cells[g] + (cell_along(s, g, x) if s.cells else bin_along(s, g, x))
    unit += s.first_unit[group]
    if s.task == PLACE:
        i = (s.units[4 * unit + START] + s.units[4 * unit + COUNT]) * s.width
        for c in range(s.width):
            s.rows[i + c] = s.staged[at + c]
    s.units[4 * unit + COUNT] += 1


def _allot(s: State) -> None:
    s.used, s.widest = RESERVED, 0
    for g in range(s.groups):
        for unit in range(s.first_unit[g], s.first_unit[g + 1]):
            n = s.units[4 * unit + COUNT]
            room = n + n // 2 + 2 if s.cells else 2 * n + 4
            if s.stored[g]:
                s.units[4 * unit + START], s.units[4 * unit + COUNT] = s.used, 0
                s.units[4 * unit + ROOM], s.units[4 * unit + STRIDE] = room, s.cells == 0
                s.used += room
                s.widest = max(s.widest, room)
            else:
                s.units[4 * unit + START], s.units[4 * unit + COUNT] = SPARE, s.total[g]
                s.units[4 * unit + ROOM] = 2**31 - 1


def _moments(s: State, g: int) -> None:
    """Mean and sd of each variable. Sums are taken from a member, so that a clone's mean is exact."""
    for c in range(s.variables[g]):
        centre, sd = math.nan, math.nan
        for _ in range(2 if s.total[g] else 0):
            first = second = 0.0
            for unit in range(s.first_unit[g], s.first_unit[g + 1]):
                for k in range(s.units[4 * unit + COUNT]):
                    x = s.rows[(s.units[4 * unit + START] + k) * s.width + c]
                    centre = centre if centre == centre else x
                    first += x - centre
                    second += (x - centre) * (x - centre)
            centre, sd = centre + first / s.total[g], math.sqrt(second / s.total[g])
        s.result[2 * (g * s.boxed + c)], s.result[2 * (g * s.boxed + c) + 1] = centre, sd
