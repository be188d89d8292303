"""Events as a change of the state vector: per unit of time for rates, and at once for set times."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from ibmsim.errors import RunError
from ibmsim.formula.evaluate import Floats
from ibmsim.limits.density.axis import Mask
from ibmsim.limits.density.effects import Channel, Effect, Yield
from ibmsim.limits.density.environment import Environment
from ibmsim.limits.density.faults import Fault
from ibmsim.limits.density.motion import Motion
from ibmsim.limits.density.partners import Meeting
from ibmsim.limits.density.population import NONE, Part, Population
from ibmsim.limits.density.thresholds import Thresholds
from ibmsim.model.population import PopulationModel


class Assembly(Protocol):
    """What a transfer needs of `system.System`."""

    model: PopulationModel
    populations: list[Population]
    thresholds: list[Thresholds]
    counters: dict[tuple[int, str], int]
    environment: Environment


Armed = frozenset[int]  # the thresholds of a species that have been false since they last fired
_AMPLIFICATION = 20  # growth by more e-folds than this can lift the round-off of an FFT into sight
_DEEPEST = 60  # events that trigger each other in turn


@dataclass(frozen=True)
class Occurrence:
    """One event under way: how much of each part of its species acts, and with which partners."""

    effect: Effect
    parts: Sequence[Part]
    rates: Sequence[Floats]  # per unit of mass
    meeting: Meeting | None = None
    scale: float = 1.0  # see `Pairing.hazard`
    armed: Armed = frozenset()  # thresholds that the actors have yet to answer


@dataclass(eq=False)
class Transfer:
    """Adds to `change` all that events do, but for the growth and the loss of the actors themselves."""

    system: Assembly
    parts: list[list[Part]]
    change: Floats
    losses: dict[int, Floats] = field(default_factory=dict)  # by species, the rate of removal as a partner
    faults: list[tuple[int, Floats, Fault, Mapping[str, Floats]]] = field(default_factory=list)
    fired: dict[Effect, Floats] = field(default_factory=dict)  # the mass that acts on each threshold
    error: RunError | None = None
    _depth: int = 0

    def happen(
        self,
        effect: Effect,
        parts: Sequence[Part],
        rates: Sequence[Floats],
        pool: Floats | None = None,
        armed: Armed = frozenset(),
    ) -> tuple[list[Floats], Floats, Floats]:
        """Per unit of mass: the net growth of each part, the events on the grid, and the partners' loss."""
        event, meeting, scale, hazard = effect.event, None, 1.0, NONE
        if pairing := effect.pairing:
            assert event.partner
            grid, actors = self.parts[event.partner.species][0], rates[0] * parts[0].mass
            meeting = pairing.meet(actors, grid.mass if pool is None else pool)
            self.error = self.error or pairing.fault(actors, meeting.pool, float(grid.values["t"]))
            rates = [rates[0] * meeting.chance]
            if event.partner.removed:
                hazard, scale = pairing.hazard(meeting, float((actors * meeting.chance).sum()))
                pairing.partner.on_grid(self.change)[...] -= hazard * meeting.pool
                self.losses[event.partner.species] = self.losses.get(event.partner.species, NONE) + hazard
        now = Occurrence(effect, parts, rates, meeting, scale, armed)
        if event.counter:
            events = sum((rate * part.mass).sum() for rate, part in zip(rates, parts, strict=True))
            self.change[self.system.counters[effect.index, event.counter]] += events
        growth = [-rate if event.removes_actor else NONE for rate in rates]
        for channel in effect.channels:
            if channel.clonal:
                growth = [a + b for a, b in zip(growth, self._per_mass(now, channel.size), strict=True)]
            else:
                self._produce(now, channel)
        for name, amount in effect.releases.items():
            self._release(now, name, amount)
        return growth, rates[0], hazard

    def check(self) -> RunError | None:
        """The first law or amount that has left its domain where events happen."""
        for index, events, fault, values in self.faults:
            shown = {name: x for name, x in values.items() if not name.startswith("#")}
            if error := fault.error(
                events, float(events.sum()), shown, self.system.model.species[index].name
            ):
                return error
        return self.error

    def _per_mass(self, now: Occurrence, size: Yield) -> Iterator[Floats]:
        """The yield of each part, if it depends on the actor alone."""
        for part, rate in zip(now.parts, now.rates, strict=True):
            faults: list[Fault] = []
            yield rate * size.amount(part, faults) if size.factors or size.unless else rate
            self.faults += [(now.effect.index, rate * part.mass, fault, part.values) for fault in faults]

    def _on_mesh(self, now: Occurrence, size: Yield) -> tuple[Floats, Mapping[str, Floats]]:
        """The yield at each node of its mesh, and the value of each name there."""
        mesh, pairing, grid = size.mesh, now.effect.pairing, now.parts[0]
        rates = self._per_mass(now, size) if mesh.plain else now.rates
        flows = [part.on_grid(rate * part.mass) for rate, part in zip(rates, now.parts, strict=True)]
        events = sum(flows[1:], flows[0])
        if mesh.plain:
            return events, grid.values
        if pairing and now.meeting and mesh.of_partner:
            events = pairing.by_partner(now.meeting, mesh.read, now.scale)
        elif pairing and now.meeting and mesh.read:
            events = pairing.by_actor(now.meeting, mesh.read)
        faults: list[Fault] = []
        values, chance = mesh.at(grid.values, faults)
        events = events.reshape(events.shape + (1,) * len(mesh.draws)) * chance
        amount = size.amount(grid, faults, values)
        self.faults += [(now.effect.index, events, fault, values) for fault in faults]
        return events * amount, values

    def _produce(self, now: Occurrence, channel: Channel) -> None:
        (made, values), child, base = (
            self._on_mesh(now, channel.size),
            channel.product.species,
            channel.size.mesh.base,
        )
        tails = bool(now.rates[0].max() * self.system.model.end > _AMPLIFICATION)
        thresholds, shape = (
            self.system.thresholds[child],
            [axis.size for axis in channel.size.mesh.axes.values()],
        )
        classes: list[tuple[Armed, Mask | None]] = [(frozenset(range(len(thresholds.effects))), None)]
        if thresholds.effects and channel.product.same and base is self.system.populations[child]:
            pending = frozenset() if channel.size.mesh.of_partner else now.armed
            classes = [(armed | pending, nodes) for armed, nodes in thresholds.classes]
        for armed, nodes in classes:
            mass = (
                made if nodes is None else made * nodes.reshape(nodes.shape + (1,) * (made.ndim - nodes.ndim))
            )
            if nodes is None or mass.any():
                children = channel.offspring(mass.reshape(-1, *shape), values, tails)
                self.arrive(child, children.reshape(self.change.shape[:-1] + children.shape[1:]), armed)
                undefined = channel.offspring.undefined()
                self.faults += [
                    (now.effect.index, mass, Fault(law, where), values) for law, where in undefined
                ]

    def _release(self, now: Occurrence, name: str, amount: Yield) -> None:
        parts, environment = now.parts, self.system.environment
        if amount.mesh.plain:
            masses = [rate * part.mass for rate, part in zip(self._per_mass(now, amount), parts, strict=True)]
        else:
            made = self._on_mesh(now, amount)[0]
            masses = [made.sum(axis=tuple(range(parts[0].mass.ndim, made.ndim)))]
        for part, mass in zip(parts, masses, strict=False):
            environment.level(self.change, name)[...] += environment.gathered(
                name, now.effect.index, part, mass
            )

    def arrive(
        self, species: int, mass: Floats, armed: Armed | None = None, came: tuple[Motion, int] | None = None
    ) -> None:
        """Add mass to a grid. Where an armed condition holds, it acts first. `came` is how it moved."""
        thresholds = self.system.thresholds[species]
        armed = frozenset(range(len(thresholds.effects))) if armed is None else armed
        for index, effect in enumerate(thresholds.effects):
            acting = mass * (thresholds.holds if index in armed else thresholds.walls)[index]
            armed -= {index}
            if not acting.sum() > 1e-13 * self._depth * mass.sum():
                continue
            if self._depth > _DEEPEST:
                cause = f"events trigger each other for ever at t = {self.parts[0][0].values['t']:.6g}"
                self.error = RunError(cause, "Make each end its own condition.", effect.event.formula.place)
                break
            actors = acting
            if not came and mass.sum() > 0:
                np.maximum(thresholds.landed, acting / mass.sum(), out=thresholds.landed)
            if came and thresholds.leaves[index] and effect.event.removes_actor and not effect.pairing:
                # The threshold lies midway between the two nodes.
                actors = (acting + came[0].moved(acting, -came[1])) / 2
            self.fired[effect] = self.fired.get(effect, NONE) + actors
            self._depth += 1
            part = replace(self.parts[species][0], mass=actors)
            (growth,), _, _ = self.happen(effect, [part], [np.ones(())], armed=armed)
            self._depth -= 1
            mass = mass + growth * acting
        self.system.populations[species].on_grid(self.change)[...] += mass

    def cross(self, species: int, motion: Motion) -> None:
        """Let the mass act that a motion, which is already in `change`, takes across a threshold."""
        one, thresholds = self.system.populations[species], self.system.thresholds[species]
        for sign, flux, lost in motion.outflows(self.parts[species][0].mass):
            for armed, nodes in thresholds.classes:
                crossed = np.any([thresholds.holds[index] for index in armed], axis=0)
                moved = motion.moved(flux * nodes, sign) * crossed
                one.on_grid(self.change)[...] -= moved
                self.arrive(species, moved + motion.moved(lost * nodes, sign), armed, (motion, sign))
