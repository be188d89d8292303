"""The environment alone, over a step of time in which the individuals stand still.

The individual engines split each step (Strang): half of it for the individuals, the whole for the
environment, and the other half for the individuals. Here the environment takes adaptive steps of the W-method
ROS2. It is implicit in diffusion and in each variable's own decay, and has order 2 whatever it leaves out.
"""

import bisect
import math
from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np

from ibmsim.errors import RunError
from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.formula.written import Formula
from ibmsim.model.environment_equation import Equation, cell_of
from ibmsim.model.environment_noise import BLOCK, EnvironmentNoise, block_length, kicked_in, noise_steps
from ibmsim.model.events import Schedule
from ibmsim.model.population import PopulationModel
from ibmsim.simulation.faults import bad_rate

Levels = list[Floats]  # by variable, in the shape of its cells
Sums = list[dict[str, Floats]]  # by variable, its interactions
GAMMA = 1 - 0.5**0.5
TOLERANCE = 1e-3  # of the embedded step of order 1


class SteppedEnvironment:
    """What all paths share."""

    def __init__(self, model: PopulationModel) -> None:
        self.model, self.equations = model, [Equation(model, one) for one in model.environment]
        self.noise_ends = noise_steps(model)
        self._kicks = ((self.noise_ends[1:] + self.noise_ends[:-1]) / 2).tolist()
        self.jumps = [
            (i, j, jump) for i, one in enumerate(model.environment) for j, jump in enumerate(one.jumps)
        ]
        self._rates = {
            k: j.trigger for k, (_, _, j) in enumerate(self.jumps) if isinstance(j.trigger, Formula)
        }
        # Diffusion is solved for in the eigenvectors of the Laplacian along each axis.
        self._modes = [
            [np.linalg.eigh(m.toarray()) for m in one.laplacians if one.written.diffusion]
            for one in self.equations
        ]
        self._decays = [
            one.written.diffusion * reduce(np.add.outer, (values for values, _ in modes), np.zeros(()))
            for one, modes in zip(self.equations, self._modes, strict=True)
        ]

    def values(self, index: int, t: float, levels: Levels, sums: Sums) -> dict[str, Any]:
        """What the formulas of one variable see in its cells."""
        own = self.equations[index]
        values: dict[str, Any] = {**self.model.parameters, "t": t, **own.centres, **sums[index]}
        for one, level in zip(self.equations, levels, strict=True):
            cells, seen = one.written.cells, {one.written.name: level}
            seen |= {
                key: (m @ level.ravel()).reshape(cells) for key, m in one.gradients.items() if key in own.read
            }
            if cells and cells != own.written.cells:
                at = cell_of(self.model.space, cells, own.centres) if own.centres else None
                seen = {key: x.mean() if at is None else x[at] for key, x in seen.items()}
            values |= seen
        return values

    def held(self, levels: Levels) -> Levels:
        """Within the ranges."""
        return [
            np.minimum(np.maximum(x, e.low), e.written.high)
            for e, x in zip(self.equations, levels, strict=True)
        ]

    def slopes(self, t: float, levels: Levels, sums: Sums) -> tuple[Levels, list[dict[str, Any]]]:
        """Of each variable, and the values that its formulas saw."""
        found, seen = [], [self.values(index, t, levels, sums) for index in range(len(levels))]
        for one, level, values in zip(self.equations, levels, seen, strict=True):
            slope = one.drift(values)
            if one.written.diffusion or one.written.velocity:
                slope = slope + (one.transport(values) @ level.ravel()).reshape(level.shape)
            found.append(
                np.where(np.where(slope < 0, level > one.low, level < one.written.high), slope, 0 * slope)
            )
        return found, seen

    def _solved(self, index: int, scale: float, decay: Floats, right: Floats) -> Floats:
        """x with (1 − scale × decay)(1 − scale × diffusion Δ) x = right."""
        right, modes = right / (1 - scale * decay), self._modes[index]
        for axis, (_, vectors) in enumerate(modes):
            right = np.moveaxis(np.tensordot(vectors.T, right, (1, axis)), 0, axis)
        right = right / (1 - scale * self._decays[index])
        for axis, (_, vectors) in enumerate(modes):
            right = np.moveaxis(np.tensordot(vectors, right, (1, axis)), 0, axis)
        return right

    def step(self, t: float, h: float, levels: Levels, sums: Sums, scales: Floats) -> tuple[Levels, float]:
        """The levels after one step of the drift, and its error as a share of the tolerance."""
        inset = min(max(1e-9 * h, 64 * math.ulp(t)), h / 4)  # a drift may jump at either end
        slopes, seen = self.slopes(t + inset, levels, sums)
        decays = [
            np.fmin(one.own_slope(v), 0).clip(-1e150) for one, v in zip(self.equations, seen, strict=True)
        ]
        first = [self._solved(i, GAMMA * h, decays[i], slope) for i, slope in enumerate(slopes)]
        guess = [level + h * k for level, k in zip(levels, first, strict=True)]
        slopes, _ = self.slopes(t + h - inset, self.held(guess), sums)
        after, error = [], 0.0
        for i, (level, k, slope) in enumerate(zip(levels, first, slopes, strict=True)):
            change = h / 2 * (k + self._solved(i, GAMMA * h, decays[i], slope - 2 * k))
            after.append(guess[i] + change)
            size = max(
                float(np.abs(level).sum()), float(np.abs(after[i]).sum()), scales[i] * level.size, 1e-300
            )
            gap = float(np.abs(self._solved(i, GAMMA * h, decays[i], change)).sum()) / size
            error = max(error, gap) if math.isfinite(gap) else math.inf
        return self.held(after), error / TOLERANCE

    def hazards(self, t: float, levels: Levels, sums: Sums) -> Floats:
        """The rate of each jump; 0 for those at set times."""
        found = np.zeros(len(self.jumps))
        for k, rate in self._rates.items():
            values = self.values(self.jumps[k][0], t, levels, sums)
            found[k] = evaluate(rate.expr, {name: np.mean(values[name]) for name in rate.names})
            if not -1e-12 <= found[k] < math.inf:
                raise bad_rate(rate, found[k], f"at t = {t:.6g}")
        return found

    def next_kick(self, t: float) -> tuple[int, float]:
        """The first after a time: its number and its own time."""
        index = bisect.bisect(self._kicks, t)
        return index, self._kicks[index] if index < len(self._kicks) else math.inf


