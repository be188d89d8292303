"""Where motion can take the living before the next window of time ends."""

import math

from ibmsim.simulation.population.bounds.intervals import PIECES, bound
from ibmsim.simulation.population.bounds.state import BoundState
from ibmsim.simulation.population.planning.state import OWN, PERIODIC
from ibmsim.simulation.population.storage.state import COUNT, START

# Noise stays within this many sd but for a chance of 1e-15, and leaving them would be reported.
DEVIATIONS = 8.0


def span_start_boxes(s: BoundState) -> None:
    """The start box of each column that changes: what the living span, with room for newcomers."""
    for v in range(s.species * s.boxed):
        if not (s.changing[v] and s.relevance[v]):
            continue
        species, low, high = v // s.boxed, math.inf, -math.inf
        for bucket in range(s.first_bucket[species], s.first_bucket[species + 1]):
            for k in range(s.buckets[4 * bucket + COUNT]):
                x = s.rows[(s.buckets[4 * bucket + START] + k) * s.width + v - species * s.boxed]
                low, high = min(low, x), max(high, x)
        pad = s.padding * (high - low) if low < high else 0.0
        s.start_low[v], s.start_high[v] = max(low - pad, s.range_low[v]), min(high + pad, s.range_high[v])


def widen_boxes(s: BoundState) -> None:
    """A box holds every path if drift and noise, bounded over it, cannot lead from the start out of it."""
    s.max_drift, s.max_noise, s.covered = 0.0, 0.0, 1
    for species in range(s.species):
        filled = True
        for v in range(species * s.boxed, (species + 1) * s.boxed):
            s.box_low[v], s.box_high[v] = s.start_low[v], s.start_high[v]
            filled &= s.start_low[v] <= s.start_high[v]
        rounds = 0
        while filled and _widen(s, species, rounds >= 8):
            rounds += 1
        for v in range(species * s.boxed, (species + 1) * s.boxed):
            if s.changing[v] and s.relevance[v] == 2:
                s.covered &= (s.box_low[v] == s.range_low[v]) & (s.box_high[v] == s.range_high[v])


def _widen(s: BoundState, species: int, wholly: bool) -> bool:
    """Widen a species' box to what motion within it can reach, or `wholly`. Returns whether it grew."""
    for c in range(s.boxed):
        s.low[OWN + c], s.high[OWN + c] = s.box_low[species * s.boxed + c], s.box_high[species * s.boxed + c]
    span, grown = s.until - s.time, False
    for m in range(s.first_motion[species], s.first_motion[species + 1]):
        slowest, fastest, _ = bound(s, s.motion_drift[m], PIECES)
        low, high, _ = bound(s, s.motion_noise[m], PIECES)
        noise, v = max(-low, high), species * s.boxed + s.motion_column[m]
        if s.motion_column[m] < s.axes:
            s.max_drift, s.max_noise = max(s.max_drift, max(-slowest, fastest)), max(s.max_noise, noise)
        spread = DEVIATIONS * noise * math.sqrt(span)
        down, up = max(-slowest, 0.0) * span + spread, max(fastest, 0.0) * span + spread
        s.max_fall[v], s.max_rise[v] = 1.01 * down, 1.01 * up
        if s.start_low[v] - 1.01 * down < s.box_low[v] > s.range_low[v]:
            s.box_low[v], grown = (
                max(-math.inf if wholly else s.start_low[v] - 1.2 * down, s.range_low[v]),
                True,
            )
        if s.start_high[v] + 1.01 * up > s.box_high[v] < s.range_high[v]:
            s.box_high[v], grown = (
                min(math.inf if wholly else s.start_high[v] + 1.2 * up, s.range_high[v]),
                True,
            )
        at_edge = (s.box_low[v] == s.range_low[v]) | (s.box_high[v] == s.range_high[v])
        if s.boundary[v] == PERIODIC and at_edge:
            grown |= s.box_high[v] - s.box_low[v] < s.range_high[v] - s.range_low[v]
            s.box_low[v], s.box_high[v] = s.range_low[v], s.range_high[v]
    return grown
