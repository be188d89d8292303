"""Where motion can take the living before the next window of time ends."""

import math

from ibmsim.simulation.population.bounds import PIECES, bound
from ibmsim.simulation.population.state import COUNT, OWN, PERIODIC, START, State

INF = math.inf
# Noise stays within this many sd but for a chance of 1e-15, and leaving them would be reported.
DEVIATIONS = 8.0


def take_hulls(s: State) -> None:
    """The start box of each column that changes: what the living span, with room for newcomers."""
    for v in range(s.species * s.boxed):
        if not (s.changing[v] and s.watched[v]):
            continue
        species, low, high = v // s.boxed, INF, -INF
        for unit in range(s.first_unit[species], s.first_unit[species + 1]):
            for k in range(s.units[4 * unit + COUNT]):
                x = s.rows[(s.units[4 * unit + START] + k) * s.width + v - species * s.boxed]
                low, high = min(low, x), max(high, x)
        pad = s.padding * (high - low) if low < high else 0.0
        s.start_low[v], s.start_high[v] = max(low - pad, s.range_low[v]), min(high + pad, s.range_high[v])


def widen_boxes(s: State) -> None:
    """A box holds every path if drift and noise, bounded over it, cannot lead from the start out of it."""
    s.speed, s.shake, s.covered = 0.0, 0.0, 1
    for species in range(s.species):
        filled = True
        for v in range(species * s.boxed, (species + 1) * s.boxed):
            s.box_low[v], s.box_high[v] = s.start_low[v], s.start_high[v]
            filled &= s.start_low[v] <= s.start_high[v]
        rounds = 0
        while filled and _widen(s, species, rounds >= 8):
            rounds += 1
        for v in range(species * s.boxed, (species + 1) * s.boxed):
            if s.changing[v] and s.watched[v] == 2:
                s.covered &= (s.box_low[v] == s.range_low[v]) & (s.box_high[v] == s.range_high[v])


def _widen(s: State, species: int, wholly: bool) -> bool:
    for c in range(s.boxed):
        s.low[OWN + c], s.high[OWN + c] = s.box_low[species * s.boxed + c], s.box_high[species * s.boxed + c]
    span, grown = s.until - s.time, False
    for m in range(s.first_motion[species], s.first_motion[species + 1]):
        slowest, fastest, _ = bound(s, s.motion_drift[m], PIECES)
        low, high, _ = bound(s, s.motion_noise[m], PIECES)
        noise, v = max(-low, high), species * s.boxed + s.motion_column[m]
        if s.motion_column[m] < s.axes:
            s.speed, s.shake = max(s.speed, max(-slowest, fastest)), max(s.shake, noise)
        spread = DEVIATIONS * noise * math.sqrt(span)
        down, up = max(-slowest, 0.0) * span + spread, max(fastest, 0.0) * span + spread
        s.fall[v], s.rise[v] = 1.01 * down, 1.01 * up
        if s.start_low[v] - 1.01 * down < s.box_low[v] > s.range_low[v]:
            s.box_low[v], grown = max(-INF if wholly else s.start_low[v] - 1.2 * down, s.range_low[v]), True
        if s.start_high[v] + 1.01 * up > s.box_high[v] < s.range_high[v]:
            s.box_high[v], grown = min(INF if wholly else s.start_high[v] + 1.2 * up, s.range_high[v]), True
        at_edge = (s.box_low[v] == s.range_low[v]) | (s.box_high[v] == s.range_high[v])
        if s.boundary[v] == PERIODIC and at_edge:
            grown |= s.box_high[v] - s.box_low[v] < s.range_high[v] - s.range_low[v]
            s.box_low[v], s.box_high[v] = s.range_low[v], s.range_high[v]
    return grown
