"""The engine for populations that are a few counts. The engines of `population` take all others."""

from ibmsim.formula.written import Formula
from ibmsim.model import features
from ibmsim.model.compartments import compartment_count, is_compartmental
from ibmsim.model.events import Threshold
from ibmsim.model.features import Feature
from ibmsim.model.population import PopulationModel, Species
from ibmsim.model.scaling import at_size
from ibmsim.process import Process

FEATURES = features.BIRTH_AND_DEATH - {Feature.SPACE, Feature.EDGES, Feature.MOTION, Feature.DISPERSAL} | {
    Feature.REPLACEMENT, Feature.SEVERAL_PRODUCTS, Feature.LITTERS, Feature.CHANGE, Feature.PARTNERS,
    Feature.SHARED_DRAWS, Feature.SCHEDULES, Feature.THRESHOLDS, Feature.COUNTED_EVENTS, Feature.CATEGORIES,
    Feature.DISCRETE_LAWS, Feature.BETA_LAW, Feature.PASSAGES, Feature.ENVIRONMENT,
    Feature.RANDOM_ENVIRONMENT, Feature.ENVIRONMENT_JUMPS, Feature.RELEASES,
}  # fmt: skip
# An event costs time in proportion to the compartments, so beyond this it is quicker to follow individuals.
MOST_COMPARTMENTS = 64
MOST_THRESHOLDS = 4  # of a species, since individuals are counted by the set of those still to fire


def takes(model: PopulationModel) -> bool:
    """Whether this engine simulates the model."""
    if model.genealogy or not is_compartmental(model) or features.refusal(model, FEATURES):
        return False
    compartments = sum(compartment_count(species) for species in model.species if species.variables)
    return compartments <= MOST_COMPARTMENTS and all(_thresholds_act_alone(model, s) for s in model.species)


def _thresholds_act_alone(model: PopulationModel, species: Species) -> bool:
    """Whether those who meet a `when` at one instant can be dealt with together, in any order."""
    events = [event for event in species.events if isinstance(event.trigger, Threshold)]
    used = {name for event in events for law in event.every_law() for name in law.names}
    used |= {name for event in events for formula in event.formulas() for name in formula.names}
    social = any(event.partner for event in events) or any(one.name in used for one in species.interactions)
    social |= any(event.releases for event in events) and any(one.name in used for one in model.environment)
    return len(events) <= MOST_THRESHOLDS and not social


def prepare(model: PopulationModel) -> Process:
    from ibmsim.simulation.counts.process import CountProcess

    return CountProcess(at_size(model))


def describe(model: PopulationModel) -> list[str]:
    from ibmsim.simulation.environment.plan import describe_environment
    from ibmsim.simulation.singular_rates import averaged_at_singularities

    model = at_size(model)
    rates = [
        (index, event.rate)
        for index, species in enumerate(model.species)
        for event in species.events
        if isinstance(event.trigger, Formula) and "t" in event.rate.names
    ]
    averaged = [rate for i, rate in rates if averaged_at_singularities(model, i, rate.expr) != rate.expr]
    compartments = sum(map(compartment_count, model.species))
    what = (
        "the counts" if compartments == len(model.species) else f"the counts of {compartments} compartments"
    )
    exact = not (averaged or any(one.noise for one in model.environment))
    lines = [f"{'Exact:' if exact else 'By'} Gillespie's direct method on {what}."]
    if rates:
        lines.append("Rates that depend on t are thinned against bounds that hold for a while.")
    lines += [
        f"The rate {rate.text} is infinite at a point, and takes its mean over a short interval there."
        for rate in averaged
    ]
    if model.environment:
        lines += describe_environment(model)
    if model.scheduled:
        lines.append("At set times, the number who act is drawn from a binomial law.")
    return lines
