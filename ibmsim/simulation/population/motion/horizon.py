"""For how long an individual's conditions surely keep their truth, by interval arithmetic over its reach."""

import math

from ibmsim.formula.enclosure import enclose
from ibmsim.simulation.population.motion.state import MotionState
from ibmsim.simulation.population.planning.slots import ARMED, PASSAGES
from ibmsim.simulation.population.planning.state import ABSORBING, OWN, PERIODIC, TIME

# Noise goes further with a chance of 6e-7. The Brownian bridge then finds the crossing at the next look.
DEVIATIONS = 5.0


def horizon(s: MotionState, species: int, i: int, shortest: float, longest: float, precision: float) -> float:
    """A time for which row i is safe, to a relative `precision`. 0 if none is above `shortest`."""
    safe, unsafe = 0.0, longest
    if _is_safe(s, species, i, longest):
        return longest
    trial = math.sqrt(shortest * longest)
    while unsafe - safe > max(precision * safe, shortest / 4) and unsafe > shortest:
        if _is_safe(s, species, i, trial):
            safe = trial
        else:
            unsafe = trial
        least = max(safe, shortest / 2)
        trial = math.sqrt(least * unsafe) if unsafe > 4 * least else (safe + unsafe) / 2
        s.pause -= 1
    return safe


def _is_safe(s: MotionState, species: int, i: int, span: float) -> bool:
    s.low[TIME], s.high[TIME] = s.time, s.time + span
    for c in range(s.boxed):
        s.low[OWN + c] = s.high[OWN + c] = s.rows[i + c]
    # A box holds the path if the slopes over it cannot lead out of it.
    for attempt in range(5):
        held = _reach(s, species, i, span, 1.0 if s.stepped[species] == 0 else 1.5)
        if held or s.stepped[species] == 0:
            break
        if attempt == 4:
            return False
    for m in range(s.first_motion[species], s.first_motion[species + 1]):
        c = s.motion_column[m]
        v = species * s.boxed + c
        s.low[OWN + c], s.high[OWN + c] = s.reach[2 * m], s.reach[2 * m + 1]
        touches = s.reach[2 * m] <= s.range_low[v] or s.reach[2 * m + 1] >= s.range_high[v]
        if PASSAGES and s.boundary[v] == ABSORBING and touches and s.reach[2 * m] < s.reach[2 * m + 1]:
            return False
    armed = int(s.rows[i + ARMED])
    for k in range(s.first_threshold[species], s.first_threshold[species + 1]):
        least, most, _ = enclose(s.code, s.handle[s.event_trigger[s.threshold_event[k]]], s.low, s.high)
        if not ((least == 0) & (most == 0) if armed & 1 else (least > 0) | (most < 0)):
            return False
        armed >>= 1
    return True


def _reach(s: MotionState, species: int, i: int, span: float, margin: float) -> bool:
    """Put in `s.reach` where the slopes over the registers' box lead. Returns whether that is inside it.

    Otherwise the box grows to `margin` times as far.
    """
    held = True
    for m in range(s.first_motion[species], s.first_motion[species + 1]):
        c = s.motion_column[m]
        v, x = species * s.boxed + c, s.rows[i + c]
        slowest, fastest, _ = enclose(s.code, s.handle[s.motion_drift[m]], s.low, s.high)
        low, high, _ = enclose(s.code, s.handle[s.motion_noise[m]], s.low, s.high)
        spread = DEVIATIONS * max(-low, high) * math.sqrt(span)
        low, high = x + min(slowest, 0.0) * span - spread, x + max(fastest, 0.0) * span + spread
        if not low <= high or (
            s.boundary[v] == PERIODIC and (low < s.range_low[v] or high > s.range_high[v])
        ):
            low, high = -math.inf, math.inf
        s.reach[2 * m], s.reach[2 * m + 1] = max(low, s.range_low[v]), min(high, s.range_high[v])
        held &= (s.reach[2 * m] >= s.low[OWN + c]) & (s.reach[2 * m + 1] <= s.high[OWN + c])
    for m in range(s.first_motion[species], s.first_motion[species + 1] * (not held)):
        c = s.motion_column[m]
        v, x = species * s.boxed + c, s.rows[i + c]
        s.low[OWN + c] = max(min(s.low[OWN + c], x - margin * (x - s.reach[2 * m])), s.range_low[v])
        s.high[OWN + c] = min(max(s.high[OWN + c], x + margin * (s.reach[2 * m + 1] - x)), s.range_high[v])
    return held
