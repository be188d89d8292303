"""The Python side of an environment in one path: start it, feed it random numbers, save it, explain it."""

import math
from typing import Any

import numpy as np

from ibmsim.errors import RunError
from ibmsim.formula import laws
from ibmsim.formula.evaluate import evaluate
from ibmsim.model.environment_noise import BLOCK, LONG_STEP, EnvironmentNoise, long_step_note, no_value
from ibmsim.process import Arrays
from ibmsim.simulation.environment.box import FINEST
from ibmsim.simulation.environment.plan import EnvironmentPlan
from ibmsim.simulation.environment.state import BAD_JUMP, BAD_NOISE, PATH, ROWS, EnvironmentBlock
from ibmsim.simulation.faults import bad_rate, circumstances


class EnvironmentDriver:
    def __init__(self, plan: EnvironmentPlan, s: EnvironmentBlock, noise: EnvironmentNoise) -> None:
        self.plan, self.state, self.noise = plan, s, noise

    @classmethod
    def started(
        cls, plan: EnvironmentPlan, s: EnvironmentBlock, seed: np.random.SeedSequence, portable: Arrays | None
    ) -> "EnvironmentDriver":
        """At the start, or from a portable state, which is saved after all that is due at its time."""
        self, n = cls(plan, s, EnvironmentNoise.seeded(plan.model, seed)), s.components
        s.level, s.level_step, s.box_resolution = np.zeros(ROWS * n), s.environment_span, FINEST
        for i, one in enumerate(plan.variables):
            s.level[i] = portable[f"environment/{one.name}"] if portable else self.noise.start(i)
        if portable:
            s.level_time = float(portable["time"])
            s.jump_due = int(np.searchsorted(s.jump_time, s.level_time, "right"))
        s.level_peak = np.where(np.arange(n) < s.variables, 0.0, 1e6)
        s.box_low, s.box_high, s.box_width = np.full(n, -np.inf), np.full(n, np.inf), np.abs(s.level[:n]) / 4
        s.box_width[s.box_width == 0] = 1.0
        s.jump_count, s.stiffness = np.zeros(len(plan.jumps), dtype=np.int64), np.zeros(n)
        s.streams, s.stream_used = np.zeros(len(plan.streams) * BLOCK), np.zeros(len(plan.streams), np.int64)
        self._refill()
        for i in range(s.variables, n):
            s.box_high[i], s.stream_used[s.threshold_stream[i]] = s.streams[s.threshold_stream[i] * BLOCK], 1
        return self

    @classmethod
    def resumed(cls, plan: EnvironmentPlan, s: EnvironmentBlock, saved: Arrays) -> "EnvironmentDriver":
        """The inverse of `save`."""
        for name in PATH:
            setattr(s, name, np.array(saved[name]) if saved[name].ndim else saved[name].item())
        return cls(plan, s, EnvironmentNoise(plan.model, saved["environment_key"]))

    def save(self) -> Arrays:
        return {name: np.array(getattr(self.state, name)) for name in PATH} | {
            "environment_key": self.noise.key
        }

    def portable(self) -> Arrays:
        """Thresholds need no keeping: they are exponential, and so have no memory."""
        return {
            f"environment/{v.name}": np.array(self.state.level[i]) for i, v in enumerate(self.plan.variables)
        }

    def serve(self) -> bool:
        """Answer the engine's request, if it has one. The engine must then finish that instant."""
        s = self.state
        if s.environment_fault:
            raise self._explain()
        request, s.request = s.request, 0
        if request > 0:
            jump = self.plan.jumps[request - 1]
            count, values = int(s.jump_count[request - 1]), self._values(jump.variable)
            s.level[jump.variable] = self.noise.jumped(jump.variable, jump.index, count, values)
            s.jump_count[request - 1] += 1
        if request:
            self._refill()
        return request != 0

    def notes(self) -> list[str]:
        """Of noise whose steps were too long, on average over the path."""
        s, step = self.state, float(self.state.kick_step.max(initial=0))
        return [
            long_step_note(one, step, s.stiffness[i] / s.level_time / step)
            for i, one in enumerate(self.plan.variables)
            if s.stiffness[i] > LONG_STEP * s.level_time
        ]

    def _refill(self) -> None:
        s, noise = self.state, self.noise
        for k, stream in enumerate(self.plan.streams):
            block, used = divmod(int(s.stream_used[k]), BLOCK)
            if used or stream.kind in ("unused", "exponential"):
                continue
            if stream.kind == "normal":
                s.streams[k * BLOCK : (k + 2) * BLOCK] = np.concatenate(noise.kicks(stream.owner, block))
                continue
            jump = self.plan.jumps[stream.owner]
            if stream.kind == "draw" and jump.standard:
                arguments = laws.arguments(jump.standard, self.plan.model.parameters)
                drawn = laws.quantile(
                    jump.standard.name, arguments, noise.uniforms(jump.variable, jump.index, block)
                )
            else:
                drawn = noise.thresholds(jump.variable, jump.index, block)
            s.streams[k * BLOCK : (k + 1) * BLOCK] = drawn

    def _values(self, variable: int) -> dict[str, Any]:
        """What the formulas of a variable see."""
        s, plan = self.state, self.plan
        values = {one.name: s.level[i] for i, one in enumerate(plan.variables)}
        values |= {one.name: s.environment_sums[k] for k, (i, one) in enumerate(plan.sums) if i == variable}
        return {**plan.model.parameters, "t": s.level_time, **values}

    def _explain(self) -> RunError:
        s, plan, culprit = self.state, self.plan, self.state.environment_culprit
        if s.environment_fault == BAD_JUMP:
            jump = plan.jumps[culprit]
            return no_value(plan.variables[jump.variable], jump.written.to, s.level_time)
        written, i = plan.written[culprit]
        variable, values = plan.variables[i], self._values(i)
        written = variable.noise if s.environment_fault == BAD_NOISE else written
        if written is None:
            return RunError(
                f"{variable.name} is no longer a number at t = {s.level_time:.6g}", "Check what changes it."
            )
        shown = {name: values[name] for name in sorted(written.names - {"t", *plan.model.parameters})}
        where, value = (
            circumstances(variable.name, shown, s.level_time),
            float(evaluate(written.expr, values)),
        )
        if culprit >= s.variables:
            return bad_rate(written, value, where)
        if abs(s.level[i]) > 1e12 * (1 + abs(float(self.noise.start(i)))) and not math.isnan(value):
            return RunError(f"{variable.name} grows without bound {where}", "Check its drift.", written.place)
        kind = "noise" if s.environment_fault == BAD_NOISE else "drift"
        remedy = f"Guard the formula with where() or max(), or give {variable.name} a `range`."
        return RunError(
            f"the {kind} {written.text} becomes infinite or undefined {where}", remedy, written.place
        )
