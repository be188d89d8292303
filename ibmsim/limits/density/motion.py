"""Drift and diffusion along one axis, as fluxes between neighbouring nodes.

The equation is ∂u/∂t = ∂²(D u)/∂x² − ∂(v u)/∂x with D = noise²/2. As much of the drift as diffusion can
balance is differenced centrally, which gives the jump rates of a Markov chain. The rest is carried upwind
with Koren's limiter. Both keep masses non-negative and conserve them. Cells far finer than the rest would
force tiny steps, so most of the drift across them joins the chain as upwind jumps, which can be implicit.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ibmsim.formula.evaluate import Floats
from ibmsim.limits.density.axis import Axis, Mask


class Motion:
    """The arrays `drift` and `noise` broadcast against masses, whose `dimension` is counted from the end."""

    def __init__(
        self, axis: Axis, dimension: int, drift: Floats, noise: Floats, span: float, walls: Mask | None = None
    ) -> None:
        """`span` is the time over which the model runs. What moves into one of the `walls` is lost."""
        self.axis, self._dimension, self._span = axis, dimension, span
        shape = [axis.size, *[1] * (-dimension - 1)]
        behind, ahead, widths = (a.reshape(shape) for a in (axis.gaps[:-1], axis.gaps[1:], axis.widths))
        if not axis.graded:
            behind = ahead = np.array(axis.step)
        spread = noise**2 / 2
        central = np.clip(drift, -2 * spread / behind, 2 * spread / ahead) if spread.any() else np.zeros(())
        on_ends = axis.centres[[0, -1]] == axis.edges[[0, -1]]
        if spread.any() and on_ends.any() and axis.variable.boundary == "closed":
            # A node on a closed end jumps only inwards, so no drift that way is too much for it.
            inward = np.zeros(shape)
            inward[0], inward[-1] = on_ends[0], -1 * on_ends[1]
            central = np.where(inward * drift > 0, drift, central)
        # Rates per unit of mass, with the axis last.
        self.up = self._lines((spread + central * behind / 2) / ahead / widths)
        self.down = self._lines((spread - central * ahead / 2) / behind / widths)
        excess, jumping = drift - central, np.zeros(())
        if axis.graded and excess.any():
            excess, jumping = self._capped(excess, (behind + ahead) / 2)
        self._symmetric = None
        if spread.any() and not (central.any() or axis.graded or on_ends.any()):
            self._symmetric = spread / axis.step**2 if spread.size == 1 else self.up.copy()
        # The density vanishes at an absorbing edge, half a cell away.
        diffusing = self.up + self.down
        if jumping.any():
            self.up, self.down = (
                rate + self._lines(np.maximum(sign * jumping, 0) / widths)
                for rate, sign in ((self.up, 1), (self.down, -1))
            )
        self.leaving = self.up + self.down
        for side, outward, inward in (
            () if axis.periodic else ((0, self.down, self.up), (-1, self.up, self.down))
        ):
            self.leaving[..., side] = inward[..., side]
            if axis.absorbs(side):
                swept = np.maximum((2 * -side - 1) * self._lines(jumping / widths)[..., side], 0)
                self.leaving[..., side] += diffusing[..., side] + swept
            outward[..., side] = 0
        self._walls: dict[int, Mask] = {}  # by direction, the nodes that lie before a wall
        self._absorbed: dict[int, Floats] = {}  # and their rates of jumping into it
        if walls is not None:
            self._add_walls(self._lines(walls), diffusing)
        self.stiffness = float(self.leaving.max())
        crossings = excess * 2 / (behind + ahead)
        fastest = {1: float(crossings.max()), -1: -float(crossings.min())}
        self.crossing_rate = max(fastest.values())
        self._carried = {
            sign: self._lines(np.maximum(sign * excess, 0) / widths)
            for sign, rate in fastest.items()
            if rate > 1e-12 * self.crossing_rate
        }

    def _add_walls(self, walls: Mask, diffusing: Floats) -> None:
        """As at an absorbing edge, the density vanishes half a cell away."""
        self._symmetric, rates = None, {1: self.up, -1: self.down}
        for sign, rate in rates.items():
            before = self._walls[sign] = ~walls & self._shifted(walls, -sign)
            self._absorbed[sign] = before * np.maximum(diffusing, rate)
            self.leaving = self.leaving + self._absorbed[sign] - before * rate
            rates[sign] = ~before * rate
        self.up, self.down = rates[1], rates[-1]

    def _shifted(self, lines: NDArray[Any], sign: int) -> NDArray[Any]:
        """Each value moved to the next node in a direction. Nothing enters at an end."""
        moved = np.roll(lines, sign, axis=-1)
        if not self.axis.periodic:
            moved[..., 0 if sign > 0 else -1] = 0
        return moved

    def moved(self, values: NDArray[Any], sign: int) -> NDArray[Any]:
        """The same, for an array of the grid's shape."""
        return self._lines(self._shifted(self._lines(values), sign))

    def outflows(self, mass: Floats) -> Iterator[tuple[int, Floats, Floats]]:
        """For each direction, what `add` takes from each node to the next, and what it loses in a wall."""
        mass = self._lines(mass)
        for sign, jumps in ((1, self.up), (-1, self.down)):
            flux = jumps * mass
            if sign in self._carried:
                flux += self._at_faces((self._carried[sign] * mass)[..., ::sign])[..., ::sign]
            yield sign, self._lines(flux), self._lines(self._absorbed.get(sign, 0) * mass)

    def _capped(self, drift: Floats, gaps: Floats) -> tuple[Floats, Floats]:
        """The part of a drift that crosses cells at about the rate of the widest at most, and the rest."""
        cap = 2 * max(np.abs(drift).max() / gaps.max(), self.axis.cells / self._span)
        carried = np.clip(drift, -cap * gaps, cap * gaps)
        return carried, drift - carried

    def _lines(self, values: NDArray[Any]) -> NDArray[Any]:
        return np.swapaxes(values, self._dimension, -1)

    def add(self, mass: Floats, change: Floats) -> None:
        mass, change = self._lines(mass), self._lines(change)
        if self._symmetric is not None:
            # Plain diffusion takes half the passes: a net flow across each face.
            jumps = self._symmetric * mass
            flow = jumps[..., 1:] - jumps[..., :-1]
            change[..., :-1] += flow
            change[..., 1:] -= flow
            for side, other in ((0, -1), (-1, 0)):
                if self.axis.periodic:
                    change[..., side] += jumps[..., other] - jumps[..., side]
                elif self.axis.absorbs(side):
                    change[..., side] -= 2 * jumps[..., side]
        elif self.stiffness:
            up, down = self.up * mass, self.down * mass
            change -= self.leaving * mass
            change[..., 1:] += up[..., :-1]
            change[..., :-1] += down[..., 1:]
            if self.axis.periodic:
                change[..., 0] += up[..., -1]
                change[..., -1] += down[..., 0]
        for sign, rate in self._carried.items():
            self._carry(
                (rate * mass)[..., ::sign], change[..., ::sign], self.axis.absorbs(-1 if sign > 0 else 0)
            )

    def _at_faces(self, flux: Floats) -> Floats:
        """`flux` is at the nodes and points to higher indices. It is overwritten by that at the faces."""
        if self.axis.periodic:
            ahead = np.roll(flux, -1, axis=-1) - flux
            flux += _limited(np.roll(ahead, 1, axis=-1), ahead)
        else:
            rises = flux[..., 1:] - flux[..., :-1]
            flux[..., 1:-1] += _limited(rises[..., :-1], rises[..., 1:])
        return flux

    def _carry(self, flux: Floats, change: Floats, absorbs: bool) -> None:
        flux = self._at_faces(flux)
        if self.axis.periodic:
            change += np.roll(flux, 1, axis=-1) - flux
            return
        if not absorbs:
            flux[..., -1] = 0
        change -= flux
        change[..., 1:] += flux[..., :-1]

    def solver(self, scale: float, loss: Floats) -> Callable[[Floats], Floats]:
        """Solves (1 − scale × (the chain's generator − loss)) x = b, for b of the grid's shape."""
        lost = self._lines(loss) if loss.ndim else loss
        lower, middle, upper = np.broadcast_arrays(
            -scale * self.up, 1 + scale * (self.leaving + lost), -scale * self.down
        )
        solve: Callable[[Floats], Floats] | None = None

        def apply(b: Floats) -> Floats:
            nonlocal solve
            lines = self._lines(b)
            if solve is None:
                shared = middle.size == self.axis.size
                parts = [
                    a.ravel() if shared else np.broadcast_to(a, lines.shape) for a in (lower, middle, upper)
                ]
                solve = (_cyclic if self.axis.periodic else _tridiagonal)(*parts)
            return self._lines(solve(lines))

        return apply


