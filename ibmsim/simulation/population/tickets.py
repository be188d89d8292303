"""Choose a cell in proportion to its rate of proposals, in constant time.

Each cell holds enough tickets in one urn to cover its rate. A birth adds tickets at once. Those that a
death leaves over are thrown away when they are next drawn.
"""

from ibmsim.simulation.compiled.block import inlined
from ibmsim.simulation.population.rows import shifted
from ibmsim.simulation.population.slots import CROWDED, DISTANT
from ibmsim.simulation.population.state import COUNT, REFRESH, TICKETS, State, ask


@inlined
def level_of(s: State, species: int, unit: int) -> int:
    """How crowded a cell's surroundings are, as an index into the bounds on nonlinear rates."""
    level = 0
    if CROWDED:
        for k in range(s.crowds):
            grade = int(s.crowd[unit * s.crowds + k] * s.crowd_scale[species * s.crowds + k])
            level = level * s.levels + min(grade, s.levels - 1)
    return level


@inlined
def demand(s: State, species: int, unit: int) -> float:
    """The tickets that a cell needs. A distant partner is drawn by ticket too, so then each needs one."""
    n, last = s.units[4 * unit + COUNT], (species + 1) * s.moves - 1
    each = s.move_base[level_of(s, species, unit) * s.species * s.moves + last] + n * s.move_slope[last]
    return n * max(each, 1.0) if DISTANT else n * each


@inlined
def top_up(s: State, species: int, unit: int) -> None:
    wanted = demand(s, species, unit)
    while s.units[4 * unit + TICKETS] < wanted:
        if s.issued == s.capacity:
            ask(s, REFRESH)
            break
        s.tickets[s.issued] = unit
        s.issued += 1
        s.units[4 * unit + TICKETS] += 1
    if s.issued > s.span:
        respan(s)


def respan(s: State) -> None:
    """Draws range over a few blank tickets too, so that the range seldom changes and can be foreseen."""
    s.span = min(s.issued + s.issued // 64 + 1, s.capacity)
    s.gap = 1 / ((s.span + s.arrivals) * s.ticket_rate)


@inlined
def raise_crowd(s: State, species: int, unit: int, k: int) -> None:
    """A cell's k-th crowd has grown: its rates may need more tickets, or a table with more levels."""
    if s.crowd[unit * s.crowds + k] * s.crowd_scale[species * s.crowds + k] >= s.levels:
        ask(s, REFRESH)
    top_up(s, species, unit)


def jostle(s: State, source: int, cell: int, sign: int) -> None:
    """Count an individual in or out of the crowds around its cell. Sign 0 counts in all that are there."""
    for q in range(s.sums):
        if s.sum_crowd[q] < 0 or s.sum_source[q] != source:
            continue
        species = s.sum_species[q]
        change = s.sum_unit[q] * (sign if sign else s.units[4 * (s.first_unit[source] + cell) + COUNT])
        for k in range(s.first_offset[q], s.first_offset[q + 1]):
            unit = s.first_unit[species] + shifted(s, cell, k)
            s.crowd[unit * s.crowds + s.sum_crowd[q]] += change * s.offset_weight[k]
            if sign > 0:
                raise_crowd(s, species, unit, s.sum_crowd[q])
