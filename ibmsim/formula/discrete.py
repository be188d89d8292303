"""The laws of whole numbers, behind the functions of the same names in `laws`. Arguments broadcast.

`geometric` counts the failures before the first success, and `choice` gives the index of one of its weights.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ibmsim.formula.evaluate import Floats

Arguments = Sequence[Any]

WHOLE = 1e-9  # a formula such as 0.29*100 misses a whole number by less
_LARGEST = 1e18  # NumPy draws 64-bit integers; no population is near it


def is_whole(x: ArrayLike) -> NDArray[np.bool_]:
    """Whether a number is whole but for rounding."""
    x = np.asarray(x, dtype=np.float64)
    with np.errstate(invalid="ignore"):
        return np.abs(x - np.round(x)) <= np.maximum(WHOLE, 1e-15 * np.abs(x))


def valid(name: str, args: Arguments) -> NDArray[np.bool_]:
    values = _stacked(args)
    a, b = values[0], values[-1]
    rules = {
        "binomial": is_whole(a) & (b <= 1),
        "bernoulli": a <= 1,
        "geometric": (a > 0) & (a <= 1),
        "negative_binomial": b > 0,
        "choice": values.sum(axis=0) > 0,
    }
    return np.asarray(np.all(np.isfinite(values) & (values >= 0), axis=0) & rules.get(name, True))


def sample(name: str, args: Arguments, rng: np.random.Generator, size: int | None = None) -> Floats:
    values = _stacked(args)
    a, b, shape = values[0], values[-1], values.shape[1:] if size is None else (size,)
    draws = {
        "poisson": lambda: rng.poisson(np.minimum(a, _LARGEST), shape),
        "binomial": lambda: rng.binomial(np.round(np.minimum(a, _LARGEST)).astype(np.int64), b, shape),
        "bernoulli": lambda: rng.random(shape) < a,
        "geometric": lambda: rng.geometric(a, shape) - 1,
        "negative_binomial": lambda: rng.poisson(np.minimum(rng.gamma(b, a / b, shape), _LARGEST)),
        "choice": lambda: quantile(name, args, 1 - rng.random(shape)),
    }
    return np.array(draws[name](), dtype=np.float64)


def moments(name: str, args: Arguments) -> tuple[Floats, Floats]:
    """The mean and the variance."""
    values = _stacked(args)
    a, b = values[0], values[-1]
    with np.errstate(all="ignore"):
        if name == "choice":
            shares, index = _shares(args), np.arange(len(values))
            mean = shares @ index
            return mean, np.sum(shares * (index - mean[..., None]) ** 2, axis=-1)
        mean, dispersion = {
            "poisson": (a, 1.0),
            "binomial": (a * b, 1 - b),
            "bernoulli": (a, 1 - a),
            "geometric": ((1 - a) / a, 1 / a),
            "negative_binomial": (a, 1 + a / b),
        }[name]
        return np.asarray(mean), np.asarray(mean * dispersion)


def tails(name: str, args: Arguments, x: ArrayLike) -> tuple[Floats, Floats]:
    """P(X <= x) and P(X > x)."""
    if name == "choice":
        shares, reached = _shares(args), np.arange(len(args)) <= np.asarray(x)[..., None]
        return np.sum(shares * reached, axis=-1), np.sum(shares * ~reached, axis=-1)
    law, shapes = _scipy(name, args)
    return np.asarray(law.cdf(x, *shapes)), np.asarray(law.sf(x, *shapes))


def quantile(name: str, args: Arguments, p: ArrayLike) -> Floats:
    """The least value x with P(X <= x) >= p, among those that have a chance."""
    p = np.maximum(p, 1e-300)
    if name == "choice":
        running = np.cumsum(_shares(args), axis=-1)
        return np.sum(running < p[..., None] * running[..., -1:], axis=-1).astype(np.float64)
    law, shapes = _scipy(name, args)
    return np.asarray(law.ppf(p, *shapes), dtype=np.float64)


def log_probability(name: str, args: Arguments, x: ArrayLike) -> Floats:
    """log P(X = x), for all but `choice`."""
    law, shapes = _scipy(name, args)
    return np.asarray(law.logpmf(x, *shapes))


def _scipy(name: str, args: Arguments) -> tuple[Any, tuple[Any, ...]]:
    """The distribution and its shape parameters. A geometric law is a negative binomial one of size 1."""
    from scipy import stats

    values = _stacked(args)
    a, b = values[0], values[-1]
    with np.errstate(all="ignore"):
        return {
            "poisson": (stats.poisson, (a,)),
            "binomial": (stats.binom, (np.round(a), b)),
            "bernoulli": (stats.binom, (1, a)),
            "geometric": (stats.nbinom, (1, a)),
            "negative_binomial": (stats.nbinom, (b, b / (a + b))),
        }[name]


def _stacked(args: Arguments) -> Floats:
    return np.array(np.broadcast_arrays(*args), dtype=np.float64)


def _shares(weights: Arguments) -> Floats:
    """The probabilities of a choice, along the last axis."""
    values = np.moveaxis(_stacked(weights), 0, -1)
    return np.asarray(values / values.sum(axis=-1, keepdims=True))
