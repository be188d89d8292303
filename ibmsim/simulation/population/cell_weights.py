"""Work out what the cell engine draws from: rings, neighbouring cells, moves and tickets."""

import math

from ibmsim.simulation.population.bounds import MARGIN, PIECES, bound, bound_term, load, load_sums, set_cap
from ibmsim.simulation.population.slots import CROWDED, DISTANT, KEEPING
from ibmsim.simulation.population.state import (
    ARRIVAL,
    CLASSES,
    COUNT,
    DISTANCE,
    OWN,
    SHARES,
    SHELLS,
    SUMMED,
    TICKETS,
    State,
)
from ibmsim.simulation.population.tickets import jostle, level_of, respan, top_up

TICKETS_EACH = 2  # per occupied cell, on average: fewer waste draws on rounding up, more on leftovers


def bound_rings(s: State, q: int) -> None:
    """The size of a kernel in rings of equal area, and from those the weight of each neighbouring cell."""
    shells, filled = (
        q * (SHELLS + 2),
        load(s, s.sum_species[q], OWN) & load(s, s.sum_source[q], OWN + s.boxed),
    )
    s.sum_lowest[2 * q] = peak = 0.0
    for m in range(SHELLS + 1):
        s.high[DISTANCE] = math.sqrt(min((m + 1) / s.sum_rings[q] * (1 + MARGIN), s.sum_reach[q]))
        s.low[DISTANCE] = min(math.sqrt(m / s.sum_rings[q]) * (1 - MARGIN), s.high[DISTANCE])
        low, high, _ = bound(s, s.rules + q, PIECES) if filled else (0.0, 0.0, True)
        s.shell[shells + m] = max(-low, high) * (1 + MARGIN)
        s.sum_lowest[2 * q] = min(s.sum_lowest[2 * q], low)
        if m == 0:
            s.sum_lowest[2 * q + 1] = low * (1 - MARGIN)
        peak = max(peak, s.shell[shells + m])
    s.sum_unit[q] = peak / SHARES
    _fill_urns(s, q, peak)


def _fill_urns(s: State, q: int, peak: float) -> None:
    """The urns of all parts have one size. The first offset, which is the cell itself, fills them up."""
    first, last, size = s.first_offset[q], s.first_offset[q + 1], 0
    for k in range(first, last):
        s.offset_weight[k] = 0
    for filling in range(2):
        for part in range(s.parts):
            start, filled = first * SHARES * s.parts + part * size, 0
            for k in range(last - 1, first - 1, -1):
                weight = _weight(s, q, s.offset_gap[k * s.parts + part], peak)
                s.offset_weight[k] = max(s.offset_weight[k], weight)
                if filling:
                    weight = weight if k > first else size - filled
                    for at in range(start + filled, start + filled + weight):
                        s.urn[at], s.urn_weight[at] = k, weight
                filled += weight
            size = max(size, filled)
    s.sum_urn_size[q] = size


def _weight(s: State, q: int, gap: float, peak: float) -> int:
    if gap * gap > s.sum_reach[q]:
        return 0
    most = 0.0
    for m in range(min(int(gap * gap * s.sum_rings[q]), SHELLS), SHELLS + 1):
        most = max(most, s.shell[q * (SHELLS + 2) + m])
    return math.ceil(most / peak * SHARES) if 0 < peak < math.inf else 1


def count_crowds(s: State) -> None:
    for at in range(s.species * s.cells * s.crowds):
        s.crowd[at] = 0.0
    for source in range(s.species):
        for cell in range(s.cells):
            if s.units[4 * (source * s.cells + cell) + COUNT]:
                jostle(s, source, cell, 0)


def cap_cells(s: State) -> None:
    s.occupied, s.cost = 0, 60 + s.living / 2 + s.cells * s.species / 8
    for species in range(s.species):
        squares = 1.0
        for unit in range(species * s.cells, (species + 1) * s.cells):
            n = s.units[4 * unit + COUNT]
            squares += n * n
            s.occupied += n > 0
        s.squares_of[species], n = squares, s.total[species]
        set_cap(s, species, n, n, 2 + (0.1 if s.counting else 0.5) * n + 4 * math.sqrt(n))
    for q in range(s.sums if CROWDED else 0):
        species, k, fullest = s.sum_species[q], s.sum_crowd[q], 1e-300
        if k >= 0:
            for unit in range(species * s.cells, (species + 1) * s.cells):
                fullest = max(fullest, s.crowd[unit * s.crowds + k])
            s.crowd_scale[species * s.crowds + k] = s.levels / (1.3 * fullest + 2 * SHARES * s.sum_unit[q])
    s.capacity = 3 * ((TICKETS_EACH + 1) * s.occupied + 64 + (s.living if DISTANT else 0)) // 2


