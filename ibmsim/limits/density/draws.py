"""The named draws of an event, as further axes of its actor: nodes and weights to average over."""

import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy.special import ndtr, ndtri

from ibmsim.formula import laws
from ibmsim.formula.breakpoints import breakpoints
from ibmsim.formula.evaluate import Floats
from ibmsim.formula.tree import Expr
from ibmsim.formula.written import DISCRETE, Law
from ibmsim.limits.density.axis import Axis, Mask
from ibmsim.limits.density.coefficients import along
from ibmsim.limits.density.structure import Window
from ibmsim.model.population import Variable

_ENTRIES = 4e5  # of a table over the actor's nodes and all draws
_MOST_VALUES = 2000  # of a discrete law that are listed one by one
_GAUSS = np.array([1 - 3**-0.5, 1 + 3**-0.5]) / 2


def node_count(rows: int, draws: int, fineness: float) -> int:
    """For each of so many draws, beside so many nodes of the individuals."""
    return round(fineness * min(max((_ENTRIES / rows) ** (1 / max(draws, 1)), 16), 3000))


class Draw:
    """A discrete law is averaged over its values, and any other over fixed quantiles.

    The quantiles are Gauss's two points in cells that are even in the normal score, which gives order 4.
    Cells are cut where a formula of the draw jumps or turns.
    """

    def __init__(
        self,
        name: str,
        law: Law,
        static: Mapping[str, Floats],
        count: int,
        users: Sequence[Expr],
        windows: Mapping[str, Window],
    ) -> None:
        """`static` holds the names whose values never change, and `users` the formulas that may read it."""
        self.name, self.law, self.constant = name, law, law.names <= static.keys()
        top = {"fixed": 0, "bernoulli": 1, "choice": len(law.arguments) - 1}.get(law.name, math.inf)
        if law.name in DISCRETE and self.constant:
            tops = laws.quantile(law.name, laws.arguments(law, static), 1 - 1e-14)
            top = np.max(tops, where=np.isfinite(tops), initial=0)
        self._listed = law.name in DISCRETE and top < _MOST_VALUES
        self.exact = top < _MOST_VALUES
        if self.exact:
            nodes, self._weights = np.arange(top + 1.0), np.ones(1)
        else:
            nodes, self._weights = _levels(count, () if law.names else _cuts(name, law, users, windows))
        self.axis = Axis(Variable(name, 0, math.inf, "closed"), np.arange(2.0), np.empty(0), nodes)

    def at(self, values: Mapping[str, Floats], index: int, dimensions: int) -> tuple[Floats, Floats, Mask]:
        """Its values and their weights, along one of several dimensions, and where the law is not valid."""
        args, nodes = laws.arguments(self.law, values), along(self.axis.atoms, index, dimensions)
        valid = laws.valid(self.law.name, args) + np.zeros([1] * dimensions, bool)
        with np.errstate(all="ignore"):
            if self._listed:
                drawn, weights = nodes, laws.probability(self.law.name, args, nodes - 0.5, nodes + 0.5)
            else:
                drawn = args[0] + 0 * nodes if self.exact else laws.quantile(self.law.name, args, nodes)
                weights = along(self._weights, index, dimensions)
        return drawn, np.where(valid, weights, 1 / self.axis.size), ~valid


def _cuts(name: str, law: Law, users: Sequence[Expr], windows: Mapping[str, Window]) -> list[float]:
    """The normal scores at which a formula of the draw changes abruptly."""
    args = laws.arguments(law, {})
    low, high = laws.quantile(law.name, args, [1e-12, 1 - 1e-12]).tolist()
    found = list(itertools.islice(breakpoints(users, name, low, high, windows), 64)) if low < high else []
    return ndtri(laws.tails(law.name, args, found)[0]).tolist()


def _levels(count: int, cuts: Sequence[float]) -> tuple[Floats, Floats]:
    """Probabilities at which to take quantiles, and their weights."""
    depth = min(7.0, 3 + math.sqrt(count) / 3)
    edges = np.union1d(np.linspace(-depth, depth, count // 2 + 1), [z for z in cuts if abs(z) < depth])
    scores = edges[:-1, None] + np.diff(edges)[:, None] * _GAUSS
    weights = np.diff(edges)[:, None] * np.exp(-(scores**2) / 2)
    # Each piece between two cuts gets exactly its chance.
    marks = np.sort([z for z in cuts if abs(z) < depth])
    piece = np.searchsorted(marks, scores.ravel())
    chances = np.diff(np.r_[0, ndtr(marks), 1]) / np.maximum(
        np.bincount(piece, weights.ravel(), len(marks) + 1), 1e-300
    )
    return ndtr(scores.ravel()), weights.ravel() * chances[piece]
