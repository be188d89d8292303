"""The density equation with each interaction's range shrunk to zero and its integral kept."""

from ibmsim.formula.tree import names
from ibmsim.limits import density
from ibmsim.limits.density.kernels import OTHER, split
from ibmsim.limits.density.numbers import with_numbers
from ibmsim.limits.density.regimes import limit_rules
from ibmsim.limits.solution import Progress, Solution
from ibmsim.model.population import PopulationModel

FEATURES = density.FEATURES


def refusal(model: PopulationModel) -> str | None:
    positions = {OTHER + axis.name for axis in model.space}
    ranged = False
    for species in with_numbers(model).species:
        for interaction in species.interactions:
            for term in split(interaction, model.space):
                ranged |= term.radial is not None
                if any(names(coupling) & positions for coupling in term.couplings):
                    return f"the range of the interaction {interaction.name} is not set by `distance` alone"
    return density.refusal(model) if ranged else "no interaction has a range in space to shrink"


def equation(model: PopulationModel, latex: bool = False) -> list[str]:
    from ibmsim.limits.density.writer import density_equation

    return density_equation(limit_rules(model), latex, local=True)


def solve(model: PopulationModel, progress: Progress | None = None) -> Solution:
    return density.solve(model, progress, local=True)
