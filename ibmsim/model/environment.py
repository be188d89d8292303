"""Quantities that are not made of individuals: resources, weather, a species abundant enough to be a density.

Formulas use one by its name. An individual reads a field in its own cell, and so does another field at the
centre of each of its cells. A variable without cells, and the rate of a jump, read a field's mean.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

from ibmsim.formula.written import Formula, Law
from ibmsim.model.events import Schedule
from ibmsim.model.interaction import Interaction


def gradient_name(name: str, axis: str) -> str:
    """The name that stands in a formula for the centred difference of a field along an axis."""
    return f"gradient({name}, {axis})"


@dataclass(frozen=True)
class Jump:
    """A new value, for all cells at once. Its law sees the state before, and is drawn for each cell anew."""

    name: str  # its key within the variable, for the user: `jumps` or `jumps.1`
    trigger: Formula | Schedule  # a rate that does not grow with K, or times after all that species do then
    to: Law


@dataclass(frozen=True, eq=False)
class EnvironmentVariable:
    """dE = (drift + diffusion ΔE − div(velocity E)) dt + noise dB, with a Brownian motion for each cell.

    It is reflected at `low` and `high`, and a start, jump or release beyond one leaves it there.

    A field has equal cells. Δ is the three-point difference along each axis, and the flux through a face is
    the velocity there times the value upwind. For Δ and for gradients, the value beyond a closed end of space
    is that of the last cell, and beyond an absorbing end its negative, so that the field is 0 on the wall.
    Nothing is carried through a closed end, and nothing is carried in through an absorbing one.
    """

    name: str
    low: float
    high: float
    initial: Law  # for a field, of the axes, at the centre of each cell
    interactions: tuple[Interaction, ...]  # of `other.VARIABLE`; in a field, over the cell and per its volume
    drift: Formula | None
    noise: Formula | None
    jumps: tuple[Jump, ...] = ()
    cells: tuple[int, ...] = ()  # along each axis of space, if it is a field
    diffusion: float = 0.0
    velocity: dict[str, Formula] = field(default_factory=dict)  # by axis; of the axes, `t` and no field

    @property
    def column(self) -> str:
        """Of the series, where a field gives its mean, and of snapshots, where it has the shape `cells`."""
        return f"environment.{self.name}"

    @property
    def bounded(self) -> bool:
        """Whether it has a wall."""
        return math.isfinite(self.low) or math.isfinite(self.high)

    @property
    def random(self) -> bool:
        """Whether it has randomness of its own, which no K averages out."""
        drawn = any(law.name != "fixed" for law in self.every_law())
        return drawn or bool(self.noise) or any(isinstance(jump.trigger, Formula) for jump in self.jumps)

    def formulas(self) -> Iterator[Formula]:
        """Its drift, noise, velocities and rates of jumps."""
        yield from filter(None, (self.drift, self.noise, *self.velocity.values()))
        yield from (jump.trigger for jump in self.jumps if isinstance(jump.trigger, Formula))

    def every_law(self) -> Iterator[Law]:
        yield self.initial
        yield from (jump.to for jump in self.jumps)
