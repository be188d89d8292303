"""What a population model uses, so that a back end can declare what it takes.

A back end (an engine, a limit, an analysis) lists its features one by one, and `refusal` turns away a model
that uses any other. So a feature added here is refused everywhere until each back end is taught it. What
depends on the form of a formula, such as a rate being linear, stays with the back end that needs it.
"""

from collections.abc import Iterator, Set
from enum import Enum

from ibmsim.formula.derivative import fold
from ibmsim.formula.tree import ZERO, names
from ibmsim.model.events import Event
from ibmsim.model.population import Census, PopulationModel, Species


class Feature(Enum):
    """Each value completes the sentence "it does not take ..."."""

    SPACE = "positions in space"
    EDGES = "space that is not periodic"
    TRAITS = "traits"
    MOTION = "variables that change during life (`dynamics`)"
    INTERACTIONS = "interactions"
    TIME = "rules that depend on `t`"
    CENSUS = "a census"
    OBSERVABLES = "`observe` entries"
    ARRIVALS = "immigration"
    OTHER_SPECIES = "children of another species"
    DRAWN_STATES = "children that do not copy their parent"
    DISPERSAL = "dispersal"
    MUTATION = "mutation"
    REPLACEMENT = "events that both remove and add individuals"
    SEVERAL_PRODUCTS = "events that add several individuals"
    SMALL_MUTATIONS = "the regime `small-mutations`"
    RARE_MUTATIONS = "the regime `rare-mutations`"
    TRAIT_SUBSTITUTION = "the regime `trait-substitution`"


_REGIMES = {
    "small-mutations": Feature.SMALL_MUTATIONS,
    "rare-mutations": Feature.RARE_MUTATIONS,
    "trait-substitution": Feature.TRAIT_SUBSTITUTION,
}


def used(model: PopulationModel) -> dict[Feature, str]:
    """Each feature of the model, with the key of the scenario that first uses it."""
    found: dict[Feature, str] = {}
    for feature, key in _of_model(model):
        found.setdefault(feature, key)
    return found


def refusal(model: PopulationModel, taken: Set[Feature]) -> str | None:
    """Why a back end that takes these features cannot compute the model, if it cannot."""
    for feature, key in used(model).items():
        if feature not in taken:
            return f"it does not take {feature.value}, as in `{key}`"
    return None


def _of_model(model: PopulationModel) -> Iterator[tuple[Feature, str]]:
    if model.scaling.regime != "large-population":
        yield _REGIMES[model.scaling.regime], "scaling.regime"
    for axis in model.space:
        yield Feature.SPACE, f"space.{axis.name}"
        if axis.boundary != "periodic":
            yield Feature.EDGES, f"space.{axis.name}"
    for species in model.species:
        for feature, key in _of_species(model, species):
            yield feature, f"species.{species.name}.{key}"


def _of_species(model: PopulationModel, species: Species) -> Iterator[tuple[Feature, str]]:
    """Motion and dependence on time do not count where a parameter of 0 switches them off."""
    yield from ((Feature.TRAITS, f"traits.{v.name}") for v in species.variables[len(model.space) :])
    yield from ((Feature.INTERACTIONS, f"interactions.{i.name}") for i in species.interactions)
    yield from ((Feature.OBSERVABLES, f"observe.{name}") for name in species.observe)
    yield from ((Feature.CENSUS, "initial") for group in species.initial if isinstance(group, Census))
    for name, dynamics in species.dynamics.items():
        for part in (fold(f.expr, model.parameters) for f in (dynamics.drift, dynamics.noise) if f):
            if part != ZERO:
                yield Feature.MOTION, f"dynamics.{name}"
            if "t" in names(part):
                yield Feature.TIME, f"dynamics.{name}"
    for event in species.events:
        yield from ((feature, event.name) for feature, present in _of_event(model, event).items() if present)


def _of_event(model: PopulationModel, event: Event) -> dict[Feature, bool]:
    exprs = [f.expr for f in event.formulas()] + [a for law in event.every_law() for a in law.arguments]
    children = () if event.actor is None else event.products
    return {
        Feature.TIME: any("t" in names(fold(expr, model.parameters)) for expr in exprs),
        Feature.ARRIVALS: event.actor is None,
        Feature.OTHER_SPECIES: any(child.species != event.actor for child in children),
        Feature.DRAWN_STATES: any(child.laws for child in children),
        Feature.DISPERSAL: any(product.dispersal for product in event.products),
        Feature.MUTATION: any(product.mutation for product in event.products),
        Feature.REPLACEMENT: event.removes_actor and bool(event.products),
        Feature.SEVERAL_PRODUCTS: len(event.products) > 1,
    }
