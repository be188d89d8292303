"""The laws of observation, as densities."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from ibmsim.formula import discrete, laws
from ibmsim.formula.evaluate import Floats
from ibmsim.formula.written import DISCRETE

_EXACT = 1e-9  # relative: what an exact observation may differ by


def whole_trials(name: str, args: laws.Arguments) -> laws.Arguments:
    """The nearest law that can be drawn from. On the limit, a binomial's n is no whole number."""
    return (np.round(args[0]), args[1]) if name == "binomial" else args


def log_density(name: str, args: laws.Arguments, x: ArrayLike) -> Floats:
    """With all constants. It is -inf where x is impossible, and where the law's arguments are."""
    a, b, x = np.asarray(args[0]), np.asarray(args[-1]), np.asarray(x)
    with np.errstate(all="ignore"):
        if name == "fixed":
            return np.where(np.abs(x - a) <= _EXACT * np.abs(x), 0.0, -np.inf)
        if name == "poisson":
            found = np.where(a >= 0, special.xlogy(x, a) - a - special.gammaln(x + 1), np.nan)
        elif name == "binomial":
            ways = special.gammaln(a + 1) - special.gammaln(x + 1) - special.gammaln(a - x + 1)
            found = ways + special.xlogy(x, b) + special.xlog1py(a - x, -b)
            found = np.where((a > x - 1) & (a >= 0) & (b >= 0) & (b <= 1), found, np.nan)
        elif name in DISCRETE:
            found = discrete.log_probability(name, args, x)
        else:
            found = {
                "normal": lambda: stats.norm.logpdf(x, a, b),
                "uniform": lambda: stats.uniform.logpdf(x, a, b - a),
                "exponential": lambda: stats.expon.logpdf(x, scale=a),
                "laplace": lambda: stats.laplace.logpdf(x, a, b),
                "gamma": lambda: stats.gamma.logpdf(x, a, scale=b),
                "lognormal": lambda: stats.norm.logpdf(np.log(x), a, b) - np.log(x),
                "weibull": lambda: stats.weibull_min.logpdf(x, a, scale=b),
                "pareto": lambda: stats.pareto.logpdf(x, a, scale=b),
                "beta": lambda: stats.beta.logpdf(x, a, b),
            }[name]()
    return np.where(np.isfinite(found), found, -np.inf)


def on_even_scale(name: str, args: laws.Arguments, x: ArrayLike) -> tuple[Floats, Floats, Floats]:
    """The observation, its mean and its variance: of the logarithm, if that is what is normal."""
    with np.errstate(all="ignore"):
        if name == "lognormal":
            name, x = "normal", np.log(x)
        if name == "binomial":
            mean, variance = args[0] * args[1], args[0] * args[1] * (1 - args[1])
        else:
            mean, variance = laws.mean(name, args), laws.variance(name, args)
    x, mean, variance = np.broadcast_arrays(x, mean, variance)
    return x, mean, variance


def draw(name: str, args: laws.Arguments, rng: np.random.Generator) -> Floats:
    """One observation for each set of arguments, or NaN where those make no law."""
    given = np.broadcast_arrays(*whole_trials(name, args))
    valid, found = laws.valid(name, given), np.full(given[0].shape, np.nan)
    found[valid] = laws.sample(name, [one[valid] for one in given], rng)
    return found
