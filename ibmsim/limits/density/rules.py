"""The rules that remain as K grows: what the model's `scaling` leaves of turnover and mutation."""

import math
from dataclasses import dataclass, replace

from ibmsim.formula import laws
from ibmsim.formula.derivative import fold, simplify
from ibmsim.formula.show import show
from ibmsim.formula.tree import ONE, ZERO, Expr, Name, Number, call, names, substitute
from ibmsim.formula.written import Formula, Law
from ibmsim.model.population import (
    Birth,
    Dynamics,
    Group,
    Immigration,
    Mutation,
    PopulationModel,
    Scaling,
    Species,
)


@dataclass(frozen=True)
class Jump(Birth):
    """A birth that replaces its parent: all that is left of a rare mutation under fast turnover."""


def obstacle(model: PopulationModel) -> str | None:
    """Why these rules have no limit in densities, if they have none."""
    if model.scaling.regime == "trait-substitution":
        return "on the clock of trait substitution the population jumps between equilibria"
    for index, species in enumerate(model.species):
        for birth in species.births:
            if (
                birth.dispersal
                and birth.mutation
                and {a.name for a in model.space} & {*birth.mutation.offspring}
            ):
                return f"a birth of {species.name} both disperses and mutates in position"
        if model.scaling.turnover is None or not species.births:
            continue
        first = species.births[0]
        if first.offspring or first.dispersal or first.species != index:
            return (
                f"turnover repeats the first birth of {species.name} without bound as K grows, "
                "so its child must copy the parent, mutation aside"
            )
        if model.scaling.regime == "small-mutations" and first.mutation:
            for law in first.mutation.offspring.values():
                if _moments(law, model) is None:
                    return f"small mutations need a finite variance and a fixed shape, unlike {law.text}"
    return None


def limit_rules(model: PopulationModel) -> PopulationModel:
    """The model whose large-population equation is this one's limit. Parameters keep their names."""
    if model.scaling.turnover is None:
        return model
    rewrite = _with_small_mutations if model.scaling.regime == "small-mutations" else _with_rare_mutations
    return replace(model, species=tuple(rewrite(one, model) for one in model.species), scaling=Scaling())


def biased_steps(model: PopulationModel) -> list[Law]:
    """Small mutations that are not centred on the parent, whose drift grows as K^(eta/2)."""
    if model.scaling.regime != "small-mutations":
        return []
    firsts = [one.births[0].mutation for one in model.species if one.births]
    steps = [step for mutation in firsts if mutation for step in mutation.offspring.items()]
    return [law for name, law in steps if _step(name, law, model)[0] != ZERO]


def _with_rare_mutations(species: Species, model: PopulationModel) -> Species:
    births = [replace(birth, mutation=None) for birth in species.births]
    if species.births and (mutation := species.births[0].mutation):
        rate = _derived(_mutation_rate(mutation, model), mutation.probability)
        births.append(Jump(rate, births[0].species, mutation.offspring, None, None))
    return replace(species, births=tuple(births))


def _with_small_mutations(species: Species, model: PopulationModel) -> Species:
    dynamics = dict(species.dynamics)
    if species.births and (mutation := species.births[0].mutation):
        rate = _mutation_rate(mutation, model)
        for name, law in mutation.offspring.items():
            bias, variance = _step(name, law, model)
            drift, noise = (own := dynamics.get(name, Dynamics(None, None))).drift, own.noise
            if bias != ZERO:
                speed = Name("K") ** ((model.scaling.eta or 0) / 2) * rate * bias
                drift = _derived(drift.expr + speed if drift else speed, law)
            spread = (noise.expr**2 if noise else ZERO) + rate * variance
            dynamics[name] = Dynamics(drift, _derived(call("sqrt", spread), law))
    births = tuple(replace(birth, mutation=None) for birth in species.births)
    return replace(species, births=births, dynamics=dynamics)


def _mutation_rate(mutation: Mutation, model: PopulationModel) -> Expr:
    assert model.scaling.turnover is not None
    return model.scaling.turnover.expr * mutation.probability.expr


def _derived(expr: Expr, origin: Formula | Law) -> Formula:
    return Formula(simplify(expr), show(simplify(expr)), origin.place)


