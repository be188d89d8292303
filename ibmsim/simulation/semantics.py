"""What a population model means, in plain NumPy, for the reference simulator and for `verify`.

Nothing here is used by the compiled engines, so each side checks the other. A set of individuals is an
array with a row for each, and a column for each variable of their species.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ibmsim.errors import RunError
from ibmsim.formula import laws
from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.formula.written import Formula, Law
from ibmsim.model.events import PARTNER, Event, Mutation, Product, Threshold
from ibmsim.model.population import Group, Interaction, PopulationModel, Species, Variable

Values = Mapping[str, Any]  # what formulas see: numbers, or arrays with an entry per individual

_REDRAWS = 10  # of a law, before its conditioned form is inverted instead
_DISPERSALS = 10_000  # tries at one that ends within a closed space


def named(species: Species, states: Floats, prefix: str = "") -> dict[str, Floats]:
    """The columns of the states, by the names that formulas use."""
    return {prefix + name: states[..., i] for i, name in enumerate(species.variable_names)}


def subset(values: Values, rows: Any) -> dict[str, Any]:
    """What some of the individuals see."""
    return {name: value[rows] if np.ndim(value) else value for name, value in values.items()}


def rate(formula: Formula, values: Values, size: int) -> Floats:
    """A rate or a probability for each of `size` individuals, checked."""
    found = np.zeros(size) + evaluate(formula.expr, values)
    if not np.all((found >= 0) & (found < np.inf)):
        raise RunError(f"'{formula.text}' is negative or undefined", "Mend the formula.", formula.place)
    return found


def probability(formula: Formula, values: Values, size: int) -> Floats:
    found = rate(formula, values, size)
    if np.any(found > 1):
        raise RunError(f"the probability '{formula.text}' is above 1", "Mend the formula.", formula.place)
    return found


def conditions(species: Species, states: Floats, values: Values) -> Any:
    """[individual, threshold]: whether the condition of each of the species' `when` events holds."""
    triggers = [event.trigger for event in species.events if isinstance(event.trigger, Threshold)]
    found, seen = np.zeros((len(states), len(triggers)), dtype=bool), {**values, **named(species, states)}
    for k, trigger in enumerate(triggers):
        found[:, k] = evaluate(trigger.condition.expr, seen) != 0
    return found


def weights(interaction: Interaction, kernels: Floats) -> Floats:
    """Values of a kernel, checked for use as the chances of partners."""
    if not np.all((kernels >= 0) & (kernels < np.inf)):
        cause = f"no partner can be drawn from '{interaction.kernel.text}', which is negative or undefined"
        raise RunError(cause, "Mend the kernel.", interaction.kernel.place)
    return kernels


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


def founders(species: Species, group: Group, values: Values, rng: np.random.Generator) -> Floats:
    """Those of a group, each drawn again until it is kept."""
    states = newcomers(species, group.state, values, group.count, rng)
    waiting = np.arange(group.count)
    while group.kept and len(waiting):
        states[waiting] = newcomers(species, group.state, values, len(waiting), rng)
        chances = probability(group.kept, {**values, **named(species, states[waiting])}, len(waiting))
        waiting = waiting[rng.random(len(waiting)) >= chances]
    return states


def with_draws(event: Event, values: Values, size: int, rng: np.random.Generator) -> dict[str, Any]:
    """What the formulas of an event see once each actor has made its `draw`."""
    found = dict(values)
    for name, law in event.draws.items():
        found[name] = laws.sample(law.name, _arguments(law, found, size), rng, size)
    return found


def litter_sizes(product: Product, actors: Values, size: int, rng: np.random.Generator) -> Any:
    """How many of the product each actor adds."""
    if not (law := product.count):
        return np.ones(size, dtype=np.intp)
    drawn = laws.sample(law.name, _arguments(law, actors, size), rng, size)
    if not np.all(laws.is_whole(drawn) & (drawn > -0.5)):
        raise RunError(f"the count '{law.text}' is negative or not whole", "Use poisson or floor.", law.place)
    return np.round(drawn).astype(np.intp)


def litters(
    model: PopulationModel,
    event: Event,
    product: Product,
    actors: Values,
    size: int,
    rng: np.random.Generator,
) -> tuple[Any, Floats]:
    """All of one product that the actors add: the row of each one's actor, and its final state."""
    rows = np.repeat(np.arange(size), litter_sizes(product, actors, size, rng))
    species, values = model.species[product.species], subset(actors, rows)
    states, kept = products(model, event, product, values, len(rows), rng)
    if mutation := product.mutation:
        chance = probability(mutation.probability, values, len(rows))
        some = np.flatnonzero(kept & (rng.random(len(rows)) < chance))
        states[some] = mutants(species, mutation, subset(values, some), states[some], rng)
    kept &= inside(species, states)
    return rows[kept], states[kept]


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
        prefix = PARTNER if product.copies == "partner" else ""
        for i, variable in enumerate(species.variables):
            if law := product.laws.get(variable.name):
                states[:, i] = _draw(law, variable, actors, size, rng)
            else:
                states[:, i] = variable.wrapped(actors[prefix + variable.name])
    kept = inside(species, states)
    if product.kept:
        kept &= rng.random(size) < probability(product.kept, {**actors, **named(species, states)}, size)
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


class Move(NamedTuple):
    """Where individuals are after a step."""

    states: Floats
    alive: Any  # False if absorbed
    extremes: list[Floats]  # `states`, with one noisy variable at its lowest or its highest during the step


def euler(species: Species, states: Floats, values: Values, duration: Any, rng: np.random.Generator) -> Move:
    """One step of Euler's scheme. The Brownian bridge may touch a wall that neither end is beyond."""
    moved, alive, farthest = states.copy(), np.ones(len(states), dtype=bool), []
    for name, dynamics in species.dynamics.items():
        i = species.variable_names.index(name)
        variable, before = species.variables[i], states[:, i]
        drift, noise = (evaluate(f.expr, values) if f else 0.0 for f in (dynamics.drift, dynamics.noise))
        after = before + drift * duration + noise * np.sqrt(duration) * rng.normal(size=len(states))
        for side, wall in ((-1, variable.low), (1, variable.high)):
            spread = 2 * noise**2 * duration * rng.exponential(size=len(states))
            extreme = (side * (before + after) + np.sqrt((after - before) ** 2 + spread)) / 2
            if variable.boundary != "periodic":
                excess = np.maximum(extreme - side * wall, 0)
                alive &= (excess == 0) | (variable.boundary == "closed")
                after = after - side * excess * bool(dynamics.noise)  # a drift alone stops on the wall
            if dynamics.noise:
                farthest.append((i, np.clip(variable.wrapped(side * extreme), variable.low, variable.high)))
        moved[:, i] = np.clip(variable.wrapped(after), variable.low, variable.high)
    columns = np.arange(states.shape[1])
    return Move(moved, alive, [np.where(columns == i, x[:, None], moved) for i, x in farthest])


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
    if variable.whole:
        if not laws.is_whole(x).all():
            raise RunError(f"'{law.text}' is not whole, as {variable.name} must be", "Use floor.", law.place)
        x = np.round(x)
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
