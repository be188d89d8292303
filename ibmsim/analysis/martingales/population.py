"""The generator of a population model, evaluated in NumPy on many snapshots at once.

Rates are summed over a random sample of each large population, and the law of a child is represented by
one draw for each parent. Both estimates are unbiased, and their noise is counted in the tests.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from ibmsim.analysis.martingales.environment import EnvironmentTerms
from ibmsim.analysis.martingales.functions import Frame, Functions
from ibmsim.analysis.martingales.generator import Instant, Measures, Rule, State, Window, events_per_window
from ibmsim.analysis.martingales.jumps import Sample, TestFunctions, event_moments
from ibmsim.analysis.martingales.snapshots import Snapshots
from ibmsim.analysis.martingales.thresholds import Forecast
from ibmsim.analysis.martingales.twin import Twin
from ibmsim.formula.derivative import derivative
from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.formula.written import Formula
from ibmsim.model import features
from ibmsim.model.events import Event, Threshold
from ibmsim.model.population import PopulationModel, Species
from ibmsim.model.scaling import at_size
from ibmsim.simulation import semantics

_DIFFERENCE = 1e-4  # the step of numerical derivatives, relative to the frame or to the window


class PopulationGenerator:
    """See `generator.Generator` for what its public methods return."""

    def __init__(self, model: PopulationModel) -> None:
        self.model = model = at_size(model)
        self.functions = [Functions(species, model.parameters) for species in model.species]
        self._snapshots = Snapshots(model)
        self.observables = [label for functions in self.functions for label in functions.labels]
        ends = np.cumsum([0, *(len(functions.labels) for functions in self.functions)])
        self._columns = [slice(*ends[i : i + 2]) for i in range(len(model.species))]
        self.notes = [note for functions in self.functions for note in functions.notes]
        self._counters = [f"{s.name}.{e.counter}.count" for s in model.species for e in s.events if e.counter]
        self.observables += self._counters
        self._environment = []
        for one in (EnvironmentTerms(model, variable) for variable in model.environment):
            self._environment.append(
                (one, slice(len(self.observables), len(self.observables) + len(one.labels)))
            )
            self.observables += one.labels
        # Absorption is an event too, but has no rate. Named events have counters of their own.
        self._counts_events = not any(functions.absorbing for functions in self.functions)
        self._counts_events &= features.used(model).keys() <= features.BIRTH_AND_DEATH
        self.observables += ["events"] * self._counts_events
        listed = [entry for species in model.species for entry in _rules(species)]
        self.instants: Sequence[float] = model.instants
        self.thresholds = any(isinstance(event.trigger, Threshold) for event in model.events)
        rateless = [Rule("events with `at` or `when`" if self.instants or self.thresholds else "")]
        self.rules = [rule for rule, _ in listed] + [
            rule for one, _ in self._environment for rule in one.rules
        ]
        self.rules += [*rateless, Rule("")]  # the last is time itself
        self.timed = [formula.expr for _, formula in listed if "t" in formula.names]
        self.timed += [
            f.expr for variable in model.environment for f in variable.formulas() if "t" in f.names
        ]
        self._twin = Twin(model, self._snapshots.neighbours)
        self.moves = bool(model.environment) or any(species.dynamics for species in model.species)

    def pace(self, state: State) -> tuple[float, float]:
        counts = state.row[self._snapshots.count_columns]
        wanted, cost = events_per_window(counts.sum()), 60.0
        for index, (functions, count) in enumerate(zip(self.functions, counts, strict=True)):
            actions = functions.species.actions
            partnered = sum(bool(event.partner) for event in actions)
            cost += 200 * partnered
            if functions.species.variables:
                focal, sums = self._snapshots.sample_size(index, state)
                evaluations = 4 + 2 * sum(len(e.products) for e in actions) + 4 * len(functions.moving)
                evaluations *= 5 if self.thresholds else 1
                cost += 60 + 2 * (1 + partnered) * sums
                cost += 0.02 * len(functions.labels) * (3 * count + evaluations * focal)
                if focal < count:
                    wanted = min(wanted, focal * counts.sum() / count)
        cost += sum(400 + 0.3 * (one.weights.size + counts.sum()) for one, _ in self._environment)
        return wanted, cost + 0.05 * wanted

    def instant_cost(self, state: State) -> float:
        return self._twin.cost(self._snapshots.population(state))

    def relaxation(self, state: State, rng: np.random.Generator) -> float:
        fastest = 0.0
        for index, species in enumerate(self.model.species):
            drifts = {n: d.drift.expr for n, d in species.dynamics.items() if d.drift and n in d.drift.names}
            if drifts and state.row[self._snapshots.count_columns[index]]:
                values = self._snapshots.sample(index, [state], rng).values
                for name, drift in drifts.items():
                    typical = float(np.median(np.abs(evaluate(derivative(drift, name), values))))
                    fastest = max(fastest, typical if np.isfinite(typical) else 0.0)
        return fastest

    def measure(self, windows: Sequence[Window], rng: np.random.Generator) -> Measures:
        starts, probes, ends = zip(*windows, strict=True)
        lengths = np.array([window.end.time - window.start.time for window in windows])
        indices = range(len(self.functions))
        early = [self._snapshots.sample(index, starts, rng) for index in indices]
        frames = [self._frame(index, early[index], lengths) for index in indices]
        values = np.zeros((3, len(windows), len(self.observables)))
        for found, states in zip(values, (starts, probes, ends), strict=True):
            for index in indices:
                sample = self._snapshots.sample(index, states)
                found[:, self._columns[index]] = sample.total(self._f(index, sample, frames), len(windows))
            for name in self._counters:
                column = self.model.columns.index(name)
                found[:, self.observables.index(name)] = [state.row[column] for state in states]
            for one, columns in self._environment:
                found[:, columns] = [one.values(self._snapshots.levels(state)) for state in states]
            if self._counts_events:
                found[:, -1] = [state.events for state in states]
        summed, until = [rule.summed for rule in self.rules], np.array([state.time for state in ends])
        slope = self._terms(starts, early, frames, lengths, until, rng)[0][:, summed].sum(axis=1)
        probed = [self._snapshots.sample(index, probes, rng) for index in indices]
        terms = self._terms(probes, probed, frames, lengths, until, rng)
        if self.thresholds:
            terms[0, :, -2] = self._crossings(starts, early, frames, until, rng) / lengths[:, None]
        for place, window in enumerate(windows):
            if isinstance(window, Instant):
                first, second = (self._twin_jump(window, place, frames, rng) for _ in range(2))
                slope[place], terms[:, place] = first / lengths[place], 0.0
                terms[:2, place, -2] = slope[place], (second - first) ** 2 / lengths[place]
        return Measures(values, slope, terms)

    def wrong_columns(self, state: State) -> list[str]:
        return self._snapshots.wrong_columns(state)

    def _twin_jump(self, window: Window, place: int, frames: list[Frame], rng: np.random.Generator) -> Floats:
        """The jump of each observable when the reference simulator goes through the same instant."""
        before, jump = self._snapshots.population(window.start), np.zeros(len(self.observables))
        twin, levels = self._twin, self._snapshots.levels(window.start)
        twin.through(before, levels, window.start.time, window.end.time, rng)
        for one, columns in self._environment:
            jump[columns] = one.values(twin.levels) - one.values(levels)
        for index, functions in enumerate(self.functions):
            for sign, states, time in ((1, twin.states, window.end.time), (-1, before, window.start.time)):
                owner = np.full(len(states[index]), place)
                found = functions(states[index], frames[index][owner], np.full(len(owner), time))
                jump[self._columns[index]] += sign * found.sum(axis=1)
        for name in self._counters:
            jump[self.observables.index(name)] = twin.counters[name]
        return jump

    def _crossings(
        self,
        states: Sequence[State],
        samples: list[Sample],
        frames: list[Frame],
        until: Floats,
        rng: np.random.Generator,
    ) -> Floats:
        """[snapshot, observable]: the jumps that thresholds would cause by `until` if no rate acted."""
        total = np.zeros((len(states), len(self.observables)))
        for index, sample in enumerate(samples):
            forecast = self._forecast(states, samples, sample, frames, until, rng)
            jumps = forecast.jumps(index, sample.states, np.arange(len(sample)), index, sample.states)
            total += sample.total(jumps, len(states))
        return total

    def _forecast(
        self,
        states: Sequence[State],
        samples: list[Sample],
        actors: Sample,
        frames: list[Frame],
        until: Floats,
        rng: np.random.Generator,
    ) -> Forecast:
        f = partial(self._all_functions, frames, actors)
        partners = partial(self._snapshots.partners, states, actors, rng)
        return Forecast(self.model, samples, actors, until, f, partners, self._side_effects, rng)

    def _side_effects(self, event: Event, values: semantics.Values, size: int) -> Floats:
        """See `jumps.SideEffects`."""
        found = np.zeros((len(self.observables), size))
        if event.actor is not None and event.counter:
            found[self.observables.index(f"{self.model.species[event.actor].name}.{event.counter}.count")] = 1
        for one, columns in self._environment:
            if amount := event.releases.get(one.variable.name):
                found[columns] = one.release(amount, values, size)
        return found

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
                for x in self._birth_states(index, variable.name) if dynamics.drift else ():
                    assert dynamics.drift
                    speed = evaluate(dynamics.drift.expr, {**sample.values, variable.name: x})
                    drift = np.maximum(drift, np.nan_to_num(mean(speed**2), posinf=0))
                least = np.maximum(0.02 * extent, 2 * (np.sqrt(drift) * lengths + np.sqrt(noise * lengths)))
            scale[:, i] = np.maximum(spread, least)
        return Frame(centre, np.where(scale > 0, scale, 1.0))

    def _birth_states(self, index: int, name: str) -> list[Floats]:
        """The fixed values that events give a variable. Newcomers may move far faster there than the rest."""
        products = (p for event in self.model.events for p in event.products if p.species == index)
        given = (product.laws[name] for product in products if name in product.laws)
        known = self.model.parameters
        return [
            evaluate(law.arguments[0], known)
            for law in given
            if law.name == "fixed" and law.names <= known.keys()
        ]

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
        until: Floats,
        rng: np.random.Generator,
    ) -> Floats:
        """[drift, bracket or rate × jump⁴; snapshot; rule; observable]."""
        size = len(states)
        terms = np.zeros((3, size, len(self.rules), len(self.observables)))
        places = iter(range(len(self.rules)))
        for index, (species, sample) in enumerate(zip(self.model.species, samples, strict=True)):
            for event in (event for event in species.events if isinstance(event.trigger, Formula)):
                actors = self._snapshots.outside(species, states) if event.actor is None else sample
                f: TestFunctions = partial(self._all_functions, frames, actors)
                if self.thresholds:
                    f = self._forecast(states, samples, actors, frames, until, rng).functions(event)
                partners = partial(self._snapshots.partners, states, actors, rng)
                for moments, rate in event_moments(
                    self.model, event, actors, partners, f, self._side_effects, rng
                ):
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
        for one, columns in self._environment:
            own = [next(places) for _ in one.rules]
            for snapshot, state in enumerate(states):
                levels, individuals = self._snapshots.levels(state), self._snapshots.population(state)
                for place, found in zip(own, one.terms(levels, individuals, state.time, rng), strict=True):
                    terms[:, snapshot, place, columns] = found
        return terms

    def _all_functions(
        self, frames: list[Frame], actors: Sample, index: int, states: Floats, rows: Any, before: Any
    ) -> Floats:
        """See `jumps.TestFunctions`. Those of the other species are 0."""
        found = np.zeros((len(self.observables), len(states)))
        frame, time = frames[index][actors.owner[rows]], actors.values["t"][rows]
        found[self._columns[index]] = self.functions[index](states, frame, time)
        return found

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
    for event in (event for event in species.events if isinstance(event.trigger, Formula)):
        name = f"{species.name}.{event.name}"
        yield Rule(name if event.name == "death" else f"{name}.rate"), event.rate
        if mutation := next((product.mutation for product in event.products if product.mutation), None):
            yield Rule(f"{name}.mutation.probability", summed=False), mutation.probability
    for name, dynamics in species.dynamics.items():
        if dynamics.drift:
            yield Rule(f"{species.name}.dynamics.{name}.drift"), dynamics.drift
        if dynamics.noise:
            yield Rule(f"{species.name}.dynamics.{name}.noise", power=2), dynamics.noise
