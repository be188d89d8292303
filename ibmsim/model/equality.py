"""Find tests for equality that can hold only for an instant, such as `t == 50`.

Events happen at random times and motion is an integral over time, so such a test has no effect on either.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from enum import Enum, auto

from ibmsim.formula.evaluate import evaluate
from ibmsim.formula.show import show
from ibmsim.formula.spelling import quote
from ibmsim.formula.tree import COMPARISONS, Call, Expr, Name, names, walk
from ibmsim.formula.written import Formula, Law
from ibmsim.model.population import Dynamics, PopulationModel, Species, Variable
from ibmsim.model.predator_prey import PredatorPreyModel

_STEPS = (*COMPARISONS, "floor", "and", "or", "not")
_PLATEAUS = ("min", "max", "where", "overlap")
_TYPICAL = (0.37, 2.9, 1e6)  # values of another name: a formula that vanishes at all of them is taken to be 0


class _Course(Enum):
    """How a formula changes as time goes on."""

    CONSTANT = auto()
    STEPWISE = auto()  # constant between jumps
    MOVING = auto()  # never constant for a while
    UNKNOWN = auto()


def instant_tests(model: PopulationModel | PredatorPreyModel) -> list[str]:
    """A warning for each such test. `observe` is left out: it is evaluated at exactly the recorded times."""
    found = []
    if isinstance(model, PredatorPreyModel):
        for status in model.predator.statuses.values():
            for rule, test in _tests([status.ending, status.birth, status.death]):
                found += [_warning(rule, test, ["age"], model.parameters)]
    else:
        for species in model.species:
            for event in (event for event in species.arrivals if isinstance(event.trigger, Formula)):
                for rule, test in _tests([*event.formulas(), *event.every_law()]):
                    found += [_warning(rule, test, ["t"], model.parameters)]
            for rule, test in _tests(_rules_of_the_living(species)):
                passing = [v.name for v in species.variables if _passes(v, species, test, model.parameters)]
                found += [_warning(rule, test, ["t", *passing], model.parameters)]
            found += _endless_crossings(model, species)
    return list(dict.fromkeys(filter(None, found)))


def _endless_crossings(model: PopulationModel, species: Species) -> Iterator[str]:
    """A noisy path crosses a level infinitely often, unless the event takes it away from there."""
    noisy = {name for name, dynamics in species.dynamics.items() if dynamics.noise}
    for event in (event for event in species.thresholds if event.formula.names & noisy):
        kept = [
            p
            for p in event.products
            if p.same and p.copies == "actor" and model.species[p.species] is species
        ]
        unmoved = any(not (p.dispersal or p.laws.keys() & event.formula.names) for p in kept)
        if unmoved or not event.removes_actor:
            yield (
                f"{event.formula.place}: noise takes an individual across {quote(event.formula.text)} "
                "infinitely often, so the number of these events depends on the time step. Let the event end "
                "its own condition, as by setting a stage that the condition tests."
            )


def _rules_of_the_living(species: Species) -> Iterator[Formula | Law]:
    """An event at a set time or on a threshold does meet the instant, so it is left out."""
    for event in (event for event in species.actions if isinstance(event.trigger, Formula)):
        yield from event.formulas()
        yield from event.every_law()
    for dynamics in species.dynamics.values():
        yield from filter(None, (dynamics.drift, dynamics.noise))


def _tests(rules: Iterable[Formula | Law]) -> Iterator[tuple[Formula | Law, Call]]:
    """Each `==` and `!=`, with the rule that holds it."""
    for rule in rules:
        for expr in rule.arguments if isinstance(rule, Law) else [rule.expr]:
            yield from ((rule, n) for n in walk(expr) if isinstance(n, Call) and n.op in ("==", "!="))


def _warning(
    rule: Formula | Law, test: Call, moving: Collection[str], parameters: Mapping[str, float]
) -> str | None:
    """None unless the difference of the two sides never stands still."""
    if _course(test.args[0] - test.args[1], moving, parameters) is not _Course.MOVING:
        return None
    name = min(names(test).intersection(moving))
    return (
        f"{rule.place}: {quote(show(test))} is {'true' if test.op == '==' else 'false'} only for an instant, "
        f"because {name} changes continuously, so it has no effect. Test a range, as in 2 < {name} < 2.1, "
        f"or write an event with `{'at' if name == 't' else 'when'}`."
    )


def _course(expr: Expr, moving: Collection[str], parameters: Mapping[str, float]) -> _Course:
    """From the courses of its arguments. Names that are neither `moving` nor parameters may stand still."""
    if isinstance(expr, Name) and expr.id not in parameters:
        return _Course.MOVING if expr.id in moving else _Course.STEPWISE
    if not isinstance(expr, Call):
        return _Course.CONSTANT
    parts = {_course(argument, moving, parameters) for argument in expr.args} - {_Course.CONSTANT}
    if not parts:
        return _Course.CONSTANT
    if expr.op in _STEPS or parts == {_Course.STEPWISE}:
        return _Course.STEPWISE
    if expr.op in _PLATEAUS or _Course.UNKNOWN in parts:
        return _Course.UNKNOWN
    if expr.op in ("+", "-"):
        # Two moving terms may cancel, as in abs(t - 1) + abs(t - 2).
        both = all(_course(argument, moving, parameters) is _Course.MOVING for argument in expr.args)
        return _Course.UNKNOWN if both else _Course.MOVING
    return _Course.UNKNOWN if _Course.STEPWISE in parts else _Course.MOVING  # a stepwise factor may be 0


def _passes(variable: Variable, species: Species, test: Call, parameters: Mapping[str, float]) -> bool:
    """Whether the variable moves on through the values at which the two sides of the test are equal."""
    dynamics, name = species.dynamics.get(variable.name), variable.name
    if dynamics is None or name not in names(test):
        return False
    # The values that a user can have meant: the ends of the range, and the constants in the test.
    values = {0.0, variable.low, variable.high}
    values |= {float(evaluate(n, parameters)) for n in walk(test) if names(n) <= parameters.keys()}
    alone = names(test) <= {name, *parameters}
    for value in filter(math.isfinite, values):
        meant = not alone or evaluate(Call("==", test.args), {**parameters, name: value})
        if meant and _may_rest(variable, dynamics, value, parameters):
            return False
    return True


def _may_rest(variable: Variable, dynamics: Dynamics, value: float, parameters: Mapping[str, float]) -> bool:
    """Whether an individual can stay at this value: held by a wall, or with neither drift nor noise."""

    def tried(formula: Formula | None) -> list[float]:
        if formula is None:
            return [0.0]
        if any(isinstance(node, Call) and node.op in _STEPS + _PLATEAUS for node in walk(formula.expr)):
            return [0.0]  # it may be switched off
        known = {**parameters, variable.name: value}
        return [float(evaluate(formula.expr, dict.fromkeys(formula.names, x) | known)) for x in _TYPICAL]

    if any(tried(dynamics.noise)):
        return False
    drifts, closed = tried(dynamics.drift), variable.boundary == "closed"
    held = (value == variable.high and max(drifts) > 0) or (value == variable.low and min(drifts) < 0)
    return not any(drifts) or (closed and held)
