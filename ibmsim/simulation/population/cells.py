"""Proposals for individuals with a range of interaction: from cells, weighed by their own occupancy.

Two cells with n and m occupants hold n m pairs, and n m <= a n² + m²/(4 a) for any a. So each cell
proposes its own side of that sum, without knowing its neighbours, and the excess is rejected.
"""

import numpy as np

from ibmsim.simulation.compiled.block import Word, below, inlined, pick, prefetch
from ibmsim.simulation.compiled.draws import fraction, uniform, word
from ibmsim.simulation.population.events import decide, due
from ibmsim.simulation.population.rows import row, shifted, squared_distance
from ibmsim.simulation.population.slots import ARRIVALS, DISTANT, MOVES, PAIRS, ROAMING, SPECIES, WIDTH
from ibmsim.simulation.population.state import (
    AHEAD,
    ARRIVAL,
    CLASSES,
    COUNT,
    SHARES,
    SHELLS,
    SPARE,
    TICKETS,
    State,
)
from ibmsim.simulation.population.tickets import demand, level_of, respan


def propose_in_cells(s: State) -> None:
    while due(s):
        first, second = word(s), word(s)
        if s.large:
            first, second = _foresee(s, first, second)
        at = below(first, s.span)
        unit = s.tickets[at]
        species = _species_of(s, unit)
        n, held, level = s.units[4 * unit + COUNT], s.units[4 * unit + TICKETS], level_of(s, species, unit)
        position, move = fraction(first * Word(s.span)) * held, species * (MOVES + 1)
        for m in range(species * (MOVES + 1), species * (MOVES + 1) + MOVES):
            move += position >= n * (s.move_base[level * SPECIES * (MOVES + 1) + m] + n * s.move_slope[m])
        term, side = s.move_term[move], s.move_side[move]
        real, other, bits = term >= 0, unit, word(s)
        term = pick(real, term, 0)
        bound = s.term_high[term * CLASSES + level]
        i = j = row(s, unit, below(bits, n))
        bits *= Word(pick(n > 0, n, 1))
        u = fraction(bits)
        if PAIRS:
            # All of this is done for every proposal, so that only those likely to succeed take a jump.
            q = s.move_sum[move]
            k = s.urn[s.first_offset[q] * SHARES + below(second, s.sum_urn_size[q])]
            other = s.move_partner[move] * s.cells + shifted(s, unit - species * s.cells, k)
            m = s.units[4 * other + COUNT]
            j = row(s, other, below(second * Word(s.sum_urn_size[q]), m))
            ceiling = most = s.offset_weight[k] * s.sum_unit[q]
            if not ROAMING:
                ring = squared_distance(s, i, j) * s.sum_rings[q]
                most = s.shell[q * (SHELLS + 2) + int(pick(ring < SHELLS + 1, ring, SHELLS + 1.0))]
            excess = ceiling * (s.move_balance[2 * move] * n * n + s.move_balance[2 * move + 1] * m * m)
            real &= (side == 0) | ((u * excess < most * n * m) & ((i != j) | (s.term_alone[term] == 0)))
        if ARRIVALS and uniform(s) * (s.span + s.arrivals) >= s.span:
            term, side, i, real = _arrival(s), 0, SPARE * WIDTH, True
            bound, level = s.term_high[term * CLASSES], 0
        else:
            _discard(s, species, unit, at, held)
        if not real:
            continue
        threshold = u * bound
        if PAIRS and side:
            threshold *= excess / (n * m)
            bound *= most
            unit, i, j = pick(side > 0, unit, other), pick(side > 0, i, j), pick(side > 0, j, i)
        elif DISTANT and s.term_sum[term] >= 0:
            j = _distant_partner(s, s.term_sum[term])
            if j < 0 or (j == i and s.term_alone[term]):
                continue
            bound *= s.kernel_high[s.first_pair[s.term_sum[term]]]
            threshold = u * bound
        elif threshold < s.term_low[term * CLASSES + level]:
            threshold = -1.0
        decide(s, term, unit, i, j, threshold, bound)


@inlined
def _species_of(s: State, unit: int) -> int:
    """Blank tickets name an empty unit after the last."""
    species = 0
    for later in range(1, SPECIES):
        species += unit >= later * s.cells
    return species


@inlined
def _discard(s: State, species: int, unit: int, at: int, held: int) -> None:
    """Throw the drawn ticket away if its cell can spare it."""
    spare, last = held - 1 >= demand(s, species, unit), pick(s.issued > 0, s.issued - 1, 0)
    newest = s.tickets[last]
    s.tickets[at] = pick(spare, newest, unit)
    s.tickets[last] = pick(spare, SPECIES * s.cells, newest)
    s.units[4 * unit + TICKETS] = held - spare
    s.issued -= spare
    if s.span - s.issued > s.span // 32 + 4:
        respan(s)


@inlined
def _foresee(s: State, first: Word, second: Word) -> tuple[Word, Word]:
    """Queue two fresh words and take the oldest. On the way, fetch what they are likely to need."""
    here = 2 * (s.proposals % AHEAD)
    oldest = Word(s.ring[here]), Word(s.ring[here + 1])
    s.ring[here], s.ring[here + 1] = np.int64(first), np.int64(second)
    prefetch(s.tickets, below(first, s.span))
    soon = (here + AHEAD + AHEAD // 4) % (2 * AHEAD)
    unit = s.tickets[below(Word(s.ring[soon]), s.span)]
    species = _species_of(s, unit)
    other, move = unit, s.usual_move[species]
    if PAIRS:
        q = s.move_sum[move]
        k = s.urn[s.first_offset[q] * SHARES + below(Word(s.ring[soon + 1]), s.sum_urn_size[q])]
        other = s.move_partner[move] * s.cells + shifted(s, unit - species * s.cells, k)
    s.ring[2 * AHEAD + soon], s.ring[2 * AHEAD + soon + 1] = unit, other
    prefetch(s.units, 4 * unit)
    prefetch(s.units, 4 * other)
    sooner = 2 * AHEAD + (here + AHEAD // 2) % (2 * AHEAD)
    prefetch(s.rows, row(s, s.ring[sooner], 0))
    prefetch(s.rows, row(s, s.ring[sooner + 1], 0))
    return oldest


def _arrival(s: State) -> int:
    position, chosen = uniform(s) * s.arrivals * s.ticket_rate, 0
    for term in range(s.terms):
        if s.term_kind[term] == ARRIVAL and position >= 0:
            position -= s.term_high[term * CLASSES] * s.term_share[term]
            chosen = term
    return chosen


def _distant_partner(s: State, q: int) -> int:
    """Each individual of the source with chance 1/capacity; else -1."""
    bits = word(s)
    unit = s.tickets[below(bits, s.capacity)]
    k = below(bits * Word(s.capacity), s.units[4 * unit + TICKETS])
    return (
        row(s, unit, k) if _species_of(s, unit) == s.sum_source[q] and k < s.units[4 * unit + COUNT] else -1
    )
