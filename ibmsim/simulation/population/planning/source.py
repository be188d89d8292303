"""Generate the module that holds a model's formulas. It is all that differs between compiled models."""

from collections.abc import Iterable, Mapping
from typing import Any

from ibmsim.formula.emit import Emitter
from ibmsim.formula.evaluate import Floats
from ibmsim.formula.tree import ZERO, Call, Expr, Name, factors
from ibmsim.formula.written import DISCRETE
from ibmsim.model.events import PARTNER
from ibmsim.simulation.passages import passage_source
from ibmsim.simulation.population.planning.plan import Draw, Kind, Plan
from ibmsim.simulation.population.planning.shape import Shape


def assignments(slots: Mapping[str, Any]) -> str:
    """Source that defines these names."""
    return "".join(f"{name} = {value!r}\n" for name, value in slots.items())


def generate(plan: Plan, shape: Shape) -> tuple[str, Floats]:
    """The source, and the numbers that it expects in `s.constants`."""
    writer = _Writer(plan, shape)
    moving = [r for m in plan.motions for r in (m.drift, m.noise)]
    rest = [r for r in range(len(plan.rules)) if r not in moving]
    laws = sorted({draw.law.name for draw in plan.draws})
    parts = [
        *(
            f"from ibmsim.simulation.compiled.{'discrete_' * (law in DISCRETE)}draws import draw_{law}"
            for law in laws
        ),
        "from ibmsim.simulation.compiled.block import inlined\n",
        "from ibmsim.simulation.population.storage.levels import level_at\n",
        assignments(shape.slots()),
        _choice("value(s, k, i)", ((r, writer.rule(r, False)) for r in rest)),
        _choice("motion(s, k, i)", ((r, writer.rule(r, True)) for r in moving)),
        _choice("kernel(s, k, i, j, square)", ((q, writer.kernel(q)) for q in range(len(plan.sums)))),
        _choice(
            "touches(s, k, i, j, square)",
            enumerate([*map(writer.touches, range(len(plan.sums)))] or ["True"]),
        ),
        _choice("draw(s, k, i, j)", enumerate(map(writer.draw, plan.draws))),
        *passage_source(plan.model, writer.emitter, _columns(plan)),
    ]
    return "\n".join([*parts, ""]), writer.emitter.constants


def _columns(plan: Plan) -> dict[str, str]:
    """The source of each column that a passage may read."""
    found = {f"{name}.count": f"float(s.counters[{k}])" for k, name in enumerate(plan.counters)}
    found |= {name: f"float(s.tally[{k}])" for k, name in enumerate(plan.tallied)}
    for index, species in enumerate(plan.model.species):
        found[f"{species.name}.count"] = f"float(s.total[{index}])"
        found[f"{species.name}.density"] = f"(s.total[{index}] / (s.K * s.volume))"
    return found | {one.column: plan.levels.source(one.name, None) for one in plan.model.environment}


def _choice(signature: str, cases: Iterable[tuple[int, str]]) -> str:
    """Source of a function that returns its k-th case. Zeros, or else the last case, need no test."""
    sources = dict(cases)
    last = "0.0" if "0.0" in sources.values() or not sources else sources.popitem()[1]
    tests = "".join(
        f"    if k == {k}:\n        return {source}\n" for k, source in sources.items() if source != "0.0"
    )
    return f"@inlined\ndef {signature}:\n{tests}    return {last}\n"


def _squared(expr: Expr) -> Expr:
    """The engine has the squared distance, so `distance^2` needs no root."""
    if expr == Name("distance") ** 2:
        return Name("distance^2")
    return Call(expr.op, tuple(map(_squared, expr.args))) if isinstance(expr, Call) else expr


class _Writer:
    """Writes the formulas of a plan as source. `i` is an individual's row, and `j` another's."""

    def __init__(self, plan: Plan, shape: Shape) -> None:
        self.plan, self.shape, self.emitter = plan, shape, Emitter(plan.model.parameters)

    def _variables(self, species: int, prefix: str = "", row: str = "i") -> dict[str, str]:
        """The source for each variable of the individual in `row`."""
        names = self.plan.model.species[species].variable_names
        return {f"{prefix}{name}": f"s.rows[{row} + {c}]" for c, name in enumerate(names)}

    def _bindings(self, species: int, arriving: bool) -> dict[str, str]:
        """The source for each name that a rate of this species may use."""
        bindings = self._variables(species) | {"t": "s.time"}
        bindings |= {
            name: self.plan.levels.source(name, None if arriving else "i") for name in self.plan.levels.keys
        }
        for name, q in self.plan.sums_of(species).items():
            one, bindings[name] = self.plan.sums[q], f"s.sum_value[{q}]"
            if one.counted:
                size = f"(s.total[{one.interaction.source}] - {int(one.skips_self)})"
                bindings[name] = f"({self.emitter.source(one.kernel, {})} * {size} / s.K)"
        return bindings

    def rule(self, index: int, moving: bool) -> str:
        """The source of a rule. If `moving`, it sees the row's own clock and frozen sums."""
        rule = self.plan.rules[index]
        if rule.expr == ZERO and not rule.written.text:
            return "0.0"
        bindings = self._bindings(
            rule.species, any(t.rule == index and t.kind == Kind.ARRIVAL for t in self.plan.terms)
        )
        if moving:
            bindings["t"] = f"s.rows[i + {self.shape.CLOCK}]"
        if index in self.plan.frozen_rules:
            held = enumerate(self.plan.held(rule.species), self.shape.FROZEN)
            bindings |= {name: f"s.rows[i + {c}]" for c, name in held}
        return self.emitter.source(rule.expr, bindings)

    def _pair(self, q: int) -> dict[str, str]:
        """The source for each name that a kernel may use."""
        one = self.plan.sums[q]
        bindings = self._variables(one.species) | self._variables(one.interaction.source, "other.", "j")
        return bindings | (
            {"distance": "math.sqrt(square)", "distance^2": "square"} if self.plan.model.space else {}
        )

    def kernel(self, q: int) -> str:
        """The source of a sum's kernel."""
        kernel = self.plan.sums[q].kernel
        return self.emitter.source(_squared(kernel) if self.plan.model.space else kernel, self._pair(q))

    def touches(self, q: int) -> str:
        """A kernel that is a multiple of an overlap is 0 for discs that lie apart."""
        for factor in factors(self.plan.sums[q].kernel)[0] if self.plan.model.space else ():
            if isinstance(factor, Call) and factor.op == "overlap" and factor.args[0] == Name("distance"):
                apart = (factor.args[1] + factor.args[2]) ** 2
                return f"not square > {self.emitter.source(apart, self._pair(q))}"
        return "True"

    def draw(self, draw: Draw) -> str:
        """The source of a draw, for the actor `i` and the partner `j`."""
        bindings = self._bindings(draw.species, draw.scope.arriving)
        bindings |= {name: f"s.drawn[{k}]" for name, k in draw.scope.shared.items()}
        if draw.scope.partner is not None:
            bindings |= self._variables(draw.scope.partner, PARTNER, "j")
        arguments = ", ".join(self.emitter.source(a, bindings) for a in draw.law.arguments)
        arguments = f"({arguments},)" if draw.law.name == "choice" else arguments
        source = f"draw_{draw.law.name}(s, {arguments})"
        if draw.shrink is None or draw.origin is None:
            return source
        parent = bindings[draw.origin]
        return f"{parent} + ({source} - {parent}) * {self.emitter.source(draw.shrink, {})}"
