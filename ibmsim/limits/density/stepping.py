"""Time steps for a system on a grid, of third order and with error control.

Where nothing is stiff a step is the strong-stability-preserving Runge-Kutta step SSPRK3. Otherwise it is
that of the W-method ROS34PW2, implicit in diffusion and in deaths. A W-method keeps its order whatever
stands for the Jacobian, so each axis can be solved by itself.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ibmsim.formula.evaluate import Floats
from ibmsim.limits.common.stretch import inside
from ibmsim.limits.density.cohorts import Marks
from ibmsim.limits.density.missed_peaks import MissedPeaks
from ibmsim.limits.density.system import Stage, System

Solver = Callable[[Floats], Floats]

# The coefficients of ROS34PW2, with the inverse of its matrix Γ.
GAMMA = 0.435866521508459
ALPHA = np.array(
    [[0, 0, 0, 0], [2 * GAMMA, 0, 0, 0], [0.84457060015369423, -0.11299064236484185, 0, 0], [0, 0, 1, 0]]
)
INVERSE = np.linalg.inv(
    [
        [GAMMA, 0, 0, 0],
        [-2 * GAMMA, GAMMA, 0, 0],
        [-0.90338057013044082, 0.054180672388095326, GAMMA, 0],
        [0.24212380706095346, -1.2232505839045147, 0.54526025533510214, GAMMA],
    ]
)
WEIGHTS = np.array([0.24212380706095346, -1.2232505839045147, 1.545260255335102, GAMMA])
EMBEDDED = np.array([0.37810903145369372, -0.096042292212423178, 0.5, GAMMA / 2])
_COURANT = 0.7
_SMALLEST = 1e-280  # masses below this are zero: smaller numbers are slow


@dataclass(frozen=True)
class Step:
    start: float
    end: float
    stage: Stage  # at the end
    at: Callable[[float], Floats]  # the state in between, until the next step is taken
    jumps: bool = False  # the state changes at the end, so the next step holds what is recorded then


class StalledError(Exception):
    """The step has shrunk to nothing."""


def non_negative(system: System, state: Floats) -> Floats:
    """In place. Undershoots become zero at the expense of the rest, so each species keeps its mass."""
    for one in system.populations:
        mass = state[one.masses]
        if (lowest := mass.min()) < _SMALLEST:
            total = mass.sum()
            mass[mass < _SMALLEST] = 0
            if lowest < 0 and (kept := mass.sum()) > 0:
                mass *= max(total, 0) / kept
    if state.ndim == 1:
        system.environment.hold(state)
    return state


class Stepper:
    def __init__(self, system: System, tolerance: float) -> None:
        self.system, self.tolerance = system, tolerance
        self._proposal = math.inf
        self.ceiling = system.model.limit.step or math.inf
        self._missed = MissedPeaks(system, tolerance)
        self._peaks = np.zeros(len(system.populations))
        self._levels = dict.fromkeys(system.environment.slices, 0.0)  # the largest size so far
        self._outside: list[Any] = []  # the stiff part of each variable of the environment
        self._marks = [
            {name: Marks(one.species, one.axes, name) for name in one.positions if one.count <= 16}
            for index, one in enumerate(system.populations)
        ]

    def steps(self, start: float, stop: float, state: Floats) -> Iterator[Step]:
        system, clock = self.system, inside(start, stop)
        t, stage = start, system.evaluate(clock(start), state)
        if math.isinf(self._proposal):
            rate = np.abs(stage.slope).sum() / max(np.abs(state).sum(), 1e-300)
            self._proposal = (
                min(0.02 / max(rate, 1e-300), (stop - start) / 100) if state.any() else (stop - start) / 100
            )
        while t < stop:
            longest, stiffness = self._limits(stage)
            growth = 4.0
            while True:
                wanted = min(self._proposal, longest)
                if 1 < wanted * stiffness < 2.5:
                    wanted = 0.999 / stiffness  # two explicit steps cost less than an implicit one
                if wanted < 4 * math.ulp(t):
                    raise StalledError
                count = math.ceil((stop - t) / wanted)
                dt = (stop - t) / count if count < 4 else wanted
                solver = self._solver(stage, GAMMA * dt) if dt * stiffness > 1 else None
                with np.errstate(all="ignore"):
                    new, error = self._attempt(stage, t, dt, clock, solver)
                    ratio = self._size(error, stage.state, new, dt < 1e-9 * stop) / self.tolerance
                factor = (
                    min(max(0.85 * max(ratio, 1e-9) ** (-1 / 3), 0.1), growth)
                    if math.isfinite(ratio)
                    else 0.1
                )
                self._proposal = max(dt * factor, self._proposal if dt < self._proposal and factor > 1 else 0)
                if ratio <= 1:
                    break
                growth = 1.0
            end = stop if count == 1 else t + dt
            self._retire_cohorts(new)
            after = system.evaluate(clock(end), non_negative(system, new))
            between = self._interpolant(stage, after, t, end, solver)
            if sooner := self._missed.earlier_end(stage, after, between):
                self._proposal = sooner - t
                continue
            yield Step(t, end, after, between)
            t, stage = end, after

    def _retire_cohorts(self, state: Floats) -> None:
        """Cohorts are costly. Once they weigh next to nothing, the grid takes over what is left of them."""
        for one, channels in zip(self.system.populations, self.system.channels, strict=True):
            breeds_true = any(channel.clonal for channel in channels)
            if not breeds_true and 0 < state[one.cohorts].sum() < 1e-6 * state[one.masses].sum():
                _, cohorts = one.parts(0.0, state)
                assert cohorts.placement is not None
                one.on_grid(state)[...] += cohorts.placement.deposit(cohorts.mass)
                state[one.cohorts] = 0

    def _attempt(
        self, stage: Stage, t: float, dt: float, clock: Callable[[float], float], solver: Solver | None
    ) -> tuple[Floats, Floats]:
        """The new state and an estimate of its error."""
        state, rhs = stage.state, self.system.rhs
        if solver is None:
            ends = stage.slope + rhs(clock(t + dt), state + dt * stage.slope)
            middle = rhs(clock(t + dt / 2), state + dt / 4 * ends)
            # The gap to Heun's step, which overstates the error of this one severalfold.
            return state + dt / 6 * (ends + 4 * middle), dt / 12 * (2 * middle - ends)
        stages, reach = np.empty((4, len(state))), ALPHA @ INVERSE
        stages[0] = solver(GAMMA * dt * stage.slope)
        for i in range(1, 4):
            slope = rhs(clock(t + ALPHA[i].sum() * dt), state + reach[i, :i] @ stages[:i])
            stages[i] = solver(GAMMA * (dt * slope - INVERSE[i, :i] @ stages[:i]))
        return state + WEIGHTS @ INVERSE @ stages, (WEIGHTS - EMBEDDED) @ INVERSE @ stages

    def _solver(self, stage: Stage, scale: float) -> Solver:
        plans = []
        for one, motions, own in zip(self.system.populations, stage.motions, stage.own, strict=True):
            losses, solvers = [-np.minimum(rate, 0) for rate in own], []
            for motion in (motion for motion in motions.values() if motion.stiffness):
                # In fine cells fast deaths balance fast motion, so the two are solved together.
                solvers.append(motion.solver(scale, losses[0] if motion.axis.graded else np.zeros(())))
                losses[0] = np.zeros(()) if motion.axis.graded else losses[0]
            plans.append((one, solvers, [1 + scale * loss for loss in losses]))

        factors = [splu(sparse.eye_array(m.shape[0], format="csc") - scale * m) for m in self._outside]

        def solve(b: Floats) -> Floats:
            for cells, factor in zip(self.system.environment.slices.values(), factors, strict=True):
                b[cells] = factor.solve(b[cells])
            for one, solvers, losses in plans:
                mass = one.on_grid(b) / losses[0]
                for along_axis in solvers:
                    mass = along_axis(mass)
                one.on_grid(b)[...] = mass
                b[one.cohorts] /= losses[1] if len(losses) > 1 else 1
            return b

        return solve

    def _limits(self, stage: Stage) -> tuple[float, float]:
        """The longest step that transport and thin tails allow, and the rate that makes steps implicit."""
        system = self.system
        self._outside = system.environment.stiff_parts(stage.t, stage.state, stage.parts)
        fastest, stiffness = 1 / self.ceiling, max((-m.diagonal().min() for m in self._outside), default=0.0)
        for index, one in enumerate(system.populations):
            parts, motions, own = stage.parts[index], stage.motions[index].values(), stage.own[index]
            loss = -min(float(rate.min()) for rate in own)
            stiffness = max(stiffness, max(loss, 0) + sum(motion.stiffness for motion in motions))
            if parts[0].mass.any() or one.on_grid(stage.slope).any():
                fastest = max(fastest, sum(motion.crossing_rate for motion in motions) / _COURANT)
            # The error of a step is measured on the bulk, but a tail may be about to take over.
            kin = [c for c in system.channels[index] if c.nearby and not c.clonal]
            growth = sum((channel.rate(parts[0]) for channel in kin), own[0])
            quickest = np.max(np.broadcast_to(growth, one.shape), where=parts[0].mass > 0, initial=0)
            fastest = max(fastest, float(quickest) / (10 * self.tolerance ** (1 / 3)))
            for name, marks in self._marks[index].items() if len(parts) > 1 else ():
                speed = stage.slope[one.positions[name]]
                fastest = max(fastest, marks.pace(parts[1].values[name], speed))
        return 1 / fastest if fastest else math.inf, stiffness

    def _size(self, error: Floats, old: Floats, new: Floats, desperate: bool) -> float:
        """The largest share of a species' mass that is misplaced."""
        sizes = []
        for index, one in enumerate(self.system.populations):
            before, after = old[one.masses].sum(), np.abs(new[one.masses]).sum()
            self._peaks[index] = max(self._peaks[index], before)
            # A species that appears from nothing, or vanishes in finite time, has no scale of its own.
            floor = 1e-9 * (self._peaks.max() or 1) if desperate or after > 4 * before else 1e-270
            misplaced = np.abs(error[one.masses]).sum()
            for name, stretch in one.positions.items():
                lengths = one.axes[name].scale_at(old[stretch])
                misplaced += 10 * old[one.cohorts] @ (np.abs(error[stretch]) / lengths)
            sizes.append(misplaced / max(before, after, floor))
        tallies = self.system.tallies
        sizes += (np.abs(error[tallies]) / (np.abs(new[tallies]) + 1e-3 * (self._peaks.max() or 1))).tolist()
        for name, cells in self.system.environment.slices.items():
            before, after = np.abs(old[cells]).sum(), np.abs(new[cells]).sum()
            self._levels[name] = max(self._levels[name], before)
            floor = 1e-3 * self._levels[name] + (1e-9 if desperate or not self._levels[name] else 0)
            sizes.append(np.abs(error[cells]).sum() / max(before, after, floor))
        return float(np.max(sizes))

    def _interpolant(
        self, first: Stage, last: Stage, start: float, end: float, solver: Solver | None
    ) -> Callable[[float], Floats]:
        """Hermite's cubic. A stiff slope magnifies errors, so it is damped as the step was."""
        bends: list[Floats] = []

        def at(t: float) -> Floats:
            if t >= end:
                return last.state
            change = last.state - first.state
            if not bends:
                gaps = [(end - start) * stage.slope - change for stage in (first, last)]
                bends.extend(map(solver, gaps) if solver else gaps)
            s = (t - start) / (end - start)
            return non_negative(
                self.system, first.state + s * (change + (1 - s) * ((1 - s) * bends[0] - s * bends[1]))
            )

        return at