def _step(name: str, law: Law, model: PopulationModel) -> tuple[Expr, Expr]:
    """The mean and the mean square of a mutation's step."""
    moments = _moments(law, model)
    assert moments is not None
    bias = moments[0] - Name(name)
    # Rounding hides the zero in such a mean as ((x - a) + (x + a))/2 - x, so probe it.
    probes = [dict.fromkeys(names(bias), value) | model.parameters for value in (0.0, 0.37, 1.9, 23.0)]
    values = [fold(bias, probe) for probe in probes]
    if not any(isinstance(value, Number) and abs(value.value) > 1e-13 for value in values):
        return ZERO, moments[1]
    return bias, moments[1] + bias**2


def _moments(law: Law, model: PopulationModel) -> tuple[Expr, Expr] | None:
    """The mean and variance of a law as formulas."""
    a, b = law.arguments[0], law.arguments[-1]
    if law.name in ("weibull", "pareto"):
        shape = fold(a, model.parameters)
        if not isinstance(shape, Number):
            return None
        mean, variance = (float(f(law.name, (shape.value, 1.0))) for f in (laws.mean, laws.variance))
        return (mean * b, variance * b**2) if math.isfinite(variance) else None
    return {
        "fixed": (a, ZERO),
        "normal": (a, b**2),
        "uniform": ((a + b) / 2, (b - a) ** 2 / 12),
        "exponential": (a, a**2),
        "laplace": (a, 2 * b**2),
        "gamma": (a * b, a * b**2),
        "lognormal": (call("exp", a + b**2 / 2), (call("exp", b**2) - ONE) * call("exp", 2 * a + b**2)),
    }[law.name]


def with_numbers(model: PopulationModel) -> PopulationModel:
    """Parameters replaced by their values, without the parts that these switch off."""
    values = model.parameters

    def formula(written: Formula) -> Formula:
        return replace(written, expr=fold(written.expr, values))

    def optional(written: Formula | None) -> Formula | None:
        return None if written is None or formula(written).expr == ZERO else formula(written)

    def each(drawn: dict[str, Law]) -> dict[str, Law]:
        return {name: _folded(law, values) for name, law in drawn.items()}

    def birth(rule: Birth) -> Birth:
        mutation = None
        if rule.mutation and (probability := optional(rule.mutation.probability)):
            mutation = Mutation(probability, each(rule.mutation.offspring))
        dispersal = rule.dispersal and _folded(rule.dispersal, values)
        drawn = {n: law for n, law in each(rule.offspring).items() if law != Law("fixed", (Name(n),))}
        return replace(rule, rate=formula(rule.rate), offspring=drawn, dispersal=dispersal, mutation=mutation)

    def species(one: Species) -> Species:
        dynamics = {name: Dynamics(optional(d.drift), optional(d.noise)) for name, d in one.dynamics.items()}
        arrivals = [source for source in one.immigration if optional(source.rate)]
        groups = [g for g in one.initial if not isinstance(g, Group) or g.size > 0]
        return replace(
            one,
            interactions=tuple(replace(i, kernel=formula(i.kernel)) for i in one.interactions),
            births=tuple(birth(rule) for rule in one.births if optional(rule.rate)),
            death=optional(one.death),
            dynamics={name: d for name, d in dynamics.items() if d.drift or d.noise},
            immigration=tuple(Immigration(formula(a.rate), _in_order(each(a.state))) for a in arrivals),
            initial=tuple(
                Group(g.size, _in_order(each(g.state))) if isinstance(g, Group) else g for g in groups
            ),
            observe={name: formula(observed) for name, observed in one.observe.items()},
        )

    return replace(model, species=tuple(map(species, model.species)))


def _folded(law: Law, values: dict[str, float]) -> Law:
    """A law without spread becomes a fixed value."""
    arguments = tuple(fold(argument, values) for argument in law.arguments)
    if law.name in ("uniform", "spaced"):
        point = arguments[0] == arguments[1]
    else:
        point = law.name in ("normal", "laplace", "exponential") and arguments[-1] == ZERO
    return replace(law, name="fixed", arguments=arguments[:1]) if point else replace(law, arguments=arguments)


def _in_order(state: dict[str, Law]) -> dict[str, Law]:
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
            known[name] = law.arguments[0]
        result[name] = law
    return result
