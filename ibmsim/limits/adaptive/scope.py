"""Which models are communities of a few strains, and which of those evolve one mutation at a time."""

from collections.abc import Mapping

import numpy as np

from ibmsim.formula import laws
from ibmsim.formula.derivative import fold
from ibmsim.formula.evaluate import Floats
from ibmsim.formula.tree import Name
from ibmsim.formula.written import Law
from ibmsim.model.events import Event, Mutation, Product
from ibmsim.model.features import Feature
from ibmsim.model.population import Census, PopulationModel, Species

MOST_STRAINS = 64  # at the start


FEATURES = frozenset({
    Feature.TRAITS, Feature.INTERACTIONS, Feature.CENSUS, Feature.OBSERVABLES, Feature.ARRIVALS,
    Feature.OTHER_SPECIES, Feature.DRAWN_STATES, Feature.MUTATION, Feature.SMALL_MUTATIONS,
    Feature.RARE_MUTATIONS, Feature.TRAIT_SUBSTITUTION,
})  # fmt: skip


def community_refusal(model: PopulationModel) -> str | None:
    """Why strains that breed true would not obey autonomous differential equations."""
    for species in model.species:
        if species.variables and species.arrivals:
            return f"immigrants of `{species.name}` keep bringing traits from outside"
        for product in products_of(species):
            child = model.species[product.species]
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
        for product in products_of(species):
            if changed := changed_traits(product, model.parameters):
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


def products_of(species: Species) -> list[Product]:
    """Of the events in which a species acts."""
    return [product for event in species.actions for product in event.products]


def mutating(model: PopulationModel, index: int) -> list[tuple[Event, Mutation]]:
    """The events through which a species evolves, each with its mutation."""
    return [
        (event, product.mutation)
        for event in model.species[index].actions
        for product in event.products
        if product.species == index and product.mutation and product.mutation.offspring
    ]


def changed_traits(product: Product, parameters: Mapping[str, float]) -> list[str]:
    """The variables that a product without a mutation does not copy."""
    return [
        name
        for name, law in product.laws.items()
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
    """The value of a law without spread, else None."""
    arguments = laws.arguments(law, values)
    return float(laws.mean(law.name, arguments)) if laws.variance(law.name, arguments) == 0 else None
