"""Number the components, sums, jumps and streams of random numbers of an environment, and fill its tables."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ibmsim.formula import laws
from ibmsim.formula.interval import Program
from ibmsim.formula.tree import ONE, ZERO, Expr, Name, call, substitute
from ibmsim.formula.written import Formula, Law
from ibmsim.model.environment import Jump
from ibmsim.model.environment_noise import noise_steps
from ibmsim.model.events import Schedule
from ibmsim.model.population import PopulationModel
from ibmsim.simulation.environment.state import EnvironmentBlock

DRAW = "[draw]"  # in the value of a jump, the number that was drawn for it in advance


@dataclass(frozen=True)
class PlannedJump:
    """A jump whose law depends on the state in a way that no formula of one draw gives has no `value`."""

    variable: int
    index: int  # among those of its variable
    written: Jump
    value: Expr | None
    standard: Law | None  # of DRAW


@dataclass(frozen=True)
class Stream:
    """Random numbers that Python draws in blocks."""

    kind: Literal["unused", "normal", "exponential", "threshold", "draw"]
    owner: int  # a variable for the noise, else a jump


class EnvironmentPlan:
    def __init__(self, model: PopulationModel) -> None:
        self.model, self.variables = model, model.environment
        self.sums = [(i, one) for i, variable in enumerate(self.variables) for one in variable.interactions]
        self.sum_names = [f"[{i} {one.name}]" for i, one in self.sums]
        self.jumps = [
            PlannedJump(i, j, jump, *self._in_one_draw(i, jump.to))
            for i, variable in enumerate(self.variables)
            for j, jump in enumerate(variable.jumps)
        ]
        rates = {
            k: j.written.trigger for k, j in enumerate(self.jumps) if isinstance(j.written.trigger, Formula)
        }
        self.rated = list(rates)
        # What the user wrote for each component, and its variable.
        self.written = [(one.drift, i) for i, one in enumerate(self.variables)]
        self.written += [(rate, self.jumps[k].variable) for k, rate in rates.items()]
        self.slopes = [self.seen(i, formula.expr) if formula else ZERO for formula, i in self.written]
        self.streams = [Stream("unused", 0)]
        for i in (i for i, one in enumerate(self.variables) if one.noise):
            self.streams += [Stream("normal", i), Stream("exponential", i)]
        self.streams += [Stream("threshold", k) for k in self.rated]
        self.streams += [Stream("draw", k) for k, jump in enumerate(self.jumps) if jump.standard]

    def seen(self, variable: int, expr: Expr) -> Expr:
        """A formula of one variable, with its interactions under their `sum_names`."""
        pairs = zip(self.sums, self.sum_names, strict=True)
        return substitute(expr, {one.name: Name(name) for (i, one), name in pairs if i == variable})

    def _in_one_draw(self, variable: int, law: Law) -> tuple[Expr | None, Law | None]:
        a, b = (self.seen(variable, argument) for argument in (law.arguments[0], law.arguments[-1]))
        draw, parameters = Name(DRAW), self.model.parameters
        if law.name == "fixed":
            return a, None
        if law.names <= parameters.keys() and laws.valid(law.name, laws.arguments(law, parameters)):
            return draw, law
        if law.name in ("normal", "lognormal"):
            value = call("where", call(">=", b, 0), a + b * draw, math.nan)
            return value if law.name == "normal" else call("exp", value), Law("normal", (ZERO, ONE))
        return None, None

    def fill(self, s: EnvironmentBlock, read: Collection[str]) -> None:
        """The tables, which paths may share. `read` holds the names in the rates that the engine bounds."""
        model, n, hazards = self.model, len(self.slopes), len(self.rated)
        s.variables, s.components, s.sum_count = len(self.variables), n, len(self.sums)
        s.level_floor = np.array([one.low for one in self.variables] + [-math.inf] * hazards)
        s.level_ceiling = np.array([one.high for one in self.variables] + [math.inf] * hazards)
        passing = {name for passage in model.passages for name in passage.condition.names}
        s.level_watched = np.array([one.name in read or one.column in passing for one in self.variables])
        s.environment_span = model.end
        scope = {"t": 0} | {one.name: 1 + i for i, one in enumerate(self.variables)}
        scope |= {name: 1 + n + k for k, name in enumerate(self.sum_names)}
        program = Program(model.parameters, 1 + n + len(self.sums))
        s.slope_handle = np.array([program.add(slope, scope) for slope in self.slopes])
        s.slope_code, s.slope_low, s.slope_high = program.code, program.registers(), program.registers()
        number = {stream: i for i, stream in enumerate(self.streams)}
        s.jump_variable = np.array([jump.variable for jump in self.jumps])
        s.jump_stream = np.array(
            [number.get(Stream("draw", k), 0) if jump.value else -1 for k, jump in enumerate(self.jumps)]
        )
        s.rated_jump = np.array([-1] * s.variables + self.rated)
        s.noise_stream = np.array([number.get(Stream("normal", i), 0) for i in range(s.variables)])
        s.threshold_stream = np.array(
            [0] * s.variables + [number[Stream("threshold", k)] for k in self.rated]
        )
        self._fill_agenda(s)
        s.environment_sums, s.released = np.zeros(len(self.sums)), np.zeros(n)
        s.jacobian, s.factors, s.pivots = np.zeros(n * n), np.zeros(n * n), np.zeros(n, dtype=np.int64)

    def _fill_agenda(self, s: EnvironmentBlock) -> None:
        ends = noise_steps(self.model)
        times, indices = [(ends[:-1] + ends[1:]) / 2], [np.full(max(len(ends) - 1, 0), -1)]
        for k, jump in enumerate(self.jumps):
            if isinstance(jump.written.trigger, Schedule):
                times.append(np.array(jump.written.trigger.times))
                indices.append(np.full(len(times[-1]), k))
        order = np.argsort(np.concatenate(times), kind="stable")
        s.jump_time, s.jump_index = (
            np.append(np.concatenate(times)[order], np.inf),
            np.concatenate(indices)[order],
        )
        s.kick_step = np.append(np.diff(ends), np.zeros(len(order) - len(times[0])))[order]


def describe_environment(model: PopulationModel) -> list[str]:
    """How the environment is followed, a sentence a line."""
    lines = ["Rates are thinned against bounds that hold while the environment keeps near its present state."]
    if any(one.drift for one in model.environment):
        lines.append("Between events its drift is followed by an adaptive solver that takes stiff equations.")
    if len(ends := noise_steps(model)):
        lines.append(
            f"Its noise is taken in steps of at most {np.diff(ends).max():.3g}; `run.step` sets that."
        )
    return lines