def _limited(behind: Floats, ahead: Floats) -> Floats:
    """From a node to its downstream face: third order where the flux is smooth, zero at an extremum."""
    change = (behind + 2 * ahead) / 6
    lowest, highest = np.minimum(np.maximum(behind, ahead), 0), np.maximum(np.minimum(behind, ahead), 0)
    return np.minimum(np.maximum(change, lowest), highest)


def _tridiagonal(lower: Floats, middle: Floats, upper: Floats) -> Callable[[Floats], Floats]:
    """The three arrays hold each line's matrix by columns. Lines that differ are chained into one system."""
    from scipy.linalg.lapack import dgttrf, dgttrs

    lower, upper = lower.copy(), upper.copy()
    lower[..., -1] = upper[..., 0] = 0
    factors = dgttrf(lower.ravel()[:-1], middle.ravel(), upper.ravel()[1:])[:5]
    return lambda b: dgttrs(*factors, b.reshape(-1, middle.size).T)[0].T.reshape(b.shape)


def _cyclic(lower: Floats, middle: Floats, upper: Floats) -> Callable[[Floats], Floats]:
    """Eliminates the last node. Terms of one sign are added, so small values keep their digits."""
    inner = _tridiagonal(lower[..., :-1], middle[..., :-1], upper[..., :-1])
    column = np.zeros(middle[..., :-1].shape)
    column[..., 0], column[..., -1] = -lower[..., -1], -upper[..., -1]
    response = inner(column)

    def inflow(x: Floats) -> Floats:
        return -upper[..., 0] * x[..., 0] - lower[..., -2] * x[..., -1]

    pivot = middle[..., -1] - inflow(response)

    def solve(b: Floats) -> Floats:
        x = inner(b[..., :-1])
        last = ((b[..., -1] + inflow(x)) / pivot)[..., None]
        return np.concatenate([x + last * response, last], axis=-1)

    return solve
