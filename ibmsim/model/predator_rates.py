"""The rates of a predator-prey model as numbers, with the errors for those that make no sense."""

import numpy as np
from numpy.typing import ArrayLike

from ibmsim.errors import RunError
from ibmsim.formula.durations import RULES, Duration
from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.formula.spelling import quote
from ibmsim.formula.written import Formula, Law
from ibmsim.model.predator_prey import PredatorPreyModel, Status

_ENDLESS = "To end a status at some age, let its hazard be infinite from there on, as in 1/max(0, 1 - age)."


def duration(model: PredatorPreyModel, law: Law, prey: float) -> Duration:
    found = Duration.of(law, {**model.parameters, "prey": prey})
    if not found.valid:
        numbers = ", ".join(f"{value:.6g}" for value in (found.a, found.b)[: len(law.arguments)])
        cause = f"{quote(law.text)} comes to {law.name}({numbers}) at prey = {prey:.6g}"
        raise RunError(cause, f"It needs {RULES[law.name]}.", law.place)
    return found


def hazard(model: PredatorPreyModel, status: Status, age: ArrayLike, prey: float) -> Floats:
    """Per unit of fast time. An infinite hazard ends the status at once."""
    if status is model.predator.search and prey == 0:
        return np.zeros(np.shape(age))
    if status.time:
        return duration(model, status.time, prey).hazard(age)
    assert status.hazard
    return rate(model, status.hazard, age, prey, infinite=True)


def rate(
    model: PredatorPreyModel, formula: Formula, age: ArrayLike, prey: float, infinite: bool = False
) -> Floats:
    ages = np.asarray(age, dtype=np.float64)
    values = evaluate(formula.expr, {**model.parameters, "age": ages, "prey": prey})
    values = np.broadcast_to(values, ages.shape)
    wrong = ~(values >= 0) | (np.isinf(values) & (not infinite))
    if wrong.any():
        raise refusal(formula, float(values[wrong][0]), float(ages[wrong][0]), prey, infinite)
    return values


def refusal(formula: Formula, value: float, age: float, prey: float, is_hazard: bool = False) -> RunError:
    state = ", ".join(f"{k} = {v:.6g}" for k, v in (("age", age), ("prey", prey)) if k in formula.names)
    what = "undefined" if np.isnan(value) else "infinite" if value == np.inf else f"negative ({value:.6g})"
    remedy = "A rate must be a number, 0 or more, in every state that is reached: max(0, ...) keeps it so."
    if 0 < value < np.inf:
        what = f"too large to simulate ({value:.6g})"
        remedy = "Check its parameters and their units, or cap it with min()."
    elif is_hazard and "age" in formula.names:
        remedy += f" {_ENDLESS}"
    return RunError(f"{quote(formula.text)} is {what}" + (state and f" at {state}"), remedy, formula.place)


def not_integrable(rule: Law | Formula, prey: float) -> RunError:
    cause = f"the hazard of {quote(rule.text)} rises too fast towards age 0 at prey = {prey:.6g}"
    remedy = "It may be infinite at age 0, but no steeper than age^-0.97, or spells would have no length."
    return RunError(cause, remedy, rule.place)
