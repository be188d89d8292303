"""Put into words what stopped a simulation."""

import math
from collections.abc import Iterable

import numpy as np

from ibmsim.errors import RunError
from ibmsim.formula import laws
from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.model.environment_equation import cell_of
from ibmsim.model.events import PARTNER, Schedule
from ibmsim.model.population import categories
from ibmsim.simulation.faults import INTEGRABLE, bad_rate, circumstances
from ibmsim.simulation.population.control import (
    BAD_CHANCE,
    BAD_COUNT,
    BAD_DENSITY,
    BAD_DRAW,
    BAD_KERNEL,
    BAD_MOTION,
    BAD_RATE,
    BAD_TRIGGER,
    ENDLESS,
    NOT_WHOLE,
    OUT_OF_RANGE,
    OVER_BOUND,
)
from ibmsim.simulation.population.planning.plan import Draw, Kind, Plan, PlannedEvent, Scope, Term
from ibmsim.simulation.population.planning.state import CLASSES, HUGE
from ibmsim.simulation.population.state import State
from ibmsim.simulation.population.storage.state import COUNT, FAULTY, START

ENORMOUS = 1e100  # a rate that no choice of units explains
_OUR_FAULT = "This is a fault in ibmsim, not in the scenario. Please report it with the stored scenario."


def explain(plan: Plan, s: State) -> RunError:
    """The error for the fault that compiled code has recorded."""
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
        if not math.isfinite(value) and (contact := _infinite_kernel(plan, s, plan.sums_in(term))):
            return contact
        if s.fault == BAD_RATE:
            return bad_rate(rule.written, value, where)
        return RunError(
            f"the rate {rule.written.text} exceeded its bound {where}", _OUR_FAULT, rule.written.place
        )
    if s.fault in (BAD_TRIGGER, ENDLESS):
        return _bad_trigger(plan, s, plan.events[index], value)
    if s.fault == BAD_KERNEL:
        return _bad_kernel(plan, s, index, value)
    if s.fault != BAD_MOTION:
        return _bad_draw(plan, s, plan.draws[index], value)
    motion = plan.motions[index]
    if contact := _infinite_kernel(plan, s, plan.frozen(motion.species)):
        return contact
    parts = [plan.rules[r].written for r in (motion.drift, motion.noise) if plan.rules[r].written.text]
    name = plan.model.species[motion.species].variable_names[motion.column]
    cause = f"the dynamics of {name} ({', '.join(p.text for p in parts)}) are undefined or explode"
    remedy = f"Give {name} a range on which drift and noise are finite, or guard them with max() or where()."
    return RunError(f"{cause} {_where(plan, s, motion.species)}", remedy, parts[0].place)


def _bad_trigger(plan: Plan, s: State, event: PlannedEvent, value: float) -> RunError:
    """The error for the probability of an `at`, or for a `when`."""
    written = event.written.formula
    where = _where(plan, s, event.species, written.names)
    if s.fault == ENDLESS:
        cause, remedy = (
            "events trigger each other for ever",
            "Check what each sets against the others' `when`.",
        )
    elif isinstance(event.written.trigger, Schedule):
        cause = f"the probability {written.text} is {value:.6g}"
        remedy = "A probability lies between 0 and 1; min() and max() can hold it there."
    else:
        cause, remedy = f"the condition {written.text} is undefined", "Guard it with `and` or where()."
    return RunError(f"{cause} {where}", remedy, written.place)


def _bad_draw(plan: Plan, s: State, draw: Draw, value: float) -> RunError:
    """The error for a law or formula of an event."""
    law, where = draw.law, _where(plan, s, draw.species, draw.law.names, draw.scope)
    name = plan.model.species[draw.target].variable_names[draw.column] if draw.column >= 0 else ""
    whole = "Round it with floor(), or use a discrete law such as poisson(mean)."
    cause, remedy = {
        BAD_CHANCE: (
            f"the probability {law.text} is {value:.6g}",
            "A probability lies between 0 and 1; min() and max() can hold it there.",
        ),
        BAD_DENSITY: (f"the rate {law.text} is negative or undefined", "Write max(0, ...)."),
        BAD_DRAW: (f"{law.text} cannot be drawn", f"It needs {laws.RULES[law.name]}."),
        OUT_OF_RANGE: (
            f"{law.text} never falls inside the closed range",
            "Move the law into the range, widen the range, or make the boundary absorbing or periodic.",
        ),
        BAD_COUNT: (
            f"the count {law.text} is {value:.10g}",
            f"A count is a whole number, and not negative. {whole}",
        ),
        NOT_WHOLE: (f"{name} takes whole numbers, but {law.text} is {value:.10g}", whole),
    }[s.fault]
    return RunError(f"{cause} {where}", remedy, law.place)


def _bad_kernel(plan: Plan, s: State, q: int, value: float) -> RunError:
    """The error for a kernel from which no partner can be drawn."""
    kernel, where = plan.sums[q].interaction.kernel, _where(plan, s, plan.sums[q].species)
    if 0 < value < HUGE:
        return RunError(f"the kernel {kernel.text} exceeded its bound {where}", _OUR_FAULT, kernel.place)
    guard = f"write max(0, {kernel.text})" if value < 0 else "guard it with where() or a small constant"
    return _infinite_kernel(plan, s, [q]) or RunError(
        f"no partner can be drawn, since the kernel {kernel.text} is {value:.6g} {where}",
        f"A partner's chance is in proportion to the kernel, which must be finite and not negative: {guard}.",
        kernel.place,
    )