def weigh_cells(s: State) -> None:
    levels, moves = s.levels**s.crowds, s.species * s.moves
    s.arrivals = 0.0
    for species in range(s.species):
        filled = load(s, species, OWN) and s.cap[species] > 0
        load_sums(s, species, species)
        for level in range(levels):
            if CROWDED:
                _load_crowds(s, species, level)
            for term in range(s.first_term[species], s.first_term[species + 1]):
                at = term * CLASSES + level
                if level and s.term_kind[term] != SUMMED:
                    s.term_low[at], s.term_high[at] = s.term_low[at - 1], s.term_high[at - 1]
                elif filled or s.term_kind[term] == ARRIVAL:
                    bound_term(s, term, level)
                    s.arrivals += (
                        s.term_high[at] * s.term_share[term] if s.term_kind[term] == ARRIVAL else 0.0
                    )
                else:
                    s.term_low[at] = s.term_high[at] = 0.0
    for species in range(s.species):
        for level in range(levels):
            _weigh_moves(s, species, level)
    s.rate = s.arrivals
    for species in range(s.species):
        last = (species + 1) * s.moves - 1
        s.rate += s.squares_of[species] * s.move_slope[last]
        if CROWDED:
            for unit in range(species * s.cells, (species + 1) * s.cells):
                s.rate += s.units[4 * unit + COUNT] * s.move_base[level_of(s, species, unit) * moves + last]
            s.rate += 0 * s.move_base[(levels - 1) * moves + last]  # undefined if some level has no bound
        else:
            s.rate += s.total[species] * s.move_base[last]


def _load_crowds(s: State, species: int, level: int) -> None:
    for q in range(s.sums):
        k = s.sum_crowd[q]
        if k >= 0 and s.sum_species[q] == species:
            grade = level // s.levels ** (s.crowds - 1 - k) % s.levels
            crowd = (grade + 1) / s.crowd_scale[species * s.crowds + k] * (1 + MARGIN)
            most = max(crowd - (0 if KEEPING else SHARES * s.sum_unit[q] * s.sum_skips_self[q]), 0.0) / s.K
            own = (
                s.sum_lowest[2 * q + 1] / s.K
                if s.sum_source[q] == species and not s.sum_skips_self[q]
                else 0.0
            )
            s.low[OWN + 2 * s.boxed + q] = -most if s.sum_lowest[2 * q] < 0 else own
            s.high[OWN + 2 * s.boxed + q] = max(most, own)


def _weigh_moves(s: State, species: int, level: int) -> None:
    base = slope = 0.0
    for move in range(species * s.moves, (species + 1) * s.moves):
        term = s.move_term[move]
        rate = s.term_share[term] * s.term_high[term * CLASSES + level] if term >= 0 else 0.0
        if s.move_side[move]:
            # This balance between the two sides makes the fewest proposals in all.
            q, own = (
                s.move_sum[move],
                math.sqrt(s.squares_of[s.move_partner[move]] / s.squares_of[species]) / 2,
            )
            s.move_balance[2 * move], s.move_balance[2 * move + 1] = own, 1 / (4 * own)
            if s.cap[species] and s.cap[s.move_partner[move]]:
                slope += own * rate * s.sum_unit[q] * s.sum_urn_size[q] / s.K
        elif DISTANT and term >= 0 and s.term_sum[term] >= 0:
            base += rate * s.kernel_high[s.first_pair[s.term_sum[term]]] * s.capacity / s.K
        else:
            base += rate
        s.move_base[level * s.species * s.moves + move], s.move_slope[move] = base, slope


def issue_tickets(s: State) -> None:
    """From here on the moves' weights are in tickets."""
    s.ticket_rate = s.rate / (TICKETS_EACH * s.occupied + 60)
    per_ticket, moves = 1 / s.ticket_rate if s.rate > 0 else 0.0, s.species * s.moves
    s.arrivals *= per_ticket
    for move in range(moves):
        s.move_slope[move] *= per_ticket
    for at in range(moves * s.levels**s.crowds):
        s.move_base[at] *= per_ticket
    for at in range(s.capacity):
        s.tickets[at] = s.species * s.cells
    s.issued, s.span = 0, s.capacity
    for species in range(s.species):
        for unit in range(species * s.cells, (species + 1) * s.cells):
            s.units[4 * unit + TICKETS] = 0
            top_up(s, species, unit)
    respan(s)
