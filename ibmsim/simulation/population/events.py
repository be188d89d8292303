"""Accept or reject a proposal, and carry out the birth, death or arrival."""

import math

from ibmsim.simulation.compiled.block import below, inlined
from ibmsim.simulation.compiled.draws import exponential, word
from ibmsim.simulation.population.crowds import tell_neighbours, welcome
from ibmsim.simulation.population.kept import update_kept
from ibmsim.simulation.population.lineage import enrol, join_clone, leave_clone, release
from ibmsim.simulation.population.motion import glimpse, look
from ibmsim.simulation.population.offspring import conceive
from ibmsim.simulation.population.rows import copy_row, row, squared_distance, unit_for
from ibmsim.simulation.population.slots import (
    ABSORBED,
    ARRIVALS,
    BINS,
    CELLS,
    CLOCK,
    CLONED,
    COUPLED,
    CROWDED,
    DIRECT,
    DRAWS,
    FROZEN,
    GENEALOGY,
    GLIMPSED,
    KEEPING,
    MEASURED,
    MOVING,
    NODE,
    PAIRS,
    PRODUCTS,
    SINCE,
    SLOPE,
    STEP_LIMITED,
    TALLIED,
    TANGENTS,
    VARIABLES,
    WIDTH,
    kernel,
    motion,
    value,
)
from ibmsim.simulation.population.state import (
    ARRIVAL,
    BAD_RATE,
    CAPPED,
    COUNT,
    FAULT,
    GLIMPSE,
    OVER_BOUND,
    REFRESH,
    REGRID,
    ROOM,
    SUMMED,
    State,
    ask,
    fail,
)
from ibmsim.simulation.population.storage import relocate
from ibmsim.simulation.population.sums import catch_up, measure, measure_needs, retally
from ibmsim.simulation.population.tangents import sample_rate
from ibmsim.simulation.population.tickets import jostle, top_up

ROUNDING = 1e-12  # a rate no further below zero is zero, as in 0.3 - 3*0.1


@inlined
def due(s: State) -> bool:
    """Move on to the next proposal. One beyond `stop` waits, so that stopping changes nothing."""
    if s.proposals >= s.pause:
        return False
    if not s.waiting:
        s.next = s.time + exponential(s) * s.gap
    s.waiting = not s.next <= s.stop
    if s.waiting:
        return False
    s.time = s.next
    s.proposals += 1
    return True


@inlined
def decide(s: State, term: int, unit: int, i: int, j: int, level: float, bound: float) -> None:
    """Row i of `unit` acts if its rate, with partner j, exceeds `level`. A negative level is a sure yes."""
    species = s.term_species[term]
    event, q = s.term_event[term], s.term_sum[term]
    arrival = ARRIVALS and s.term_kind[term] == ARRIVAL
    seen = i
    if GLIMPSED and q >= 0 and level >= 0:
        seen, j = (
            glimpse(s, species, i, GLIMPSE * WIDTH),
            glimpse(s, s.sum_source[q], j, (GLIMPSE + 1) * WIDTH),
        )
    elif MOVING and not arrival and (ABSORBED or level >= 0):
        alive = look(s, species, i)
        if ABSORBED and not alive:
            level, event = -1.0, -1
        elif PAIRS and not GLIMPSED and q >= 0 and level >= 0 and not look(s, s.sum_source[q], j):
            return
    if level >= 0:
        rule = s.term_rule[term]
        if TANGENTS and s.first_need[rule] < s.first_need[rule + 1] and s.term_kind[term] == SUMMED:
            rate = sample_rate(s, term, unit, i, level)
        else:
            if MEASURED and not TANGENTS and (DIRECT or s.term_kind[term] == SUMMED):
                measure_needs(s, rule, unit, i)
            rate = value(s, rule, seen)
        if PAIRS and q >= 0:
            square = squared_distance(s, seen, j)
            rate *= kernel(s, q, seen, j, square) if square <= s.sum_reach[q] else 0.0
            if PRODUCTS:
                for k in range(s.first_factor[term], s.first_factor[term + 1]):
                    rate *= _estimate(s, s.factor[k], i)
        if not ((rate >= -ROUNDING) & (rate <= bound + ROUNDING)):
            fail(s, OVER_BOUND if 0 < rate < math.inf else BAD_RATE, term, seen, rate)
            return
        if level >= rate:
            return
    if MOVING and event >= 0 and not arrival and s.rows[i + CLOCK] != s.time:
        catch_up(s, species, i)
    if MOVING and s.status == FAULT:
        return
    if event < 0:
        bury(s, species, unit, i)
    else:
        _bear(s, event, -1 if arrival else species, unit, i)


