"""The rules that individuals follow at the model's K, given its `scaling`."""

import math
from dataclasses import replace
from functools import partial

from ibmsim.formula.show import show
from ibmsim.formula.tree import Expr, Number
from ibmsim.formula.written import Formula
from ibmsim.model.events import Event, Product
from ibmsim.model.population import Dynamics, PopulationModel, Scaling, Species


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
    scaled = partial(_with_mutation, model=model)
    species = [replace(one, events=tuple(e.with_products(scaled) for e in one.events)) for one in species]
    return replace(model, species=tuple(species), scaling=Scaling())


def mutation_factor(scaling: Scaling, K: float) -> float:
    """What multiplies the probability of a mutation at size K."""
    if scaling.regime == "rare-mutations" and scaling.eta is not None:
        return 1 / float(K**scaling.eta)
    return 1.0 if scaling.mutation_scale is None else scaling.mutation_scale


def turnover_event(species: Species) -> Event | None:
    """The event that turnover speeds up, so that its mutation alone outlasts K: the first birth."""
    return next((event for event in species.actions if event.name.partition(".")[0] == "birth"), None)


def _rewritten(formula: Formula, expr: Expr) -> Formula:
    """Errors quote the formula whose value they give, at the place of the one it came from."""
    return Formula(expr, show(expr), formula.place)


def _times(formula: Formula, factor: float) -> Formula:
    return _rewritten(formula, Number(factor) * formula.expr)


def _with_turnover(species: Species, index: int, turnover: Formula) -> Species:
    """Added to the first birth and to death. A species that lacks either gains it; that birth is clonal."""
    birth = turnover_event(species)
    death = next((event for event in species.actions if event.name == "death"), None)
    actions = [
        replace(event, trigger=_rewritten(event.rate, turnover.expr + event.rate.expr))
        if event in (birth, death)
        else event
        for event in species.actions
    ]
    if birth is None:
        actions.insert(0, Event("birth", turnover, index, products=(Product(index),)))
    if death is None:
        actions.append(Event("death", turnover, index, removes_actor=True))
    return replace(species, events=(*actions, *species.arrivals))


def _on_clock(species: Species, speed: float) -> Species:
    """Everything happens `speed` times as fast. `t` in a formula is the recorded time, and stays."""
    return replace(
        species,
        events=tuple(replace(event, trigger=_times(event.rate, speed)) for event in species.events),
        dynamics={
            name: Dynamics(d.drift and _times(d.drift, speed), d.noise and _times(d.noise, math.sqrt(speed)))
            for name, d in species.dynamics.items()
        },
    )


def _with_mutation(product: Product, model: PopulationModel) -> Product:
    mutation, scaling = product.mutation, model.scaling
    if mutation is None:
        return product
    if scaling.regime == "small-mutations" and scaling.eta is not None:
        return replace(product, mutation=replace(mutation, shrink=Number(model.K ** (-scaling.eta / 2))))
    probability = _times(mutation.probability, mutation_factor(scaling, model.K))
    return replace(product, mutation=replace(mutation, probability=probability))
