"""Events on a threshold: each individual is looked at just before one of its conditions can change.

The looks close in on the moment of crossing. Without noise they find it to 12 digits. With noise they come at
most a millionth of the run apart near a threshold, and the Brownian bridge tells of a crossing between.
"""

import math

from ibmsim.simulation.compiled.block import inlined
from ibmsim.simulation.compiled.draws import exponential
from ibmsim.simulation.population.control import BAD_TRIGGER, ENDLESS, FAULT, REFRESH, request
from ibmsim.simulation.population.events.agenda import drop_first, enlist, resolution
from ibmsim.simulation.population.events.membership import remove_absorbed
from ibmsim.simulation.population.events.transaction import carry_out
from ibmsim.simulation.population.motion.advance import advance
from ibmsim.simulation.population.motion.horizon import horizon
from ibmsim.simulation.population.motion.walls import nearest
from ibmsim.simulation.population.planning.slots import (
    ARMED,
    CLOCK,
    COUPLED,
    DIRECT,
    DUE,
    LEAST_WAIT,
    MOVING,
    SPECIES,
    WIDTH,
    motion,
    value,
)
from ibmsim.simulation.population.planning.state import TIME
from ibmsim.simulation.population.proposals.state import ProposalState
from ibmsim.simulation.population.storage.rows import copy_row, row
from ibmsim.simulation.population.storage.state import COUNT, EXTRAPOLATION, fail

NOISY_WAIT, UNDECIDED_WAIT = (
    1e-6,
    1e-4,
)  # the least wait with noise, and the most that it grows to; of the run


def look_at_first(s: ProposalState) -> None:
    """Look at the individual that is due first: fire one of its events, or set its next look."""
    time, bucket, k = s.heap_time[0], s.heap_bucket[0], s.heap_place[0]
    drop_first(s)
    if k >= s.buckets[4 * bucket + COUNT] or s.rows[row(s, bucket, k) + DUE] != time:
        return
    species, i = 0, row(s, bucket, k)
    for other in range(1, SPECIES):
        species += bucket >= s.first_bucket[other]
    copy_row(s, i, EXTRAPOLATION * WIDTH)
    if MOVING and not advance(s, species, i):
        if s.status != FAULT:
            remove_absorbed(s, species, bucket, i)
            s.waiting = 0
        return
    event = _crossed(s, species, i)
    s.rows[i + DUE] = s.time if event >= 0 else _next_look(s, species, i)
    enlist(s, bucket, k)
    if event < 0 or s.status == FAULT:
        return
    s.cascade, s.cascade_time = s.cascade * (s.cascade_time == s.time) + 1, s.time
    if s.cascade > 100_000 + 100 * s.living + 10 * min(s.limit, 1_000_000):
        fail(s, ENDLESS, event, i, 0.0)
        return
    s.partner, s.waiting = -1, 0
    carry_out(s, event, bucket, i)
    if DIRECT:
        request(s, REFRESH)


def _crossed(s: ProposalState, species: int, i: int) -> int:
    """The first event whose condition has turned true for row i, or -1. Keeps its column ARMED.

    The row EXTRAPOLATION holds its state before it was advanced.
    """
    ahead, now, armed = (EXTRAPOLATION + 1) * WIDTH, s.time, int(s.rows[i + ARMED])
    copy_row(s, i, ahead)
    for m in range(s.first_motion[species], s.first_motion[species + 1] * MOVING):
        c, drift = s.motion_column[m], motion(s, s.motion_drift[m], i)
        step = max(abs(drift) * resolution(s, now), 1e-15 * abs(s.rows[i + c])) * ((drift > 0) - (drift < 0))
        s.rows[ahead + c] = nearest(s, species * s.boxed + c, s.rows[i + c] + step)
    found = -1
    s.time = now + resolution(s, now)
    for k in range(s.first_threshold[species], s.first_threshold[species + 1]):
        event, bit = s.threshold_event[k], 1 << (k - s.first_threshold[species])
        truth = value(s, s.event_trigger[event], ahead)
        if truth != truth:
            fail(s, BAD_TRIGGER, event, i, truth)
        elif not armed & bit:
            armed |= bit * (truth == 0)
        elif found < 0 and (truth != 0 or (MOVING and _bridged(s, species, s.event_trigger[event], now))):
            found, armed = event, armed ^ bit
            if MOVING:
                _settle(s, species, s.event_trigger[event], i, now)
    s.time, s.rows[i + ARMED] = now, armed
    return found