def _estimate(s: State, q: int, i: int) -> float:
    """A sum from one partner chosen uniformly. Independent estimates multiply without bias."""
    source = s.sum_source[q]
    k, unit = below(word(s), s.total[source]), s.first_unit[source]
    if s.total[source] == 0:
        return 0.0
    while k >= s.units[4 * unit + COUNT]:
        k -= s.units[4 * unit + COUNT]
        unit += 1
    j = row(s, unit, k)
    if (j == i and s.sum_skips_self[q]) or (MOVING and not catch_up(s, source, j)):
        return 0.0
    return kernel(s, q, i, j, squared_distance(s, i, j)) * s.total[source] / s.K


@inlined
def bury(s: State, species: int, unit: int, i: int) -> None:
    if GENEALOGY:
        release(s, i, -1 - s.rows[i + CLOCK] if ABSORBED and s.rows[i + CLOCK] < 0 else s.time)
    if CLONED and s.stored[species]:
        leave_clone(s, species, i)
    if TALLIED:
        retally(s, species, i, -1)
    if DIRECT or KEEPING:
        copy_row(s, i, 0)
    copy_row(s, row(s, unit, s.units[4 * unit + COUNT] - 1), i)
    recount(s, species, unit, -1)
    if KEEPING:
        tell_neighbours(s, species, unit - s.first_unit[species], 0, -1)
    elif CROWDED:
        jostle(s, species, unit - s.first_unit[species], -1)
    if DIRECT:
        update_kept(s, species, 0, -1)


@inlined
def recount(s: State, species: int, unit: int, change: int) -> None:
    s.units[4 * unit + COUNT] += change
    s.total[species] += change
    s.living += change
    s.events += abs(change)
    if STEP_LIMITED:
        s.turnover[species] += abs(change)
    group, n = (unit, s.units[4 * unit + COUNT]) if BINS else (species, s.total[species])
    if (n > s.cap[group]) | (n < s.floor[group]) | (s.living > s.limit):
        ask(s, CAPPED if s.living > s.limit else REFRESH)


@inlined
def _bear(s: State, event: int, kin: int, unit: int, parent: int) -> None:
    """`kin` is the parent's species, or -1 for an immigrant, whose laws see the newcomer itself."""
    species = s.event_child[event]
    copy_row(s, parent, 0)
    if DRAWS:
        if MEASURED:
            measure_needs(s, s.event_chance[event], unit, parent)
        if not conceive(s, event, parent if kin >= 0 else 0):
            return
    faithful = kin == species
    for c in range(VARIABLES):
        # An inherited value goes on from a path that the bounds already allow for.
        if (kin != species) | (s.rows[c] != s.rows[parent + c]):
            faithful = False
            expect(s, species, c, s.rows[c])
    if MOVING:
        s.rows[CLOCK] = s.time
    if GENEALOGY:
        enrol(s, species, int(s.rows[NODE]) if kin >= 0 else -1)
    if CLONED and s.stored[species]:
        join_clone(s, species, faithful)
    home = unit_for(s, species, 0)
    if not BINS and s.units[4 * home + COUNT] == s.units[4 * home + ROOM]:
        relocate(s, home)
    i = row(s, home, s.units[4 * home + COUNT])
    copy_row(s, 0, i)
    recount(s, species, home, 1)
    if CELLS:
        top_up(s, species, home)
    if KEEPING:
        welcome(s, species, home, i)
        tell_neighbours(s, species, home - s.first_unit[species], i, 1)
    elif CROWDED:
        jostle(s, species, home - s.first_unit[species], 1)
    if TALLIED:
        retally(s, species, i, 1)
    if DIRECT:
        update_kept(s, species, i, 1)
    if COUPLED:
        s.rows[i + SINCE] = s.time
        for k in range(s.first_frozen[species + 1] - s.first_frozen[species]):
            s.rows[i + FROZEN + k] = measure(s, s.frozen[s.first_frozen[species] + k], home, i, False)
            expect(s, species, FROZEN + k, s.rows[i + FROZEN + k])
    if GLIMPSED:
        for m in range(s.first_motion[species], s.first_motion[species + 1]):
            s.rows[i + SLOPE + m - s.first_motion[species]] = motion(s, s.motion_drift[m], i)
    if s.doubt:
        audit(s, species, i, False)


@inlined
def expect(s: State, species: int, c: int, x: float) -> None:
    v = species * s.boxed + c
    if (x < s.start_low[v]) | (x > s.start_high[v]):
        ask(s, REGRID)


def audit(s: State, species: int, i: int, arrivals: bool) -> None:
    """Check the rates of one individual, or those of arrival, without waiting for a proposal."""
    for term in range(s.first_term[species], s.first_term[species + 1]):
        if s.term_kind[term] != SUMMED and (s.term_kind[term] == ARRIVAL) == arrivals:
            rate = value(s, s.term_rule[term], i)
            if not -ROUNDING <= rate < math.inf:
                fail(s, BAD_RATE, term, i, rate)
