"""Put into words what stopped the count engine."""

from ibmsim.errors import RunError
from ibmsim.formula import laws
from ibmsim.formula.evaluate import evaluate
from ibmsim.formula.written import Law
from ibmsim.simulation.counts.plan import Check, Plan
from ibmsim.simulation.counts.state import CAPPED, ENDLESS, OVER_BOUND, Counts
from ibmsim.simulation.faults import bad_rate, circumstances
from ibmsim.simulation.size import capped


def explain(plan: Plan, s: Counts) -> RunError:
    """The error for `s.fault`, with the counts as they were."""
    if s.fault == CAPPED:
        return capped(int(s.limit), s.time)
    if s.fault == OVER_BOUND:
        remedy = "This is a fault in ibmsim, not in the scenario. Please report it with the stored scenario."
        return RunError(f"the rates exceeded their bound at t = {s.time:.6g}", remedy)
    if s.fault == ENDLESS:
        condition = next(plan.events[int(s.fault_value)].formulas())
        cause = f"events set each other off for ever at t = {s.time:.6g}, among them `when: {condition.text}`"
        return RunError(
            cause, "Let the event make its condition false, or give it a `rate`.", condition.place
        )
    check, value = plan.checks[s.fault - 1], s.fault_value
    written = check.written
    where = _where(plan, s, check, s.channel_actor[s.fault - 1] if check.kind == "rate" else s.fault_actor)
    if check.kind == "count":
        remedy = "Round it with floor(x + 0.5), or draw it with poisson(mean)."
        cause = f"the count {written.text} is negative or not a whole number {where}"
    elif isinstance(written, Law):
        cause, remedy = f"{written.text} cannot be drawn {where}", f"It needs {laws.RULES[written.name]}."
    elif check.kind == "probability":
        cause = f"the probability {written.text} is {value:.6g} {where}"
        remedy = "A probability lies between 0 and 1; min() and max() can hold it there."
    elif check.kind == "release":
        cause, remedy = (
            f"the release {written.text} is {value:.6g} {where}",
            "Guard it with where() or max().",
        )
    elif check.kind == "kernel":
        cause = f"no partner can be drawn from the kernel {written.text}, which is {value:.6g} {where}"
        remedy = "Draw from a sum whose kernel is finite, and 0 or more."
    else:
        return bad_rate(written, value, where)
    return RunError(cause, remedy, written.place)


def _where(plan: Plan, s: Counts, check: Check, actor: int) -> str:
    """The actor's traits, and the interactions that the formula uses."""
    species, compartments = plan.model.species[check.species], plan.compartments
    levels = {
        v.name: s.level[i] for i, v in enumerate(plan.model.environment) if v.name in check.written.names
    }
    if actor < 0:
        return circumstances(species.name, levels, s.time)
    known = plan.model.parameters | {c.name: n for c, n in zip(compartments.all, s.counts, strict=False)}
    traits = zip(species.variables, compartments.all[actor].values, strict=True)
    values: dict[str, float | str] = {trait.name: trait.values[index] for trait, index in traits}
    for one in species.interactions:
        if one.name in check.written.names:
            values[one.name] = float(evaluate(compartments.interaction(one, actor, True), known))
    return circumstances(species.name, values | levels, s.time)
