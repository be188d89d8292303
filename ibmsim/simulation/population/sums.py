"""The exact value of an interaction for one individual."""

from ibmsim.simulation.compiled.block import inlined
from ibmsim.simulation.population.motion import look
from ibmsim.simulation.population.rows import row, shifted, squared_distance
from ibmsim.simulation.population.slots import (
    ABSORBED,
    CELLS,
    CLOCK,
    CLONE,
    CLONED,
    COUPLED,
    DIRECT,
    KEEPING,
    KEPT,
    MOVING,
    ROAMING,
    SPECIES,
    TALLIED,
    WIDTH,
    kernel,
    touches,
)
from ibmsim.simulation.population.state import COUNT, State

INF = float("inf")


def measure_needs(s: State, rule: int, unit: int, i: int) -> None:
    for k in range(s.first_need[rule], s.first_need[rule + 1]):
        s.measured[s.need[k]] = measure(s, s.need[k], unit, i, True)


def measure(s: State, q: int, unit: int, i: int, now: bool) -> float:
    """Unless `now`, the others are taken as they were when last looked at."""
    if (COUPLED or DIRECT) and s.sum_counted[q]:
        return kernel(s, q, i, i, 0.0) * (s.total[s.sum_source[q]] - s.sum_skips_self[q]) / s.K
    if TALLIED and s.sum_common[q]:
        return _common(s, q, i, now)
    # A kept sum near zero is mostly rounding.
    if KEEPING and now and s.sum_crowd[q] >= 0 and s.rows[i + KEPT + s.sum_crowd[q]] > 0.01 * s.sum_unit[q]:
        return s.rows[i + KEPT + s.sum_crowd[q]] / s.K
    return add_up(s, q, i, collect(s, q, unit), now)


def collect(s: State, q: int, unit: int) -> int:
    """List in `s.near` the rows that may count for a member of `unit`. Returns how many."""
    source, found = s.sum_source[q], 0
    group = source + SPECIES if CLONED else source
    nearby = CELLS and s.sum_reach[q] < INF
    first, last = s.first_unit[group], s.first_unit[group + 1]
    if nearby:
        first, last = s.first_offset[q], s.first_offset[q + 1]
    for k in range(first, last):
        other = k
        if CELLS and nearby:
            other = s.first_unit[source] + shifted(s, unit - s.first_unit[s.sum_species[q]], k)
        start, n = row(s, other, 0), s.units[4 * other + COUNT]
        # Most cells hold a few: writing four regardless spares the processor a wrong guess.
        for member in range(4):
            s.near[found + member] = start + member * WIDTH
        for member in range(4, n):
            s.near[found + member] = start + member * WIDTH
        found += n
    s.pause -= (found + last - first) // 4
    return found


def add_up(s: State, q: int, i: int, found: int, now: bool) -> float:
    """The sum over the first `found` rows of `s.near`."""
    source, reach, close = s.sum_source[q], s.sum_reach[q], 0
    itself = i if s.sum_skips_self[q] else -1
    if CLONED and itself >= 0:
        itself = row(s, s.first_unit[SPECIES + source], int(s.rows[i + CLONE]))
    for k in range(found):
        j = s.near[k]
        if MOVING and now and (ROAMING or not CELLS or squared_distance(s, i, j) <= reach):
            catch_up(s, source, j)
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


def catch_up(s: State, species: int, i: int) -> bool:
    """`look`, compiled once for every caller off the hot path."""
    return look(s, species, i)


def _common(s: State, q: int, i: int, now: bool) -> float:
    """A sum that is the same for all is kept as individuals come and go, or redone if they move."""
    if s.tally[4 * q + 3] < 0 or (now and not s.sum_steady[q] and s.tally[4 * q + 3] != s.time):
        source = s.sum_source[q]
        for k in range(3):
            s.tally[4 * q + k] = 0.0
        for unit in range(s.first_unit[source], s.first_unit[source + 1]):
            for k in range(s.units[4 * unit + COUNT]):
                if not MOVING or catch_up(s, source, row(s, unit, k)):
                    _contribute(s, q, row(s, unit, k), 1)
        s.tally[4 * q + 3] = s.time
        s.pause -= s.total[source]
    own = kernel(s, q, i, i, 0.0) if s.sum_skips_self[q] else 0.0
    if s.tally[4 * q + 2] == (own != 0):
        return 0.0
    return (s.tally[4 * q] - own + s.tally[4 * q + 1]) / s.K


def retally(s: State, species: int, i: int, sign: int) -> None:
    for q in range(s.sums):
        if s.sum_common[q] and s.sum_source[q] == species:
            if s.sum_steady[q] or sign > 0:
                _contribute(s, q, i, sign)
            if not s.sum_steady[q]:
                outdate(s, q)


@inlined
def outdate(s: State, q: int) -> None:
    """What is left still serves as an estimate for a newborn's first step."""
    s.tally[4 * q + 3] = -1.0 if s.tally[4 * q + 3] < 0 else INF


@inlined
def _contribute(s: State, q: int, j: int, sign: int) -> None:
    """Keep the rounding error of each addition, so that none builds up over a long run."""
    old, part = s.tally[4 * q], sign * kernel(s, q, j, j, 0.0)
    new = old + part
    taken = new - old
    s.tally[4 * q + 1] += (old - (new - taken)) + (part - taken)
    s.tally[4 * q] = new
    s.tally[4 * q + 2] += sign * (part != 0)
