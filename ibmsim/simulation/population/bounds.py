"""Bound kernels, sums and rates over the states that individuals now have or can soon reach."""

import math

from ibmsim.formula.enclosure import Enclosure, enclose
from ibmsim.simulation.population.slots import BINS, TANGENTS
from ibmsim.simulation.population.state import CLASSES, DISTANCE, MOST_BINS, OWN, PERIODIC, State

INF = math.inf
MARGIN = 1e-9  # covers rounding in the bounds
PIECES = 4  # into which the range of a repeated variable is cut


def bound(s: State, formula: int, pieces: int) -> Enclosure:
    """Over the box in the registers. Cutting it up tightens a formula that uses a variable twice."""
    first, second = s.repeated[2 * formula], s.repeated[2 * formula + 1]
    a, A, b, B = s.low[first], s.high[first], s.low[second], s.high[second]
    across = pieces if first != DISTANCE and 0 < A - a < INF else 1
    down = pieces if second != DISTANCE and 0 < B - b < INF else 1
    least, most, defined = INF, -INF, True
    for piece in range(across * down):
        if across > 1:
            _cut(s, first, a, A, piece // down, across)
        if down > 1:
            _cut(s, second, b, B, piece % down, down)
        low, high, sound = enclose(s.code, s.handle[formula], s.low, s.high)
        least, most, defined = min(least, low), max(most, high), defined & sound & (low == low)
    s.low[first], s.high[first], s.low[second], s.high[second] = a, A, b, B
    return least, most, defined


def _cut(s: State, register: int, low: float, high: float, k: int, pieces: int) -> None:
    s.low[register] = low + (high - low) * k / pieces
    s.high[register] = high if k == pieces - 1 else low + (high - low) * (k + 1) / pieces


def bound_term(s: State, term: int, k: int) -> None:
    low, high, defined = bound(s, s.term_rule[term], PIECES)
    if TANGENTS:
        overshoot = _bound_slopes(s, s.term_rule[term], k, low if defined else -1.0)
        low, high = low - overshoot, high + overshoot
    if low < -1e-12 or not defined:
        # Go on proposing where a rate may be negative or undefined, so that it is found if it is.
        s.doubt += 1
        low, high = 0.0, max(max(high, 20 / s.end), -low if low > -INF else 0.0)
    s.term_low[term * CLASSES + k] = max(low, 0.0) * (1 - MARGIN)
    s.term_high[term * CLASSES + k] = max(high, 0.0) * (1 + MARGIN)


def _bound_slopes(s: State, rule: int, k: int, lowest: float) -> float:
    """Returns how far an estimate along the tangent can stray from the rule's range. None may be negative."""
    first, last, overshoot = s.first_need[rule], s.first_need[rule + 1], 0.0 if s.sampling else INF
    for n in range(first, last if s.sampling else first):
        low, high, defined = bound(s, s.rules + s.sums + n, 1)
        at, register = n * CLASSES + k, OWN + 2 * s.boxed + s.need[n]
        s.slope[at], s.bend[at] = (low + high) / 2, (high - low) / 2 if defined else INF
        overshoot += s.bend[at] * (s.high[register] - s.low[register])
    if overshoot <= lowest and overshoot < INF:
        return overshoot
    for n in range(first, last):
        s.bend[n * CLASSES + k] = INF
    return 0.0


def outline_classes(s: State) -> None:
    """The box of each class: that of its species, cut down to its bin."""
    for species in range(s.species):
        for group in range(s.first_class[species], s.first_class[species + 1]):
            for c in range(s.boxed):
                s.class_low[group * s.boxed + c] = s.box_low[species * s.boxed + c]
                s.class_high[group * s.boxed + c] = s.box_high[species * s.boxed + c]
            rest = group - s.first_class[species]
            for back in range(3 if BINS else 0):
                g = 3 * species + 2 - back
                index, rest = rest % s.grid_cells[g], rest // s.grid_cells[g]
                if s.grid_cells[g] > 1:
                    _cut_to_bin(s, species, group, g, index)


def _cut_to_bin(s: State, species: int, group: int, g: int, index: int) -> None:
    """Members were in the bin when they were sorted or born, and may have moved since."""
    v, at = species * s.boxed + s.grid_column[g], group * s.boxed + s.grid_column[g]
    low = s.edges[g * MOST_BINS + index] - s.fall[v] if index > 0 else -INF
    high = s.edges[g * MOST_BINS + index + 1] + s.rise[v] if index < s.grid_cells[g] - 1 else INF
    if s.boundary[v] != PERIODIC or not s.changing[v] or (low > s.range_low[v] and high < s.range_high[v]):
        s.class_low[at], s.class_high[at] = max(s.class_low[at], low), min(s.class_high[at], high)


def load(s: State, group: int, register: int) -> bool:
    """Put a class's box into the registers. Returns False if it is empty, and so holds nobody."""
    filled = True
    for c in range(s.boxed):
        s.low[register + c] = s.class_low[group * s.boxed + c]
        s.high[register + c] = s.class_high[group * s.boxed + c]
        filled &= s.low[register + c] <= s.high[register + c]
    return filled


def bound_pairs(s: State, q: int) -> None:
    """The kernel of a sum without `within`, for each pair of classes."""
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


def _load_distance(s: State) -> None:
    nearest = farthest = 0.0
    for own in range(OWN, OWN + s.axes):
        other, period = own + s.boxed, s.period[own - OWN]
        gap = max(max(s.low[own] - s.high[other], s.low[other] - s.high[own]), 0.0)
        extent = max(s.high[own] - s.low[other], s.high[other] - s.low[own])
        if period < INF:
            gap, extent = min(gap, period - extent), min(min(extent, period - gap), period / 2)
        nearest += gap * gap
        farthest += extent * extent
    s.low[DISTANCE], s.high[DISTANCE] = math.sqrt(nearest) * (1 - MARGIN), math.sqrt(farthest) * (1 + MARGIN)


def load_sums(s: State, species: int, group: int) -> None:
    """The range of each sum without `within`, for a member of a class, while counts keep floor and cap."""
    for q in range(s.sums):
        if s.sum_species[q] != species or s.sum_reach[q] < INF or not s.sum_in_rules[q]:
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


def set_cap(s: State, group: int, n: int, whole: int, slack: float) -> None:
    """Let a class of n, in a species of `whole`, change by this much before its bounds are redone."""
    spread = int(s.slack * min(slack, n / 2 + 2)) if whole else 0
    s.cap[group] = min(n + spread, 2**31 - 2)
    s.floor[group] = max(n - spread, 1 if 0 < n == whole else 0)
