"""Put into words what stopped a simulation."""

import math
from collections.abc import Mapping

from ibmsim.errors import RunError
from ibmsim.formula import laws
from ibmsim.formula.evaluate import evaluate
from ibmsim.formula.written import Formula
from ibmsim.simulation.population.plan import Kind, Plan, Term
from ibmsim.simulation.population.state import (
    BAD_CHANCE,
    BAD_DRAW,
    BAD_RATE,
    CLASSES,
    CULPRIT,
    NO_ROOM,
    OVER_BOUND,
    State,
)


def circumstances(species: str, values: Mapping[str, float], time: float) -> str:
    state = ", ".join(f"{name} = {value:.6g}" for name, value in values.items())
    return f"for {species}{' with ' if state else ''}{state} at t = {time:.6g}"


def bad_rate(rate: Formula, value: float, where: str) -> RunError:
    if math.isfinite(value):
        remedy = f"A rate cannot be negative. If it should stop at zero, write max(0, {rate.text})."
        return RunError(f"the rate {rate.text} is negative ({value:.6g}) {where}", remedy, rate.place)
    remedy = (
        "Guard the formula with where(), max() or a small constant, or narrow the range of its variables."
    )
    kind = "undefined" if math.isnan(value) else "infinite"
    return RunError(f"the rate {rate.text} is {kind} {where}", remedy, rate.place)


def explain(plan: Plan, s: State) -> RunError:
    index, value = s.fault_index, s.fault_value
    if s.fault in (BAD_RATE, OVER_BOUND):
        term = plan.terms[index]
        rule = plan.rules[term.rule]
        if term.kind == Kind.ARRIVAL:
            where = f"at t = {s.time:.6g}"
        else:
            where = _where(
                plan, s, rule.species, rule.written.names if term.kind != Kind.PAIR else frozenset()
            )
        if s.fault == BAD_RATE:
            return bad_rate(rule.written, value, where)
        remedy = "This is a fault in ibmsim, not in the scenario. Please report it with the stored scenario."
        return RunError(
            f"the rate {rule.written.text} exceeded its bound {where}", remedy, rule.written.place
        )
    if s.fault == BAD_CHANCE:
        rule = plan.rules[index]
        cause = f"the probability {rule.written.text} is {value:.6g} {_where(plan, s, rule.species)}"
        return RunError(
            cause,
            "A probability lies between 0 and 1; min() and max() can hold it there.",
            rule.written.place,
        )
    if s.fault in (BAD_DRAW, NO_ROOM):
        law, where = (
            plan.draws[index].law,
            _where(plan, s, plan.draws[index].species, plan.draws[index].law.names),
        )
        if s.fault == BAD_DRAW:
            return RunError(
                f"{law.text} cannot be drawn {where}", f"It needs {laws.RULES[law.name]}.", law.place
            )
        remedy = "Move the law into the range, widen the range, or make the boundary absorbing or periodic."
        return RunError(f"{law.text} never falls inside the closed range {where}", remedy, law.place)
    motion = plan.motions[index]
    parts = [plan.rules[r].written for r in (motion.drift, motion.noise) if plan.rules[r].written.text]
    name = plan.model.species[motion.species].variable_names[motion.column]
    cause = f"the dynamics of {name} ({', '.join(p.text for p in parts)}) are undefined or explode"
    remedy = f"Give {name} a range on which drift and noise are finite, or guard them with max() or where()."
    return RunError(f"{cause} {_where(plan, s, motion.species)}", remedy, parts[0].place)


def _where(plan: Plan, s: State, index: int, used: frozenset[str] = frozenset()) -> str:
    species = plan.model.species[index]
    values = dict(zip(species.variable_names, s.rows[CULPRIT * s.width :], strict=False))
    for name, q in plan.sums_of(index).items():
        one = plan.sums[q]
        if name in used and one.counted:
            kernel = float(evaluate(one.interaction.kernel.expr, {**plan.model.parameters, **values}))
            values[name] = kernel * (s.total[one.interaction.source] - one.skips_self) / s.K
        elif name in used and s.measured[q] == s.measured[q]:
            values[name] = s.measured[q]
    return circumstances(species.name, values, s.time)


def unbounded(plan: Plan, s: State) -> RunError:
    def size(pair: tuple[int, Term]) -> float:
        most = float(s.term_high[pair[0] * CLASSES : (pair[0] + 1) * CLASSES].max())
        for q in pair[1].partners:
            most *= max(s.kernel_high[s.first_pair[q] : s.first_pair[q + 1]].max(), s.sum_unit[q])
        return most if most == most else math.inf

    rule = plan.rules[max(enumerate(plan.terms), key=size)[1].rule]
    species = plan.model.species[rule.species]
    spans = [
        f"{name} in [{s.box_low[v]:.6g}, {s.box_high[v]:.6g}]"
        for v, name in enumerate(species.variable_names, rule.species * s.boxed)
        if s.watched[v] == 2
    ]
    cause = f"the rate {rule.written.text} has no upper bound for {' with '.join([species.name, *spans[:1]])}"
    remedy = "A rate must stay finite. Cap it with min(), or add a small constant to what it divides by."
    return RunError(f"{', '.join([cause, *spans[1:]])} at t = {s.time:.6g}", remedy, rule.written.place)
