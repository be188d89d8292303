"""Which models have moment equations, and their rates as intercepts and slopes."""

from dataclasses import dataclass

from ibmsim.formula.derivative import derivative, fold, is_affine
from ibmsim.formula.tree import ZERO, Expr, Number
from ibmsim.formula.written import Formula
from ibmsim.limits.common import homogeneous
from ibmsim.model.features import Feature
from ibmsim.model.population import Census, PopulationModel, Species

FEATURES = frozenset({
    Feature.SPACE, Feature.MOTION, Feature.INTERACTIONS, Feature.TIME, Feature.OBSERVABLES, Feature.ARRIVALS,
    Feature.OTHER_SPECIES, Feature.DRAWN_STATES, Feature.DISPERSAL, Feature.MUTATION,
})  # fmt: skip


def refusal(model: PopulationModel) -> str | None:
    """Why the model has no moment equations."""
    if not model.space:
        return "it describes spatial pattern, and the model has no `space`"
    if model.limit.closure[0] + model.limit.closure[2] == 0:
        return "the closure divides by the sum of its first and third weights, which is 0"
    if reason := homogeneous.refusal(model):
        return reason
    return next(filter(None, (_species_refusal(model, species) for species in model.species)), None)


def _species_refusal(model: PopulationModel, species: Species) -> str | None:
    """Why pairs do not determine the mean rates of a species, or it does not start evenly spread."""
    interactions = frozenset(interaction.name for interaction in species.interactions)
    for rate in (event.rate for event in species.actions):
        if not is_affine(fold(rate.expr, model.parameters), interactions):
            return f"the rate `{rate.text}` is not linear in its interactions, so pairs cannot give its mean"
    moves: list = [f for dynamics in species.dynamics.values() for f in (dynamics.drift, dynamics.noise)]
    for event in species.actions:
        moves += [*event.every_law(), *(p.mutation.probability for p in event.products if p.mutation)]
    for move in filter(None, moves):
        if varying := sorted(move.names & {*interactions, "t"}):
            return f"`{move.text}` depends on `{varying[0]}`, and it needs constant dispersal and motion"
    for group in species.initial:
        if isinstance(group, Census) or not all(
            homogeneous.is_even(group.state[axis.name], axis, model.parameters) for axis in model.space
        ):
            return f"`{species.name}` must start scattered uniformly: leave the axes out of `initial`"
    return None


@dataclass(frozen=True)
class Linear:
    """A rate: `intercept` plus each slope times its interaction. Both may depend on `t`."""

    formula: Formula
    intercept: Expr
    slopes: dict[int, Expr]  # by index of the interaction


def linear(model: PopulationModel, species: Species, formula: Formula) -> Linear:
    """Split a rate that is linear in the interactions of its species."""
    expr = fold(formula.expr, model.parameters)
    names = [interaction.name for interaction in species.interactions]
    slopes = {index: derivative(expr, name) for index, name in enumerate(names)}
    intercept = fold(expr, dict.fromkeys(names, 0.0))
    return Linear(formula, intercept, {index: slope for index, slope in slopes.items() if slope != ZERO})


def constant(model: PopulationModel, formula: Formula | None) -> float:
    """The value of a formula of the parameters, 0 for none, and NaN if it varies."""
    value = fold(formula.expr, model.parameters) if formula else ZERO
    return value.value if isinstance(value, Number) else float("nan")
