"""What a population model uses, so that a back end can declare what it takes.

A back end (an engine, a limit, an analysis) lists its features one by one, and `refusal` turns away a model
that uses any other. So a feature added here is refused everywhere until each back end is taught it. What
depends on the form of a formula, such as a rate being linear, stays with the back end that needs it.
"""

from collections.abc import Iterable, Iterator, Set
from enum import Enum

from ibmsim.errors import InputError
from ibmsim.formula.derivative import fold
from ibmsim.formula.tree import ZERO, names
from ibmsim.formula.written import DISCRETE, Law
from ibmsim.model.events import Event, Schedule, Threshold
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
    LITTERS = "litters or batches (`count`)"
    CHANGE = "events that change an individual (`set`, `move`, `become`)"
    PARTNERS = "events with a `partner`"
    SHARED_DRAWS = "events with `draw`"
    SCHEDULES = "events at set times (`at`)"
    THRESHOLDS = "events on a threshold (`when`)"
    COUNTED_EVENTS = "named `events`"
    CATEGORIES = "categorical traits"
    WHOLE_TRAITS = "traits that are whole numbers"
    DISCRETE_LAWS = "discrete laws"
    BETA_LAW = "the law `beta`"
    PASSAGES = "`passages`"
    ENVIRONMENT = "an `environment`"
    RANDOM_ENVIRONMENT = "an environment with randomness of its own"
    ENVIRONMENT_JUMPS = "`jumps` of the environment"
    FIELDS = "fields (`cells`)"
    RELEASES = "events with `release`"
    ENVIRONMENT_THRESHOLDS = "a `when` that depends on the environment"
    UNEVEN = "a density of founders or immigrants that varies over space"
    SMALL_MUTATIONS = "the regime `small-mutations`"
    RARE_MUTATIONS = "the regime `rare-mutations`"
    TRAIT_SUBSTITUTION = "the regime `trait-substitution`"


# All that a scenario can say with `birth`, `death`, `immigration`, `dynamics` and continuous traits.
BIRTH_AND_DEATH = frozenset({
    Feature.SPACE, Feature.EDGES, Feature.TRAITS, Feature.MOTION, Feature.INTERACTIONS, Feature.TIME,
    Feature.CENSUS, Feature.OBSERVABLES, Feature.ARRIVALS, Feature.OTHER_SPECIES, Feature.DRAWN_STATES,
    Feature.DISPERSAL, Feature.MUTATION, Feature.SMALL_MUTATIONS, Feature.RARE_MUTATIONS,
    Feature.TRAIT_SUBSTITUTION,
})  # fmt: skip

# The same, with all that `events`, `passages`, discrete traits and laws, and uneven densities add.
EVENTS = BIRTH_AND_DEATH | {
    Feature.REPLACEMENT, Feature.SEVERAL_PRODUCTS, Feature.LITTERS, Feature.CHANGE, Feature.PARTNERS,
    Feature.SHARED_DRAWS, Feature.SCHEDULES, Feature.THRESHOLDS, Feature.COUNTED_EVENTS, Feature.CATEGORIES,
    Feature.WHOLE_TRAITS, Feature.DISCRETE_LAWS, Feature.BETA_LAW, Feature.PASSAGES, Feature.UNEVEN,
}  # fmt: skip

# All that `environment` adds.
ENVIRONMENTS = frozenset({
    Feature.ENVIRONMENT, Feature.RANDOM_ENVIRONMENT, Feature.ENVIRONMENT_JUMPS, Feature.FIELDS,
    Feature.RELEASES, Feature.ENVIRONMENT_THRESHOLDS,
})  # fmt: skip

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


def require(model: PopulationModel, taken: Set[Feature], back_end: str, remedy: str) -> None:
    """Raise the refusal, if there is one, in the name of a back end."""
    if reason := refusal(model, taken):
        raise InputError(f"{back_end} does not fit this model: {reason}", remedy)


