"""A law as weighted nodes: two Gauss points in each cell, with cells cut where the model's formulas turn.

Cells are even in the law's normal score, and reach further into its tails at every refinement. So a tail that
matters, through its weight or through selection, shows as a change between refinements.
"""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from ibmsim.formula import laws
from ibmsim.formula.boxes import Enclosures, partition
from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.formula.tree import COMPARISONS, Call, Expr, Number
from ibmsim.formula.written import DISCRETE
from ibmsim.limits.cohorts.characteristics import HEAVIEST
from ibmsim.limits.cohorts.work import Unsolved
from ibmsim.model.population import Variable

_GAUSS = np.array([1 - 3**-0.5, 1 + 3**-0.5]) / 2
_MOST_NODES = 3_000_000


def nodes(
    law: str, args: Sequence[Floats], variable: Variable, parts: tuple[Expr, ...], cells: int, fineness: int
) -> tuple[Floats, Floats]:
    """Values and probabilities, as [row of the arguments, node]. A closed range conditions the law.

    `parts` are formulas of the variable. The `cells` are cut at their features, and each piece in `fineness`.
    """
    args = [np.reshape(a, (-1, 1)) for a in np.broadcast_arrays(*args)]
    if law == "fixed":
        x, weights = args[0], np.ones(args[0].shape)
    elif law in DISCRETE:
        top = len(args) if law == "choice" else np.max(laws.quantile(law, args, 1 - 1e-13)) + 1
        _check_size(top * len(args[0]))
        x = np.arange(top) + np.zeros(args[0].shape)
        weights = laws.probability(law, args, x - 0.5, x + 0.5)
    else:
        x, weights = _continuous(law, args, variable, parts, cells, fineness)
    x = variable.wrapped(x)
    weights = np.where((x >= variable.low) & (x <= variable.high), weights, 0)
    return x, weights / weights.sum(axis=1, keepdims=True) if variable.boundary == "closed" else weights


def _continuous(
    law: str, args: list[Floats], variable: Variable, parts: tuple[Expr, ...], cells: int, fineness: int
) -> tuple[Floats, Floats]:
    ends = np.array(
        [-math.inf, math.inf] if variable.boundary == "periodic" else [variable.low, variable.high]
    )
    low, high = np.hsplit(_score(law, args, ends), 2)
    if law == "uniform":
        inside = high - low
    else:
        inside = np.where(
            low > 0, special.ndtr(-low) - special.ndtr(-high), special.ndtr(high) - special.ndtr(low)
        )
        depth = 1.5 + 1.6 * math.sqrt(cells * fineness)
        depth *= 36 / (depth + 28)
        low, high = np.maximum(low, np.minimum(high, 0) - depth), np.minimum(high, np.maximum(low, 0) + depth)
    edges = low + (high - low) * np.linspace(0, 1, cells + 1)
    if len(cuts := _cuts(parts, variable, law, args)):
        edges = np.sort(np.hstack([edges, np.clip(_score(law, args, cuts), low, high)]))
    _check_size(2 * fineness * edges.size)
    shares = (np.arange(fineness)[:, None] + _GAUSS).ravel() / fineness
    z = (edges[:, :-1, None] + np.diff(edges)[..., None] * shares).reshape(len(edges), -1)
    weights = np.repeat(np.diff(edges), len(shares), axis=1) * (1 if law == "uniform" else np.exp(-z * z / 2))
    weights = np.nan_to_num(weights / weights.sum(axis=1, keepdims=True)) * inside
    x = np.clip(_value(law, args, z), *ends)
    if np.abs(x).max() > HEAVIEST:
        raise Unsolved("the tail of a law reaches beyond the largest numbers")
    if (point := laws.variance(law, args) == 0).any():
        x, weights = np.where(point, laws.mean(law, args), x), np.where(point, 1 / x.shape[1], weights)
    return x, weights


