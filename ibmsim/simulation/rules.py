"""The rules of a population model in plain NumPy, for the reference simulator and for `verify`.

Nothing here is used by the compiled engines, so each side checks the other. A set of individuals is an
array with a row for each, and a column for each variable of their species.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ibmsim.errors import RunError
from ibmsim.formula import laws
from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.formula.written import Formula, Law
from ibmsim.model.population import Birth, Interaction, Mutation, PopulationModel, Species, Variable

Values = Mapping[str, Any]  # what formulas see: numbers, or arrays with an entry per individual

_REDRAWS = 10  # of a law, before its conditioned form is inverted instead
_FLIGHTS = 10_000


def named(species: Species, states: Floats, prefix: str = "") -> dict[str, Floats]:
    return {prefix + name: states[..., i] for i, name in enumerate(species.variable_names)}


def rate(formula: Formula | None, values: Values, size: int) -> Floats:
    found = np.zeros(size) + (evaluate(formula.expr, values) if formula else 0.0)
    if formula and not np.all((found >= 0) & (found < np.inf)):
        raise RunError(f"'{formula.text}' is negative or undefined", "Mend the formula.", formula.place)
    return found


def kernel(
    model: PopulationModel, species: Species, interaction: Interaction, own: Floats, other: Floats
) -> Floats:
    """What each of `other` adds to the interaction of each of `own`. The two broadcast."""
    squared: Any = 0.0
    if interaction.within < np.inf or "distance" in interaction.kernel.names:
        for i, axis in enumerate(model.space):
            gap = np.abs(own[..., i] - other[..., i])
            squared = (
                squared + (np.minimum(gap, axis.length - gap) if axis.boundary == "periodic" else gap) ** 2
            )
    distance = np.sqrt(squared)
    pair = named(species, own) | named(model.species[interaction.source], other, "other.")
    found = evaluate(interaction.kernel.expr, {**model.parameters, **pair, "distance": distance})
    shape = np.broadcast_shapes(own.shape[:-1], other.shape[:-1])
    return np.where(np.broadcast_to(distance <= interaction.within, shape), found / model.K, 0.0)


def inside(species: Species, states: Floats) -> Any:
    """Which individuals no absorbing boundary has taken."""
    kept = np.ones(len(states), dtype=bool)
    for column, variable in zip(states.T, species.variables, strict=True):
        kept &= ~_outside(variable, column)
    return kept


def wrapped(variable: Variable, x: Floats) -> Floats:
    if variable.boundary != "periodic":
        return x
    return np.where(_outside(variable, x), variable.low + (x - variable.low) % variable.length, x)


def newcomers(
    species: Species, state: Mapping[str, Law], values: Values, size: int, rng: np.random.Generator
) -> Floats:
    """Founders or immigrants, with those that fall beyond an absorbing boundary still among them."""
    known, states = dict(values), np.empty((size, len(species.variables)))
    for name, law in state.items():
        i = species.variable_names.index(name)
        known[name] = states[:, i] = _draw(law, species.variables[i], known, size, rng)
    return states


def children(
    model: PopulationModel, birth: Birth, parents: Values, size: int, rng: np.random.Generator
) -> tuple[Floats, Any]:
    """A child of each parent before mutation, and whether it is still in range."""
    species = model.species[birth.species]
    states = np.empty((size, len(species.variables)))
    for i, variable in enumerate(species.variables):
        law = birth.offspring.get(variable.name)
        states[:, i] = (
            _draw(law, variable, parents, size, rng) if law else wrapped(variable, parents[variable.name])
        )
    kept = inside(species, states)
    if birth.dispersal:
        _disperse(model, birth.dispersal, parents, states, kept, rng)
    return states, kept & inside(species, states)


def mutants(
    species: Species, mutation: Mutation, parents: Values, states: Floats, rng: np.random.Generator
) -> Floats:
    """The same children, had each one mutated."""
    changed = states.copy()
    shrink = 1.0 if mutation.shrink is None else float(evaluate(mutation.shrink, parents))
    for name, law in mutation.offspring.items():
        i = species.variable_names.index(name)
        origin = (1 - shrink) * parents.get(name, states[:, i])
        changed[:, i] = _draw(law, species.variables[i], parents, len(states), rng, origin, shrink)
    return changed


def _outside(variable: Variable, x: Floats) -> Any:
    return (x < variable.low) | (x > variable.high)


def _arguments(law: Law, values: Values, size: int) -> list[Floats]:
    arguments = [np.zeros(size) + argument for argument in laws.arguments(law, values)]
    if not laws.valid(law.name, arguments).all():
        raise RunError(f"'{law.text}' needs {laws.RULES[law.name]}", "Mend its arguments.", law.place)
    return arguments


def _draw(
    law: Law,
    variable: Variable,
    values: Values,
    size: int,
    rng: np.random.Generator,
    origin: Any = 0.0,
    scale: float = 1.0,
) -> Floats:
    """origin + scale × a draw of the law, wrapped or conditioned as the boundary says."""
    arguments, origin = _arguments(law, values, size), np.zeros(size) + origin
    x = origin + scale * laws.sample(law.name, arguments, rng, size)
    if variable.boundary != "closed":
        return wrapped(variable, x)
    for attempt in range(_REDRAWS + 1):
        again = np.flatnonzero(_outside(variable, x))
        if not len(again):
            return x
        some = [argument[again] for argument in arguments]
        if attempt < _REDRAWS:
            x[again] = origin[again] + scale * laws.sample(law.name, some, rng)
    low, high = (
        laws.tails(law.name, some, (end - origin[again]) / scale)[0] for end in (variable.low, variable.high)
    )
    if np.any(high - low <= 1e-9 * high) or np.any(laws.variance(law.name, some) == 0):
        cause = f"'{law.text}' falls outside the range of {variable.name} nearly always"
        raise RunError(cause, "Change it, or widen the range.", law.place)
    drawn = origin[again] + scale * laws.quantile(law.name, some, rng.uniform(low, high))
    x[again] = np.clip(drawn, variable.low, variable.high)
    return x


def _disperse(
    model: PopulationModel, law: Law, parents: Values, states: Floats, kept: Any, rng: np.random.Generator
) -> None:
    """A flight that crosses a closed boundary is drawn again, both its length and its direction."""
    arguments, flying = _arguments(law, parents, len(states)), np.flatnonzero(kept)
    for _ in range(_FLIGHTS):
        direction = rng.normal(size=(len(flying), len(model.space)))
        length = laws.sample(law.name, [argument[flying] for argument in arguments], rng)
        landing = states[flying, : len(model.space)]
        landing += direction * (length / np.linalg.norm(direction, axis=1))[:, None]
        again = np.zeros(len(flying), dtype=bool)
        for i, axis in enumerate(model.space):
            landing[:, i] = wrapped(axis, landing[:, i])
            again |= _outside(axis, landing[:, i]) & (axis.boundary == "closed")
        states[flying[~again], : len(model.space)] = landing[~again]
        flying = flying[again]
        if not len(flying):
            return
    raise RunError(f"'{law.text}' leaves the space nearly always", "Shorten the dispersal.", law.place)
