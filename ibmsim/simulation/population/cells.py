"""Proposals for individuals with a range of interaction: from cells, weighed by their own occupancy.

Two cells with n and m occupants hold n m pairs, and n m <= a n² + m²/(4 a) for any a. So each cell
proposes its own side of that sum, without knowing its neighbours, and the excess is rejected.
"""

from ibmsim.simulation.compiled.block import Word, below, inlined, pick, prefetch
from ibmsim.simulation.compiled.draws import fraction, uniform, word
from ibmsim.simulation.population.events import decide, due
from ibmsim.simulation.population.lookahead import NOTE, fetch_row, next_words, queued
from ibmsim.simulation.population.rows import part_of, row, shifted, squared_distance
from ibmsim.simulation.population.slots import ARRIVALS, DISTANT, MOVES, NEAR, PAIRS, ROAMING, SPECIES, WIDTH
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
        first, second, third = next_words(s)
        if s.large:
            _foresee(s)
        at = below(first, s.span)
        unit = s.tickets[at]
        species = _species_of(s, unit)
        n, held, level = s.units[4 * unit + COUNT], s.units[4 * unit + TICKETS], level_of(s, species, unit)
        # Tickets cover the moves that need no neighbour, then those that do, then nothing.
        moves, bases = species * MOVES, (level * SPECIES + species) * MOVES
        position, alone = fraction(first * Word(s.span)) * held, n * s.move_base[bases + MOVES - 1]
        if ARRIVALS and uniform(s) * (s.span + s.arrivals) >= s.span:
            term, i, j = _arrival(s), SPARE * WIDTH, SPARE * WIDTH
            bound = s.term_high[term * CLASSES]
            threshold = uniform(s) * bound
        elif position < alone:
            move = moves
            for m in range(MOVES - 1):
                move += position >= n * s.move_base[bases + m]
            term, i = s.move_term[move], row(s, unit, below(third, n))
            j, bound = i, s.term_high[term * CLASSES + level]
            if DISTANT and s.term_sum[term] >= 0:
                j = _distant_partner(s, s.term_sum[term])
                if j < 0 or (j == i and s.term_alone[term]):
                    continue
                bound *= s.kernel_high[s.first_pair[s.term_sum[term]]]
            threshold = fraction(second) * bound
            if threshold < s.term_low[term * CLASSES + level] and not (DISTANT and s.term_sum[term] >= 0):
                threshold = -1.0
        else:
            _discard(s, species, unit, at, held)
            if not PAIRS:
                continue
            # An idle ticket goes the way of a pair: a jump here would be guessed wrong too often.
            idle, move = position - alone >= n * n * s.move_slope[moves + MOVES - 1], moves + MOVES - NEAR
            for m in range(MOVES - NEAR, MOVES - 1):
                move += position - alone >= n * n * s.move_slope[moves + m]
            term, q = s.move_term[move], s.move_sum[move]
            i = row(s, unit, below(third, n))
            weight, other = _neighbour(s, move, unit - species * s.cells, i, second)
            rivals = s.units[4 * other + COUNT]
            j = row(s, other, below(second * Word(s.sum_urn_size[q]), rivals))
            most = weight * s.sum_unit[q]
            pairs = s.move_balance[2 * move] * (n * n) + s.move_balance[2 * move + 1] * (rivals * rivals)
            threshold = fraction(third * Word(n)) * most * pairs
            if not ROAMING:
                # The bound on the partner's ring turns most pairs down before any formula is evaluated.
                ring = squared_distance(s, i, j) * s.sum_rings[q]
                most = s.shell[q * (SHELLS + 2) + int(pick(ring < SHELLS + 1, ring, SHELLS + 1.0))]
            most_pairs = pick(idle | ((i == j) & (s.sum_skips_self[q] > 0)), 0.0, most * (n * rivals))
            if not threshold < most_pairs:
                continue
            bound = s.term_high[term * CLASSES] * most
            threshold *= s.term_high[term * CLASSES] / (n * rivals)
            forward = s.move_side[move] > 0
            unit, i, j = pick(forward, unit, other), pick(forward, i, j), pick(forward, j, i)
        decide(s, term, unit, i, j, threshold, bound)


@inlined
def _neighbour(s: State, move: int, cell: int, i: int, bits: Word) -> tuple[int, int]:
    """Draw a cell, weighed by the kernel's bound over it from row i. Returns its weight and unit."""
    q = s.move_sum[move]
    size = s.sum_urn_size[q]
    at = s.first_offset[q] * SHARES * s.parts + part_of(s, i) * size + below(bits, size)
    return s.urn_weight[at], s.move_partner[move] * s.cells + shifted(s, cell, s.urn[at])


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
def _foresee(s: State) -> None:
    """Fetch in stages, each through the last: a ticket, its cell, a row, the partner's cell and row."""
    prefetch(s.tickets, below(Word(s.ring[queued(s, 0)]), s.span))
    at = queued(s, AHEAD // 5)
    unit = s.ring[at + NOTE] = s.tickets[below(Word(s.ring[at]), s.span)]
    prefetch(s.units, 4 * unit)
    at = queued(s, 2 * AHEAD // 5)
    unit = s.ring[at + NOTE]
    i = s.ring[at + NOTE + 1] = row(s, unit, below(Word(s.ring[at + 2]), s.units[4 * unit + COUNT]))
    fetch_row(s, i)
    if PAIRS:
        at = queued(s, 3 * AHEAD // 5)
        unit, i = s.ring[at + NOTE], s.ring[at + NOTE + 1]
        species = _species_of(s, unit)
        move = (species + 1) * MOVES - 1
        _, other = _neighbour(s, move, unit - species * s.cells, i, Word(s.ring[at + 1]))
        s.ring[at + NOTE], s.ring[at + NOTE + 1] = other, s.sum_urn_size[s.move_sum[move]]
        prefetch(s.units, 4 * other)
        at = queued(s, 4 * AHEAD // 5)
        other, bits = s.ring[at + NOTE], Word(s.ring[at + 1]) * Word(s.ring[at + NOTE + 1])
        fetch_row(s, row(s, other, below(bits, s.units[4 * other + COUNT])))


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
