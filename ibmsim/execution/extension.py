"""A finished run carried on: its rows are replayed, and each path restarts from its last snapshot."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ibmsim.execution.task import Recipe
from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.model import Model, from_zero
from ibmsim.model.population import PopulationModel
from ibmsim.process import Arrays, Path, Process, progress_arrays
from ibmsim.results import Result
from ibmsim.results.passages import is_stopped
from ibmsim.simulation.portable import Individuals, population_arrays

_ONWARD = 1  # sets the stream after the old end apart from that before it


@dataclass(frozen=True, eq=False)
class Past:
    """What a finished run recorded. As a `Recipe.prepare`, it gives the process that goes on from there."""

    times: Floats
    rows: Floats  # [replicate, time, column]
    snapshot_times: Floats
    snapshots: list[list[Arrays]]

    @classmethod
    def of(cls, result: Result) -> "Past":
        rows, times = (
            np.stack([result[column] for column in result.columns], axis=-1),
            result.model.snapshot_times,
        )
        stops = result.stop_times
        snapshots = [
            [
                dict(result.snapshot(k, r)) if t < stops[r] or np.isnan(stops[r]) else {}
                for k, t in enumerate(times)
            ]
            for r in range(len(rows))
        ]
        return cls(result.times, rows, times, snapshots)

    def __call__(self, model: Model) -> Process:
        assert isinstance(model, PopulationModel)
        return _Extension(self, model, Recipe(model).process())


class _Extension:
    def __init__(self, past: Past, model: PopulationModel, process: Process) -> None:
        self.past, self.model, self.process, self.compile_seconds = (
            past,
            model,
            process,
            process.compile_seconds,
        )
        self.end = float(from_zero(model).times[len(past.times) - 1])  # on the engine's clock

    def start(self, seed: np.random.SeedSequence) -> Path:
        replicate = seed.spawn_key[0] - self.model.run.first
        if replicate >= len(self.past.rows):
            return self.process.start(seed)
        return _Extended(
            self,
            replicate,
            np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, _ONWARD, len(self.past.times))),
        )

    def resume(self, saved: Arrays) -> Path:
        return self.process.resume(saved)

    def restart(self, portable: Arrays, seed: np.random.SeedSequence) -> Path:
        return self.process.restart(portable, seed)

    def indexed(self, snapshot: Arrays) -> Arrays:
        """With each category as its index, as engines hold it."""
        found = dict(snapshot)
        for one in self.model.species:
            for v in (v for v in one.variables if v.values and f"{one.name}.{v.name}" in found):
                names = found[f"{one.name}.{v.name}"]
                found[f"{one.name}.{v.name}"] = (names[:, None] == np.array(v.values)).argmax(axis=1) * 1.0
        return found

    def portable(self, replicate: int) -> Arrays:
        """The state at the old end."""
        model, row = self.model, dict(zip(self.model.columns, self.past.rows[replicate, -1], strict=True))
        snapshot, everyone = self.indexed(self.past.snapshots[replicate][-1]), []
        arrays = progress_arrays(self.end, 0, 0, np.zeros(4))
        for one in model.environment:
            arrays[f"environment/{one.name}"] = np.array(snapshot.get(one.column, row[one.column]))
        for one_species in model.species:
            name, count = one_species.name, int(row[f"{one_species.name}.count"])
            states = {v: snapshot[f"{name}.{v}"] for v in one_species.variable_names}
            clock = np.full(count, self.end) if one_species.dynamics else None
            everyone.append(
                Individuals(count, list(states.values()), None, clock, clock if clock is None else clock < 0)
            )
            values: dict[str, Any] = {**model.parameters, "t": self.past.times[-1], **states}
            values |= {one.name: row[one.column] for one in model.environment}
            for event in one_species.thresholds:
                arrays[f"armed/{name}.{event.counter}"] = np.broadcast_to(
                    evaluate(event.formula.expr, values) == 0, count
                )
            for event in (event for event in one_species.events if event.counter):
                arrays[f"counter/{name}.{event.counter}"] = np.array(
                    int(row[f"{name}.{event.counter}.count"])
                )
        arrays |= {
            f"passage/{one.name}": np.array(row[f"passage.{one.name}"] - model.start)
            for one in model.passages
        }
        return arrays | population_arrays(model, everyone)


class _Extended:
    """One replicate. All but its rows and snapshots up to the old end are those of the restarted path."""

    def __init__(self, extension: _Extension, replicate: int, seed: np.random.SeedSequence) -> None:
        self._extension, self._replicate, self._time = extension, replicate, 0.0
        self._rows = extension.past.rows[replicate]
        self._stopped = is_stopped(extension.model, self._rows[-1])
        process = extension.process
        self._path = (
            process.start(seed) if self._stopped else process.restart(extension.portable(replicate), seed)
        )

    def __getattr__(self, name: str) -> Any:
        return getattr(self._path, name)

    def advance(self, times: Floats, rows: Floats) -> int:
        past = self._extension.past
        known = len(times) if self._stopped else int(times.searchsorted(past.times[-1], "right"))
        filled = known or self._path.advance(times, rows)
        rows[:known] = self._rows[np.minimum(past.times.searchsorted(times[:known]), len(past.times) - 1)]
        self._time = float(times[filled - 1]) if filled else self._time
        return filled

    def snapshot(self) -> Arrays:
        past = self._extension.past
        if self._time > past.times[-1]:
            return self._path.snapshot()
        return self._extension.indexed(
            past.snapshots[self._replicate][int(past.snapshot_times.searchsorted(self._time))]
        )