def _where(
    plan: Plan, s: State, index: int, used: frozenset[str] = frozenset(), scope: Scope | None = None
) -> str:
    """The state of the individual that met the fault, and the value of the other names that are `used`."""
    species = plan.model.species[index]
    values = dict(zip(species.variable_names, s.rows[FAULTY * s.width :], strict=False))
    for name, q in plan.sums_of(index).items():
        one = plan.sums[q]
        if name in used and one.counted:
            kernel = float(evaluate(one.interaction.kernel.expr, {**plan.model.parameters, **values}))
            values[name] = kernel * (s.total[one.interaction.source] - one.skips_self) / s.K
        elif name in used and s.sum_value[q] == s.sum_value[q]:
            values[name] = s.sum_value[q]
    for name in sorted(used & plan.levels.keys.keys()):
        key = plan.levels.keys[name]
        cells = plan.model.environment[plan.levels.owners[key]].cells
        place = cell_of(plan.model.space, cells, values) if cells else ()
        values[name] = s.level[
            plan.levels.starts[key] + (np.ravel_multi_index(place, cells, "clip") if cells else 0)
        ]
    labels = categories(species.variables)
    if scope and scope.partner is not None:
        own = plan.model.species[scope.partner].variables
        values |= {
            PARTNER + v.name: s.rows[s.partner + c] for c, v in enumerate(own) if PARTNER + v.name in used
        }
        labels |= categories(own, PARTNER)
    values |= {name: s.drawn[k] for name, k in (scope.shared if scope else {}).items() if name in used}
    named = {name: labels[name][int(x)] if name in labels else x for name, x in values.items()}
    return circumstances(species.name, named, s.time)


def _infinite_kernel(plan: Plan, s: State, sums: Iterable[int]) -> RunError | None:
    """The error for a kernel such as 1/distance, if one of these sums meets it at distance 0."""
    axes = [axis.name for axis in plan.model.space]
    for one in (plan.sums[q] for q in sums):
        kernel, source = one.interaction.kernel, one.interaction.source
        if not axes or "distance" not in kernel.names:
            continue
        own, others = _states(s, one.species), _states(s, source)
        species, partner = plan.model.species[one.species], plan.model.species[source]
        occupant = {tuple(place): j for j, place in enumerate(others[:, : len(axes)].tolist())}
        met = np.array([occupant.get(tuple(place), -1) for place in own[:, : len(axes)].tolist()], dtype=int)
        shared = (met >= 0) & ((met != np.arange(len(own))) | (source != one.species))
        itself = source == one.species and not one.skips_self
        pairs = np.flatnonzero(shared | itself)
        values = dict(zip(species.variable_names, own[pairs].T, strict=False))
        values |= {
            f"other.{n}": x for n, x in zip(partner.variable_names, others[met[pairs]].T, strict=False)
        }
        found = evaluate(kernel.expr, {**plan.model.parameters, **values, "distance": np.zeros(len(pairs))})
        pairs = pairs[~np.isfinite(found)]
        if not len(pairs):
            continue
        cause = f"the kernel {kernel.text} has no finite value at distance 0"
        soften = "add a small constant to the distance, as in 1/(distance + 0.01)"
        if itself:
            cause += ", and include_self counts each individual as its own neighbour"
            return RunError(cause, f"Leave out include_self, or {soften}.", kernel.place)
        place = ", ".join(f"{name} = {x:.6g}" for name, x in zip(axes, own[pairs[0]], strict=False))
        who = (
            f"two individuals of {species.name}"
            if partner is species
            else f"{species.name} and {partner.name}"
        )
        remedy = (
            f"Remove or move rows of a census that repeat a position, let offspring disperse, or {soften}."
        )
        return RunError(
            f"{cause}, and {who} share the position {place} at t = {s.time:.6g}", remedy, kernel.place
        )
    return None


def _states(s: State, species: int) -> Floats:
    """The rows of a species' living individuals."""
    buckets = s.buckets.reshape(-1, 4)[s.first_bucket[species] : s.first_bucket[species + 1]]
    held = [k for start, count in buckets[:, [START, COUNT]].tolist() for k in range(start, start + count)]
    return s.rows[: s.pool * s.width].reshape(-1, s.width)[held]


def unbounded(plan: Plan, s: State) -> RunError:
    """The error for rates whose bound is infinite, or so high that time would stand still."""
    if contact := _infinite_kernel(plan, s, (q for term in plan.terms for q in plan.sums_in(term))):
        return contact

    def size(pair: tuple[int, Term]) -> float:
        """The highest bound on a term."""
        most = float(s.term_high[pair[0] * CLASSES : (pair[0] + 1) * CLASSES].max())
        for q in pair[1].partners:
            most *= max(s.kernel_high[s.first_pair[q] : s.first_pair[q + 1]].max(), s.kernel_per_weight[q])
        return most if most == most else math.inf

    worst = max(enumerate(plan.terms), key=size)
    rule = plan.rules[worst[1].rule]
    species = plan.model.species[rule.species]
    if ENORMOUS < size(worst) < math.inf:
        return bad_rate(rule.written, size(worst), circumstances(species.name, {}, s.time))
    spans = [
        f"{name} in [{s.box_low[v]:.6g}, {s.box_high[v]:.6g}]"
        for v, name in enumerate(species.variable_names, rule.species * s.boxed)
        if s.relevance[v] == 2
    ]
    cause = f"the rate {rule.written.text} has no upper bound for {' with '.join([species.name, *spans[:1]])}"
    remedy = f"Cap it with min(), or add a small constant to what it divides by. {INTEGRABLE}"
    return RunError(f"{', '.join([cause, *spans[1:]])} at t = {s.time:.6g}", remedy, rule.written.place)
