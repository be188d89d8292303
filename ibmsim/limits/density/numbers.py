"""A model with its parameters filled in, which is what a grid is built for."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ibmsim.formula.derivative import fold, simplify
from ibmsim.formula.tree import ZERO, Expr, Name, call, substitute
from ibmsim.formula.written import Formula, Law
from ibmsim.model.environment import EnvironmentVariable, Jump
from ibmsim.model.events import PARTNER, Event, Mutation, Product, Schedule, Threshold
from ibmsim.model.population import Dynamics, Group, PopulationModel, Species, Variable


def with_numbers(model: PopulationModel) -> PopulationModel:
    """Parameters replaced by their values, without the parts that these switch off."""
    values = model.parameters

    def formula(written: Formula) -> Formula:
        return replace(written, expr=fold(written.expr, values))

    def optional(written: Formula | None) -> Formula | None:
        return None if written is None or formula(written).expr == ZERO else formula(written)

    def each(drawn: dict[str, Law]) -> dict[str, Law]:
        return {name: _folded(law, values) for name, law in drawn.items()}

    def trigger(written: Formula | Schedule | Threshold) -> Any:
        if isinstance(written, Schedule):
            return replace(written, probability=formula(written.probability))
        return Threshold(formula(written.condition)) if isinstance(written, Threshold) else formula(written)

    def made(product: Product, arrives: bool) -> Product:
        drawn, mutation = each(product.laws), None
        if arrives:
            drawn = _in_order(drawn, model.species[product.species].variables)
        else:
            source = PARTNER * (product.copies == "partner")
            drawn = {n: law for n, law in drawn.items() if law != Law("fixed", (Name(source + n),))}
        if product.mutation and (probability := optional(product.mutation.probability)):
            mutation = Mutation(probability, each(product.mutation.offspring))
        dispersal, count = (law and _folded(law, values) for law in (product.dispersal, product.count))
        return replace(
            product,
            laws=drawn,
            dispersal=dispersal,
            mutation=mutation,
            count=count,
            kept=product.kept and formula(product.kept),
        )

    def event(written: Event) -> Event:
        if not optional(written.formula):
            return Event(written.name, formula(written.formula), written.actor, counter=written.counter)
        releases = {name: formula(amount) for name, amount in written.releases.items() if optional(amount)}
        folded = replace(
            written, trigger=trigger(written.trigger), draws=each(written.draws), releases=releases
        )
        return folded.with_products(lambda product: made(product, written.actor is None))

    def outside(variable: EnvironmentVariable) -> EnvironmentVariable:
        return replace(
            variable,
            initial=_folded(variable.initial, values),
            interactions=tuple(replace(i, kernel=formula(i.kernel)) for i in variable.interactions),
            drift=optional(variable.drift),
            noise=variable.noise and formula(variable.noise),
            jumps=tuple(Jump(j.name, trigger(j.trigger), _folded(j.to, values)) for j in variable.jumps),
            velocity={axis: formula(speed) for axis, speed in variable.velocity.items()},
        )

    def species(one: Species) -> Species:
        def state(drawn: dict[str, Law]) -> dict[str, Law]:
            return _in_order(each(drawn), one.variables)

        dynamics = {name: Dynamics(optional(d.drift), optional(d.noise)) for name, d in one.dynamics.items()}
        groups = [g for g in one.initial if not isinstance(g, Group) or g.size > 0]
        return replace(
            one,
            interactions=tuple(replace(i, kernel=formula(i.kernel)) for i in one.interactions),
            events=tuple(event(e) for e in one.events if e.counter or optional(e.formula)),
            dynamics={name: d for name, d in dynamics.items() if d.drift or d.noise},
            initial=tuple(
                Group(g.size, state(g.state), g.kept and formula(g.kept)) if isinstance(g, Group) else g
                for g in groups
            ),
            observe={name: formula(observed) for name, observed in one.observe.items()},
        )

    return replace(
        model,
        species=tuple(map(species, model.species)),
        environment=tuple(map(outside, model.environment)),
        passages=tuple(replace(one, condition=formula(one.condition)) for one in model.passages),
    )


def _folded(law: Law, values: dict[str, float]) -> Law:
    """A law without spread becomes a fixed value."""
    arguments = tuple(fold(argument, values) for argument in law.arguments)
    if law.name in ("uniform", "spaced"):
        point = arguments[0] == arguments[1]
    else:
        point = law.name in ("normal", "laplace", "exponential") and arguments[-1] == ZERO
    return replace(law, name="fixed", arguments=arguments[:1]) if point else replace(law, arguments=arguments)


def _in_order(state: dict[str, Law], variables: Sequence[Variable]) -> dict[str, Law]:
    """Fixed values stand in the laws that follow them. `spaced` is uniform, and ties its variables."""
    known: dict[str, Expr] = {}
    rank: Expr | None = None
    result = {}
    for name, written in state.items():
        law = _folded(replace(written, arguments=tuple(substitute(a, known) for a in written.arguments)), {})
        if law.name == "spaced":
            low, high = law.arguments
            if rank is None:
                rank, ends = (
                    (Name(name) - low) / (high - low),
                    (call("min", low, high), call("max", low, high)),
                )
                law = replace(law, name="uniform", arguments=tuple(map(simplify, ends)))
            else:
                law = replace(law, name="fixed", arguments=(low + (high - low) * rank,))
        if law.name == "fixed":
            known[name] = _wrapped(law.arguments[0], next(v for v in variables if v.name == name))
        result[name] = law
    return result


def _wrapped(x: Expr, variable: Variable) -> Expr:
    """`Variable.wrapped`, as a formula."""
    if variable.boundary != "periodic":
        return x
    outside = call("or", call("<", x, variable.low), call(">", x, variable.high))
    turns = call("floor", (x - variable.low) / variable.length)
    return call("where", outside, x - turns * variable.length, x)
