"""Whether a step of a solver has passed over a peak, a dip or a window of a formula.

A solver sees a formula only where it evaluates it. Along one step the formula's arguments follow a smooth
path, and interval bounds on ever shorter pieces of that path show whether the formula leaves the range of
its values at the two ends, however briefly. A jump or a ramp from one level to another needs no search: the
solver's own error control sees it.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.formula.interval_arrays import ArrayBounds
from ibmsim.formula.tree import Expr

_MARGIN = 0.25  # of the change over the step; a smooth turn goes beyond the ends by less
_PARTS = 8  # into which a doubtful piece is cut
_LEVELS = 14  # of cutting, down to 2e-13 of the step
_MOST_PIECES = 4096  # followed at one level, besides one for each path; those that could hide most go first
_STILL = 1e-6  # arguments that change by a smaller share are at rest, perhaps on a threshold


class PeakSearch:
    """Searches one formula, whose parameters are already numbers or are given here."""

    def __init__(self, expr: Expr, parameters: Mapping[str, float] | None = None) -> None:
        self._expr, self._parameters = expr, dict(parameters or {})
        self._bounds = ArrayBounds(expr, parameters)

    def missed(self, path: Sequence[Mapping[str, ArrayLike]], allowed: ArrayLike) -> float | None:
        """The share of the step, between 0 and 1, at which it should end so as to see what it missed.

        `path` holds the arguments at the start, the middle and the end of the step, and a parabola joins
        them. Arrays broadcast, and stand for many paths. A peak is passed over if its height times its share
        of the step is under `allowed`: for a rate, that is the tolerance divided by the step's length.
        """
        names = self._bounds.names
        points = [np.asarray(values[name], float) for name in names for values in path]
        *flat, slack = (np.ravel(x) for x in np.broadcast_arrays(*points, np.asarray(allowed, float)))
        curves = _Parabolas({name: flat[3 * i : 3 * i + 3] for i, name in enumerate(names)})
        rows = np.flatnonzero(curves.moving() & (slack < np.inf))
        with np.errstate(all="ignore"):
            first, last = (self._value(curves.at(slice(None), s)) for s in (0.0, 1.0))
            margin = _MARGIN * np.abs(last - first)
            floor, ceiling = np.minimum(first, last) - margin, np.maximum(first, last) + margin
            start, width = np.zeros(len(rows)), 1.0
            for _ in range(_LEVELS):
                least, most = self._bounds(*curves.box(rows, start, start + width))
                hidden = np.maximum(most - ceiling[rows], floor[rows] - least) * width / slack[rows]
                doubtful = np.flatnonzero(hidden > 1)
                if not len(doubtful):
                    return None
                doubtful = doubtful[np.argsort(-hidden[doubtful])[: _MOST_PIECES + len(slack)]]
                width /= _PARTS
                rows = np.repeat(rows[doubtful], _PARTS)
                start = (start[doubtful, None] + width * np.arange(_PARTS)).ravel()
                values = self._value(curves.at(rows, start + width / 2))
                beyond = np.maximum(np.maximum(values - ceiling[rows], floor[rows] - values), 0)
                beyond[~np.isfinite(beyond)] = 0  # the solver reports a formula that is undefined
                beyond *= (np.bincount(rows, beyond * width, len(slack)) > slack)[rows]
                if beyond.any():
                    return float(start[np.argmax(beyond)] + width / 2)
        return None

    def _value(self, arguments: Mapping[str, Floats]) -> Floats:
        return evaluate(self._expr, {**self._parameters, **arguments})


class _Parabolas:
    """For each name and path, x(s) = x0 + b s + c s² through its values at s = 0, ½ and 1."""

    def __init__(self, points: Mapping[str, Sequence[Floats]]) -> None:
        self._terms = {
            name: (x0, 4 * (xm - x0) - (x1 - x0), 2 * (x1 - x0) - 4 * (xm - x0))
            for name, (x0, xm, x1) in points.items()
        }

    def moving(self) -> Any:
        """Whether any argument changes along each path."""
        changes = [np.abs(b) + np.abs(c) > _STILL * np.abs(x0) for x0, b, c in self._terms.values()]
        return np.any(changes, axis=0)

    def at(self, rows: Any, s: Floats | float) -> dict[str, Floats]:
        """The arguments of these paths, at these shares of the step."""
        return {name: x0[rows] + s * (b[rows] + s * c[rows]) for name, (x0, b, c) in self._terms.items()}

    def box(self, rows: Any, start: Floats, end: Floats) -> tuple[dict[str, Floats], dict[str, Floats]]:
        """The least and the greatest arguments between two shares of the step."""
        low, high = {}, {}
        for name, terms in self._terms.items():
            x0, b, c = (term[rows] for term in terms)
            apex = np.fmin(np.fmax(-b / (2 * c), start), end)
            values = [x0 + s * (b + s * c) for s in (start, apex, end)]
            low[name], high[name] = np.min(values, axis=0), np.max(values, axis=0)
        return low, high
