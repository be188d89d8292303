"""The probability laws as numbers. Every function takes a law's name and its arguments, which broadcast.

A law without spread (`normal(m, 0)`, `uniform(a, a)`, `exponential(0)`) is a point mass.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ibmsim.formula import discrete
from ibmsim.formula.discrete import is_whole as is_whole
from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.formula.written import DISCRETE, Law

Arguments = Sequence[Any]

RULES = {
    "fixed": "a finite value",
    "normal": "sd >= 0",
    "uniform": "low <= high",
    "exponential": "mean >= 0",
    "laplace": "scale >= 0",
    "gamma": "shape > 0 and scale >= 0",
    "lognormal": "sigma >= 0",
    "weibull": "shape > 0 and scale >= 0",
    "pareto": "shape > 0 and minimum > 0",
    "spaced": "finite ends",
    "beta": "a > 0 and b > 0",
    "poisson": "mean >= 0",
    "binomial": "a whole n >= 0 and 0 <= p <= 1",
    "bernoulli": "0 <= p <= 1",
    "geometric": "0 < p <= 1",
    "negative_binomial": "mean >= 0 and size > 0",
    "choice": "weights >= 0, not all 0",
}


def arguments(law: Law, values: Mapping[str, ArrayLike]) -> tuple[Floats, ...]:
    return tuple(evaluate(a, values) for a in law.arguments)


def valid(name: str, args: Arguments) -> NDArray[np.bool_]:
    """Where the arguments are finite and keep the law's entry of RULES."""
    if name in DISCRETE:
        return discrete.valid(name, args)
    a, b = np.asarray(args[0]), np.asarray(args[-1])
    finite = np.isfinite(a) & np.isfinite(b)
    if name in ("fixed", "spaced"):
        return finite
    if name == "uniform":
        return finite & (a <= b)
    if name in ("pareto", "beta"):
        return finite & (a > 0) & (b > 0)
    return finite & (b >= 0) & ((a > 0) | (name not in ("gamma", "weibull")))


def sample(name: str, args: Arguments, rng: np.random.Generator, size: int | None = None) -> Floats:
    """Independent draws. `spaced` instead gives `size` evenly spaced values."""
    if name in DISCRETE:
        return discrete.sample(name, args, rng, size)
    a, b = args[0], args[-1]
    shape = np.broadcast(a, b).shape if size is None else (size,)
    draws = {
        "fixed": lambda: np.broadcast_to(a, shape),
        "spaced": lambda: np.minimum(a + (b - a) * np.arange(1, shape[0] + 1) / shape[0], np.maximum(a, b)),
        "normal": lambda: rng.normal(a, b, shape),
        "uniform": lambda: rng.uniform(a, b, shape),
        "exponential": lambda: rng.exponential(a, shape),
        "laplace": lambda: rng.laplace(a, b, shape),
        "gamma": lambda: rng.gamma(a, b, shape),
        "lognormal": lambda: rng.lognormal(a, b, shape),
        "beta": lambda: rng.beta(a, b, shape),
        "weibull": lambda: b * rng.weibull(a, shape),
        "pareto": lambda: b * (1 + rng.pareto(a, shape)),
    }
    return np.array(draws[name](), dtype=np.float64)


def mean(name: str, args: Arguments) -> Floats:
    if name in DISCRETE:
        return discrete.moments(name, args)[0]
    from scipy.special import gamma

    a, b = np.broadcast_arrays(*(np.asarray(v, dtype=np.float64) for v in (args[0], args[-1])))
    means = {
        "uniform": lambda: (a + b) / 2,
        "spaced": lambda: (a + b) / 2,
        "gamma": lambda: a * b,
        "beta": lambda: a / (a + b),
        "lognormal": lambda: np.exp(a + b * b / 2),
        "weibull": lambda: b * gamma(1 + 1 / a),
        "pareto": lambda: np.where(a > 1, a * b / (a - 1), np.inf),
    }
    with np.errstate(all="ignore"):
        return np.asarray(means[name]() if name in means else a)


def variance(name: str, args: Arguments) -> Floats:
    if name in DISCRETE:
        return discrete.moments(name, args)[1]
    from scipy.special import gamma

    a, b = np.broadcast_arrays(*(np.asarray(v, dtype=np.float64) for v in (args[0], args[-1])))
    variances = {
        "fixed": lambda: np.zeros_like(a),
        "normal": lambda: b * b,
        "uniform": lambda: (b - a) ** 2 / 12,
        "spaced": lambda: (b - a) ** 2 / 12,
        "exponential": lambda: a * a,
        "laplace": lambda: 2 * b * b,
        "gamma": lambda: a * b * b,
        "beta": lambda: a * b / ((a + b) ** 2 * (a + b + 1)),
        "lognormal": lambda: np.expm1(b * b) * np.exp(2 * a + b * b),
        "weibull": lambda: b * b * (gamma(1 + 2 / a) - gamma(1 + 1 / a) ** 2),
        "pareto": lambda: np.where(a > 2, b * b * a / ((a - 1) ** 2 * (a - 2)), np.inf),
    }
    with np.errstate(all="ignore"):
        return np.asarray(variances[name]())


