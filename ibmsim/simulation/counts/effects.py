"""Carry out events in general: with partners, at set times, and on thresholds."""

import math

from ibmsim.simulation.compiled.block import inlined
from ibmsim.simulation.compiled.discrete_draws import draw_binomial
from ibmsim.simulation.compiled.draws import uniform
from ibmsim.simulation.counts.products import conditions, kernel
from ibmsim.simulation.counts.state import (
    CAPPED,
    ENDLESS,
    PARTNERS,
    SCHEDULES,
    THRESHOLDS,
    Counts,
    fail,
    probability,
    produce,
)
from ibmsim.simulation.environment.jumps import add_releases
from ibmsim.simulation.environment.state import ENVIRONMENT

MOST_ROUNDS = 100_000  # of `when` events that set each other off


@inlined
def happen(s: Counts, event: int, actor: int) -> float:
    """One event with a rate, unless it finds no partner. Returns the living, or 0."""
    partner = -1
    if PARTNERS and s.partner_sum[event] >= 0:
        partner = _draw_partner(s, s.partner_sum[event], actor)
        if partner < 0:
            return 0.0
    _begin(s)
    _act(s, event, actor, partner, 1.0, conditions(s, actor))
    living = _finish(s)
    if THRESHOLDS:
        _fire_thresholds(s)
    return living


def follow_agenda(s: Counts) -> None:
    """Every entry of the present instant."""
    events = s.events
    while s.agenda_time[s.due] <= s.time and not s.fault:
        event, was = s.agenda_event[s.due], s.agenda_truth[s.due]
        s.due += 1
        if SCHEDULES and event >= 0:
            _scheduled(s, event)
        if THRESHOLDS:
            for c in range(s.size):
                s.waiting[(c << s.thresholds) + (conditions(s, c) & ~s.truth[was + c])] += s.counts[c]
            _fire_thresholds(s)
    s.proposals += s.events - events


@inlined
def _begin(s: Counts) -> None:
    for c in range(s.size):
        s.before[c], s.added[c] = s.counts[c], 0.0


@inlined
def _finish(s: Counts) -> float:
    """Let the products join. After a fault the counts stay as they were, for its message."""
    living = 0.0
    for c in range(s.size):
        s.counts[c] = s.before[c] if s.fault else s.counts[c] + s.added[c]
        living += s.counts[c]
    if ENVIRONMENT and not s.fault:
        add_releases(s)
    return living


@inlined
def _act(s: Counts, event: int, actor: int, partner: int, n: float, fired: int) -> None:
    """The event, for n actors of one compartment."""
    if not s.fault:
        s.fault_actor = actor
    produce(s, event, actor, partner, n, fired)
    if s.removes_actor[event]:
        s.counts[actor] -= n
    if PARTNERS and s.removes_partner[event]:
        s.counts[partner] -= n
    if s.counter[event] >= 0:
        s.counts[s.counter[event]] += n
    s.events += int(n)


@inlined
def _draw_partner(s: Counts, q: int, actor: int) -> int:
    """The compartment of one who is still there and is not the actor, or -1."""
    total = 0.0
    for source in range(s.first_source[q], s.last_source[q]):
        n, weight = s.counts[source] - int(source == actor), kernel(s, q, actor, source)
        if n > 0:
            if not 0 <= weight < math.inf:
                s.fault_actor = actor
                fail(s, s.sum_check[q], weight)
                return -1
            total += n * weight
        s.cumulated[source] = total
    return _under(s, s.first_source[q], uniform(s) * total) if total > 0 else -1


@inlined
def _under(s: Counts, compartment: int, point: float) -> int:
    """The first from this one on whose cumulated weight exceeds the point."""
    while s.cumulated[compartment] <= point:
        compartment += 1
    return compartment


def _scheduled(s: Counts, event: int) -> None:
    """All formulas see the population just before it."""
    first, last = s.first_actor[event], s.last_actor[event]
    _begin(s)
    if first < 0:
        _act(s, event, -1, -1, 1.0, 0)
    for c in range(first, last):
        s.actors[c] = 0.0
        if s.counts[c] > 0 and not s.fault:
            s.fault_actor = c
            s.actors[c] = draw_binomial(s, s.counts[c], probability(s, event, c))
    if PARTNERS and s.partner_sum[event] >= 0:
        _act_in_turn(s, event, first, last)
    else:
        for c in range(first, last):
            if s.actors[c] > 0:
                _act(s, event, c, -1, s.actors[c], conditions(s, c))
    if _finish(s) > s.limit and not s.fault:
        s.fault = CAPPED


def _act_in_turn(s: Counts, event: int, first: int, last: int) -> None:
    """Actors go in random order. One who is removed as a partner before its turn does not act."""
    while not s.fault:
        total = 0.0
        for c in range(first, last):
            total += s.actors[c]
            s.cumulated[c] = total
        if total == 0:
            return
        actor = _under(s, first, uniform(s) * total)
        s.actors[actor] -= 1
        partner = _draw_partner(s, s.partner_sum[event], actor)
        if partner < 0:
            s.actors[actor] = 0.0  # nobody comes back, so its like would find nobody either
            continue
        if s.removes_partner[event] and first <= partner < last:
            others = s.counts[partner] - int(partner == actor)
            s.actors[partner] -= 1.0 * (uniform(s) * others < s.actors[partner])
        _act(s, event, actor, partner, 1.0, conditions(s, actor))


def _fire_thresholds(s: Counts) -> None:
    """Until nobody waits. An individual with several `when` events to fire takes them in order."""
    rounds, busy = 0, True
    while busy:
        rounds, busy = rounds + 1, False
        for slot in range(s.size << s.thresholds):
            n, c, bits = s.waiting[slot], slot >> s.thresholds, slot & ((1 << s.thresholds) - 1)
            s.waiting[slot] = 0.0
            if n > 0 and bits:
                busy = True  # after a fault too, to leave nobody waiting
                if not s.fault:
                    _fire_first(s, c, bits, n, rounds)


def _fire_first(s: Counts, c: int, bits: int, n: float, rounds: int) -> None:
    bit = 0
    while not bits >> bit & 1:
        bit += 1
    event, rest = s.threshold_event[c * s.thresholds + bit], bits & (bits - 1)
    _begin(s)
    _act(s, event, c, -1, n, conditions(s, c) & ~rest)
    if not s.removes_actor[event]:
        s.waiting[(c << s.thresholds) + rest] += n
    if _finish(s) > s.limit and not s.fault:
        s.fault = CAPPED
    if rounds > MOST_ROUNDS and not s.fault:
        s.fault, s.fault_value = ENDLESS, 1.0 * event
