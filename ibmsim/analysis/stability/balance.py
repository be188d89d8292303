"""The equilibria at which given compartments are present, and whether all of them have been found."""

from dataclasses import dataclass

import numpy as np

from ibmsim.analysis.stability.flow import Face, Flow, Formulas, Sums
from ibmsim.formula import monomials
from ibmsim.formula.derivative import is_affine
from ibmsim.formula.evaluate import Floats
from ibmsim.formula.roots import System
from ibmsim.formula.tree import Name

DECADES = 30  # searched on either side of the initial densities
_ROUNDING = 1e-14


@dataclass(frozen=True, eq=False)
class Root:
    """An equilibrium."""

    densities: Floats  # of every compartment
    error: float  # relative
    isolated: bool  # among the equilibria with the same compartments present

    def is_near(self, other: "Root") -> bool:
        """Whether the two cannot be told apart."""
        return np.allclose(
            self.densities, other.densities, rtol=4 * (self.error + other.error) + 1e-10, atol=0
        )


class Balance:
    """The equations of one face: no growth, and every conserved sum at its initial value."""

    def __init__(self, flow: Flow, face: Face) -> None:
        self.flow, self.present = flow, sorted(face)
        self.names, self.typical = [flow.names[i] for i in self.present], flow.typical[self.present]
        rows = [
            monomials.combine(
                [(weights[i], monomials.expand(Name(flow.names[i]))) for i in self.present]
                + [(-part, {monomials.CONSTANT: 1.0}) for part in weights * flow.initial]
            )
            for weights in flow.conserved
        ]
        repeated = monomials.relations([flow.on(face)[i] for i in self.present])
        growth = flow.per_capita(face)
        rows += [row for index, row in enumerate(growth) if index not in repeated]
        self._impossible = any(map(monomials.sign, rows + growth))
        repeated = monomials.relations(rows)
        self._rows = [row for index, row in enumerate(rows) if index not in repeated]
        self._inflows = [terms for i, terms in enumerate(flow.on(face)) if terms and i not in face]
        self._sums = Sums([] if self._impossible else self._rows, self.names)

    def roots(self, effort: float) -> tuple[list[Root], bool]:
        """Those found, and whether there is no other, but for the rest of a continuum."""
        size, exprs = len(self.names), self._sums.written
        if self._impossible or not size:
            return list(filter(None, [self.newton(self.typical)])), True
        found: list[Root | None] = []
        starts = [self.typical]
        if all(is_affine(expr, frozenset(self.names)) for expr in exprs):
            matrix, target = self._sums.slopes(self.typical) * self.typical, -self._sums(0 * self.typical)
            scales = np.abs(matrix).max(axis=1, initial=0)
            shares, _, rank, _ = np.linalg.lstsq(matrix / scales[:, None], target / scales, rcond=1e-13)
            if rank == size and (shares <= 0).any():
                return [], True
            if rank == size:
                root = self.newton(shares * self.typical)
                return [root] if root else [], True
            if rank < len(exprs):
                return [], True  # the rows are independent, so they contradict each other
        elif len(exprs) >= size:
            ends = self.typical * 10.0**-DECADES, self.typical * 10.0**DECADES
            zeros = System(exprs[:size], self.names).zeros(*ends, effort)
            found = [self.newton(zero.point) for zero in zeros.found]
            lost = any(zero.simple and not root for zero, root in zip(zeros.found, found, strict=True))
            if zeros.complete and not zeros.flat and not (lost and not self._inflows):
                return list(filter(None, found)), True
            starts += list(zeros.undecided[:: len(zeros.undecided) // 20 + 1])
        count = int(np.clip(100 * effort, 6, 30))
        starts += list(self.typical * 10 ** np.random.default_rng(0).uniform(-2.5, 2.5, (count, size)))
        for start in starts:
            found.append(root := self.newton(start))
            if root and len(exprs) < size:
                return [root], True
        return list(filter(None, found)), False

    def newton(self, start: Floats) -> Root | None:
        """The equilibrium that Newton's method finds from these densities of the face, if it finds one."""
        if self._impossible or (solved := self._solve(start)) is None:
            return None
        point, error, slopes = solved
        for index in np.flatnonzero(point < 1e-8 * self.typical):
            # Rounding hides a density that is on its way to 0.
            if self._misfit(np.where(np.arange(len(point)) == index, point / 1000, point)) <= 1:
                return None
        if Formulas(map(monomials.formula, self._inflows), self.names)(point).any():
            return None
        densities = np.zeros(self.flow.size)
        densities[self.present] = point
        return Root(densities, error, self._is_isolated(point, slopes))

    def _solve(self, point: Floats) -> tuple[Floats, float, Floats] | None:
        """The point, its relative error, and the slopes of the equations there, each on its own scale."""
        for _ in range(80):
            values, slopes = self._sums(point), self._sums.slopes(point) * point
            scales = np.maximum(np.abs(slopes).max(axis=1, initial=0), 1e-300)
            slopes = slopes / scales[:, None]
            if not np.isfinite(slopes).all() or not np.isfinite(values / scales).all():
                return None
            inverse = np.linalg.pinv(slopes, rcond=1e-13)
            step = -inverse @ (values / scales)
            if self._misfit(point) <= 1:
                blur = np.abs(inverse) @ (1e-16 * self._sums.sizes(point) / scales)
                error = min(float((4 * (np.abs(step) + blur)).max(initial=0)), 1e-4)
                return None if self._underflows(point) else (point, error + 1e-14, slopes)
            if not step.any():
                return None
            point = point * (1 + step * min(1, 0.9 / max(-step.min(), 1e-300)))
        return None

    def _misfit(self, point: Floats) -> float:
        """The largest residual, as a multiple of its rounding error."""
        noise = self._sums.sizes(point) + np.abs(self._sums.slopes(point)) @ point
        return float((np.abs(self._sums(point)) / (_ROUNDING * noise + 1e-320)).max(initial=0))

    def _underflows(self, point: Floats) -> bool:
        """Whether an equation holds only because all its terms are too small for the computer."""
        if (self._sums.sizes(point) > 1e-290).all():
            return False
        try:
            with np.errstate(under="raise", over="raise"):
                self._sums(point)
        except FloatingPointError:
            return True
        return False

    def _is_isolated(self, point: Floats, slopes: Floats) -> bool:
        """Whether a step along the direction that changes the equations least leads back."""
        if not len(point):
            return True
        _, values, directions = np.linalg.svd(np.r_[slopes, np.zeros((len(point), len(point)))])
        if values[-1] > 1e-6:
            return True
        others = (self._solve(point * (1 + step * directions[-1])) for step in (1e-3, -1e-3))
        return not any(other and 5e-4 < np.linalg.norm(other[0] / point - 1) < 2e-3 for other in others)
