"""Resolve the laws that states are drawn from: at the start, on arrival and at birth."""

import math
from collections.abc import Mapping, Sequence

from ibmsim.errors import InputError
from ibmsim.formula.laws import is_whole, probability
from ibmsim.formula.show import number, show_law
from ibmsim.formula.spelling import quote, suggest
from ibmsim.formula.tree import Number
from ibmsim.formula.written import DISCRETE, Law
from ibmsim.model.binding import Binder, Scope
from ibmsim.model.population import Variable
from ibmsim.scenario.written import Keys


def find_variable(binder: Binder, name: str, variables: Sequence[Variable], keys: Keys) -> Variable:
    for variable in variables:
        if variable.name == name:
            return variable
    remedy = suggest(name, [variable.name for variable in variables], "Variables")
    cause = f"there is no variable {quote(name)}"
    raise binder.error((*keys, name), cause, f"{remedy} Declare a new one under `traits` or `space`.")


def resolve_laws(
    binder: Binder, written: Mapping[str, str], variables: Sequence[Variable], keys: Keys, scope: Scope
) -> dict[str, Law]:
    """A law for some of the variables, in the order of the variables."""
    laws = {}
    for name, text in written.items():
        variable = find_variable(binder, name, variables, keys)
        initial = keys[2] == "initial"
        laws[name] = binder.law(text, (*keys, name), scope, spaced=initial, values=variable.values)
        if variable.whole:
            _check_whole(binder, laws[name], (*keys, name))
        # An absorbing edge is a fair way to lose children, but not to lose a whole initial group.
        if variable.boundary == "closed" or (variable.boundary == "absorbing" and initial):
            _check_reach(binder, laws[name], variable, (*keys, name))
    return {variable.name: laws[variable.name] for variable in variables if variable.name in laws}


def resolve_state(
    binder: Binder,
    written: Mapping[str, str],
    variables: Sequence[Variable],
    axes: int,
    keys: Keys,
    scope: Scope,
    nobody: bool = False,
) -> dict[str, Law]:
    """A law for every variable, in an order of drawing. A group of `nobody` need not state its traits."""
    given, laws = resolve_laws(binder, written, variables, keys, scope), {}
    for index, variable in enumerate(variables):
        if variable.name in given:
            laws[variable.name] = given[variable.name]
            continue
        if index < axes:
            law = Law("uniform", (Number(variable.low), Number(variable.high)))
        elif nobody:
            law = Law("fixed", (Number(min(max(0.0, variable.low), variable.high)),))
        else:
            remedy = f"Add it as a value or a law: `state: {{{variable.name}: ...}}`."
            raise binder.error(keys, f"the trait {quote(variable.name)} is given no value", remedy)
        laws[variable.name] = Law(law.name, law.arguments, show_law(law), binder.scenario.place(keys))
    needs = {name: law.names for name, law in laws.items()}
    return {name: laws[name] for name in binder.in_order(needs, {name: (*keys, name) for name in laws})}


def _check_whole(binder: Binder, law: Law, keys: Keys) -> None:
    """A formula that varies is checked as it is evaluated."""
    value = binder.constant(law.arguments[0]) if law.name == "fixed" else None
    if law.name not in ("fixed", *DISCRETE) or (value is not None and not is_whole(value)):
        cause = f"{keys[-1]} takes whole numbers, which {quote(law.text)} does not give"
        raise binder.error(keys, cause, "Use a discrete law such as poisson(mean), or round with floor(...).")


def _check_reach(binder: Binder, law: Law, variable: Variable, keys: Keys) -> None:
    """Refuse a constant law that cannot give a value in the range, since drawing again would not help."""
    first, last = binder.constant(law.arguments[0]), binder.constant(law.arguments[-1])
    if first is None or last is None or variable.values:
        return
    if law.name in (*DISCRETE, "beta"):
        below = math.nextafter(variable.low, -math.inf)
        if not probability(law.name, (first, last)[: len(law.arguments)], below, variable.high):
            raise _out_of_range(binder, quote(law.text), variable, keys)
        return
    if law.name in ("fixed", "spaced", "uniform"):
        low, high = sorted((first, last))
    elif law.name in ("normal", "laplace"):
        low, high = (first, first) if last == 0 else (-math.inf, math.inf)
    elif last == 0:
        low = high = math.exp(min(first, 700)) if law.name == "lognormal" else 0.0
    else:
        low, high = last if law.name == "pareto" else 0.0, math.inf
    if law.name == "spaced" or low == high:
        fits = variable.low <= low and high <= variable.high
    else:
        fits = low < variable.high and variable.low < high
    if not fits:
        shown = quote(law.text) + (f", which is {number(low)}," if low == high and law.names else "")
        raise _out_of_range(binder, shown, variable, keys)


def _out_of_range(binder: Binder, shown: str, variable: Variable, keys: Keys) -> InputError:
    ends = f"[{number(variable.low)}, {number(variable.high)}]"
    cause = f"{shown} falls outside the range of {variable.name}, {ends}"
    return binder.error(keys, cause, "Change it, or widen the range.")
