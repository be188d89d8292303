"""Which models are communities of a few strains, and which of those evolve one mutation at a time."""

from collections.abc import Mapping

import numpy as np

from ibmsim.formula import laws
from ibmsim.formula.derivative import fold
from ibmsim.formula.evaluate import Floats
from ibmsim.formula.tree import ZERO, Name, names
from ibmsim.formula.written import Formula, Law
from ibmsim.limits.common.formulas import drawn_laws, rate_formulas
from ibmsim.model.population import Birth, Census, PopulationModel, Species

MOST_STRAINS = 64  # at the start


def community_refusal(model: PopulationModel) -> str | None:
    """Why strains that breed true would not obey autonomous differential equations."""
    if model.space:
        return "individuals have positions in space, and it needs a well-mixed population"
    for species in model.species:
        if any(fold(f.expr, model.parameters) != ZERO for f in _motion(species)):
            return f"the traits of `{species.name}` change during life (`dynamics`)"
        if species.variables and species.immigration:
            return f"immigrants of `{species.name}` keep bringing traits from outside"
        if _uses_time(species, model.parameters):
            return f"the rules of `{species.name}` depend on `t`, so there is no equilibrium"
        for birth in species.births:
            child = model.species[birth.species]
            if child is not species and child.variables:
                return f"`{child.name}` gets its traits from another species, `{species.name}`"
    return None


def evolution_refusal(model: PopulationModel) -> str | None:
    """Why the model has no trait substitution sequence."""
    if not any(mutating(model, index) for index in range(len(model.species))):
        return "no trait mutates"
    if reason := community_refusal(model):
        return reason
    for species in model.species:
        for birth in species.births:
            if changed := changed_traits(birth, model.parameters):
                return (
                    f"every child of `{species.name}` draws its own `{changed[0]}`, and it needs children "
                    "that copy their parent but for a `mutation`"
                )
    if model.scaling.regime != "trait-substitution":
        return "it needs very rare mutations; set `scaling.regime` to `trait-substitution`"
    for species in model.species:
        start = initial_strains(model, species)
        if start is None or len(start[1]) > MOST_STRAINS:
            return (
                f"`{species.name}` must start with at most {MOST_STRAINS} distinct trait values; "
                "give each initial group a fixed state"
            )
    return None


def mutating(model: PopulationModel, index: int) -> list[Birth]:
    """The births through which a species evolves."""
    births = model.species[index].births
    return [b for b in births if b.species == index and b.mutation and b.mutation.offspring]


def changed_traits(birth: Birth, parameters: Mapping[str, float]) -> list[str]:
    """The variables that a child without a mutation does not copy."""
    return [
        name
        for name, law in birth.offspring.items()
        if law.name != "fixed" or fold(law.arguments[0], parameters) != Name(name)
    ]


def initial_strains(model: PopulationModel, species: Species) -> tuple[Floats, Floats] | None:
    """The distinct states at time 0, a row each, and their masses. None if a state is drawn at random."""
    masses: dict[tuple[float, ...], float] = {}
    variables = {variable.name: variable for variable in species.variables}
    for group in species.initial:
        if isinstance(group, Census):
            states, size = [tuple(row) for row in group.states.tolist()], 1.0
        else:
            values = dict(model.parameters)
            for name, law in group.state.items():
                value = _point(law, values)
                if value is None:
                    return None
                values[name] = float(variables[name].wrapped(value))
            states, size = [tuple(values[name] for name in species.variable_names)], group.size
        for state in states if size > 0 else ():
            masses[state] = masses.get(state, 0.0) + size / model.K
    traits = np.array(list(masses), dtype=np.float64).reshape(len(masses), len(species.variables))
    return traits, np.array(list(masses.values()))


def _point(law: Law, values: Mapping[str, float]) -> float | None:
    arguments = laws.arguments(law, values)
    return float(laws.mean(law.name, arguments)) if laws.variance(law.name, arguments) == 0 else None


def _motion(species: Species) -> list[Formula]:
    return [f for dynamics in species.dynamics.values() for f in (dynamics.drift, dynamics.noise) if f]


def _uses_time(species: Species, parameters: Mapping[str, float]) -> bool:
    exprs = [*rate_formulas(species), *(a for law in drawn_laws(species) for a in law.arguments)]
    return any("t" in names(fold(expr, parameters)) for expr in exprs)
