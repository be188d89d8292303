"""Individuals read from snapshots: samples of them, their interactions and partners, and their columns."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ibmsim.analysis.martingales.generator import State, events_per_window
from ibmsim.analysis.martingales.jumps import Sample
from ibmsim.analysis.martingales.neighbours import Neighbours
from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.model.events import Event
from ibmsim.model.population import PopulationModel, Species
from ibmsim.simulation import environment_semantics as environment
from ibmsim.simulation import semantics

_COSTLIEST_SUMS = 50_000  # microseconds for the interactions of one species in one snapshot
_ARRIVALS = 16  # drawn to represent the law of an immigrant


class Snapshots:
    """Reads the states of one model's paths."""

    def __init__(self, model: PopulationModel) -> None:
        self.model = model
        self.neighbours = [
            [Neighbours(model, index, interaction) for interaction in species.interactions]
            for index, species in enumerate(model.species)
        ]
        self.count_columns = [model.columns.index(f"{species.name}.count") for species in model.species]

    def individuals(self, index: int, state: State) -> Floats:
        """The states of a whole species, a row each."""
        species = self.model.species[index]
        if not species.variables:
            return np.empty((int(state.row[self.count_columns[index]]), 0))
        return np.array([state.snapshot[f"{species.name}.{name}"] for name in species.variable_names]).T

    def population(self, state: State) -> list[Floats]:
        return [self.individuals(index, state) for index in range(len(self.model.species))]

    def levels(self, state: State) -> dict[str, Floats]:
        """The state of the environment."""
        recorded = dict(zip(self.model.columns, state.row, strict=True))
        return {
            v.name: state.snapshot[v.column] if v.cells else recorded[v.column]
            for v in self.model.environment
        }

    def _surroundings(self, states: Sequence[State], owner: Any, rows: Floats | None) -> dict[str, Any]:
        """The parameters, the time and the environment, for individuals in these snapshots."""
        values = {**self.model.parameters, "t": np.array([state.time for state in states])[owner]}
        if not self.model.environment:
            return values
        ends, parts = np.searchsorted(owner, np.arange(len(states) + 1)), []
        for state, first, last in zip(states, ends, ends[1:], strict=False):
            found = environment.read(
                self.model, self.levels(state), None if rows is None else rows[first:last].T
            )
            parts.append({name: np.broadcast_to(value, last - first) for name, value in found.items()})
        return values | {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def sample_size(self, index: int, state: State) -> tuple[int, float]:
        """How many individuals to sample, and what their interactions cost."""
        count = int(state.row[self.count_columns[index]])
        size = min(count, int(2 * events_per_window(count)) + 20)
        cost = sum(
            near.cost(size, self.individuals(near.interaction.source, state))
            for near in self.neighbours[index]
            if not near.constant
        )
        if cost > _COSTLIEST_SUMS:
            fewer = min(size, max(100, int(size * _COSTLIEST_SUMS / cost)))
            size, cost = fewer, cost * fewer / max(size, 1)
        return size, cost

    def sample(self, index: int, states: Sequence[State], rng: np.random.Generator | None = None) -> Sample:
        """With `rng`, some individuals and their interactions. Without, all and no interactions."""
        species = self.model.species[index]
        counts = np.array([state.row[self.count_columns[index]] for state in states])
        chosen: list[Any]
        if species.variables:
            everyone = [self.individuals(index, state) for state in states]
            if rng:
                sizes = [self.sample_size(index, state)[0] for state in states]
                chosen = [
                    rng.choice(len(them), size, replace=False, shuffle=False)
                    if size < len(them)
                    else np.arange(size)
                    for them, size in zip(everyone, sizes, strict=True)
                ]
                everyone = [them[some] for them, some in zip(everyone, chosen, strict=True)]
            sampled = np.array([len(them) for them in everyone])
            rows, owner = np.concatenate(everyone), np.repeat(np.arange(len(states)), sampled)
            weight = (counts / np.maximum(sampled, 1))[owner] if rng else np.ones(len(rows))
        else:  # one stands for all
            owner = np.flatnonzero(counts)
            rows, weight, chosen = (
                np.empty((len(owner), 0)),
                counts[owner],
                [np.arange(int(c > 0)) for c in counts],
            )
        values = self._surroundings(states, owner, rows) | semantics.named(species, rows)
        for near in self.neighbours[index] if rng else ():
            values[near.interaction.name] = self._sums(index, near, states, chosen)
        places = np.concatenate(chosen) if rng else np.arange(0)
        return Sample(rows, owner, places, weight, values)

    def _sums(self, index: int, near: Neighbours, states: Sequence[State], chosen: list[Any]) -> Floats:
        """One interaction, for the chosen individuals of each snapshot."""
        source = near.interaction.source
        if near.constant:
            counts = np.array([state.row[self.count_columns[source]] for state in states])
            return np.repeat(near.of_counts(counts), [len(some) for some in chosen])
        return np.concatenate(
            [
                near.sums(self.individuals(index, state), some, self.individuals(source, state))
                for state, some in zip(states, chosen, strict=True)
            ]
        )

    def partners(
        self,
        states: Sequence[State],
        actors: Sample,
        rng: np.random.Generator,
        event: Event,
        rows: Any,
        elsewhere: Floats | None = None,
    ) -> tuple[Any, Floats]:
        """See `jumps.Partners`. Actors that are `elsewhere` have those states, and are in no snapshot."""
        assert event.actor is not None and event.partner
        name, source = event.partner.interaction, event.partner.species
        near = next(near for near in self.neighbours[event.actor] if near.interaction.name == name)
        paired, found = (
            np.zeros(len(rows), dtype=bool),
            np.zeros((len(rows), len(self.model.species[source].variables))),
        )
        for owner in np.unique(actors.owner[rows]):
            some, others = (
                np.flatnonzero(actors.owner[rows] == owner),
                self.individuals(source, states[owner]),
            )
            others = others if others.shape[1] else others[:2]  # all alike: one is as good as any
            if elsewhere is None:
                own, chosen = self.individuals(event.actor, states[owner]), actors.places[rows[some]]
                drawn = near.partners(own, chosen, others, near.own_species, rng)
            else:
                drawn = near.partners(elsewhere[some], np.arange(len(some)), others, False, rng)
            paired[some], found[some[drawn >= 0]] = drawn >= 0, others[drawn[drawn >= 0]]
        return paired, found[paired]

    def outside(self, species: Species, states: Sequence[State]) -> Sample:
        """Stands in for the actors of an arrival: a few in each snapshot, of total weight K × volume."""
        each = _ARRIVALS if species.variables else 1
        owner = np.repeat(np.arange(len(states)), each)
        values = self._surroundings(states, owner, None)
        weight = np.full(len(owner), self.model.K * self.model.volume / each)
        return Sample(np.empty((len(owner), 0)), owner, owner, weight, values)

    def wrong_columns(self, state: State) -> list[str]:
        recorded, unit = (
            dict(zip(self.model.columns, state.row, strict=True)),
            self.model.K * self.model.volume,
        )
        wrong = []
        for index, species in enumerate(self.model.species):
            sample = self.sample(index, [state])
            count, values = sample.weight.sum(), sample.values
            due = {"count": (count, 0.0), "density": (count / unit, 0.0)}  # each with its size
            for variable, column in zip(species.variables, sample.states.T, strict=True):
                name = variable.name
                mean, sd = (column.mean(), column.std()) if count else (np.nan, np.nan)
                due |= {f"{name}.{v}": (np.sum(column == i), 0.0) for i, v in enumerate(variable.values)}
                if not variable.values:
                    due |= {f"{name}.mean": (mean, sd), f"{name}.sd": (sd, abs(mean))}
            wanted = {name for formula in species.observe.values() for name in formula.names}
            for near in self.neighbours[index]:
                others = self.individuals(near.interaction.source, state)
                if near.interaction.name in wanted and near.cost(len(sample), others) < _COSTLIEST_SUMS:
                    values[near.interaction.name] = self._sums(index, near, [state], [np.arange(len(sample))])
            for name, formula in species.observe.items():
                if formula.names <= values.keys():
                    parts = sample.weight * evaluate(formula.expr, values) / unit
                    due[name] = (parts.sum(), np.abs(parts).sum())
            for name, (value, size) in due.items():
                column_name = f"{species.name}.{name}"
                margin = 1e-6 * np.nan_to_num(size)
                if not np.isclose(recorded[column_name], value, rtol=1e-6, atol=margin, equal_nan=True):
                    wrong.append(column_name)
        for one, level in zip(self.model.environment, self.levels(state).values(), strict=True):
            if abs(recorded[one.column] - np.mean(level)) > 1e-6 * np.mean(np.abs(level)):
                wrong.append(one.column)
        for passage in self.model.passages:
            time = recorded[f"passage.{passage.name}"]
            holds = evaluate(passage.condition.expr, {**self.model.parameters, **recorded, "t": state.time})
            if time > state.time or (holds and np.isnan(time)):
                wrong.append(f"passage.{passage.name}")
        return wrong
