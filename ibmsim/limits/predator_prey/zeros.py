"""Where a formula may jump, bend or peak, so that no quadrature or scan steps over a narrow feature.

Unlike `formula.breakpoints`, this spans 200 decades and is quick enough to repeat at every prey density.
"""

from collections.abc import Iterable

import numpy as np

from ibmsim.formula.evaluate import Floats
from ibmsim.formula.functions import function
from ibmsim.formula.tree import COMPARISONS, Call, Expr, Name, names, walk

_SCAN = np.concatenate(
    [np.geomspace(1e-100, 1e-8, 24), np.geomspace(2e-8, 1e8, 256), np.geomspace(2e8, 1e100, 24)]
)
_AROUND = 1 + np.r_[0, np.outer([-1, 1], 0.1 ** np.arange(1, 12)).ravel()]
_MOST = 64  # for each part of a formula


class Zeros:
    """Around the positive zeros of tests, kinks, exponents, denominators and bases of powers."""

    def __init__(self, exprs: Iterable[Expr], variable: str) -> None:
        parts = dict.fromkeys(
            part for expr in exprs for node in walk(expr) if isinstance(node, Call) for part in _parts(node)
        )
        self._variable = variable
        self._functions = [
            function(part, {}) for part in parts if variable in names(part) and not isinstance(part, Name)
        ]

    def find(self, **others: float) -> Floats:
        from scipy.optimize import brentq

        found = []
        with np.errstate(all="ignore"):
            for part in self._functions:

                def value(at: Floats | float, part=part) -> Floats:  # type: ignore[no-untyped-def]
                    return part({**others, self._variable: at})

                signs = np.sign(value(_SCAN) + np.zeros_like(_SCAN))
                for i in np.flatnonzero(np.abs(np.diff(signs)) > 0)[:_MOST]:
                    try:
                        found.append(brentq(value, *_SCAN[i : i + 2], xtol=1e-300, rtol=1e-15, disp=False))
                    except ValueError:  # undefined in between
                        continue
        # A peak around a zero may have any width, so edges close in on it from both sides.
        return np.outer(found, _AROUND).ravel()


def _parts(node: Call) -> tuple[Expr, ...]:
    if node.op in (*COMPARISONS, "min", "max"):
        return (node.args[0] - node.args[1],)
    if node.op in ("tanh", "exp") and isinstance(node.args[0], Call):
        return node.args
    if node.op == "*":  # a square may be written as a product
        return node.args[:1] if node.args[0] == node.args[1] else ()
    return node.args[-1:] if node.op == "/" else node.args[:1] if node.op in ("abs", "^", "sqrt") else ()
