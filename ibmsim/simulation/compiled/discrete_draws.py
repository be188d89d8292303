"""The laws of whole numbers inside compiled code: exact, and in a time that does not grow with the mean.

As in `draws`, each returns a float, which is NaN for arguments that break `laws.RULES`.
"""

import math

import numpy as np

from ibmsim.formula.discrete import WHOLE
from ibmsim.simulation.compiled.draws import RandomBlock, draw_gamma, exponential, uniform

_SEARCHED = 10.0  # a smaller mean is drawn by inversion; the rejection methods hold from here on


def whole_count(x: float) -> float:
    """The number of individuals that a formula means, or NaN if it is negative or not whole."""
    nearest = np.floor(x + 0.5) if x < 2.0**52 else x
    return nearest if (nearest >= 0) & (abs(x - nearest) <= max(WHOLE, 1e-15 * x)) else math.nan


def draw_bernoulli(s: RandomBlock, p: float) -> float:
    return 1.0 * (uniform(s) < p) if (p >= 0) & (p <= 1) else math.nan


def draw_geometric(s: RandomBlock, p: float) -> float:
    """The failures before the first success."""
    return np.floor(exponential(s) / -math.log1p(-p)) if (p > 0) & (p <= 1) else math.nan


def draw_choice(s: RandomBlock, weights: tuple[float, ...]) -> float:
    """The index of one of the weights, which must all be floats."""
    total = 0.0
    for weight in weights:
        total += weight if weight >= 0 else math.nan
    if not 0 < total < math.inf:
        return math.nan
    point, reached, index = uniform(s) * total, 0.0, 0.0
    for weight in weights:
        reached += weight
        index += 1.0 * (reached <= point)
    return index


def draw_negative_binomial(s: RandomBlock, mean: float, size: float) -> float:
    return draw_poisson(s, draw_gamma(s, size, mean / size))


def draw_poisson(s: RandomBlock, mean: float) -> float:
    """Hörmann's transformed rejection (1993), with his constants."""
    if not 0 <= mean < math.inf:
        return math.nan
    if mean < _SEARCHED:
        return _inverted(s, math.exp(-mean), mean, 0.0)
    b = 0.931 + 2.53 * math.sqrt(mean)
    a, hat, squeeze = 0.02483 * b - 0.059, 1.1239 + 1.1328 / (b - 3.4), 0.9277 - 3.6224 / (b - 2)
    while True:
        u, v = uniform(s) - 0.5, uniform(s)
        edge = 0.5 - abs(u)
        k = np.floor((2 * a / edge + b) * u + 0.43 + mean)
        if (edge >= 0.07) & (v <= squeeze):
            return k
        if k >= 0 and math.log(v * hat / (a / (edge * edge) + b)) <= _log_poisson(k, mean):
            return k


def draw_binomial(s: RandomBlock, n: float, p: float) -> float:
    trials = whole_count(n)
    if not ((trials >= 0) & (p >= 0) & (p <= 1)):
        return math.nan
    rarer = _rarer_outcomes(s, trials, min(p, 1 - p))
    return rarer if p <= 0.5 else trials - rarer


def _rarer_outcomes(s: RandomBlock, n: float, p: float) -> float:
    """A binomial number with p <= 1/2, by Hörmann's transformed rejection (1993)."""
    mean, rest = n * p, n * (1 - p)
    if mean < _SEARCHED:
        return _inverted(s, math.exp(n * math.log1p(-p)), n * (p / (1 - p)), p / (1 - p))
    sd, mode = math.sqrt(mean * (1 - p)), np.floor((n + 1) * p)
    b = 1.15 + 2.53 * sd
    a, hat, squeeze = 0.0248 * b + 0.01 * p - 0.0873, (2.83 + 5.1 / b) * sd, 0.92 - 4.2 / b
    while True:
        u, v = uniform(s) - 0.5, uniform(s)
        edge = 0.5 - abs(u)
        k = np.floor((2 * a / edge + b) * u + 0.5 + mean)
        if not 0 <= k <= n:
            continue
        if (edge >= 0.07) & (v <= squeeze):
            return k
        # Successes and failures are two Poisson numbers, given their sum.
        height = _log_poisson(k, mean) + _log_poisson(n - k, rest)
        peak = _log_poisson(mode, mean) + _log_poisson(n - mode, rest)
        if math.log(v * hat / (a / (edge * edge) + b)) <= height - peak:
            return k


def _inverted(s: RandomBlock, none: float, a: float, b: float) -> float:
    """A draw from the law with P(0) = `none` and P(k + 1)/P(k) = (a - b k)/(k + 1)."""
    while True:  # again only if rounding left the point beyond the sum of all chances
        point, chance, k = uniform(s), none, 0.0
        while chance > 0:
            if point < chance:
                return k
            point -= chance
            chance *= (a - b * k) / (k + 1)
            k += 1


def _log_poisson(k: float, mean: float) -> float:
    """log P(k). For a large k, Stirling's series avoids a difference of huge terms."""
    if k < 50:
        return k * math.log(mean) - mean - math.lgamma(k + 1)
    gap, square = k - mean, k * k
    series = (1 / 12 - (1 / 360 - 1 / (1260 * square)) / square) / k
    return gap - k * math.log1p(gap / mean) - 0.5 * math.log(2 * math.pi * k) - series