def _bridged(s: ProposalState, species: int, condition: int, now: float) -> bool:
    """Whether the condition holds at the highest or the lowest point of a noisy path since the last look."""
    before, ahead = EXTRAPOLATION * WIDTH, (EXTRAPOLATION + 1) * WIDTH
    for m in range(s.first_motion[species], s.first_motion[species + 1]):
        c = s.motion_column[m]
        variance = motion(s, s.motion_noise[m], before) ** 2 * (now - s.rows[before + CLOCK])
        start, end = s.rows[before + c], s.rows[ahead + c]
        v = species * s.boxed + c
        # A longer step was safe, and its noise may have varied. A far jump is one round a periodic axis.
        if 0 < (end - start) ** 2 < 100 * variance and (s.stepped[species] == 0 or _is_short(s, now)):
            depth = math.sqrt((end - start) ** 2 + 2 * variance * exponential(s))
            for side in (-1.0, 1.0):
                s.rows[ahead + c] = nearest(s, v, (start + end + side * depth) / 2)
                if abs(value(s, condition, ahead)) > 0:
                    return True
            s.rows[ahead + c] = end
    return False


@inlined
def _is_short(s: ProposalState, now: float) -> bool:
    return now - s.rows[EXTRAPOLATION * WIDTH + CLOCK] <= 2 * UNDECIDED_WAIT * s.end


def _settle(s: ProposalState, species: int, condition: int, i: int, now: float) -> None:
    """Put row i where the condition begins to hold: a noisy variable has gone a little beyond."""
    before, ahead = EXTRAPOLATION * WIDTH, (EXTRAPOLATION + 1) * WIDTH
    for m in range(s.first_motion[species], s.first_motion[species + 1]):
        c = s.motion_column[m]
        outside, inside = s.rows[before + c], s.rows[ahead + c]
        variance = motion(s, s.motion_noise[m], before) ** 2 * (now - s.rows[before + CLOCK])
        s.rows[ahead + c] = outside
        if (inside - outside) ** 2 < 100 * variance and value(s, condition, ahead) == 0:
            for _ in range(40):
                s.rows[ahead + c] = (outside + inside) / 2
                if value(s, condition, ahead) == 0:
                    outside = s.rows[ahead + c]
                else:
                    inside = s.rows[ahead + c]
        s.rows[i + c] = s.rows[ahead + c] = inside


def _next_look(s: ProposalState, species: int, i: int) -> float:
    """The time of row i's next look."""
    noisy, earliest, latest = False, s.low[TIME], s.high[TIME]
    for m in range(s.first_motion[species], s.first_motion[species + 1] * MOVING):
        noisy |= motion(s, s.motion_noise[m], i) != 0
    least = max(NOISY_WAIT * s.end if noisy else resolution(s, s.time), s.rows[i + LEAST_WAIT])
    longest = (min(s.step_end, s.end) if COUPLED else s.end) * (1 + 1e-9) - s.time + least
    precision = 1.0 if noisy else 1e-2 * (s.stepped[species] > 0)
    safe = horizon(s, species, i, least, longest, precision)
    s.low[TIME], s.high[TIME] = earliest, latest
    if not noisy:
        s.rows[i + LEAST_WAIT] = min(1.2 * least, UNDECIDED_WAIT * s.end) if safe < least else least / 2
    return math.inf if safe == longest else s.time + max(safe, 1.01 * least)
