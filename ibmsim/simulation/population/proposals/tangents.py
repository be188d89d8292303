"""Decide a rate f(S), nonlinear in a sum over everyone, from one partner and without error.

Let G be an unbiased guess at S from one partner, and d any fixed slope. Then f(S) + d (G − S) has the mean
f(S), so it can stand for the rate. With c the middle of the range of S, it differs from f(c) + d (G − c) only
as far as f bends. So S itself is needed just where a proposal falls within that second-order gap.
"""

import math

from ibmsim.simulation.compiled.block import below, inlined, pick
from ibmsim.simulation.compiled.draws import uniform, word
from ibmsim.simulation.population.motion.advance import advance
from ibmsim.simulation.population.planning.slots import ABSORBED, MOVING, kernel, value
from ibmsim.simulation.population.planning.state import CLASSES
from ibmsim.simulation.population.proposals.state import ProposalState
from ibmsim.simulation.population.storage.rows import row, squared_distance
from ibmsim.simulation.population.storage.state import COUNT
from ibmsim.simulation.population.sums.evaluate import evaluate_needs, evaluate_sum


def sample_rate(s: ProposalState, term: int, bucket: int, i: int, level: float) -> float:
    """A number on the same side of `level` as an unbiased estimate of the term's rate."""
    rule, k = s.term_rule[term], bucket - s.first_bucket[s.term_species[term]]
    first, last, gap = s.first_need[rule], s.first_need[rule + 1], 0.0
    if not s.slope_error[first * CLASSES + k] < math.inf:
        last, gap = first, math.inf
    for n in range(first, last):
        q = s.need[n]
        if s.sum_common[q] and s.sum_steady[q]:
            s.sum_estimate[q] = s.sum_value[q] = evaluate_sum(s, q, bucket, i, True)
        else:
            gap += s.slope_error[n * CLASSES + k] * _sample(s, q, bucket, i)
    while True:
        if gap == math.inf:
            evaluate_needs(s, rule, bucket, i)
        rate = value(s, rule, i)
        for n in range(first, last):
            rate += s.slope[n * CLASSES + k] * (s.sum_estimate[s.need[n]] - s.sum_value[s.need[n]])
        if gap == math.inf or abs(rate - level) > gap:
            return rate
        gap = math.inf


def _sample(s: ProposalState, q: int, bucket: int, i: int) -> float:
    """Set the guess, and the middle of the range that the bins allow. Returns half its width."""
    source = s.sum_source[q]
    first, last = s.first_bucket[source], s.first_bucket[source + 1]
    pairs = s.first_pair[q] + (bucket - s.first_bucket[s.sum_species[q]]) * (last - first) - first
    own, least, width = bucket if s.sum_skips_self[q] else -1, 0.0, 0.0
    for b in range(first, last):
        n = s.buckets[4 * b + COUNT] - (b == own)
        low, high = _range(s, source, pairs + b, n)
        least += n * low
        width += n * (high - low)
    guess, point = least, uniform(s) * width
    for b in range(first, last):
        n = s.buckets[4 * b + COUNT] - (b == own)
        low, high = _range(s, source, pairs + b, n)
        point -= n * (high - low)
        if point < 0:
            j = row(s, b, below(word(s), n))
            if b == own and j == i:
                j = row(s, b, n)
            alive = not MOVING or advance(s, source, j)
            part = kernel(s, q, i, j, squared_distance(s, i, j)) if alive else 0.0
            guess += width * (part - low) / (high - low)
            break
    s.sum_estimate[q], s.sum_value[q] = guess / s.K, (least + width / 2) / s.K
    return width / (2 * s.K)


@inlined
def _range(s: ProposalState, source: int, pair: int, n: int) -> tuple[float, float]:
    """Of the part in the sum of one among n. One that has been absorbed unseen adds nothing."""
    low, high = pick(n > 0, s.kernel_low[pair], 0.0), pick(n > 0, s.kernel_high[pair], 0.0)
    return (min(low, 0.0), max(high, 0.0)) if ABSORBED and s.absorbed[source] else (low, high)