class OdeStepper:
    """For a few masses and no grid: LSODA, which is far more accurate and notices any stiffness."""

    def __init__(self, system: System, tolerance: float) -> None:
        self.system, self.tolerance = system, tolerance
        self._peak = 0.0
        self._missed = MissedPeaks(system, 100 * tolerance)
        self._lowest = np.zeros(len(system.initial))
        self._lowest[system.environment.span] = -math.inf

    def steps(self, start: float, stop: float, state: Floats) -> Iterator[Step]:
        import warnings

        from scipy.integrate import LSODA

        system, clock = self.system, inside(start, stop)
        t, stalled, stage = start, False, system.evaluate(clock(start), state)
        goal = stop  # or the time of a peak that a longer step passed over
        while t < stop:
            self._peak = max(self._peak, float(state[: system.tallies.start].max()))
            floor = (1e-11 if stalled else 1e-16) * (self._peak or 1)
            # Relative accuracy lets a mass return from 1e-100. One that is absent has no scale yet.
            vague = (state == 0) | (stalled & (state < 100 * floor))
            tolerances = np.where(vague, floor, 1e-200)
            outside = system.environment.span
            levels = np.abs(state[outside]) + np.abs(stage.slope[outside]) * 1e-3 * (stop - start)
            vague[outside], tolerances[outside] = (
                False,
                1e-6 * self.tolerance * np.where(levels > 0, levels, 1e-3),
            )
            goal = goal if t < goal else stop
            solver = LSODA(
                lambda t, y: system.rhs(clock(t), np.maximum(y, self._lowest)),
                t,
                state,
                goal,
                rtol=self.tolerance,
                atol=tolerances,
                max_step=system.model.limit.step or math.inf,
            )
            for taken in itertools.count(1):
                with warnings.catch_warnings(action="ignore"):
                    solver.step()
                if (
                    solver.status == "failed"
                    or solver.t - t < 4 * math.ulp(t) < goal - solver.t
                    or not np.isfinite(solver.y).all()
                ):
                    if stalled:
                        raise StalledError
                    stalled = True
                    break
                new = np.where(solver.y > self._lowest + 1e-195, solver.y, 0)
                after, between = (
                    system.evaluate(clock(solver.t), new),
                    _clipped(solver.dense_output(), solver.t, new, self._lowest),
                )
                if (sooner := self._missed.earlier_end(stage, after, between)) and sooner > t + 64 * math.ulp(
                    t
                ):
                    goal = sooner
                    break
                yield Step(t, solver.t, after, between)
                state, stage = new, after
                t, stalled = solver.t, stalled and solver.t - t < 1e-6 * t
                appeared = state[vague].max(initial=0) > (1e-6 * (self._peak or 1) if taken < 100 else 0)
                if t >= goal or appeared:
                    break


def _clipped(
    dense: Callable[[float], Floats], end: float, last: Floats, lowest: Floats
) -> Callable[[float], Floats]:
    return lambda t: last if t >= end else np.maximum(dense(t), lowest)
