"""Write the functions of `state` that depend on a model."""

from collections.abc import Iterable, Mapping

from ibmsim.formula.derivative import derivative, is_affine, is_continuous, simplify
from ibmsim.formula.emit import Emitter
from ibmsim.formula.tree import ZERO, Expr, names
from ibmsim.simulation.environment.plan import DRAW, EnvironmentPlan
from ibmsim.simulation.environment.state import TIME_SLOPE
from ibmsim.simulation.passages import passage_inputs, reads_environment

FIXED = ("variables", "components", "sum_count")


def level_sources(plan: EnvironmentPlan) -> dict[str, str]:
    """The source of each variable, by the name that formulas use."""
    return {one.name: f"s.level[{i}]" for i, one in enumerate(plan.variables)}


def environment_source(plan: EnvironmentPlan, emitter: Emitter, columns: Mapping[str, str]) -> list[str]:
    """`columns` gives the source of each column that a passage may read."""
    inputs = frozenset(["t", *(one.name for one in plan.variables)])
    watched = [p for p, one in enumerate(plan.model.passages) if reads_environment(plan.model, one)]
    abrupt = any("t" in names(slope) or not is_continuous(slope, inputs) for slope in plan.slopes)
    flags = {
        "ENVIRONMENT": bool(plan.variables),
        "DRIFTS": any(slope != ZERO for slope in plan.slopes),
        "NONLINEAR": not all(is_affine(slope, inputs) for slope in plan.slopes),
        "ABRUPT": abrupt,
        "KICKS": any(one.noise for one in plan.variables),
        "JUMPS": bool(plan.jumps),
        "WATCHED_PASSAGES": bool(watched),
    }
    lines = [f"{name} = {value}" for name, value in flags.items()]
    if not plan.variables:
        return lines
    writer = _Writer(plan, emitter)
    lines += ["from ibmsim.formula.enclosure import enclose", *writer.slopes(), *writer.linearise()]
    return [*lines, *writer.noise_at(), *writer.jump_value(), *writer.passage_near(watched, columns)]


class _Writer:
    def __init__(self, plan: EnvironmentPlan, emitter: Emitter) -> None:
        self.plan, self.emitter, self.n = plan, emitter, len(plan.slopes)
        self.sums = {name: f"s.environment_sums[{k}]" for k, name in enumerate(plan.sum_names)}
        self.now = {"t": "t", DRAW: "draw", **self.sums, **level_sources(plan)}

    def slopes(self) -> list[str]:
        """A variable is read within its range, and rests on a wall while its drift points out."""
        lines = ["@inlined", "def slopes(s, t, row, into):"]
        for i, one in enumerate(self.plan.variables):
            value = f"s.level[row * {self.n} + {i}]"
            held = f"min(max({value}, s.level_floor[{i}]), s.level_ceiling[{i}])"
            lines.append(f"    y{i} = {held if one.bounded else value}")
        trial = self.now | {one.name: f"y{i}" for i, one in enumerate(self.plan.variables)}
        for i, slope in enumerate(self.plan.slopes):
            lines.append(f"    f = {self.emitter.source(slope, trial)}")
            if i < len(self.plan.variables) and self.plan.variables[i].bounded:
                lines.append(f"    if {_rests(f's.level[{i}]', i, 'f')}: f = 0.0")
            lines.append(f"    s.level[into * {self.n} + {i}] = f")
        return lines

    def linearise(self) -> list[str]:
        """A derivative that is not finite counts as 0, which costs steps but no accuracy."""
        lines = ["def linearise(s, t):"]
        for i, slope in enumerate(self.plan.slopes):
            free = "True"
            if i < len(self.plan.variables) and self.plan.variables[i].bounded:
                lines.append(f"    f = {self.emitter.source(slope, self.now)}")
                free = f"not ({_rests(f's.level[{i}]', i, 'f')})"
            targets = {one.name: f"s.jacobian[{i * self.n + j}]" for j, one in enumerate(self.plan.variables)}
            for name, target in (targets | {"t": f"s.level[{TIME_SLOPE * self.n + i}]"}).items():
                if name in names(slope):
                    lines.append(
                        f"    d = {self.emitter.source(simplify(derivative(slope, name)), self.now)}"
                    )
                    lines.append(f"    {target} = d if abs(d) < 1e300 and {free} else 0.0")
        return [*lines, "    return"]

    def noise_at(self) -> list[str]:
        cases = (
            (i, self.emitter.source(self.plan.seen(i, one.noise.expr), self.now | {one.name: "own"}))
            for i, one in enumerate(self.plan.variables)
            if one.noise
        )
        return _cases("noise_at(s, k, t, own)", cases)

    def jump_value(self) -> list[str]:
        values: list[tuple[int, Expr | None]] = [(k, jump.value) for k, jump in enumerate(self.plan.jumps)]
        cases = ((k, self.emitter.source(value, self.now)) for k, value in values if value)
        return _cases("jump_value(s, k, t, draw)", cases)

    def passage_near(self, watched: Iterable[int], columns: Mapping[str, str]) -> list[str]:
        model, inputs = self.plan.model, passage_inputs(self.plan.model)
        ends = {name: (source, source) for name, source in columns.items()} | {"t": ("start", "stop")}
        ends |= {v.column: (f"s.box_low[{i}]", f"s.box_high[{i}]") for i, v in enumerate(self.plan.variables)}
        lines = ["def passage_near(s, start, stop):"]
        for p in watched:
            lines.append(f"    if s.passed[{p}] != s.passed[{p}]:")
            for name in sorted(model.passages[p].condition.names & inputs.keys()):
                at = inputs[name]
                lines.append(f"        s.passage_low[{at}], s.passage_high[{at}] = {', '.join(ends[name])}")
            bounds = f"enclose(s.passage_code, s.passage_handle[{p}], s.passage_low, s.passage_high)"
            lines += [f"        low, high, _ = {bounds}", "        if low < 0 or high > 0: return True"]
        return [*lines, "    return False"]


def _rests(level: str, i: int, slope: str) -> str:
    """Judged at the start of a step, so that the step that reaches a wall ends on it."""
    below, above = f"{level} <= s.level_floor[{i}]", f"{level} >= s.level_ceiling[{i}]"
    return f"({below} and {slope} < 0) or ({above} and {slope} > 0)"


def _cases(signature: str, cases: Iterable[tuple[int, str]]) -> list[str]:
    return [
        f"def {signature}:",
        *(f"    if k == {k}: return {value}" for k, value in cases),
        "    return 0.0",
    ]
