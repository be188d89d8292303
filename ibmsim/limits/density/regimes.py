"""The rules that remain as K grows: what the model's `scaling` leaves of turnover and mutation."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ibmsim.formula import laws
from ibmsim.formula.derivative import fold, simplify
from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.formula.moments import mean_and_variance
from ibmsim.formula.show import show
from ibmsim.formula.tree import ZERO, Expr, Name, Number, call
from ibmsim.formula.written import Formula, Law
from ibmsim.model.events import Event, Mutation, Product
from ibmsim.model.population import Dynamics, PopulationModel, Scaling, Species
from ibmsim.model.scaling import turnover_event

_PROBES = 4096


def obstacle(model: PopulationModel) -> str | None:
    """Why these rules have no limit in densities, if they have none."""
    if model.scaling.regime == "trait-substitution":
        return "on the clock of trait substitution the population jumps between equilibria"
    for index, species in enumerate(model.species):
        for product in (product for event in species.events for product in event.products):
            mutated = product.mutation.offspring if product.mutation else {}
            if product.dispersal and any(axis.name in mutated for axis in model.space):
                return f"a birth of {species.name} both disperses and mutates in position"
        if model.scaling.turnover is None or not (fast := turnover_event(species)):
            continue
        (first,) = fast.products
        if first.laws or first.dispersal or first.species != index:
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


def bias_warnings(model: PopulationModel) -> list[str]:
    """Of small mutations that are not centred on the parent, whose drift grows as K^(eta/2)."""
    if model.scaling.regime != "small-mutations":
        return []
    return [
        f"The mutation {law.text} is not centred on the parent, so its drift grows with K and has no limit. "
        "The drift at this K is used."
        for species in model.species
        if (mutation := _fast_mutation(species))
        for name, law in mutation.offspring.items()
        if _step(name, law, species, model)[0] != ZERO
    ]


def _fast_mutation(species: Species) -> Mutation | None:
    """The mutation of the event that gains the turnover, which is the only one to outlast K."""
    event = turnover_event(species)
    return event.products[0].mutation if event else None


def _with_rare_mutations(species: Species, model: PopulationModel) -> Species:
    """Under fast turnover a rare mutant in effect replaces its parent."""
    actions = [event.with_products(lambda p: replace(p, mutation=None)) for event in species.actions]
    if mutation := _fast_mutation(species):
        rate, index = _derived(_mutation_rate(mutation, model), mutation.probability), actions[0].actor
        assert index is not None
        actions.append(Event("mutation", rate, index, True, (Product(index, mutation.offspring),)))
    return replace(species, events=(*actions, *species.arrivals))


def _with_small_mutations(species: Species, model: PopulationModel) -> Species:
    dynamics = dict(species.dynamics)
    if mutation := _fast_mutation(species):
        rate = _mutation_rate(mutation, model)
        for name, law in mutation.offspring.items():
            bias, variance = _step(name, law, species, model)
            drift, noise = (own := dynamics.get(name, Dynamics(None, None))).drift, own.noise
            if bias != ZERO:
                speed = Name("K") ** ((model.scaling.eta or 0) / 2) * rate * bias
                drift = _derived(drift.expr + speed if drift else speed, law)
            spread = (noise.expr**2 if noise else ZERO) + rate * variance
            dynamics[name] = Dynamics(drift, _derived(call("sqrt", spread), law))
    events = tuple(event.with_products(_without_step) for event in species.events)
    return replace(species, events=events, dynamics=dynamics)


def _without_step(product: Product) -> Product:
    """A step shrinks to the actor's value. That still tells, where the product's own laws draw another."""
    if product.mutation is None:
        return product
    restored = {
        name: Law("fixed", (Name(name),), name, law.place)
        for name, law in product.mutation.offspring.items()
        if name in product.laws
    }
    return replace(product, mutation=replace(product.mutation, offspring=restored) if restored else None)


def _mutation_rate(mutation: Mutation, model: PopulationModel) -> Expr:
    assert model.scaling.turnover is not None
    return model.scaling.turnover.expr * mutation.probability.expr


def _derived(expr: Expr, origin: Formula | Law) -> Formula:
    return Formula(simplify(expr), show(simplify(expr)), origin.place)


def _step(name: str, law: Law, species: Species, model: PopulationModel) -> tuple[Expr, Expr]:
    """The mean and the mean square of a mutation's step."""
    moments = _moments(law, model)
    assert moments is not None
    bias = moments[0] - Name(name)
    # Rounding hides the zero in such a mean as ((x - a) + (x + a))/2 - x, so probe it.
    probes = _probes(species, model)
    size = sum(np.abs(evaluate(part, probes)) for part in (Name(name), *law.arguments))
    if not (np.abs(evaluate(bias, probes)) > 1e-13 * size).any():
        return ZERO, moments[1]
    return bias, moments[1] + bias**2


def _probes(species: Species, model: PopulationModel) -> dict[str, ArrayLike]:
    """Scattered values of every name that a law may read, each independent of the others."""
    rng = np.random.default_rng(0)

    def scattered(low: float, high: float) -> Floats:
        if math.isfinite(high - low):
            return rng.uniform(low, high, _PROBES)
        offsets = rng.choice([-1, 1], _PROBES) * 10 ** rng.uniform(-3, 3, _PROBES)
        return np.clip(np.clip(0, low, high) + offsets, low, high)

    ranges = {v.name: (v.low, v.high) for v in species.variables} | {"t": (0.0, model.end)}
    ranges |= {interaction.name: (0.0, math.inf) for interaction in species.interactions}
    return {**model.parameters, **{name: scattered(*ends) for name, ends in ranges.items()}}


def _moments(law: Law, model: PopulationModel) -> tuple[Expr, Expr] | None:
    """The mean and variance of a law as formulas."""
    a, b = law.arguments[0], law.arguments[-1]
    if law.name in ("weibull", "pareto"):
        shape = fold(a, model.parameters)
        if not isinstance(shape, Number):
            return None
        mean, variance = (float(f(law.name, (shape.value, 1.0))) for f in (laws.mean, laws.variance))
        return (mean * b, variance * b**2) if math.isfinite(variance) else None
    return mean_and_variance(law)
