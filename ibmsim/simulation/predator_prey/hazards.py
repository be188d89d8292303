"""The hazard of each law for compiled code, and its bound over a box of arguments and ages.

Each matches `formula.durations`, and is NaN for arguments that break its RULES.
"""

import math

from ibmsim.formula.scalar import maximum, power
from ibmsim.simulation.compiled.draws import RandomBlock, exponential, normal

LAWS = ("exponential", "gamma", "weibull", "pareto", "uniform", "lognormal", "normal", "laplace")
EXPONENTIAL, GAMMA, WEIBULL, PARETO, UNIFORM, LOGNORMAL, NORMAL, LAPLACE = range(len(LAWS))
INF, NAN = math.inf, math.nan


def exponential_hazard(mean: float, _same: float, age: float) -> float:
    return 1 / abs(mean) if mean >= 0 else NAN


def _is_regular(shape: float, scale: float) -> bool:
    return (shape > 0) & (shape < INF) & (scale > 0) & (scale < INF)


def _extreme(shape: float, scale: float) -> float:
    """Of a law whose scale is 0 or infinite."""
    return 1 / abs(scale) if (shape > 0) & (shape < INF) & (scale >= 0) else NAN


def weibull_hazard(shape: float, scale: float, age: float) -> float:
    return (
        shape / scale * power(age / scale, shape - 1) if _is_regular(shape, scale) else _extreme(shape, scale)
    )


def pareto_hazard(shape: float, minimum: float, age: float) -> float:
    if not _is_regular(shape, minimum):
        return _extreme(shape, minimum)
    return shape / age if age >= minimum else 0.0


def gamma_hazard(shape: float, scale: float, age: float) -> float:
    """By the series of the lower incomplete gamma function, or the continued fraction of the upper."""
    if not _is_regular(shape, scale):
        return _extreme(shape, scale)
    z = age / scale
    if z == 0:
        return z ** (shape - 1) / scale
    if z < shape + 1:
        n, term, total = shape, 1 / shape, 1 / shape
        while term > 1e-16 * total:
            n += 1
            term *= z / n
            total += term
        density = math.exp((shape - 1) * math.log(z) - z - math.lgamma(shape))
        return density / (1 - density * z * total) / scale
    # Lentz's method.
    n, b = 0.0, z + 1 - shape
    value, c, d, change = b, b, 0.0, 0.0
    while abs(change - 1) > 1e-14:
        n, b = n + 1, b + 2
        c, d = b + n * (shape - n) / c, 1 / (b + n * (shape - n) * d)
        change = c * d
        value *= change
    return value / z / scale if z < INF else 1 / scale


def uniform_hazard(low: float, high: float, age: float) -> float:
    if not ((low <= high) & (high >= 0)):
        return NAN
    return 0.0 if age < low else 1 / (high - age) if age < high else INF


def _degenerate(value: float, spread: float, age: float) -> float:
    """Of a law that is certain, or lies at infinity."""
    if not ((spread >= 0) & ((value >= 0) | (spread > 0) & (value < 0))):
        return NAN
    return 0.0 if (age < value) | (spread == INF) else INF


def _standard_normal(z: float) -> float:
    """The hazard of N(0, 1); far in the tail, by its continued fraction."""
    if z > 25:
        return z + 1 / (z + 2 / (z + 3 / (z + 4 / (z + 5 / z))))
    return math.exp(-z * z / 2) / math.erfc(z * 0.5**0.5) * (2 / math.pi) ** 0.5


def normal_hazard(mean: float, sd: float, age: float) -> float:
    return _standard_normal((age - mean) / sd) / sd if 0 < sd < INF else _degenerate(mean, sd, age)


def lognormal_hazard(mu: float, sigma: float, age: float) -> float:
    if not ((sigma > 0) & (sigma < INF) & (abs(mu) < INF)):
        return NAN if mu != mu else _degenerate(math.exp(mu), sigma, age)
    return _standard_normal((math.log(age) - mu) / sigma) / (sigma * age) if age > 0 else 0.0


def laplace_hazard(mean: float, scale: float, age: float) -> float:
    """It rises up to the mean, and is 1/scale from there."""
    if not 0 < scale < INF:
        return _degenerate(mean, scale, age)
    return 1 / (scale * (2 * math.exp(maximum(mean - age, 0.0) / scale) - 1))


def hazard(law: int, a: float, b: float, age: float) -> float:
    """Of the law with this index in LAWS, whose first and last arguments are `a` and `b`."""
    if law == EXPONENTIAL:
        return exponential_hazard(a, b, age)
    if law == GAMMA:
        return gamma_hazard(a, b, age)
    if law == WEIBULL:
        return weibull_hazard(a, b, age)
    if law == PARETO:
        return pareto_hazard(a, b, age)
    if law == UNIFORM:
        return uniform_hazard(a, b, age)
    if law == LOGNORMAL:
        return lognormal_hazard(a, b, age)
    return normal_hazard(a, b, age) if law == NORMAL else laplace_hazard(a, b, age)


def highest(law: int, a: float, A: float, b: float, B: float, young: float, old: float) -> float:
    """A bound for arguments in [a, A] and [b, B] and ages in [young, old]. It is exact at a point."""
    if law == PARETO:
        return hazard(law, A, b, min(max(b, young), old))
    most = hazard(law, a, b, old)
    if law in (GAMMA, WEIBULL):  # monotone in age, and falling with the scale
        most = maximum(most, hazard(law, a, b, young))
    if (law == WEIBULL) & (a < A):
        most = maximum(most, maximum(hazard(law, A, b, young), hazard(law, A, b, old))) * (A / a)
    if (law >= LOGNORMAL) & (b < B):  # a rising function of (age - a)/b, over b
        most = maximum(most, hazard(law, a, B, old)) * (B / b)
    if law == LOGNORMAL:  # the same of log(age), also over the age; it rises up to the mode at least
        start = max(young, math.exp(a - B * B))
        most *= old / start if start < old else 1.0
    return most


def draw_positive_normal(s: RandomBlock, mean: float, sd: float) -> float:
    """From the normal law conditioned to be positive."""
    while mean >= 0:
        value = mean + sd * normal(s)
        if value >= 0:
            return value
    # Far in the tail, by rejection from the exponential that fits best.
    edge = -mean / sd
    rate = (edge + math.sqrt(edge * edge + 4)) / 2
    while True:
        excess = exponential(s) / rate
        if 2 * exponential(s) >= (excess - 1 / rate) ** 2:
            return sd * excess


def draw_positive_laplace(s: RandomBlock, mean: float, scale: float) -> float:
    """Beyond its mean the law has no memory."""
    value = -1.0
    while value < 0:
        value = max(mean, 0.0) + scale * (exponential(s) - exponential(s))
    return value
