"""Proposals for individuals with a range of interaction: from cells, weighed by their own occupancy.

Two cells with n and m occupants hold n m pairs, and n m <= a n² + m²/(4 a) for any a. So each cell
proposes its own side of that sum, without knowing its neighbours, and the excess is rejected.
"""

from ibmsim.simulation.compiled.block import Word, below, inlined, pick, prefetch
from ibmsim.simulation.compiled.draws import fraction, uniform, word
from ibmsim.simulation.population.events import decide, due
from ibmsim.simulation.population.lookahead import NOTE, fetch_row, next_words, queued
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
        elif PAIRS and position - alone < n * n * s.move_slope[moves + MOVES - 1]:
            move = moves
            for m in range(MOVES - 1):
                move += position - alone >= n * n * s.move_slope[moves + m]
            term, q = s.move_term[move], s.move_sum[move]
            k, other = _neighbour(s, move, unit - species * s.cells, second)
            rivals = s.units[4 * other + COUNT]
            i, j = (
                row(s, unit, below(third, n)),
                row(s, other, below(second * Word(s.sum_urn_size[q]), rivals)),
            )
            most = s.offset_weight[k] * s.sum_unit[q]
            pairs = s.move_balance[2 * move] * (n * n) + s.move_balance[2 * move + 1] * (rivals * rivals)
            threshold = fraction(third * Word(n)) * most * pairs
            if not ROAMING:
                # The bound on the partner's ring turns most pairs down before any formula is evaluated.
                ring = squared_distance(s, i, j) * s.sum_rings[q]
                most = s.shell[q * (SHELLS + 2) + int(pick(ring < SHELLS + 1, ring, SHELLS + 1.0))]
            if threshold >= most * pick((i == j) & (s.sum_skips_self[q] > 0), 0, n * rivals):
                continue
            bound = s.term_high[term * CLASSES] * most
            threshold *= s.term_high[term * CLASSES] / (n * rivals)
            forward = s.move_side[move] > 0
            unit, i, j = pick(forward, unit, other), pick(forward, i, j), pick(forward, j, i)
        else:
            _discard(s, species, unit, at, held)
            continue
        decide(s, term, unit, i, j, threshold, bound)


@inlined
def _neighbour(s: State, move: int, cell: int, bits: Word) -> tuple[int, int]:
    """An offset, drawn by the kernel's bound over it, and the partner's unit there."""
    q = s.move_sum[move]
    k = s.urn[s.first_offset[q] * SHARES + below(bits, s.sum_urn_size[q])]
    return k, s.move_partner[move] * s.cells + shifted(s, cell, k)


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
    """Fetch a ticket, later the cells that it names, and later still their rows."""
    prefetch(s.tickets, below(Word(s.ring[queued(s, 0)]), s.span))
    soon, sooner = queued(s, 3 * AHEAD // 8), queued(s, 3 * AHEAD // 4)
    other = unit = s.tickets[below(Word(s.ring[soon]), s.span)]
    prefetch(s.units, 4 * unit)
    own = s.ring[sooner + NOTE]
    fetch_row(s, row(s, own, below(Word(s.ring[sooner + 2]), s.units[4 * own + COUNT])))
    if PAIRS:
        species = _species_of(s, unit)
        _, other = _neighbour(s, (species + 1) * MOVES - 1, unit - species * s.cells, Word(s.ring[soon + 1]))
        prefetch(s.units, 4 * other)
        rival, q = s.ring[sooner + NOTE + 1], s.move_sum[(_species_of(s, own) + 1) * MOVES - 1]
        bits = Word(s.ring[sooner + 1]) * Word(s.sum_urn_size[q])
        fetch_row(s, row(s, rival, below(bits, s.units[4 * rival + COUNT])))
    s.ring[soon + NOTE], s.ring[soon + NOTE + 1] = unit, other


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