def _check_size(count: float) -> None:
    if not count < _MOST_NODES:
        raise Unsolved("a law needs too many nodes")


def _score(law: str, args: list[Floats], x: Floats) -> Floats:
    """The coordinate in which cells are even: the normal score, or the probability for a uniform law."""
    below, above = laws.tails(law, args, x)
    return below if law == "uniform" else np.where(below < above, special.ndtri(below), -special.ndtri(above))


def _value(law: str, args: list[Floats], z: Floats) -> Floats:
    """The inverse of `_score`, accurate in the upper tail too."""
    a, b = args[0], args[-1]
    if law == "uniform":
        return a + (b - a) * z
    above, hazard = special.ndtr(-z), -special.log_ndtr(-z)
    upper = {
        "normal": lambda: a + b * z,
        "lognormal": lambda: np.exp(a + b * z),
        "laplace": lambda: a + b * (hazard - math.log(2)),
        "gamma": lambda: b * special.gammainccinv(a, above),
        "exponential": lambda: a * hazard,
        "weibull": lambda: b * hazard ** (1 / a),
        "pareto": lambda: b * np.exp(hazard / a),
        "beta": lambda: special.betainccinv(a, b, above),
    }
    return np.where(z > 0, upper[law](), laws.quantile(law, args, special.ndtr(z)))


def _cuts(parts: tuple[Expr, ...], variable: Variable, law: str, args: list[Floats]) -> Floats:
    if not parts:
        return np.zeros(0)
    reach = _value(law, args, np.array([0, 0.5, 1] if law == "uniform" else [-7.0, 0, 7.0]))
    low, high = float(reach.min()), float(reach.max())
    if variable.boundary != "periodic":
        low, high = max(low, variable.low), min(high, variable.high)
        cuts = _features(parts, variable.name, low, high) if low < high else np.zeros(0)
    else:
        turns = np.arange((low - variable.low) // variable.length, (high - variable.low) / variable.length)
        once = np.r_[variable.low, _features(parts, variable.name, variable.low, variable.high)]
        _check_size(len(turns) * len(once))
        cuts = (variable.length * turns[:, None] + once).ravel()
    # Both sides of a jump are one cut, and so are the ever shorter pieces beside a singular point.
    return cuts[np.diff(cuts, prepend=low) > 1e-13 * np.maximum(np.abs(cuts), np.abs(reach[:, 1]).min())]


@functools.lru_cache(maxsize=256)
def _features(parts: tuple[Expr, ...], name: str, low: float, high: float) -> Floats:
    """Few points between which no formula hides a jump, a corner or a peak."""
    parts = tuple(_without_ties(part, {name: np.linspace(low, high, 258)[1:-1]}) for part in parts)
    edges, complete = partition(parts, name, np.array([low, high]))
    if not complete:
        raise Unsolved(f"a formula of {name} has too many features")
    enclosures, idle = Enclosures(parts, [name]), 0
    for turn in itertools.count():
        inner = np.arange(1 + turn % 2, len(edges) - 1, 2)
        spare = inner[enclosures.resolved(edges[None, inner - 1], edges[None, inner + 1])]
        edges, idle = np.delete(edges, spare), 0 if len(spare) else idle + 1
        if idle == 2:
            break
    return edges[1:-1]


def _without_ties(expr: Expr, samples: dict[str, Floats]) -> Expr:
    """A test between two sides that are equal throughout has no edge, which bounds alone cannot show."""
    if not isinstance(expr, Call):
        return expr
    args = tuple(_without_ties(argument, samples) for argument in expr.args)
    if expr.op in (*COMPARISONS, "min", "max", "-"):
        left, right = (evaluate(argument, samples) for argument in args)
        if np.ptp(left) > 0 and np.allclose(left, right, rtol=1e-12, atol=0):
            return args[0] if expr.op in ("min", "max") else Number(float(expr.op in ("<=", ">=", "==")))
    return Call(expr.op, args)