def tails(name: str, args: Arguments, x: ArrayLike) -> tuple[Floats, Floats]:
    """P(X <= x) and P(X > x), each to full relative precision, however small."""
    if name in DISCRETE:
        return discrete.tails(name, args, x)
    from scipy import special

    a, b, x = np.broadcast_arrays(*(np.asarray(v, dtype=np.float64) for v in (args[0], args[-1], x)))
    positive = np.maximum(x, 0)
    with np.errstate(all="ignore"):
        if name in ("normal", "lognormal"):
            z = ((x if name == "normal" else np.log(positive)) - a) / b
            below, above = special.ndtr(z), special.ndtr(-z)
        elif name == "laplace":
            far = np.exp(-np.abs(x - a) / b) / 2
            below, above = np.where(x < a, far, 1 - far), np.where(x < a, 1 - far, far)
        elif name == "beta":
            below, above = (
                special.betainc(a, b, np.clip(x, 0, 1)),
                special.betainc(b, a, np.clip(1 - x, 0, 1)),
            )
        elif name == "gamma":
            below, above = special.gammainc(a, positive / b), special.gammaincc(a, positive / b)
        elif name in ("exponential", "weibull", "pareto"):
            if name == "pareto":
                hazard = a * np.log(np.maximum(x / b, 1))
            else:
                hazard = (positive / b) ** (a if name == "weibull" else 1)
            below, above = -np.expm1(-hazard), np.exp(-hazard)
        else:
            low, high = np.minimum(a, b), np.maximum(a, b)
            below, above = np.clip((x - low) / (high - low), 0, 1), np.clip((high - x) / (high - low), 0, 1)
    point, reached = variance(name, (a, b)) == 0, x >= mean(name, (a, b))
    return np.where(point, reached, below), np.where(point, ~reached, above)


def probability(name: str, args: Arguments, low: ArrayLike, high: ArrayLike) -> Floats:
    """P(low < X <= high), taken from the nearer tail."""
    (below_low, above_low), (below_high, above_high) = tails(name, args, low), tails(name, args, high)
    return np.maximum(np.where(above_low < below_high, above_low - above_high, below_high - below_low), 0)


def quantile(name: str, args: Arguments, p: ArrayLike) -> Floats:
    if name in DISCRETE:
        return discrete.quantile(name, args, p)
    from scipy import special

    a, b, p = np.broadcast_arrays(*(np.asarray(v, dtype=np.float64) for v in (args[0], args[-1], p)))
    quantiles = {
        "normal": lambda: a + b * special.ndtri(p),
        "lognormal": lambda: np.exp(a + b * special.ndtri(p)),
        "laplace": lambda: a + b * np.where(p < 0.5, np.log(2 * p), -np.log(2 * (1 - p))),
        "gamma": lambda: b * special.gammaincinv(a, p),
        "beta": lambda: special.betaincinv(a, b, p),
        "exponential": lambda: -a * np.log1p(-p),
        "weibull": lambda: b * (-np.log1p(-p)) ** (1 / a),
        "pareto": lambda: b * (1 - p) ** (-1 / a),
    }
    with np.errstate(all="ignore"):
        return np.asarray(quantiles[name]() if name in quantiles else np.minimum(a, b) + np.abs(b - a) * p)


def conditioned_quantile(name: str, args: Arguments, low: ArrayLike, high: ArrayLike, p: ArrayLike) -> Floats:
    """The quantile of the law given that it falls in [low, high]. With a uniform `p` it draws from that law.

    NaN where the range has too small a chance for the inversion to be accurate.
    """
    if name in DISCRETE:  # the lower end itself has a chance
        low, high = np.ceil(low), np.floor(high)
    with np.errstate(all="ignore"):
        below, upto = (
            np.where(np.isfinite(end), tails(name, args, end)[0], np.greater(end, 0))
            for end in (np.subtract(low, name in DISCRETE), high)
        )
    drawn = np.clip(quantile(name, args, below + p * (upto - below)), low, high)
    return np.where(upto - below > 1e-12 * upto, drawn, np.nan)
