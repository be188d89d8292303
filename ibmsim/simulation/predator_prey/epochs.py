"""Begin an epoch: choose windows of time and prey, and bound every predator's rates over them.

This part reads formulas as data, so it is compiled once for all models. The windows and slices decide
only the speed. Any valid bounds give the same law.
"""

import math

from ibmsim.formula.enclosure import enclose
from ibmsim.simulation.predator_prey.hazards import hazard, highest
from ibmsim.simulation.predator_prey.kinds import DRAWN, MEMORYLESS, THINNED
from ibmsim.simulation.predator_prey.state import (
    EXPIRED,
    FULL,
    HUGE,
    MOST_PIECES,
    MOST_SLICES,
    PREY_MOVED,
    REJECTING,
    RUNNING,
    STEEP,
    UNBOUNDED,
    State,
)

INF = math.inf
_TINY = 1e-300
_SLICE_COST = 6.0  # in proposals
_PIECE_COST = 0.02  # proposals for each newcomer
_NEGLIGIBLE = 1e-12  # hazard × age at the bottom of an envelope


def renew(s: State) -> int:
    """Begin an epoch, narrowing its windows until every rate has a finite bound."""
    _adapt(s)
    for r in range(2):
        if (s.kinds[r] != MEMORYLESS) & (
            (s.reason == FULL) | (s.holes_since_packing[r] > 16 + (s.end[r] - s.first[r]) // 32)
        ):
            _pack(s, r)
    s.reason, s.renewed, s.rejected, s.holes, s.events_before = RUNNING, 1, 0, 0, s.events
    while not _try_windows(s):
        s.span, s.spread = s.span / 4, s.spread / 2
    s.allowance = 32 + 12 * (s.slices[0] + s.slices[1]) + 2 * (s.pieces[0] + s.pieces[1])
    s.budget -= 64 + s.allowance
    return 0


def _adapt(s: State) -> None:
    """Widen the window that ended the epoch and narrow the other, so that both come to last as long."""
    few_rejected = 2 * s.rejected < s.allowance + (s.events - s.events_before) // 4
    wider = 1.6 if few_rejected else 1.0
    if s.reason == REJECTING:
        s.span, s.spread = s.span / 2, s.spread / 2
    elif s.reason == EXPIRED:
        s.span, s.spread = min(s.span * wider, 1e300), s.spread * 0.9
    elif s.reason == PREY_MOVED:
        s.span, s.spread = s.span * 0.9, min(max(s.spread, 0.5 / (s.prey + 1)) * wider, 1.0)


def _pack(s: State, r: int) -> None:
    """Close the holes."""
    at, drawn = r * s.capacity, s.kinds[r] == DRAWN
    for slot in range(s.first[r], s.end[r]):
        entry = s.entered[slot]
        s.entered[at] = entry
        if drawn:
            s.due[at] = s.due[slot]
        at += math.copysign(1.0, entry) > 0
    s.budget -= (s.end[r] - s.first[r]) // 8
    s.first[r], s.end[r], s.holes_since_packing[r], s.moved[r] = r * s.capacity, at, 0, 1


def _try_windows(s: State) -> bool:
    """False if the windows must be narrower."""
    resolution = 1e-15 * s.clock + _TINY  # a few steps of the clock
    finest = s.span <= resolution
    s.span = max(s.span, resolution)
    s.expiry, s.forced, s.at_pole = s.clock + s.span, -1, 0
    s.fewest_prey, s.most_prey = min(s.prey, 1), 1 << 62
    if s.follows_prey:
        relative = 0.0 if finest else s.spread
        s.fewest_prey = s.prey - int(s.prey * (relative / (1 + relative)))
        s.most_prey = s.prey + int(s.prey * relative)
    for r in range(2):
        s.slices[r], s.pieces[r], s.slice_total[r], s.new_bound[r], s.first_new[r] = 0, 0, 0.0, 0.0, s.end[r]
    poles_passed = s.poles_passed
    for r in range(2):
        if (s.kinds[r] != MEMORYLESS) & (s.forced < 0) & (s.fault == 0):
            s.fault_status, s.fault_age = r, 0.0
            while s.first_new[r] > s.first[r] and abs(s.entered[s.first_new[r] - 1]) == s.clock:
                s.first_new[r] -= 1
            _set_prey(s, s.fewest_prey, s.most_prey)
            # An empty status must not hold the windows narrow: it may stay empty for ever.
            s.unbounded[r] = not _bound_newcomers(s, r, finest)
            if s.count[r] and (s.unbounded[r] or not _cut_slices(s, r, finest)):
                return False
    s.poles_passed = 0 if s.poles_passed == poles_passed else poles_passed + 1
    return True


def _set_prey(s: State, fewest: int, most: int) -> None:
    s.low[1], s.high[1] = fewest / s.prey_scale, most / s.prey_scale


def _enclosed(s: State, handle: int, weight: float) -> float:
    """The bound of one formula. If it is surely negative there is none, which brings that to light."""
    least, most, defined = enclose(s.code, handle, s.low, s.high)
    s.maybe_invalid |= (not defined) | (least < 0)
    s.least += weight * max(least, 0.0)
    return weight * most if most >= 0 else INF


def _vital_bound(s: State, r: int, young: float, old: float) -> float:
    """Of the birth rate plus the death rate, over these ages."""
    s.low[0], s.high[0] = young, old
    return (_enclosed(s, s.handles[4 * r], s.slow) + _enclosed(s, s.handles[4 * r + 1], s.slow)) * (1 + 1e-9)


def _hazard_bound(s: State, r: int, young: float, old: float) -> float:
    """Over these ages and the window of prey. Also sets `least` and `maybe_invalid`."""
    s.low[0], s.high[0], s.least, s.maybe_invalid = young, old, 0.0, 0
    law = s.laws[r]
    if (s.kinds[r] != THINNED) | ((r == 0) & (s.prey == 0)):
        return 0.0
    if law < 0:
        return _enclosed(s, s.handles[4 * r + 2], 1.0) * (1 + 1e-9)
    a, A, first_defined = enclose(s.code, s.handles[4 * r + 2], s.low, s.high)
    b, B, last_defined = enclose(s.code, s.handles[4 * r + 3], s.low, s.high)
    s.least = min(hazard(law, A, B, young), hazard(law, A, B, old))
    s.maybe_invalid = not (first_defined & last_defined & (hazard(law, A, b, 0.0) >= 0))
    most = highest(law, a, A, b, B, young, old)
    return most * (1 + 1e-6) if most >= 0 else INF


def _bound(s: State, r: int, young: float, old: float) -> float:
    """Of the sum of all rates, over these ages."""
    most = _hazard_bound(s, r, young, old) + _vital_bound(s, r, young, old)
    return most if most < HUGE else INF


def _bound_newcomers(s: State, r: int, finest: bool) -> bool:
    """Bound the rates of those who enter during the epoch. False if narrower windows are needed."""
    span = s.expiry - s.clock
    vital, most = _vital_bound(s, r, 0.0, span), _hazard_bound(s, r, 0.0, span)
    if vital >= HUGE:
        s.fault = UNBOUNDED * finest
        return finest
    s.new_bound[r] = vital
    if most < HUGE and (most * span <= 1 or most <= 4 * _hazard_bound(s, r, span / 2, span)):
        s.new_bound[r] += most
        return True
    _hazard_bound(s, r, _TINY, span)
    if s.least < HUGE and _build_envelope(s, r, span):
        return True
    if (s.least < HUGE) & (not finest):
        return False
    # Whoever comes is looked at straight away, and must leave.
    base = r * MOST_PIECES
    s.piece_age[base], s.piece_age[base + 1], s.piece_bound[base] = span, _TINY, INF
    s.pieces[r], s.envelope_mass[r] = 1, INF
    return True


def _build_envelope(s: State, r: int, top: float) -> bool:
    """Bound the hazard on ever younger ages, in pieces as wide as they can be with few rejections."""
    k, ratio, mass = r * MOST_PIECES, 2.0, 0.0
    s.piece_age[k] = top
    while True:
        bottom = max(top / ratio, _TINY)
        most = _hazard_bound(s, r, bottom, top)
        cheap = most * top <= _PIECE_COST
        if (not cheap) & (ratio > 2):
            ratio = math.sqrt(ratio)
            continue
        if most * top >= HUGE:
            s.least = 0.0
            return False
        s.piece_age[k + 1], s.piece_bound[k] = bottom, most
        k, mass, top = k + 1, mass + most * (top - bottom), bottom
        ratio = min(ratio * ratio, 2.0**256) if 8 * most * bottom * ratio <= _PIECE_COST * 4 else ratio
        rest = _hazard_bound(s, r, bottom, bottom) * bottom if bottom < _NEGLIGIBLE else INF
        if (rest < _NEGLIGIBLE) | (bottom == _TINY) | (k + 1 == (r + 1) * MOST_PIECES):
            s.fault = STEEP * (rest > 1e-9)
            s.pieces[r], s.envelope_mass[r] = k - r * MOST_PIECES, mass
            return True


def _cut_slices(s: State, r: int, finest: bool) -> bool:
    """From the oldest on, take as many as one bound serves well."""
    start, stop, span = s.first[r], s.first_new[r], s.expiry - s.clock
    size = stop - start
    while (start < stop) & (s.fault == 0) & (s.forced < 0):
        if math.copysign(1.0, s.entered[start]) < 0:
            start += 1
            continue
        size = min(size, stop - start)
        oldest, young = s.clock - s.entered[start], s.clock - abs(s.entered[start + size - 1])
        most = _bound(s, r, young, s.expiry - s.entered[start])
        # Slices get coarser as their table fills.
        slack = 2.0 ** (s.slices[r] // 24)
        tight = (most <= s.least * (1 + 0.12 * slack)) | (
            (most - s.least) * size * span <= _SLICE_COST * slack
        )
        if (
            (size > 1)
            & (oldest > young)
            & ((most == INF) | (not tight) & (oldest - young > min(span, young) / 2))
        ):
            size = (size + 1) // 2
            continue
        s.fault_age = oldest
        if most == INF:
            if not _handle_infinite_rate(s, r, start, finest):
                return False
            most, s.maybe_invalid = 0.0, 0
        # A rate that has gone wrong must be looked at, even where its bound is zero.
        most += 4 / (size * span) if s.maybe_invalid else 0.0
        if s.slices[r] == MOST_SLICES:
            s.fault = UNBOUNDED * finest
            return finest
        if most > 0:
            k = r * MOST_SLICES + s.slices[r]
            s.slice_total[r] += most * size
            s.slice_start[k], s.slice_size[k], s.slice_bound[k], s.slice_sum[k] = (
                start,
                size,
                most,
                s.slice_total[r],
            )
            s.slices[r] += 1
        start, size = start + size, 2 * size
    return True


def _handle_infinite_rate(s: State, r: int, slot: int, finest: bool) -> bool:
    """For a predator without a finite bound. False if narrower windows may find one."""
    age, resolution = s.clock - s.entered[slot], 1e-15 * s.clock + _TINY
    _set_prey(s, s.prey, s.prey)
    beyond = _bound(s, r, age + 2 * resolution, age + 2 * resolution) == INF
    if beyond and _bound(s, r, age, age) == INF:
        s.forced, s.forced_status = slot, r
        return True
    if not finest:
        return False
    # The clock cannot come closer. Nobody passes a pole like 1/distance; a mild one is stepped over.
    near, far = max(age - 64 * resolution, 0.0), max(age - 65536 * resolution, 0.0)
    steep = _hazard_bound(s, r, near, near)
    s.poles_passed += 1
    if 0 < 900 * _hazard_bound(s, r, far, far) < steep < INF:
        s.forced, s.forced_status, s.at_pole = slot, r, 1
    elif (steep * resolution > 1e-6) | (s.poles_passed > 1000):
        s.fault = UNBOUNDED
    return True
