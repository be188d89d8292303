"""Thinning: draw the time of the next proposal, and accept or reject it."""

import math

from ibmsim.simulation.compiled.block import below, inlined
from ibmsim.simulation.compiled.draws import exponential, word
from ibmsim.simulation.passages import reach_passages
from ibmsim.simulation.population.control import BAD_RATE, FAULT, OVER_BOUND, RELAYOUT
from ibmsim.simulation.population.events.agenda import first_due, resolution
from ibmsim.simulation.population.events.checks import ROUNDING
from ibmsim.simulation.population.events.membership import remove_absorbed
from ibmsim.simulation.population.events.transaction import carry_out
from ibmsim.simulation.population.motion.advance import advance, advance_inline, extrapolate
from ibmsim.simulation.population.planning.slots import (
    ABSORBED,
    CLOCK,
    DIRECT,
    EXTRAPOLATED,
    MOVING,
    PAIRS,
    PARTNERS,
    PASSAGES,
    SUM_PRODUCTS,
    TANGENTS,
    TIMED_PASSAGES,
    WATCHED,
    WHOLE_SUMS,
    WIDTH,
    kernel,
    next_passage,
    note_passages,
    value,
)
from ibmsim.simulation.population.planning.state import ARRIVAL, SUMMED
from ibmsim.simulation.population.proposals.state import ProposalState
from ibmsim.simulation.population.proposals.tangents import sample_rate
from ibmsim.simulation.population.storage.rows import row, squared_distance
from ibmsim.simulation.population.storage.state import COUNT, EXTRAPOLATION, fail
from ibmsim.simulation.population.sums.evaluate import evaluate_needs


@inlined
def next_proposal(s: ProposalState) -> bool:
    """Move on to the next proposal. One beyond `stop` waits, so that stopping changes nothing."""
    if PASSAGES and not (s.needed or s.staged_count or s.status > RELAYOUT):
        judge_passages(s)
    if s.proposals >= s.pause:
        return False
    if not s.waiting:
        s.next = s.time + exponential(s) * s.mean_wait
    if TIMED_PASSAGES and _stops_at_passage(s):
        return False
    s.waiting = not s.next <= s.stop
    if s.waiting:
        return False
    s.time = s.next
    s.proposals += 1
    return True


@inlined
def judge_passages(s: ProposalState) -> None:
    """Record those that hold now, unless more is due at this instant."""
    if not (s.deferring or (WATCHED and first_due(s) <= s.time + resolution(s, s.time))):
        note_passages(s, s.time)
        if s.stopped < math.inf:
            s.pause = 0


def _stops_at_passage(s: ProposalState) -> bool:
    """Record the passages that time brings before the next proposal. Returns whether one stops the path."""
    while s.stopped == math.inf:
        first = next_passage(s, s.time, min(s.next, s.stop))
        if not first < s.stop:
            return False
        reach_passages(s, first)
    s.time, s.pause, s.waiting = s.stopped, 0, 0
    return True


@inlined
def thin(
    s: ProposalState, term: int, bucket: int, i: int, other: int, j: int, level: float, bound: float
) -> None:
    """Row i of `bucket` acts if the term's rate, with row j of `other` as its partner, exceeds `level`.

    `level` is uniform below `bound`, or negative if the proposal is already accepted.
    """
    species, event, q = s.term_species[term], s.term_event[term], s.term_sum[term]
    seen, partner = i, j
    if EXTRAPOLATED and q >= 0 and level >= 0:
        seen = extrapolate(s, species, i, EXTRAPOLATION * WIDTH)
        j = extrapolate(s, s.sum_source[q], j, (EXTRAPOLATION + 1) * WIDTH)
    elif MOVING and s.term_kind[term] != ARRIVAL and (ABSORBED or level >= 0):
        alive = advance_inline(s, species, i)
        if ABSORBED and not alive:
            if s.status != FAULT:
                remove_absorbed(s, species, bucket, i)
            return
        if PAIRS and not EXTRAPOLATED and q >= 0 and level >= 0 and not advance_inline(s, s.sum_source[q], j):
            return
    if level >= 0:
        rule = s.term_rule[term]
        if TANGENTS and s.first_need[rule] < s.first_need[rule + 1] and s.term_kind[term] == SUMMED:
            rate = sample_rate(s, term, bucket, i, level)
        else:
            if WHOLE_SUMS and not TANGENTS and (DIRECT or s.term_kind[term] == SUMMED):
                evaluate_needs(s, rule, bucket, i)
            rate = value(s, rule, seen)
        if PAIRS and q >= 0:
            square = squared_distance(s, seen, j)
            rate *= kernel(s, q, seen, j, square) if square <= s.sum_reach[q] else 0.0
            if SUM_PRODUCTS:
                for k in range(s.first_factor[term], s.first_factor[term + 1]):
                    rate *= _estimate(s, s.factor[k], i)
        if not ((rate >= -ROUNDING) & (rate <= bound + ROUNDING)):
            fail(s, OVER_BOUND if 0 < rate < math.inf else BAD_RATE, term, seen, rate)
            return
        if level >= rate:
            return
    if MOVING and s.event_reads_actor[event] and s.rows[i + CLOCK] != s.time:
        advance(s, species, i)
    if PARTNERS:
        # Given acceptance, the proposal's partner has a chance in proportion to its kernel.
        s.partner_bucket, s.partner = other, partner if q >= 0 and q == s.event_partner[event] else -1
    if not (MOVING and s.status == FAULT):
        carry_out(s, event, bucket, i)


def _estimate(s: ProposalState, q: int, i: int) -> float:
    """A sum from one partner chosen uniformly. Independent estimates multiply without bias."""
    source = s.sum_source[q]
    k, bucket = below(word(s), s.total[source]), s.first_bucket[source]
    if s.total[source] == 0:
        return 0.0
    while k >= s.buckets[4 * bucket + COUNT]:
        k -= s.buckets[4 * bucket + COUNT]
        bucket += 1
    j = row(s, bucket, k)
    if (j == i and s.sum_skips_self[q]) or (MOVING and not advance(s, source, j)):
        return 0.0
    return kernel(s, q, i, j, squared_distance(s, i, j)) * s.total[source] / s.K
