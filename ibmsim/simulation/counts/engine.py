"""Gillespie's direct method on counts, with pauses for what is due at a time."""

import math

from ibmsim.simulation.compiled.block import inlined
from ibmsim.simulation.compiled.draws import exponential, uniform
from ibmsim.simulation.counts.effects import follow_agenda, happen
from ibmsim.simulation.counts.state import (
    EFFECTS,
    PASSAGES,
    PAUSES,
    SCHEDULES,
    THRESHOLDS,
    TIMED,
    TIMED_PASSAGES,
    Counts,
    Numbers,
    change,
    load,
    load_sums,
    next_passage,
    note_passages,
    record,
    thin,
    weigh,
)
from ibmsim.simulation.counts.thinning import keep_bound
from ibmsim.simulation.environment.jumps import attend, next_due
from ibmsim.simulation.environment.ode import LEFT_BOX, REACHED, follow
from ibmsim.simulation.environment.state import DRIFTS, ENVIRONMENT
from ibmsim.simulation.passages import reach_passages

CHUNK = 4_000_000  # simple events, or as much other work, between two returns to Python
_EFFECT, _PAUSE = 4, 30  # what these cost, in simple events


@inlined
def propensity(s: Counts, n: float, rate: float, channel: int) -> float:
    """The rate of nobody may be undefined, and one within rounding of zero is zero."""
    if 0 <= rate < 1e300:  # quicker than a test for infinity
        return n * rate
    if n > 0 and not -1e-12 <= rate < 0:
        s.fault, s.fault_value = channel + 1, rate
    return 0.0


def gillespie(s: Counts) -> int:
    """Fill some of the rows wanted. Returns 1 if the population passed its limit.

    The wait that is drawn outlasts any row within it, so the path does not depend on when it is recorded.
    """
    if (PAUSES or PASSAGES) and not s.wanted:
        _attend(s, s.time)  # a path begins with what is due at its start
        return 0
    stop, now, upcoming, full = s.times[s.filled], s.time, s.next, False
    simple, work, counts = 0, 0, load(s)
    while simple + work < CHUNK and not full:
        if PASSAGES and s.stopped < math.inf:
            break
        edges, fixed, total = weigh(s, counts)
        if TIMED and upcoming < 0 and not s.fault:
            keep_bound(s, now)
        if s.fault:
            break
        if upcoming < 0:
            upcoming = now + exponential(s) / (total + s.ceiling if TIMED else total)
            if PAUSES:
                s.pause = _next_pause(s, now, upcoming)
        if ENVIRONMENT:
            outcome = _follow(s, min(min(upcoming, s.pause), stop))
            now, work = s.level_time, work + (_EFFECT if outcome == REACHED else CHUNK // 100)
            if outcome == LEFT_BOX:
                s.pause = now
            elif outcome != REACHED:
                break
        if upcoming <= stop and (not PAUSES or upcoming < s.pause):
            now, upcoming = upcoming, -1.0
            point = uniform(s) * (total + s.ceiling if TIMED else total)
            if EFFECTS and point >= fixed:
                full = _propose(s, now, edges, total, point) > s.limit
                counts, work = load(s), work + _EFFECT
            else:
                counts, living = change(s, counts, edges, point)
                full, simple = living > s.limit, simple + 1
            if PASSAGES:
                note_passages(s, now)
            continue
        if PAUSES and s.pause <= stop:
            now, upcoming, before = s.pause, -1.0, s.events
            _attend(s, now)
            counts, work = load(s), work + _PAUSE + min(s.events - before, CHUNK)
            if ENVIRONMENT and (s.request or s.environment_fault):
                break
            continue
        now = stop
        if TIMED and s.doubt and now > 0:
            thin(s, now, 0.0)
            if s.fault:
                break
        record(s, s.filled, now)
        s.filled += 1
        if s.filled == s.wanted:
            break
        stop = s.times[s.filled]
    if PASSAGES and s.filled < s.wanted and stop == s.stopped and not (s.fault or full):
        record(s, s.filled, now)
        s.filled += 1
    s.time, s.next, s.events, s.proposals = now, upcoming, s.events + simple, s.proposals + simple
    return int(full)


@inlined
def _follow(s: Counts, target: float) -> int:
    if DRIFTS:
        load_sums(s)
        return follow(s, target)
    s.level_time = target
    return REACHED


@inlined
def _propose(s: Counts, now: float, edges: Numbers, total: float, point: float) -> float:
    """A point beyond the channels with a fixed change. Returns the living, or 0 if nothing happened."""
    s.time, s.proposals, channel = now, s.proposals + 1, 0
    if TIMED and point >= total:
        channel = thin(s, now, point - total)
        if s.fault or channel == s.channels:
            return 0.0
    else:
        for edge in edges:
            channel += int(edge <= point)
    return happen(s, s.channel_event[channel], s.channel_actor[channel])


@inlined
def _next_pause(s: Counts, now: float, upcoming: float) -> float:
    pause = s.agenda_time[s.due]
    if TIMED and s.until < s.end:
        pause = min(pause, s.until)
    if ENVIRONMENT:
        pause = min(pause, next_due(s))
    if TIMED_PASSAGES:
        pause = min(pause, next_passage(s, now, min(min(pause, upcoming), s.end * (1 + 1e-15))))
    return pause


def _attend(s: Counts, now: float) -> None:
    """Do all that is due at this instant. Passages are judged after the rest."""
    s.time = now
    if (SCHEDULES or THRESHOLDS) and s.agenda_time[s.due] <= now:
        follow_agenda(s)
    elif TIMED_PASSAGES:
        reach_passages(s, now)
    if ENVIRONMENT and not s.fault:
        load_sums(s)
        attend(s)
    if PASSAGES and not (s.fault or (ENVIRONMENT and s.request)):
        note_passages(s, now)
