"""Decide a rate f(S), nonlinear in a sum over everyone, from one partner and without error.

Let G be an unbiased guess at S from one partner, and d any fixed slope. Then f(S) + d (G − S) has the mean
f(S), so it can stand for the rate. With c the middle of the range of S, it differs from f(c) + d (G − c) only
as far as f bends. So S itself is needed just where a proposal falls within that second-order gap.
"""

import math

from ibmsim.simulation.compiled.block import below, inlined, pick
from ibmsim.simulation.compiled.draws import uniform, word
from ibmsim.simulation.population.rows import row, squared_distance
from ibmsim.simulation.population.slots import ABSORBED, MOVING, kernel, value
from ibmsim.simulation.population.state import CLASSES, COUNT, State
from ibmsim.simulation.population.sums import catch_up, measure, measure_needs


def sample_rate(s: State, term: int, unit: int, i: int, level: float) -> float:
    """A number on the same side of `level` as an unbiased estimate of the term's rate."""
    rule, k = s.term_rule[term], unit - s.first_unit[s.term_species[term]]
    first, last, gap = s.first_need[rule], s.first_need[rule + 1], 0.0
    if not s.bend[first * CLASSES + k] < math.inf:
        last, gap = first, math.inf
    for n in range(first, last):
        q = s.need[n]
        if s.sum_common[q] and s.sum_steady[q]:
            s.sampled[q] = s.measured[q] = measure(s, q, unit, i, True)
        else:
            gap += s.bend[n * CLASSES + k] * _sample(s, q, unit, i)
    while True:
        if gap == math.inf:
            measure_needs(s, rule, unit, i)
        rate = value(s, rule, i)
        for n in range(first, last):
            rate += s.slope[n * CLASSES + k] * (s.sampled[s.need[n]] - s.measured[s.need[n]])
        if gap == math.inf or abs(rate - level) > gap:
            return rate
        gap = math.inf


def _sample(s: State, q: int, unit: int, i: int) -> float:
    """Set the guess, and the middle of the range that the bins allow. Returns half its width."""
    source = s.sum_source[q]
    first, last = s.first_unit[source], s.first_unit[source + 1]
    pairs = s.first_pair[q] + (unit - s.first_unit[s.sum_species[q]]) * (last - first) - first
    own, least, width = unit if s.sum_skips_self[q] else -1, 0.0, 0.0
    for b in range(first, last):
        n = s.units[4 * b + COUNT] - (b == own)
        low, high = _range(s, source, pairs + b, n)
        least += n * low
        width += n * (high - low)
    guess, point = least, uniform(s) * width
    for b in range(first, last):
        n = s.units[4 * b + COUNT] - (b == own)
        low, high = _range(s, source, pairs + b, n)
        point -= n * (high - low)
        if point < 0:
            j = row(s, b, below(word(s), n))
            if b == own and j == i:
                j = row(s, b, n)
            alive = not MOVING or catch_up(s, source, j)
            part = kernel(s, q, i, j, squared_distance(s, i, j)) if alive else 0.0
            guess += width * (part - low) / (high - low)
            break
    s.sampled[q], s.measured[q] = guess / s.K, (least + width / 2) / s.K
    return width / (2 * s.K)


@inlined
def _range(s: State, source: int, pair: int, n: int) -> tuple[float, float]:
    """Of the part in the sum of one among n. One that has been absorbed unseen adds nothing."""
    low, high = pick(n > 0, s.kernel_low[pair], 0.0), pick(n > 0, s.kernel_high[pair], 0.0)
    return (min(low, 0.0), max(high, 0.0)) if ABSORBED and s.absorbed[source] else (low, high)
