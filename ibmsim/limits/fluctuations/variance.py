"""The variance of each species' mass at every recorded time, from one pass backwards in time.

The variance at time T is that of ⟨initial population, φ⟩ plus ∫ Q(φ) dt, where φ is 1 on the species at T and
obeys the adjoint equation before. This needs a few columns where the covariance itself needs one per node.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from ibmsim.formula.evaluate import Floats
from ibmsim.limits.common.stretch import inside
from ibmsim.limits.density.cohorts import Placement
from ibmsim.limits.density.jumps import Jumps
from ibmsim.limits.density.stepping import ALPHA, EMBEDDED, GAMMA, INVERSE, WEIGHTS, StalledError, Step
from ibmsim.limits.density.system import System
from ibmsim.limits.density.transfer import Transfer
from ibmsim.limits.density.trial import march
from ibmsim.limits.fluctuations.adjoint import Adjoint, Linearisation
from ibmsim.limits.solution import Progress
from ibmsim.model.events import Schedule
from ibmsim.model.population import Census, Group, PopulationModel

_ROUNDING = 1e-14  # a variance below this share of a Poisson count's is zero
_DENSE = 100  # nodes up to which the whole Jacobian is taken implicitly
_COLUMNS = 24  # more than this are first expressed in as few as will do


def variances(
    model: PopulationModel, system: System, times: Floats, tolerance: float, progress: Progress
) -> Floats:
    """Of the masses, as [time, species]."""
    steps: list[Step] = []
    for step in march(system, tolerance / 10):
        progress(0.2 * step.end / model.end)
        steps.append(step)
        if step.end >= times[-1] and not step.jumps:
            break
    sweep, pending = _Sweep(Adjoint(model, system), len(times), tolerance), list(times)
    masses = np.zeros((len(times), len(system.populations)))

    def watch(step: Step, time: float) -> None:
        if pending and pending[-1] == time:
            pending.pop()
            sweep.watch(len(pending))
            masses[len(pending)] = [step.at(time)[one.masses].sum() for one in system.populations]

    for index, step in reversed(list(enumerate(steps))):
        time = min(step.end, times[-1])
        if step.start == step.end == time:
            watch(step, time)
            sweep.jump(time, steps[index - 1].stage.state if index else system.initial)
        while time > step.start:
            watch(step, time)
            stop = max(step.start, pending[-1])
            while time > stop:
                time = sweep.back(step, time, stop)
                progress(1 - 0.8 * time / model.end)
    sweep.bracket += _initial_covariance(model, sweep.adjoint, sweep.tests)
    found = sweep.variances().reshape(masses.shape)
    return np.where(found < _ROUNDING * masses, 0, found) / model.K


class _Sweep:
    """The test function of each time and species is `tests @ shares[:, its index]`."""

    def __init__(self, adjoint: Adjoint, times: int, tolerance: float) -> None:
        self.adjoint, self.tolerance, self.step = adjoint, tolerance, math.inf
        count = times * len(adjoint.slices)
        self.tests, self.shares = np.zeros((adjoint.size, 0)), np.zeros((0, count))
        self.bracket, self.banked = np.zeros((0, 0)), np.zeros(count)
        self.peaks, self.room = np.zeros(0), _COLUMNS
        self.weights = np.ones(adjoint.size) / adjoint.size

    def variances(self) -> Floats:
        return self.banked + ((self.bracket @ self.shares) * self.shares).sum(axis=0)

    def watch(self, index: int) -> None:
        """Start the test functions of the recorded time that has been reached."""
        if self.tests.shape[1] >= self.room:
            self._compress()
        count = len(self.adjoint.slices)
        ones = linalg.block_diag(*(np.ones((part.stop - part.start, 1)) for part in self.adjoint.slices))
        self.tests = np.c_[self.tests, np.pad(ones, [(0, self.adjoint.size - len(ones)), (0, 0)])]
        self.shares = np.r_[self.shares, np.eye(count, self.shares.shape[1], index * count)]
        self.bracket, self.peaks = np.pad(self.bracket, (0, count)), np.r_[self.peaks, np.zeros(count)]

    def jump(self, time: float, state: Floats) -> None:
        """Go back over all that happens at one instant, to this state."""
        adjoint, system = self.adjoint, self.adjoint.system
        jumps, stages = Jumps(system), []
        if not time and adjoint.conditions:
            start = Transfer(system, system.parts(0.0, state, system.felt), np.zeros(state.shape))
            for index, one in enumerate(system.populations):
                start.arrive(index, one.on_grid(state))
                one.on_grid(start.change)[...] -= one.on_grid(state)
            stages.append(Linearisation(adjoint, 0.0, state, [], start.fired))
            state = state + start.change
        for event in system.model.scheduled:
            if isinstance(event.trigger, Schedule) and time in event.trigger.times:
                after = jumps.scheduled(event, time, state)
                assert jumps.last
                stages.append(Linearisation(adjoint, time, state, [event], jumps.last.fired))
                stages[-1].through_environment(lambda x: jumps.scheduled(event, time, x) - x)  # noqa: B023
                state = after
        if system.model.environment and jumps.is_set(time):
            stages.append(Linearisation(adjoint, time, state, [], {}))
            stages[-1].through_environment(lambda x: jumps.outside(time, x) - x)
        for stage in reversed(stages):
            self.bracket = self.bracket + stage.bracket(self.tests)
            self.tests = stage.settled(self.tests) + stage.apply(self.tests)

    def _compress(self) -> None:
        """Keep nine digits of each test function, measured where the mass is, and of each node."""
        self.banked = self.variances()
        gram = (self.tests.T * self.weights) @ self.tests
        sizes = np.sqrt(np.abs(((gram @ self.shares) * self.shares).sum(axis=0)))
        sizes = np.maximum(sizes, 1e-3)
        spanned = self.tests @ np.linalg.qr((self.shares / sizes).T).R.T
        rows = np.linalg.norm(spanned, axis=1, keepdims=True) + 1e-300
        basis, values, _ = np.linalg.svd(spanned / rows, full_matrices=False)
        kept = values > 1e-9 * values[0]
        basis, values = basis[:, kept], values[kept]
        self.shares = (basis / values).T @ (self.tests / rows) @ self.shares
        self.tests = rows * basis * values
        self.bracket, self.room = np.zeros((len(values), len(values))), len(values) + _COLUMNS
        self.peaks = np.full(len(values), self._sizes(self.tests).max(initial=0))

    def _sizes(self, tests: Floats) -> Floats:
        return np.sqrt(self.weights @ tests**2)

    def back(self, along: Step, time: float, stop: float) -> float:
        """Take one step of the method ROS34PW2 towards `stop`, within a step of the limit; return its end."""
        clock = inside(along.start, along.end)

        def at(when: float) -> Linearisation:
            return Linearisation(self.adjoint, clock(when), along.at(when))

        here = at(time)
        self.weights = np.concatenate(
            [m / m.sum() + 1e-9 if m.any() else m + 1 / len(m) for m in here.masses]
        )
        self.weights = np.pad(self.weights, (0, self.adjoint.size - len(self.weights)), constant_values=1e-9)
        self.peaks = np.maximum(self.peaks, self._sizes(self.tests))
        while True:
            pieces = max(math.ceil((time - stop) / self.step), 1)
            dt = (time - stop) / pieces
            end = stop if pieces == 1 else time - dt
            stages = [here, *(at(time - share * dt) for share in ALPHA[1:3].sum(axis=1)), at(end)]
            tests, bracket, excess = self._attempt(stages, dt)
            factor = min(4, max(0.1, 0.85 * (excess + 1e-9) ** (-1 / 3))) if math.isfinite(excess) else 0.1
            # A jump in a rate that the limit's step straddles is passed in a very short step.
            if excess <= 1 or (dt < 1e-11 * time and math.isfinite(excess)):
                self.tests, self.bracket = tests, self.bracket + bracket
                self.step = max(dt * max(factor, 0.5), self.step if factor > 1 and pieces == 1 else 0)
                return end
            if dt < 1e-11 * time:
                raise StalledError
            self.step = dt * factor

    def _attempt(self, stages: list[Linearisation], dt: float) -> tuple[Floats, Floats, float]:
        solve, reach = self._solver(stages[0], GAMMA * dt), ALPHA @ INVERSE
        changes, brackets = np.empty((4, *self.tests.shape)), np.empty((4, *self.bracket.shape))
        for i, stage in enumerate(stages):
            tests = self.tests + np.tensordot(reach[i, :i], changes[:i], 1)
            changes[i] = solve(
                GAMMA * (dt * stage.apply(tests) - np.tensordot(INVERSE[i, :i], changes[:i], 1))
            )
            brackets[i] = dt * stage.bracket(tests)
        tests = self.tests + np.tensordot(WEIGHTS @ INVERSE, changes, 1)
        bracket, gap = np.tensordot(WEIGHTS, brackets, 1), WEIGHTS - EMBEDDED
        error = self._sizes(np.tensordot(gap @ INVERSE, changes, 1))
        excess = error / (np.maximum(self.peaks, self._sizes(tests)) + 1e-300)
        total = np.diag(self.bracket) + np.abs(brackets).max(axis=0).diagonal()
        total += _ROUNDING * stages[0].mass @ self.tests**2
        doubt = np.abs(np.tensordot(gap, brackets, 1).diagonal()) / (total + 1e-2 * total.max() + 1e-300)
        return tests, bracket, float(np.r_[excess, doubt].max()) / self.tolerance

    def _solver(self, here: Linearisation, scale: float) -> Callable[[Floats], Floats]:
        size = self.adjoint.size
        if size <= _DENSE:
            inverse = np.linalg.inv(np.eye(size) - scale * here.apply(np.eye(size)))
            return lambda right: inverse @ right
        stiff = scale * here.stiff_part()
        if np.abs(stiff.diagonal()).max() < 0.3:
            return lambda right: right
        return splu(sparse.eye_array(size, format="csc") - stiff).solve


def _initial_covariance(model: PopulationModel, adjoint: Adjoint, tests: Floats) -> Floats:
    """Times K. Counts are fixed and states independent, but for a census and what `spaced` sets."""
    total = np.zeros((tests.shape[1], tests.shape[1]))
    for species, one, part in zip(model.species, adjoint.system.populations, adjoint.slices, strict=True):
        written = [entry for entry in species.initial if isinstance(entry, Census) or entry.size > 0]
        for entry, founders in zip(written, one.founders, strict=True):
            if not isinstance(entry, Group) or founders.atomic or not founders.mass.any():
                continue
            mass, states = founders.listed()
            placement = Placement(one.axes, states, len(mass))
            values = np.stack(
                [placement.interpolate(test.reshape(one.shape)) for test in tests[part].T], axis=1
            )
            spaced = [name for name, law in entry.state.items() if law.name == "spaced"]
            strata = np.unique(states[spaced[0]] if spaced else 0 * mass, return_inverse=True)[1]
            # Those drawn beyond an absorbing edge are lost, with φ = 0.
            kept = min(mass.sum() * model.K / entry.size, 1)
            for stratum in range(strata.max() + 1):
                weights, own = mass[strata == stratum], values[strata == stratum]
                mean = weights @ own / weights.sum()
                total += ((own - mean).T * weights) @ (own - mean)
                total += np.outer(mean, mean) * weights.sum() * (1 - kept if kept < 1 - 1e-9 else 0)
    return total
