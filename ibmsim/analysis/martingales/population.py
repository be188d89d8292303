"""The generator of a population model, evaluated in NumPy on many snapshots at once.

Rates are summed over a random sample of each large population, and the law of a child is represented by
one draw for each parent. Both estimates are unbiased, and their noise is counted in the tests.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from ibmsim.analysis.martingales.functions import Frame, Functions
from ibmsim.analysis.martingales.generator import Measures, Rule, State, Window, events_per_window
from ibmsim.analysis.martingales.jumps import Sample, event_moments
from ibmsim.analysis.martingales.neighbours import Neighbours
from ibmsim.formula.derivative import derivative
from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.formula.written import Formula
from ibmsim.model.population import PopulationModel, Species
from ibmsim.model.scaling import at_size
from ibmsim.simulation import semantics

_DIFFERENCE = 1e-4  # the step of numerical derivatives, relative to the frame or to the window
_COSTLIEST_SUMS = 50_000  # microseconds for the interactions of one species in one snapshot
_ARRIVALS = 16  # drawn to represent the law of an immigrant


class PopulationGenerator:
    """See `generator.Generator` for what its public methods return."""

    def __init__(self, model: PopulationModel) -> None:
        self.model = model = at_size(model)
        self.functions = [Functions(species, model.parameters) for species in model.species]
        self.neighbours = [
            [Neighbours(model, index, interaction) for interaction in species.interactions]
            for index, species in enumerate(model.species)
        ]
        self.observables = [label for functions in self.functions for label in functions.labels]
        ends = np.cumsum([0, *(len(functions.labels) for functions in self.functions)])
        self._columns = [slice(*ends[i : i + 2]) for i in range(len(model.species))]
        self._counts = [model.columns.index(f"{species.name}.count") for species in model.species]
        self.notes = [note for functions in self.functions for note in functions.notes]
        # Absorption is an event too, but has no rate.
        self._counts_events = not any(functions.absorbing for functions in self.functions)
        self.observables += ["events"] * self._counts_events
        listed = [entry for species in model.species for entry in _rules(species)]
        self.rules = [rule for rule, _ in listed] + [Rule("")]  # the last is time itself
        self.timed = [formula.expr for _, formula in listed if "t" in formula.names]
        self.moves = any(species.dynamics for species in model.species)

    def pace(self, state: State) -> tuple[float, float]:
        wanted, cost = events_per_window(sum(state.row[i] for i in self._counts)), 60.0
        for index, functions in enumerate(self.functions):
            if functions.species.variables:
                count = state.row[self._counts[index]]
                focal, sums = self._sample_size(index, state)
                each = 0.02 * len(functions.labels)
                products = sum(len(event.products) for event in functions.species.actions)
                evaluations = 4 + 2 * products + 4 * len(functions.moving)
                cost += 60 + 2 * sums + each * (3 * count + evaluations * focal)
                if focal < count:
                    wanted = min(wanted, focal * sum(state.row[i] for i in self._counts) / count)
        return wanted, cost + 0.05 * wanted

    def relaxation(self, state: State, rng: np.random.Generator) -> float:
        fastest = 0.0
        for index, species in enumerate(self.model.species):
            drifts = {n: d.drift.expr for n, d in species.dynamics.items() if d.drift and n in d.drift.names}
            if drifts and state.row[self._counts[index]]:
                values = self._sample(index, [state], rng).values
                for name, drift in drifts.items():
                    typical = float(np.median(np.abs(evaluate(derivative(drift, name), values))))
                    fastest = max(fastest, typical if np.isfinite(typical) else 0.0)
        return fastest

    def measure(self, windows: Sequence[Window], rng: np.random.Generator) -> Measures:
        starts, probes, ends = zip(*windows, strict=True)
        lengths = np.array([window.end.time - window.start.time for window in windows])
        indices = range(len(self.functions))
        early = [self._sample(index, starts, rng) for index in indices]
        frames = [self._frame(index, early[index], lengths) for index in indices]
        values = np.zeros((3, len(windows), len(self.observables)))
        for found, states in zip(values, (starts, probes, ends), strict=True):
            for index in indices:
                sample = self._sample(index, states)
                found[:, self._columns[index]] = sample.total(self._f(index, sample, frames), len(windows))
            if self._counts_events:
                found[:, -1] = [state.events for state in states]
        slope = self._terms(starts, early, frames, lengths, rng)[0][:, [rule.summed for rule in self.rules]]
        probed = [self._sample(index, probes, rng) for index in indices]
        return Measures(values, slope.sum(axis=1), self._terms(probes, probed, frames, lengths, rng))

    def wrong_columns(self, state: State) -> list[str]:
        recorded, unit = (
            dict(zip(self.model.columns, state.row, strict=True)),
            self.model.K * self.model.volume,
        )
        wrong = []
        for index, species in enumerate(self.model.species):
            sample = self._sample(index, [state])
            count, values = sample.weight.sum(), sample.values
            due = {"count": (count, 0.0), "density": (count / unit, 0.0)}  # each with its size
            for name, column in zip(species.variable_names, sample.states.T, strict=True):
                mean, sd = (column.mean(), column.std()) if count else (np.nan, np.nan)
                due |= {f"{name}.mean": (mean, sd), f"{name}.sd": (sd, abs(mean))}
            wanted = {name for formula in species.observe.values() for name in formula.names}
            for near in self.neighbours[index]:
                others = self._individuals(near.interaction.source, state)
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
        return wrong

    def _individuals(self, index: int, state: State) -> Floats:
        """The states of a whole species, a row each."""
        species = self.model.species[index]
        if not species.variables:
            return np.empty((int(state.row[self._counts[index]]), 0))
        return np.array([state.snapshot[f"{species.name}.{name}"] for name in species.variable_names]).T

    def _sample_size(self, index: int, state: State) -> tuple[int, float]:
        """How many individuals to sample, and what their interactions cost."""
        count = int(state.row[self._counts[index]])
        size = min(count, int(2 * events_per_window(count)) + 20)
        cost = sum(
            near.cost(size, self._individuals(near.interaction.source, state))
            for near in self.neighbours[index]
            if not near.constant
        )
        if cost > _COSTLIEST_SUMS:
            fewer = min(size, max(100, int(size * _COSTLIEST_SUMS / cost)))
            size, cost = fewer, cost * fewer / max(size, 1)
        return size, cost

    def _sample(self, index: int, states: Sequence[State], rng: np.random.Generator | None = None) -> Sample:
        """With `rng`, some individuals and their interactions. Without, all and no interactions."""
        species = self.model.species[index]
        counts = np.array([state.row[self._counts[index]] for state in states])
        chosen: list[Any]
        if species.variables:
            everyone = [self._individuals(index, state) for state in states]
            if rng:
                sizes = [self._sample_size(index, state)[0] for state in states]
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
        times = np.array([state.time for state in states])
        values = {**self.model.parameters, "t": times[owner], **semantics.named(species, rows)}
        for near in self.neighbours[index] if rng else ():
            values[near.interaction.name] = self._sums(index, near, states, chosen)
        return Sample(rows, owner, weight, values)

    def _sums(self, index: int, near: Neighbours, states: Sequence[State], chosen: list[Any]) -> Floats:
        """One interaction, for the chosen individuals of each snapshot."""
        source = near.interaction.source
        if near.constant:
            counts = np.array([state.row[self._counts[source]] for state in states])
            return np.repeat(near.of_counts(counts), [len(some) for some in chosen])
        return np.concatenate(
            [
                near.sums(self._individuals(index, state), some, self._individuals(source, state))
                for state, some in zip(states, chosen, strict=True)
            ]
        )

    def _frame(self, index: int, sample: Sample, lengths: Floats) -> Frame:
        """The centre and the scale of each variable, in each window."""
        species, size = self.model.species[index], len(lengths)
        counts = np.maximum(np.bincount(sample.owner, minlength=size), 1)

        def mean(x: Any) -> Floats:
            return np.bincount(sample.owner, np.ones(len(sample)) * x, size) / counts

        centre, scale = np.empty((2, size, len(species.variables)))
        for i, variable in enumerate(species.variables):
            centre[:, i] = mean(sample.states[:, i])
            spread = np.sqrt(mean((sample.states[:, i] - centre[sample.owner, i]) ** 2))
            extent = variable.length if variable.length < np.inf else np.abs(centre[:, i])
            least = 1e-6 * extent
            if dynamics := species.dynamics.get(variable.name):
                # Nobody should cross a feature of f much faster than the window lasts.
                drift, noise = (mean(_coefficient(f, sample) ** 2) for f in (dynamics.drift, dynamics.noise))
                least = np.maximum(0.02 * extent, 2 * (np.sqrt(drift) * lengths + np.sqrt(noise * lengths)))
            scale[:, i] = np.maximum(spread, least)
        return Frame(centre, np.where(scale > 0, scale, 1.0))

    def _f(self, index: int, sample: Sample, frames: list[Frame], states: Floats | None = None) -> Floats:
        """The functions of a species, for the sample or for states that take its members' places."""
        states = sample.states if states is None else states
        return self.functions[index](states, frames[index][sample.owner], sample.values["t"])

    def _terms(
        self,
        states: Sequence[State],
        samples: list[Sample],
        frames: list[Frame],
        lengths: Floats,
        rng: np.random.Generator,
    ) -> Floats:
        """[drift, bracket or rate × jump⁴; snapshot; rule; observable]."""
        size = len(states)
        terms = np.zeros((3, size, len(self.rules), len(self.observables)))
        places = iter(range(len(self.rules)))
        for index, (species, sample) in enumerate(zip(self.model.species, samples, strict=True)):
            for event in species.events:
                actors = self._outside(species, states) if event.actor is None else sample
                f = partial(self._all_functions, frames, actors)
                for moments, rate in event_moments(self.model, event, actors, f, rng):
                    place = next(places)
                    terms[:, :, place] = [actors.total(moment, size) for moment in moments]
                    if self._counts_events:
                        terms[:, :, place, -1] = actors.total(rate[None], size).T
            for parts in self._motion_terms(index, sample, frames):
                place = next(places)
                for found, part in zip(terms, parts, strict=False):
                    found[:, place, self._columns[index]] = sample.total(part, size)
            if self.functions[index].timed:
                time, step = sample.values["t"], _DIFFERENCE * lengths[sample.owner]
                later, sooner = np.minimum(time + step, self.model.end), np.maximum(time - step, 0)
                frame = frames[index][sample.owner]
                above, below = (self.functions[index](sample.states, frame, t) for t in (later, sooner))
                change = (above - below) / np.maximum(later - sooner, 1e-300)
                terms[0, :, -1, self._columns[index]] = sample.total(change, size)
        return terms

    def _all_functions(
        self, frames: list[Frame], actors: Sample, index: int, states: Floats, rows: Any
    ) -> Floats:
        """See `jumps.TestFunctions`. Those of the other species are 0."""
        found = np.zeros((len(self.observables), len(states)))
        frame, time = frames[index][actors.owner[rows]], actors.values["t"][rows]
        found[self._columns[index]] = self.functions[index](states, frame, time)
        return found

    def _outside(self, species: Species, states: Sequence[State]) -> Sample:
        """Stands in for the actors of an arrival: a few in each snapshot, of total weight K × volume."""
        each = _ARRIVALS if species.variables else 1
        owner = np.repeat(np.arange(len(states)), each)
        values = {**self.model.parameters, "t": np.array([state.time for state in states])[owner]}
        weight = np.full(len(owner), self.model.K * self.model.volume / each)
        return Sample(np.empty((len(owner), 0)), owner, weight, values)

    def _motion_terms(self, index: int, sample: Sample, frames: list[Frame]) -> Iterator[list[Floats]]:
        """Itô's formula: drift f′ for a drift; ½ noise² f″ and the bracket (noise f′)² for a noise."""
        species = self.model.species[index]
        own = self._f(index, sample, frames)
        for name, dynamics in species.dynamics.items():
            shift, i = np.zeros_like(sample.states), species.variable_names.index(name)
            shift[:, i] = step = _DIFFERENCE * frames[index].scale[sample.owner, i]
            above, below = (self._f(index, sample, frames, sample.states + sign * shift) for sign in (1, -1))
            slope = (above - below) / (2 * step)
            if dynamics.drift:
                yield [_coefficient(dynamics.drift, sample) * slope]
            if dynamics.noise:
                variance = _coefficient(dynamics.noise, sample) ** 2
                yield [variance * (above - 2 * own + below) / (2 * step**2), variance * slope**2]


def _coefficient(formula: Formula | None, sample: Sample) -> Any:
    return evaluate(formula.expr, sample.values) if formula else 0.0


def _rules(species: Species) -> Iterator[tuple[Rule, Formula]]:
    """In the order in which `_terms` adds them."""
    for event in species.events:
        name = f"{species.name}.{event.name}"
        yield Rule(name if event.name == "death" else f"{name}.rate"), event.rate
        if mutation := next((product.mutation for product in event.products if product.mutation), None):
            yield Rule(f"{name}.mutation.probability", summed=False), mutation.probability
    for name, dynamics in species.dynamics.items():
        if dynamics.drift:
            yield Rule(f"{species.name}.dynamics.{name}.drift"), dynamics.drift
        if dynamics.noise:
            yield Rule(f"{species.name}.dynamics.{name}.noise", power=2), dynamics.noise
