"""The box of levels over which an engine bounds its rates.

A width doubles whenever its variable uses the box up, and all halve while the bounds are too loose. Near a
passage the box halves until the condition is false throughout, so it closes in on the moment of passing.
"""

import math

from ibmsim.simulation.compiled.block import inlined
from ibmsim.simulation.environment.state import NOW, SLOPE, EnvironmentBlock, slopes

FINEST = 1e-12


@inlined
def _used_up(s: EnvironmentBlock, i: int) -> bool:
    """Near an edge that is not a wall. Renewing the box now is cheaper than finding the moment of exit."""
    margin = s.box_width[i] / 4
    below = (s.level[i] < s.box_low[i] + margin) & (s.box_low[i] > s.level_floor[i])
    return below | ((s.level[i] > s.box_high[i] - margin) & (s.box_high[i] < s.level_ceiling[i]))


@inlined
def is_stale(s: EnvironmentBlock) -> bool:
    """Whether the engine should make new bounds."""
    stale = False
    for i in range(s.variables):
        stale |= _used_up(s, i)
    return stale


def widen(s: EnvironmentBlock) -> None:
    """Begin a renewal."""
    slopes(s, s.level_time, NOW, SLOPE)
    for i in range(s.variables):
        if _used_up(s, i):
            jumped = max(s.level[i] - s.box_high[i], s.box_low[i] - s.level[i])
            s.box_width[i] = max(max(2 * s.box_width[i], 2 * jumped), _narrowest(s, i))


def narrow(s: EnvironmentBlock) -> bool:
    """Halve every width. Returns whether any could be."""
    changed = False
    for i in range(s.variables):
        if s.level_watched[i] and s.box_width[i] > _narrowest(s, i):
            s.box_width[i], changed = s.box_width[i] / 2, True
    return changed


def _narrowest(s: EnvironmentBlock, i: int) -> float:
    travel = abs(s.level[SLOPE * s.components + i]) * s.environment_span * 1e-3
    return s.box_resolution * (abs(s.level[i]) + (travel if travel < math.inf else 0.0)) + 1e-30


def centre(s: EnvironmentBlock, scale: float) -> None:
    """Put the box around the present levels. With a scale of 0 it is that point."""
    for i in range(s.variables):
        width = scale * s.box_width[i] if s.level_watched[i] else math.inf
        s.box_low[i] = max(s.level[i] - width, s.level_floor[i])
        s.box_high[i] = min(s.level[i] + width, s.level_ceiling[i])


def lifetime(s: EnvironmentBlock) -> float:
    """About how long the levels will stay in the box."""
    time = math.inf
    for i in range(s.variables):
        speed = abs(s.level[SLOPE * s.components + i])
        if s.level_watched[i] and speed > 0:
            time = min(time, s.box_width[i] / speed)
    return time


def note_resolution(s: EnvironmentBlock, undecided: bool) -> None:
    """A condition that bounds never decide, as `a > b` while the two are equal, gets ever wider boxes."""
    s.box_resolution = min(s.box_resolution * 1.1, 1e-3) if undecided else max(s.box_resolution / 1.1, FINEST)