class SteppedPath:
    """The environment of one replicate. `state` holds all that it must remember, but for the levels."""

    def __init__(
        self, shared: SteppedEnvironment, noise: EnvironmentNoise, state: Mapping[str, Any] | None
    ) -> None:
        self.shared, self.noise, count = shared, noise, len(shared.jumps)
        fresh = {
            "time": np.zeros(()),
            "step": np.array(shared.model.end),  # the next to try
            "peaks": np.zeros(len(shared.equations)),  # the largest mean size of each variable so far
            "hazards": np.zeros(count),  # the integral of each jump's rate since it last happened
            "counts": np.zeros(count, np.int64),
            "forced": np.zeros(()),  # steps in a row that missed the tolerance
        }
        self.state = {name: np.array(x) for name, x in (state or fresh).items()}
        self._drawn: dict[int, tuple[int, tuple[Floats, Floats]]] = {}

    def follow(self, levels: Levels, sums: Sums, stop: float) -> Levels:
        """The levels at `stop`, after the drift, the kicks of noise and the random jumps up to then."""
        t = float(self.state["time"])
        with np.errstate(all="ignore"):
            while t < stop:
                index, kick = self.shared.next_kick(t)
                t, levels = self._drift(t, min(kick, stop), levels, sums)
                levels = self._kick(index, t, levels, sums) if t == kick else levels
        self.state["time"][...] = t
        return levels

    def _drift(self, t: float, stop: float, levels: Levels, sums: Sums) -> tuple[float, Levels]:
        """One step, which ends early at a random jump."""
        shared, state = self.shared, self.state
        state["peaks"] = np.maximum(state["peaks"], [np.abs(level).mean() for level in levels])
        before, limits = shared.hazards(t, levels, sums), self._thresholds()
        while True:
            h = min(float(state["step"]), stop - t)
            after, error = shared.step(
                t, h, levels, sums, 1e-3 * state["peaks"] + 1e-12 * (state["peaks"] == 0)
            )
            factor = min(max(0.9 / math.sqrt(error + 1e-9), 0.1), 5.0)
            if error > 1 and h <= 1e-12 * stop:
                # A variable that leaves 0 has a large relative error for a few steps, however short.
                state["forced"] += 1
                if error == math.inf or state["forced"] > 1000:
                    raise self._stalled(t, levels, sums)
                break
            if error > 1 or h == state["step"] or factor < 1:
                state["step"][...] = h * factor
            if error <= 1:
                state["forced"][...] = 0
                break
        gained = h * (before + shared.hazards(t + h, after, sums)) / 2
        shares = np.where(gained > 0, (limits - state["hazards"]) / gained, math.inf)
        if not (shares <= 1).any():
            state["hazards"] += gained
            return (stop if h == stop - t else t + h), after
        k = int(shares.argmin())
        state["hazards"] += shares[k] * gained
        state["hazards"][k], time = 0, min(t + shares[k] * h, stop)
        return time, self._jump(k, time, shared.step(t, time - t, levels, sums, state["peaks"])[0], sums)

    def _thresholds(self) -> Floats:
        found = np.full(len(self.shared.jumps), math.inf)
        for k, (variable, index, jump) in enumerate(self.shared.jumps):
            if isinstance(jump.trigger, Formula):
                block, place = divmod(int(self.state["counts"][k]), BLOCK)
                found[k] = self.noise.thresholds(variable, index, block)[place]
        return found

    def _jump(self, k: int, t: float, levels: Levels, sums: Sums) -> Levels:
        variable, index, _ = self.shared.jumps[k]
        values, count = self.shared.values(variable, t, levels, sums), int(self.state["counts"][k])
        self.state["counts"][k] += 1
        return [
            *levels[:variable],
            self.noise.jumped(variable, index, count, values),
            *levels[variable + 1 :],
        ]

    def scheduled(self, t: float, levels: Levels, sums: Sums) -> Levels:
        """After the jumps that are set for this time."""
        for k, (_, _, jump) in enumerate(self.shared.jumps):
            if isinstance(jump.trigger, Schedule) and t in jump.trigger.times:
                levels = self._jump(k, t, levels, sums)
        return levels

    def _kick(self, step: int, t: float, levels: Levels, sums: Sums) -> Levels:
        shared, after = self.shared, list(levels)
        for index, one in enumerate(shared.model.environment):
            if one.noise:
                block, row = divmod(step, block_length(one))
                if self._drawn.get(index, (-1,))[0] != block:
                    self._drawn[index] = block, self.noise.kicks(index, block)
                (normal, exponential), length = (
                    self._drawn[index][1],
                    np.diff(shared.noise_ends[step : step + 2])[0],
                )
                values = shared.values(index, t, levels, sums)
                after[index] = kicked_in(one, values, length, (normal[row], exponential[row]))
        return after

    def _stalled(self, t: float, levels: Levels, sums: Sums) -> RunError:
        slopes = np.nan_to_num(
            [np.abs(x).max() for x in self.shared.slopes(t, levels, sums)[0]], nan=math.inf
        )
        one = self.shared.model.environment[int(slopes.argmax())]
        cause = f"{one.name} grows without bound, or its drift is undefined, at t = {t:.6g}"
        remedy = f"Guard the formula with where() or max(), or give {one.name} a `range`."
        return RunError(cause, remedy, next(one.formulas()).place)
