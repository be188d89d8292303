"""A process of counts, and one replicate of it."""

import time

import numpy as np

from ibmsim.formula.evaluate import Floats
from ibmsim.model.compartments import compartment_index
from ibmsim.model.population import Census, PopulationModel
from ibmsim.process import Arrays
from ibmsim.simulation.compiled.entry import compile_entry
from ibmsim.simulation.counts.engine import gillespie
from ibmsim.simulation.counts.faults import explain
from ibmsim.simulation.counts.plan import Plan
from ibmsim.simulation.counts.source import generate
from ibmsim.simulation.counts.state import PATH, Counts
from ibmsim.simulation.environment.driver import EnvironmentDriver
from ibmsim.simulation.portable import Individuals, population_arrays, population_of
from ibmsim.simulation.replicate import Replicate
from ibmsim.simulation.size import capped

LARGEST_SNAPSHOT = 20_000_000  # individuals with traits, each of whom takes memory there


class Founders:
    """The counts at the start."""

    def __init__(self, plan: Plan) -> None:
        self.certain, self.drawn = np.zeros(plan.size + len(plan.counters)), []
        for members, group, spread in plan.compartments.founders():
            if isinstance(group, Census):
                self.certain[members] += spread
            elif np.count_nonzero(spread) > 1:
                self.drawn.append((members, group.count, spread / spread.sum()))
            else:
                self.certain[members] += group.count * (spread > 0)

    def draw(self, generator: np.random.SFC64, paths: int = 1) -> Floats:
        """A row for each path."""
        counts = np.repeat(self.certain[None], paths, axis=0)
        for members, size, shares in self.drawn:
            counts[:, members] += np.random.Generator(generator).multinomial(size, shares, paths)
        return counts


class CountProcess:
    def __init__(self, model: PopulationModel) -> None:
        began = time.perf_counter()
        self.model, self.plan = model, Plan(model)
        source, self.tables = generate(self.plan)
        self.founders, self.entry = Founders(self.plan), compile_entry(gillespie, Counts, source)
        self.compile_seconds = time.perf_counter() - began
        self._timed = any(channel.timed for channel in self.plan.channels) or bool(model.environment)

    def start(self, seed: np.random.SeedSequence) -> "CountPath":
        generator, s = np.random.SFC64(seed), self._blank()
        s.counts = self.founders.draw(generator)
        s.take_stream(generator)
        path = CountPath(self, s, self._environment(s, seed, None))
        if s.passages or min(s.agenda_time[0], s.jump_time[0]) == 0:
            self.entry(s.address)
        return path

    def resume(self, saved: Arrays) -> "CountPath":
        s = Counts(self.tables)
        for name in PATH:
            setattr(s, name, np.array(saved[name]) if saved[name].ndim else saved[name].item())
        plan = self.plan.environment
        return CountPath(self, s, EnvironmentDriver.resumed(plan, s, saved) if plan.variables else None)

    def restart(self, portable: Arrays, seed: np.random.SeedSequence) -> "CountPath":
        """A state is saved after all that is due at its time, so the agenda goes on from there."""
        s, model, counts = self._blank(), self.model, np.zeros_like(self.founders.certain)
        s.take_stream(np.random.SFC64(seed))
        s.time, s.events, s.proposals = (portable[key].item() for key in ("time", "events", "proposals"))
        s.due = int(np.searchsorted(s.agenda_time, s.time, "right"))
        s.restart_passages(model, portable)
        everyone = population_of(model, portable, expanded=False)
        for species, members, one in zip(
            model.species, self.plan.compartments.of_species, everyone, strict=True
        ):
            if species.variables:
                index = compartment_index(species, np.column_stack(one.states))
                counts[members] = np.bincount(index, one.copies, len(members))
            else:
                counts[members] = one.count
        for column, i in self.plan.counter_columns().items():
            counts[i] = portable[_counter_key(column)]
        s.counts = counts
        return CountPath(self, s, self._environment(s, seed, portable))

    def _environment(
        self, s: Counts, seed: np.random.SeedSequence, portable: Arrays | None
    ) -> EnvironmentDriver | None:
        plan = self.plan.environment
        return EnvironmentDriver.started(plan, s, seed, portable) if plan.variables else None

    def _blank(self) -> Counts:
        s = Counts(self.tables)
        if self._timed:
            s.fewest, s.most = np.zeros((2, s.size))
        if s.passages:
            s.clear_passages()
        return s


class CountPath(Replicate[Counts]):
    def __init__(self, process: CountProcess, state: Counts, environment: EnvironmentDriver | None) -> None:
        super().__init__(state)
        self.process, self.plan, self.environment = process, process.plan, environment
        self._notes: list[str] = []

    def _fill(self, times: Floats, rows: Floats) -> None:
        s = self.state
        self._finish_instant()
        s.times, s.rows, s.wanted, s.filled = times, np.empty(rows.size), len(times), 0
        full = len(times) and self.process.entry(s.address)
        self.filled = s.filled
        rows[: s.filled] = s.rows.reshape(rows.shape)[: s.filled]
        self._finish_instant()
        if s.fault:
            raise explain(self.plan, s)
        if full:
            raise capped(int(s.limit), s.time)
        if s.stopped < np.inf and not (s.filled < len(times) and times[s.filled] == s.stopped):
            s.fill_stopped(rows[s.filled : len(times)])
            self.filled = len(times)

    def _finish_instant(self) -> None:
        """Give the environment what it asks for, until all that is due now is done."""
        while self.environment and self.environment.serve():
            self.state.wanted = 0
            self.process.entry(self.state.address)

    def _individuals(self) -> list[Individuals]:
        """A row for each compartment, with its count."""
        s, everyone = self.state, []
        traits = s.traits.reshape(s.size, self.plan.most_traits)
        for species, members in zip(self.plan.model.species, self.plan.compartments.of_species, strict=True):
            copies, states = (
                s.counts[members].astype(np.int64),
                list(traits[members].T[: len(species.variables)]),
            )
            everyone.append(Individuals(int(copies.sum()), states, copies=copies if states else None))
        return everyone

    def snapshot(self) -> Arrays:
        if not self.plan.most_traits:
            return {}
        arrays = {}
        for species, one in zip(self.plan.model.species, self._individuals(), strict=True):
            if one.copies is not None and one.count > LARGEST_SNAPSHOT:
                self._notes = [f"Snapshots leave out a species of over {LARGEST_SNAPSHOT:,} individuals."]
            elif one.copies is not None:
                for name, values in zip(species.variable_names, one.states, strict=True):
                    arrays[f"{species.name}.{name}"] = np.repeat(values, one.copies)
        return arrays

    def notes(self) -> list[str]:
        return self._notes + (self.environment.notes() if self.environment else [])

    def save(self) -> Arrays:
        saved = self.state.save()
        return {name: saved[name].copy() for name in PATH} | (
            self.environment.save() if self.environment else {}
        )

    def portable(self, saved: Arrays) -> Arrays:
        s, model = self.state, self.plan.model
        counters = {
            _counter_key(c): np.array(int(s.counts[i])) for c, i in self.plan.counter_columns().items()
        }
        everyone = population_arrays(model, self._individuals())
        everyone |= self.environment.portable() if self.environment else {}
        return (
            self._progress(bool(s.fault or s.environment_fault))
            | everyone
            | counters
            | s.portable_passages(model)
        )


def _counter_key(column: str) -> str:
    return f"counter/{column.removesuffix('.count')}"
