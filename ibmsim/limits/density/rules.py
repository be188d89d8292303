"""The rules that remain as K grows: what the model's `scaling` leaves of turnover and mutation."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ibmsim.formula import laws
from ibmsim.formula.derivative import fold, simplify
from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.formula.show import show
from ibmsim.formula.tree import ONE, ZERO, Expr, Name, Number, call
from ibmsim.formula.written import Formula, Law
from ibmsim.model.population import (
    Birth,
    Dynamics,
    Mutation,
    PopulationModel,
    Scaling,
    Species,
)

_PROBES = 4096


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


def bias_warnings(model: PopulationModel) -> list[str]:
    """Of small mutations that are not centred on the parent, whose drift grows as K^(eta/2)."""
    if model.scaling.regime != "small-mutations":
        return []
    return [
        f"The mutation {law.text} is not centred on the parent, so its drift grows with K and has no limit. "
        "The drift at this K is used."
        for species in model.species
        if species.births and (mutation := species.births[0].mutation)
        for name, law in mutation.offspring.items()
        if _step(name, law, species, model)[0] != ZERO
    ]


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
            bias, variance = _step(name, law, species, model)
            drift, noise = (own := dynamics.get(name, Dynamics(None, None))).drift, own.noise
            if bias != ZERO:
                speed = Name("K") ** ((model.scaling.eta or 0) / 2) * rate * bias
                drift = _derived(drift.expr + speed if drift else speed, law)
            spread = (noise.expr**2 if noise else ZERO) + rate * variance
            dynamics[name] = Dynamics(drift, _derived(call("sqrt", spread), law))
    births = tuple(replace(birth, mutation=_without_step(birth)) for birth in species.births)
    return replace(species, births=births, dynamics=dynamics)


def _without_step(birth: Birth) -> Mutation | None:
    """A step shrinks to the parent's value. That still tells, where the birth itself draws another."""
    if birth.mutation is None:
        return None
    restored = {
        name: Law("fixed", (Name(name),), name, law.place)
        for name, law in birth.mutation.offspring.items()
        if name in birth.offspring
    }
    return replace(birth.mutation, offspring=restored) if restored else None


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
    return {
        "fixed": (a, ZERO),
        "normal": (a, b**2),
        "uniform": ((a + b) / 2, (b - a) ** 2 / 12),
        "exponential": (a, a**2),
        "laplace": (a, 2 * b**2),
        "gamma": (a * b, a * b**2),
        "lognormal": (call("exp", a + b**2 / 2), (call("exp", b**2) - ONE) * call("exp", 2 * a + b**2)),
    }[law.name]
