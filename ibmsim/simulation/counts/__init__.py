"""The engine for populations that are a few counts. The engines of `population` take all others."""

from ibmsim.model import features
from ibmsim.model.population import PopulationModel
from ibmsim.model.scaling import at_size
from ibmsim.process import Process

FEATURES = features.BIRTH_AND_DEATH - {features.Feature.SPACE, features.Feature.TRAITS}


def takes(model: PopulationModel) -> bool:
    """Whether this engine simulates the model."""
    if model.genealogy or features.refusal(model, FEATURES):
        return False
    return not any("t" in event.rate.names for event in at_size(model).events)


def prepare(model: PopulationModel) -> Process:
    from ibmsim.simulation.counts.process import CountProcess

    return CountProcess(at_size(model))


def describe(model: PopulationModel) -> list[str]:
    return ["Exact: Gillespie's direct method on the counts."]