def _of_model(model: PopulationModel) -> Iterator[tuple[Feature, str]]:
    if model.scaling.regime != "large-population":
        yield _REGIMES[model.scaling.regime], "scaling.regime"
    for axis in model.space:
        yield Feature.SPACE, f"space.{axis.name}"
        if axis.boundary != "periodic":
            yield Feature.EDGES, f"space.{axis.name}"
    for variable in model.environment:
        present = {
            Feature.ENVIRONMENT: True,
            Feature.RANDOM_ENVIRONMENT: variable.random,
            Feature.ENVIRONMENT_JUMPS: variable.jumps,
            Feature.FIELDS: variable.cells,
        }
        yield from ((feature, variable.column) for feature in present if present[feature])
    for species in model.species:
        for feature, key in _of_species(model, species):
            yield feature, f"species.{species.name}.{key}"
    yield from ((Feature.PASSAGES, f"passages.{passage.name}") for passage in model.passages)


def _of_species(model: PopulationModel, species: Species) -> Iterator[tuple[Feature, str]]:
    """Motion and dependence on time do not count where a parameter of 0 switches them off."""
    yield from ((Feature.TRAITS, f"traits.{v.name}") for v in species.variables[len(model.space) :])
    yield from ((Feature.CATEGORIES, f"traits.{v.name}") for v in species.variables if v.values)
    yield from ((Feature.WHOLE_TRAITS, f"traits.{v.name}") for v in species.variables if v.whole)
    drawn = [
        law for group in species.initial if not isinstance(group, Census) for law in group.state.values()
    ]
    yield from ((feature, "initial") for feature, present in _of_laws(drawn).items() if present)
    yield from ((Feature.INTERACTIONS, f"interactions.{i.name}") for i in species.interactions)
    yield from ((Feature.OBSERVABLES, f"observe.{name}") for name in species.observe)
    yield from ((Feature.CENSUS, "initial") for group in species.initial if isinstance(group, Census))
    yield from ((Feature.UNEVEN, "initial") for g in species.initial if not isinstance(g, Census) and g.kept)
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
    seen = event.trigger.condition.names if isinstance(event.trigger, Threshold) else frozenset()
    own = () if event.actor is None else model.species[event.actor].variable_names
    return {
        Feature.RELEASES: bool(event.releases),
        Feature.ENVIRONMENT_THRESHOLDS: not seen <= {"t", *own, *model.parameters},
        Feature.TIME: any("t" in names(fold(expr, model.parameters)) for expr in exprs),
        Feature.ARRIVALS: event.actor is None,
        Feature.UNEVEN: any(product.kept for product in event.products),
        Feature.OTHER_SPECIES: any(child.species != event.actor for child in children),
        Feature.DRAWN_STATES: any(child.laws for child in children),
        Feature.DISPERSAL: any(product.dispersal for product in event.products),
        Feature.MUTATION: any(product.mutation for product in event.products),
        Feature.REPLACEMENT: event.removes_actor and bool(event.products),
        Feature.SEVERAL_PRODUCTS: len(event.products) > 1,
        Feature.LITTERS: any(product.count for product in event.products),
        Feature.CHANGE: any(product.same for product in event.products),
        Feature.PARTNERS: event.partner is not None,
        Feature.SHARED_DRAWS: bool(event.draws),
        Feature.SCHEDULES: isinstance(event.trigger, Schedule),
        Feature.THRESHOLDS: isinstance(event.trigger, Threshold),
        Feature.COUNTED_EVENTS: event.counter is not None,
    } | _of_laws(event.every_law())


def _of_laws(drawn: Iterable[Law]) -> dict[Feature, bool]:
    kinds = {law.name for law in drawn}
    return {Feature.DISCRETE_LAWS: not kinds.isdisjoint(DISCRETE), Feature.BETA_LAW: "beta" in kinds}
