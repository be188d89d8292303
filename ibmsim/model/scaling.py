"""The rules that individuals follow at the model's K, given its `scaling`."""

import math
from dataclasses import replace

from ibmsim.formula.show import show
from ibmsim.formula.tree import Expr, Number
from ibmsim.formula.written import Formula
from ibmsim.model.population import Birth, Dynamics, PopulationModel, Scaling, Species


def at_size(model: PopulationModel) -> PopulationModel:
    """The same process, written in the regime large-population.

    Factors enter as `Number` nodes even where they are 1, so the structure does not depend on K.
    """
    scaling = model.scaling
    if scaling.regime == "large-population":
        return model
    species = list(model.species)
    if scaling.turnover is not None and scaling.eta is not None:
        turnover = _rewritten(scaling.turnover, Number(model.K**scaling.eta) * scaling.turnover.expr)
        species = [_with_turnover(one, index, turnover) for index, one in enumerate(species)]
    if scaling.mutation_scale is not None:
        species = [_on_clock(one, 1 / (model.K * scaling.mutation_scale)) for one in species]
    species = [replace(one, births=tuple(_with_mutation(b, model) for b in one.births)) for one in species]
    return replace(model, species=tuple(species), scaling=Scaling())


def mutation_factor(scaling: Scaling, K: float) -> float:
    """What multiplies the probability of a mutation at size K."""
    if scaling.regime == "rare-mutations" and scaling.eta is not None:
        return 1 / float(K**scaling.eta)
    return 1.0 if scaling.mutation_scale is None else scaling.mutation_scale


def _rewritten(formula: Formula, expr: Expr) -> Formula:
    """Errors quote the formula whose value they give, at the place of the one it came from."""
    return Formula(expr, show(expr), formula.place)


def _times(formula: Formula, factor: float) -> Formula:
    return _rewritten(formula, Number(factor) * formula.expr)


def _with_turnover(species: Species, index: int, turnover: Formula) -> Species:
    """A species without births gains a clonal one, which balances the deaths that it gains."""

    def raised(rate: Formula | None) -> Formula:
        return turnover if rate is None else _rewritten(rate, turnover.expr + rate.expr)

    first = Birth(turnover, index, {}, None, None)
    if species.births:
        first = replace(species.births[0], rate=raised(species.births[0].rate))
    return replace(species, births=(first, *species.births[1:]), death=raised(species.death))


def _on_clock(species: Species, speed: float) -> Species:
    """Everything happens `speed` times as fast. `t` in a formula is the recorded time, and stays."""
    return replace(
        species,
        births=tuple(replace(birth, rate=_times(birth.rate, speed)) for birth in species.births),
        death=species.death and _times(species.death, speed),
        immigration=tuple(replace(source, rate=_times(source.rate, speed)) for source in species.immigration),
        dynamics={
            name: Dynamics(d.drift and _times(d.drift, speed), d.noise and _times(d.noise, math.sqrt(speed)))
            for name, d in species.dynamics.items()
        },
    )


def _with_mutation(birth: Birth, model: PopulationModel) -> Birth:
    mutation, scaling = birth.mutation, model.scaling
    if mutation is None:
        return birth
    if scaling.regime == "small-mutations" and scaling.eta is not None:
        return replace(birth, mutation=replace(mutation, shrink=Number(model.K ** (-scaling.eta / 2))))
    probability = _times(mutation.probability, mutation_factor(scaling, model.K))
    return replace(birth, mutation=replace(mutation, probability=probability))
