"""What events on thresholds add to the compensator.

Let g(x, s) be the mean of the jumps of Σ f that thresholds would cause between s and the end of a window, for
an individual at x that only moves. Then f + g does not jump on a threshold, and motion gives g no drift. As g
is 0 at the end, the compensator of Σ f is Σ g at the start plus the usual terms, with f + g in every jump
that has a rate. Here g is drawn by a few Euler steps, with interactions and the environment held as they are.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ibmsim.analysis.martingales.jumps import Sample, SideEffects, TestFunctions
from ibmsim.formula.evaluate import Floats
from ibmsim.model.events import PARTNER, Event, Threshold
from ibmsim.model.population import PopulationModel
from ibmsim.simulation import semantics

_STEPS = 6  # in a window
_HALVINGS = 20  # of a step, to find the crossing
_GENERATIONS = 6  # of individuals that cross within one window; later ones are left out


@dataclass(frozen=True)
class Forecast:
    """Draws g for individuals that take the places of `actors`, as their products do."""

    model: PopulationModel
    samples: list[Sample]  # of each species, for their interactions
    actors: Sample
    until: Floats  # the end of each snapshot's window
    f: TestFunctions
    partners: Callable[[Event, Any, Floats], tuple[Any, Floats]]
    side_effects: SideEffects
    rng: np.random.Generator

    def functions(self, event: Event) -> TestFunctions:
        """f + g, for those whom an event with a rate removes and adds."""

        def extended(index: int, states: Floats, rows: Any, before: Floats | None) -> Floats:
            return self.f(index, states, rows, None) + self.jumps(index, states, rows, event.actor, before)

        return extended

    def jumps(
        self, index: int, states: Floats, rows: Any, origin: int | None, before: Floats | None
    ) -> Floats:
        """g as [observable, individual]. `origin` is the species of `actors`.

        The conditions that held in the states `before` have already had their effect.
        """
        time = self.actors.values["t"][rows]
        values = {**self.model.parameters, "t": time}
        species = self.model.species[index]
        spent = semantics.conditions(species, states if before is None else before, values) & (
            before is not None
        )
        return self._follow(index, states, rows, time, spent, origin, _GENERATIONS)

    def _follow(
        self, index: int, states: Floats, rows: Any, time: Floats, held: Any, origin: int | None, depth: int
    ) -> Floats:
        species = self.model.species[index]
        events = [event for event in species.events if isinstance(event.trigger, Threshold)]
        total = np.zeros_like(self.f(index, states, rows, None))
        if not (events and depth and len(states)):
            return total
        values = {**self.model.parameters, **self._interactions(index, rows, origin)}
        step, going = (self.until[self.actors.owner[rows]] - time) / _STEPS, np.ones(len(rows), dtype=bool)
        for duration in (0.0 * step, *[step] * _STEPS):
            move = self._move(index, states, values | {"t": time}, duration)
            later, reached = values | {"t": time + duration}, move.states
            for extreme in move.extremes:
                touched = (semantics.conditions(species, extreme, later) & ~held).any(axis=1)
                reached = np.where(touched[:, None], extreme, reached)
            now = semantics.conditions(species, reached, later)
            some = np.flatnonzero((now & ~held).any(axis=1) & going)
            if len(some):
                seen = semantics.subset(values | {"t": time}, some)
                there, then = self._locate(
                    index, states[some], reached[some], seen, duration[some], held[some]
                )
                due = semantics.conditions(species, there, seen | {"t": then}) & ~held[some]
                for k, event in enumerate(events):
                    own = np.argmax(due, axis=1) == k
                    spent = held[some[own]] | (np.arange(len(events)) == k)
                    at = semantics.subset(seen | {"t": then} | semantics.named(species, there), own)
                    total[:, some[own]] += self._act(
                        event, there[own], rows[some[own]], at, spent, origin, depth
                    )
            going[some] = False
            states, time, held, going = move.states, time + duration, held & now, going & move.alive
        return total

    def _move(self, index: int, states: Floats, values: dict[str, Any], duration: Floats) -> semantics.Move:
        """A step whose drift is taken at its middle, unless there is noise."""
        species = self.model.species[index]
        values = values | semantics.named(species, states)
        if not any(dynamics.noise for dynamics in species.dynamics.values()):
            middle = semantics.euler(species, states, values, duration / 2, self.rng).states
            values |= semantics.named(species, middle) | {"t": values["t"] + duration / 2}
        return semantics.euler(species, states, values, duration, self.rng)

    def _locate(
        self, index: int, start: Floats, end: Floats, values: dict[str, Any], duration: Floats, held: Any
    ) -> tuple[Floats, Floats]:
        """The first state and time on the straight line from `start` to `end` at which an event is due."""
        species, gap = self.model.species[index], end - start
        for i, variable in enumerate(species.variables):
            if variable.boundary == "periodic":
                gap[:, i] -= variable.length * np.round(gap[:, i] / variable.length)

        def at(share: Floats) -> tuple[Floats, Floats]:
            states = np.where(share[:, None] == 1, end, start + share[:, None] * gap)
            for i, variable in enumerate(species.variables):
                states[:, i] = variable.wrapped(states[:, i])
            return states, values["t"] + share * duration

        low, high = np.zeros(len(start)), np.ones(len(start))
        for _ in range(_HALVINGS * bool(duration.any())):
            states, time = at(middle := (low + high) / 2)
            due = (semantics.conditions(species, states, values | {"t": time}) & ~held).any(axis=1)
            low, high = np.where(due, low, middle), np.where(due, middle, high)
        return at(high)

    def _act(
        self,
        event: Event,
        states: Floats,
        rows: Any,
        values: dict[str, Any],
        held: Any,
        origin: int | None,
        depth: int,
    ) -> Floats:
        """The jump of Σ f at the event, and g for all who are there after it."""
        assert event.actor is not None
        total = np.zeros_like(self.f(event.actor, states, rows, None))
        paired, others = np.ones(len(rows), dtype=bool), states
        if event.partner:
            paired, others = self.partners(event, rows, states)
        stays = ~paired | (not event.removes_actor)
        total[:, stays] += self._follow(
            event.actor, states[stays], rows[stays], values["t"][stays], held[stays], origin, depth - 1
        )
        states, rows, held, values = (
            states[paired],
            rows[paired],
            held[paired],
            semantics.subset(values, paired),
        )
        jump = -self.f(event.actor, states, rows, None) * event.removes_actor
        if event.partner:
            values |= semantics.named(self.model.species[event.partner.species], others, PARTNER)
            jump -= self.f(event.partner.species, others, rows, None) * event.partner.removed
        values = semantics.with_draws(event, values, len(rows), self.rng)
        jump += self.side_effects(event, values, len(rows))
        for product in event.products:
            parents, added = semantics.litters(self.model, event, product, values, len(rows), self.rng)
            time, index = values["t"][parents], product.species
            spent = semantics.conditions(
                self.model.species[index], added, {**self.model.parameters, "t": time}
            )
            if product.same and product.copies == "actor" and index == event.actor:
                spent &= held[parents]
            else:
                spent[:] = False
            each = self.f(index, added, rows[parents], None)
            each += self._follow(index, added, rows[parents], time, spent, origin, depth - 1)
            jump += np.array([np.bincount(parents, row, len(rows)) for row in each], dtype=float)
        total[:, paired] += jump
        return total

    def _interactions(self, index: int, rows: Any, origin: int | None) -> dict[str, Floats]:
        """Interactions and environment: the actor's if it is of this species, else the species' means."""
        sample = self.samples[index]
        names = sample.values.keys() - {
            "t",
            *self.model.parameters,
            *self.model.species[index].variable_names,
        }
        if index == origin:
            return {name: self.actors.values[name][rows] for name in names}
        size, owner = len(self.until), self.actors.owner[rows]
        counts = np.maximum(np.bincount(sample.owner, minlength=size), 1)
        return {
            name: (np.bincount(sample.owner, sample.values[name], size) / counts)[owner] for name in names
        }
