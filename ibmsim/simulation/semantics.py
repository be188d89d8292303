"""What a population model means, in plain NumPy, for the reference simulator and for `verify`.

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
from ibmsim.model.events import Event, Mutation, Product
from ibmsim.model.population import Interaction, PopulationModel, Species, Variable

Values = Mapping[str, Any]  # what formulas see: numbers, or arrays with an entry per individual

_REDRAWS = 10  # of a law, before its conditioned form is inverted instead
_DISPERSALS = 10_000  # tries at one that ends within a closed space


def named(species: Species, states: Floats, prefix: str = "") -> dict[str, Floats]:
    """The columns of the states, by the names that formulas use."""
    return {prefix + name: states[..., i] for i, name in enumerate(species.variable_names)}


def rate(formula: Formula, values: Values, size: int) -> Floats:
    """A rate or a probability for each of `size` individuals, checked."""
    found = np.zeros(size) + evaluate(formula.expr, values)
    if not np.all((found >= 0) & (found < np.inf)):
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


def newcomers(
    species: Species, state: Mapping[str, Law], values: Values, size: int, rng: np.random.Generator
) -> Floats:
    """Founders or immigrants, with those that fall beyond an absorbing boundary still among them."""
    known, states = dict(values), np.empty((size, len(species.variables)))
    for name, law in state.items():
        i = species.variable_names.index(name)
        known[name] = states[:, i] = _draw(law, species.variables[i], known, size, rng)
    return states


def products(
    model: PopulationModel,
    event: Event,
    product: Product,
    actors: Values,
    size: int,
    rng: np.random.Generator,
) -> tuple[Floats, Any]:
    """One product for each actor, before mutation, and whether it is still in range."""
    species = model.species[product.species]
    if event.actor is None:
        states = newcomers(species, product.laws, actors, size, rng)
    else:
        states = np.empty((size, len(species.variables)))
        for i, variable in enumerate(species.variables):
            law = product.laws.get(variable.name)
            states[:, i] = (
                _draw(law, variable, actors, size, rng) if law else variable.wrapped(actors[variable.name])
            )
    kept = inside(species, states)
    if product.dispersal:
        _disperse(model, product.dispersal, actors, states, kept, rng)
    return states, kept & inside(species, states)


def mutants(
    species: Species, mutation: Mutation, actors: Values, states: Floats, rng: np.random.Generator
) -> Floats:
    """The same products, had each one mutated."""
    changed = states.copy()
    shrink = 1.0 if mutation.shrink is None else float(evaluate(mutation.shrink, actors))
    for name, law in mutation.offspring.items():
        i = species.variable_names.index(name)
        origin = (1 - shrink) * actors.get(name, states[:, i])
        changed[:, i] = _draw(law, species.variables[i], actors, len(states), rng, origin, shrink)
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
        return variable.wrapped(x)
    for attempt in range(_REDRAWS + 1):
        again = np.flatnonzero(_outside(variable, x))
        if not len(again):
            return x
        some = [argument[again] for argument in arguments]
        if attempt < _REDRAWS:
            x[again] = origin[again] + scale * laws.sample(law.name, some, rng)
    low, high = ((end - origin[again]) / scale for end in (variable.low, variable.high))
    drawn = laws.conditioned_quantile(law.name, some, low, high, rng.random(len(again)))
    if np.isnan(drawn).any():
        cause = f"'{law.text}' falls outside the range of {variable.name} nearly always"
        raise RunError(cause, "Change it, or widen the range.", law.place)
    x[again] = np.clip(origin[again] + scale * drawn, variable.low, variable.high)
    return x


def _disperse(
    model: PopulationModel, law: Law, actors: Values, states: Floats, kept: Any, rng: np.random.Generator
) -> None:
    """A dispersal that crosses a closed boundary is drawn again, both its length and its direction."""
    arguments, pending = _arguments(law, actors, len(states)), np.flatnonzero(kept)
    for _ in range(_DISPERSALS):
        direction = rng.normal(size=(len(pending), len(model.space)))
        length = laws.sample(law.name, [argument[pending] for argument in arguments], rng)
        landing = states[pending, : len(model.space)]
        landing += direction * (length / np.linalg.norm(direction, axis=1))[:, None]
        again = np.zeros(len(pending), dtype=bool)
        for i, axis in enumerate(model.space):
            landing[:, i] = axis.wrapped(landing[:, i])
            again |= _outside(axis, landing[:, i]) & (axis.boundary == "closed")
        states[pending[~again], : len(model.space)] = landing[~again]
        pending = pending[again]
        if not len(pending):
            return
    raise RunError(f"'{law.text}' leaves the space nearly always", "Shorten the dispersal.", law.place)
