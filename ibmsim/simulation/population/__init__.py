"""The engines that follow individuals. docs/internals.md says how the folders fit together."""

from ibmsim.model import features
from ibmsim.model.population import PopulationModel
from ibmsim.model.scaling import at_size
from ibmsim.process import Process

FEATURES = features.EVENTS | features.ENVIRONMENTS


def prepare(model: PopulationModel) -> Process:
    features.require(model, FEATURES, "the simulation", "Leave that part out.")
    from ibmsim.simulation.population.driver.process import IndividualProcess
    from ibmsim.simulation.population.planning.builder import make_plan

    return IndividualProcess(make_plan(at_size(model)))


def describe(model: PopulationModel) -> list[str]:
    features.require(model, FEATURES, "the simulation", "Leave that part out.")
    from ibmsim.simulation.population.planning import builder, description

    return description.describe(builder.make_plan(at_size(model)))
