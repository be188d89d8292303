"""Bound kernels, sums and rates over the boxes of classes."""

import math

from ibmsim.simulation.population.bounds.boxes import load
from ibmsim.simulation.population.bounds.intervals import MARGIN, PIECES, bound
from ibmsim.simulation.population.bounds.state import BoundState
from ibmsim.simulation.population.planning.slots import TANGENTS
from ibmsim.simulation.population.planning.state import CLASSES, DISTANCE, OWN


def bound_term(s: BoundState, term: int, k: int) -> None:
    """Set the bounds on a term's rule for class or level k, from the box in the registers."""
    low, high, defined = bound(s, s.term_rule[term], PIECES)
    if TANGENTS:
        overshoot = _bound_slopes(s, s.term_rule[term], k, low if defined else -1.0)
        low, high = low - overshoot, high + overshoot
    if low < -1e-12 or not defined:
        # Go on proposing where a rate may be negative or undefined, so that it is found if it is.
        s.unproven += 1
        low, high = 0.0, max(max(high, 20 / s.end), -low if low > -math.inf else 0.0)
    s.term_low[term * CLASSES + k] = max(low, 0.0) * (1 - MARGIN)
    s.term_high[term * CLASSES + k] = max(high, 0.0) * (1 + MARGIN)


def _bound_slopes(s: BoundState, rule: int, k: int, lowest: float) -> float:
    """Bound the rule's derivatives for `proposals/tangents.py`.

    Returns how far an estimate along the tangent can stray from the rule's range. If that could make it
    negative, the tangent is not used.
    """
    first, last, overshoot = s.first_need[rule], s.first_need[rule + 1], 0.0 if s.sampling else math.inf
    for n in range(first, last if s.sampling else first):
        low, high, defined = bound(s, s.rules + s.sums + n, 1)
        at, register = n * CLASSES + k, OWN + 2 * s.boxed + s.need[n]
        s.slope[at], s.slope_error[at] = (low + high) / 2, (high - low) / 2 if defined else math.inf
        overshoot += s.slope_error[at] * (s.high[register] - s.low[register])
    if overshoot <= lowest and overshoot < math.inf:
        return overshoot
    for n in range(first, last):
        s.slope_error[n * CLASSES + k] = math.inf
    return 0.0


def bound_pairs(s: BoundState, q: int) -> None:
    """Bound the kernel of a sum without `within`, for each pair of classes."""
    species, source, at = s.sum_species[q], s.sum_source[q], s.first_pair[q]
    for a in range(s.first_class[species], s.first_class[species + 1]):
        for b in range(s.first_class[source], s.first_class[source + 1]):
            low, high, defined = 0.0, 0.0, True
            if load(s, a, OWN) & load(s, b, OWN + s.boxed):
                _load_distance(s)
                low, high, defined = bound(s, s.rules + q, 1 if s.first_pair[q + 1] > at + 16 else PIECES)
            s.kernel_low[at] = low - MARGIN * abs(low) if defined else min(low, 0.0)
            s.kernel_high[at] = high + MARGIN * abs(high)
            at += 1


def _load_distance(s: BoundState) -> None:
    """Put in its register the range of distances between the two boxes in the registers."""
    nearest = farthest = 0.0
    for own in range(OWN, OWN + s.axes):
        other, period = own + s.boxed, s.period[own - OWN]
        gap = max(max(s.low[own] - s.high[other], s.low[other] - s.high[own]), 0.0)
        extent = max(s.high[own] - s.low[other], s.high[other] - s.low[own])
        if period < math.inf:
            gap, extent = min(gap, period - extent), min(min(extent, period - gap), period / 2)
        nearest += gap * gap
        farthest += extent * extent
    s.low[DISTANCE], s.high[DISTANCE] = math.sqrt(nearest) * (1 - MARGIN), math.sqrt(farthest) * (1 + MARGIN)


def load_sums(s: BoundState, species: int, group: int) -> None:
    """The range of each sum without `within`, for a member of a class, while counts keep floor and cap."""
    for q in range(s.sums):
        if s.sum_species[q] != species or s.sum_reach[q] < math.inf or not s.sum_in_rules[q]:
            continue
        source, low, high = s.sum_source[q], 0.0, 0.0
        first, last = s.first_class[source], s.first_class[source + 1]
        at = s.first_pair[q] + (group - s.first_class[species]) * (last - first) - first
        for b in range(first, last):
            fewest, most = 0 if s.absorbed[source] else s.floor[b], s.cap[b]
            if b == group:
                fewest, most = max(fewest, 1) - s.sum_skips_self[q], most - s.sum_skips_self[q]
            if most > 0:
                low += s.kernel_low[at + b] * (fewest if s.kernel_low[at + b] > 0 else most)
                high += s.kernel_high[at + b] * (most if s.kernel_high[at + b] > 0 else fewest)
        s.low[OWN + 2 * s.boxed + q], s.high[OWN + 2 * s.boxed + q] = low / s.K, high / s.K
