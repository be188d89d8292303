"""Where on a grid each `when` of a species holds. Mass acts as it comes to such a node from elsewhere."""

from collections.abc import Mapping, Sequence

import numpy as np

from ibmsim.errors import RunError
from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.limits.density.axis import Mask
from ibmsim.limits.density.effects import Effect
from ibmsim.limits.density.population import Part, Population
from ibmsim.model.events import Threshold


class Thresholds:
    """Of one species. The lists run over its events that have a `when`, and hold until the next `update`."""

    def __init__(self, population: Population, effects: Sequence[Effect]) -> None:
        self._population = population
        self.effects = [effect for effect in effects if isinstance(effect.event.trigger, Threshold)]
        self.timed = any(effect.event.formula.names - set(population.axes) for effect in self.effects)
        nowhere = [np.zeros(population.shape, bool) for _ in self.effects]
        self.holds: list[Mask] = nowhere
        self.leaves = [False] * len(self.effects)  # the event takes its actors out of the condition
        self.walls: list[Mask] = nowhere  # then, the first nodes at which it holds
        self.classes: list[tuple[frozenset[int], Mask]] = []  # the conditions that are false, and where
        # The largest share of any newcomers that has acted at each node. It never rests there to be seen.
        self.landed = np.zeros(population.shape)
        self.tested = frozenset().union(*(effect.event.formula.names for effect in self.effects))

    def at(self, values: Mapping[str, Floats]) -> list[Mask]:
        """Where each condition holds."""
        zero = np.zeros(self._population.shape)
        return [np.abs(evaluate(effect.event.formula.expr, values)) + zero > 0 for effect in self.effects]

    def differ(self, holds: list[Mask]) -> bool:
        return any((old != new).any() for old, new in zip(self.holds, holds, strict=True))

    def update(self, grid: Part) -> None:
        """Take the conditions as they are now."""
        self.holds = self.at(grid.values)
        edges = [self._frontier(holds) for holds in self.holds]
        self.leaves = [
            self._leaves(*each, grid) for each in zip(self.effects, self.holds, edges, strict=True)
        ]
        self.walls = [edge & leaves for edge, leaves in zip(edges, self.leaves, strict=True)]
        self._population.set_walls(np.any(self.walls, axis=0))
        code = sum(holds * 2**index for index, holds in enumerate(self.holds))
        self.classes = [
            (frozenset(i for i in range(len(self.holds)) if not pattern >> i & 1), np.equal(code, pattern))
            for pattern in np.unique(code)
        ]

    def _frontier(self, holds: Mask) -> Mask:
        """The nodes to which motion can bring mass from where a condition is false."""
        one, beside = self._population, np.zeros_like(holds)
        for dimension, (name, axis) in enumerate(one.axes.items()):
            for sign in (1, -1) if name in one.mobile else ():
                shifted = np.roll(~holds, sign, dimension)
                np.moveaxis(shifted, dimension, 0)[0 if sign > 0 else -1] &= axis.periodic
                beside |= shifted
        return holds & beside

    def _leaves(self, effect: Effect, holds: Mask, frontier: Mask, grid: Part) -> bool:
        """Whether those who act at the frontier end up outside the condition, but for the width of a cell."""
        one, event = self._population, effect.event
        kept = [c for c in effect.channels if c.product.same and c.product.copies == "actor"]
        staying = float(not event.removes_actor)
        for channel in (c for c in kept if c.product.species == effect.index and frontier.any()):
            mesh = channel.size.mesh
            values, chance = (grid.values, np.ones(())) if mesh.plain else mesh.at(grid.values, [])
            mass = frontier.reshape(frontier.shape + (1,) * (len(mesh.axes) - frontier.ndim)) * chance
            mass = mass + np.zeros([axis.size for axis in mesh.axes.values()])
            staying = float((channel.offspring(mass[None], values)[0] * holds).sum() / mass.sum())
        cells = max((one.axes[name].cells for name in one.mobile), default=1)
        if staying < min(4 / cells, 0.4):
            return not effect.pairing
        noisy = [name for name, motion in one.species.dynamics.items() if motion.noise]
        if frontier.any() and event.formula.names & set(noisy):
            raise RunError(
                f"noise takes individuals back and forth across `{event.formula.text}`, so in the limit "
                "the event happens infinitely often",
                "Let the event end its own condition, as by setting a stage that the condition tests.",
                event.formula.place,
            )
        return False
