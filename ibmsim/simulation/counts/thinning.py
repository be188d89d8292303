"""A bound on the rates that depend on time, which holds for a while over a range of counts and levels."""

import math

import numpy as np

from ibmsim.formula.enclosure import Enclosure, enclose
from ibmsim.simulation.compiled.block import inlined
from ibmsim.simulation.counts.state import Counts, fail, load_sums, thin
from ibmsim.simulation.environment.box import centre, is_stale, lifetime, narrow, note_resolution, widen
from ibmsim.simulation.environment.state import ENVIRONMENT, WATCHED_PASSAGES, passage_near

MARGIN = 1e-9  # covers rounding in the bounds
DOUBTFUL = (
    1e-3  # the share of the run after which a rate that may be negative or undefined is looked at again
)


@inlined
def keep_bound(s: Counts, now: float) -> None:
    """Make a new bound if the last one no longer holds."""
    stale = now >= s.until
    for c in range(s.size):
        if s.watched[c]:
            stale |= (s.counts[c] < s.fewest[c]) | (s.counts[c] > s.most[c])
    if ENVIRONMENT:
        stale |= is_stale(s) or (WATCHED_PASSAGES and passage_near(s, now, s.until))
    if stale:
        _renew(s, now)


def _renew(s: Counts, now: float) -> None:
    """Halve the time until few proposals are wasted, then let counts vary if that wastes few more."""
    _spread(s, 0.0)
    if ENVIRONMENT:
        load_sums(s)
        widen(s)
        centre(s, 0.0)
    if now >= s.until:
        s.window *= 2
        s.until = min(now + s.window, s.end)
    while True:
        low, high, sound = _bound(s, now)
        width = s.until - now
        tight = high < math.inf and (high <= 1.25 * low or (high - low) * width <= 1)
        if WATCHED_PASSAGES and width > s.box_resolution * s.end:
            tight &= not passage_near(s, now, s.until)
        if (tight and (sound or width <= DOUBTFUL * s.end)) or not now < now + width / 2 < s.until:
            break
        s.window, s.until = width / 2, now + width / 2
    s.window, s.doubt, s.ceiling = min(s.window, s.end), int(not sound), math.inf
    if not sound and now > 0:
        thin(s, now, 0.0)
    if high == math.inf:
        fail(s, s.unbounded, math.inf)
    elif ENVIRONMENT:
        high, sound, width = _open_box(s, now, high)
        s.doubt = int(not sound)
    _spread(s, 0.8)
    _, wider, sound = _bound(s, now)
    if (sound or (ENVIRONMENT and s.doubt)) and (wider <= 3 * high or wider * width <= 1):
        high = wider
    else:
        _spread(s, 0.0)
    s.ceiling = high * (1 + MARGIN)


def _open_box(s: Counts, now: float, at_point: float) -> tuple[float, bool, float]:
    """Let the levels vary as far as wastes few proposals. Returns the bound, and how long it may last."""
    while True:
        centre(s, 1.0)
        _, high, sound = _bound(s, now)
        duration = min(s.until - now, lifetime(s))
        waste = high - at_point
        near = WATCHED_PASSAGES and passage_near(s, now, s.until)
        # A new bound costs as much as some tens of proposals.
        if (not near and (waste * duration <= 10 or waste <= 0.03 * at_point)) or not narrow(s):
            break
    if WATCHED_PASSAGES:
        note_resolution(s, near)
    if high == math.inf:
        fail(s, s.unbounded, math.inf)
    return high, sound, duration


def _spread(s: Counts, scale: float) -> None:
    """A range of n^(2/3) balances the cost of new bounds against that of rejected proposals."""
    for c in range(s.size):
        n = s.counts[c]
        spread = min(np.floor(scale * n ** (2 / 3)), n - 1) if scale * n * s.watched[c] > 0 else 0.0
        s.fewest[c] = s.low[1 + c] = n - spread
        s.most[c] = s.high[1 + c] = n + spread


def _bound(s: Counts, now: float) -> Enclosure:
    """Of the total. A rate that may be negative counts by its size, so that proposals find it out."""
    s.low[0], s.high[0] = now, s.until
    for i in range(s.variables):
        s.low[1 + s.size + i], s.high[1 + s.size + i] = s.box_low[i], s.box_high[i]
    least, most, sound = 0.0, 0.0, True
    for channel in range(s.first_timed, s.channels):
        actor = s.channel_actor[channel]
        if actor < 0 or s.counts[actor] > 0:
            low, high, defined = enclose(s.code, s.handle[channel - s.first_timed], s.low, s.high)
            fewest, most_actors = (s.K, s.K) if actor < 0 else (s.fewest[actor], s.most[actor])
            least += fewest * max(low, 0.0)
            most += most_actors * max(high, -low if low > -math.inf else 0.0)
            sound &= defined & (low >= -1e-12)
            if high > 1e290:
                s.unbounded = channel
    return least, most, sound
