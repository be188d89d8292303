"""Krogstad's exponential Runge-Kutta method, of order 4, for y′ = L y + f(t, y) with L diagonal.

Motion is stiff on a fine lattice, and this takes it exactly. With L = 0 it is the classical method.
"""

import math
from typing import Any

import numpy as np

from ibmsim.errors import RunError
from ibmsim.limits.common.stretch import inside
from ibmsim.limits.moments.system import System


class Stepper:
    """Adaptive steps from the initial state."""

    def __init__(self, system: System, tolerance: float, longest: float) -> None:
        self.system, self.tolerance, self.longest = system, tolerance, longest
        self.time, self.clock = 0.0, inside(0.0, system.model.end)
        self.restart(system.initial())
        self.motion = system.motion if system.motion.any() else np.zeros(1)
        self.step = min(longest, system.model.end / 100)

    def begin(self, stop: float, afresh: bool) -> None:
        """A stretch within which no rate jumps. `afresh` says that one may have jumped at its start."""
        self.clock = inside(self.time, stop)
        if afresh:
            self.restart(self.state)

    def _change(self, time: float, state: Any) -> Any:
        """The slope, with the time kept within the present stretch."""
        return self.system.change(self.clock(time), state)

    def restart(self, state: Any) -> None:
        """Go on from this state."""
        self.state, self.slope = state, self._change(self.time, state)

    def towards(self, stop: float) -> None:
        """Take one step, which ends at `stop` at the latest."""
        while True:
            pieces = math.ceil((stop - self.time) / self.step)
            step = (stop - self.time) / pieces
            time = stop if pieces == 1 else self.time + step
            state, slope, error = self._attempt(step, time)
            scale = np.maximum(self.system.sizes(state), self.system.sizes(self.state)) + 1e-140
            excess = float((self.system.sizes(error) / scale).max()) / self.tolerance
            factor = min(4, max(0.2, 0.9 * (excess + 1e-12) ** -0.25)) if math.isfinite(excess) else 0.2
            if excess <= 1:
                self.step = min(self.longest, max(step * factor, self.step if factor > 1 else 0))
                self.time, self.state, self.slope = time, state, slope
                return
            self.step = step * factor
            if self.step < 1e-11 * max(self.time, 1e-9 * stop):
                raise RunError(
                    f"the moment equations blow up at t = {self.time:.6g}",
                    "Unless the population itself does, try other weights in `limit.closure`.",
                )

    def _attempt(self, h: float, end: float) -> tuple[Any, Any, Any]:
        """The state and the slope after a step h, and an estimate of its error."""
        change, y, k1, middle = self._change, self.state, self.slope, self.time + h / 2
        half, whole = _phis(self.motion * (h / 2)), _phis(self.motion * h)
        midway = half[0] * y + h / 2 * half[1] * k1
        k2 = change(middle, midway)
        k3 = change(middle, midway + h * half[2] * (k2 - k1))
        euler = whole[0] * y + h * whole[1] * k1
        k4 = change(end, euler + 2 * h * whole[2] * (k3 - k1))
        last = h * (4 * whole[3] - whole[2])
        state = euler + h * (2 * whole[2] - 4 * whole[3]) * (k2 + k3 - 2 * k1) + last * (k4 - k1)
        slope = change(end, state)
        # With the slope at the end in place of k4 the method has order 3.
        error = last * (slope - k4)
        if self.system.timed:
            # That is blind to the change of a rate with time, which the midpoint rule is not.
            error = np.abs(error) + np.abs(h * whole[1] * (k1 - k2 - k3 + slope) / 60)
        return state, slope, error


def _phis(z: Any) -> list[Any]:
    """exp(z), and φₖ(z) = (φₖ₋₁(z) − φₖ₋₁(0))/z up to k = 3."""
    small = np.abs(z) < 0.01
    phis = [np.exp(z)]
    for k in (1, 2, 3):
        phi = (phis[-1] - 1 / math.factorial(k - 1)) / np.where(small, 1, z)
        phi[small] = sum(z[small] ** n / math.factorial(n + k) for n in range(5))
        phis.append(phi)
    return phis
