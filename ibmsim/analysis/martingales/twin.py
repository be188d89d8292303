"""A second, independent outcome of the events at a scheduled time.

They have no rate, so the generator says nothing of them. From the state just before, the reference simulator
draws what happens. If the engine is right, its own jump has the same law.
"""

import numpy as np

from ibmsim.analysis.martingales.neighbours import Neighbours
from ibmsim.formula.evaluate import Floats
from ibmsim.model.population import Interaction, PopulationModel
from ibmsim.simulation.environment_semantics import Levels
from ibmsim.simulation.reference import Population


class Twin(Population):
    """The reference simulator, started from snapshots and with quicker sums."""

    def __init__(self, model: PopulationModel, neighbours: list[list[Neighbours]]) -> None:
        self.model, self.neighbours = model, neighbours

    def through(
        self, states: list[Floats], levels: Levels, before: float, after: float, rng: np.random.Generator
    ) -> None:
        """Go from this state at `before` to `after`, with no event that has a rate."""
        self.rng = rng
        self.place(list(states), levels, before)
        for time in (*(time for time in self.model.instants if before < time < after), after):
            self.advance(time, rates=False)

    def cost(self, states: list[Floats]) -> float:
        """Roughly, in microseconds, for two outcomes."""
        sums = sum(
            near.cost(len(states[index]), states[near.interaction.source])
            for index, each in enumerate(self.neighbours)
            for near in each
        )
        pairing = sum(
            len(states[event.actor or 0]) * (40 + 0.02 * len(states[event.partner.species]))
            for event in self.model.scheduled
            if event.partner
        )
        return 2 * (1000 + 0.5 * sum(map(len, states)) + (2 + len(self.model.scheduled)) * sums + pairing)

    def sums(self, index: int, interaction: Interaction) -> Floats:
        near = next(near for near in self.neighbours[index] if near.interaction is interaction)
        own, others = self.states[index], self.states[interaction.source]
        if near.constant:
            return np.repeat(near.of_counts(np.array([len(others)], dtype=float)), len(own))
        return near.sums(own, np.arange(len(own)), others)
