"""The limit in a random environment: the density equation, along one path of the environment at a time.

A replicate draws the environment's randomness from its seed as a simulation does. So with equal seeds the two
meet the same weather, and differ by demographic noise alone.
"""

from __future__ import annotations

import contextlib
from dataclasses import replace

import numpy as np

from ibmsim.errors import RunError
from ibmsim.formula.evaluate import Floats
from ibmsim.limits import compartment_ode, density
from ibmsim.limits.density import report, windows
from ibmsim.limits.density.refinement import Search
from ibmsim.limits.density.trial import Trial, attempt, is_ode
from ibmsim.model.compartments import Compartments
from ibmsim.model.environment_noise import EnvironmentNoise, noise_steps
from ibmsim.model.population import PopulationModel
from ibmsim.process import Arrays, progress_arrays

_WIDENINGS = 12


class PathwiseLimit:
    """A `process.Process`. One grid serves all replicates, chosen along a pilot path."""

    compile_seconds = 0.0

    def __init__(self, model: PopulationModel, local: bool) -> None:
        self.model, self._layout, self._tolerance = model, density.first_layout(model, local), 1e-8
        self.notes = ["Solved along a path of the environment for each replicate."]
        if len(ends := noise_steps(model)):
            self.notes.append(f"Its noise is taken in steps of at most {np.diff(ends).max():.3g}.")
        times = np.union1d(model.times, model.snapshot_times)
        self._timed, self._ode = replace(model, times=times), compartment_ode.equation_of(model)
        if not is_ode(self._layout):
            search = Search(self._layout, lambda _: None)
            pilot = report.solution(model, search)
            self._layout, self._tolerance = search.best.layout, search.best.tolerance
            self.notes += [*pilot.notes, *pilot.warnings]
            if pilot.error_estimate is not None:
                self.notes.append(f"Along a pilot path the estimated error is {pilot.error_estimate:.2g}.")

    def solve(self, noise: EnvironmentNoise) -> tuple[list[Floats], list[Arrays], str | None]:
        """The rows, the snapshots, and why they end early if they do."""
        if self._ode:
            with contextlib.suppress(compartment_ode.Unsound, RunError):  # the general solver says why
                return self._by_compartments(self._ode, noise)
        layout = self._layout
        for left in reversed(range(_WIDENINGS)):
            trial: Trial = attempt(layout, self._tolerance, lambda _: None, left > 0, noise)
            if not (wider := trial.occupancy.breaches()):
                break
            layout = windows.widened(trial.occupancy, wider, True)
        return trial.rows, trial.snapshots, trial.failure

    def _by_compartments(
        self, ode: compartment_ode.CompartmentOde, noise: EnvironmentNoise
    ) -> tuple[list[Floats], list[Arrays], None]:
        model, compartments = self.model, Compartments(self.model)
        table = ode.solve(self._timed, [*model.columns, *(c.name for c in compartments.all)], noise)
        rows, counts = np.hsplit(table, [len(model.columns)])
        snapshots = []
        for index in self._timed.times.searchsorted(model.snapshot_times):
            arrays = {
                one.column: np.array(rows[index, model.columns.index(one.column)])
                for one in model.environment
            }
            for one, members in zip(model.species, compartments.of_species, strict=True):
                shape = [len(variable.values) for variable in one.variables]
                arrays[f"{one.name}.density"] = counts[index, members].reshape(shape) / model.K
                arrays |= {
                    f"{one.name}.{v.name}.edges": np.arange(len(v.values) + 1) - 0.5 for v in one.variables
                }
            snapshots.append(arrays)
        return list(rows[self._timed.times.searchsorted(model.times)]), snapshots, None

    def start(self, seed: np.random.SeedSequence) -> PathwiseSolution:
        return PathwiseSolution(self, EnvironmentNoise.seeded(self.model, seed).key)

    def resume(self, saved: Arrays) -> PathwiseSolution:
        return PathwiseSolution(self, saved["environment_key"], float(saved["time"]))

    def restart(self, portable: Arrays, seed: np.random.SeedSequence) -> PathwiseSolution:
        return self.resume(portable)


class PathwiseSolution:
    """One replicate. It is solved whole, and again after a checkpoint, since its key determines it."""

    events = proposals = 0

    def __init__(self, process: PathwiseLimit, key: np.ndarray, time: float = 0.0) -> None:
        self._process, self._key, self.time = process, key, time
        self._solved: tuple[list[Floats], list[Arrays], str | None] | None = None

    def advance(self, times: Floats, rows: Floats) -> int:
        model = self._process.model
        self._solved = self._solved or self._process.solve(EnvironmentNoise(model, self._key))
        found, _, failure = self._solved
        for filled, time in enumerate(times):
            index = int(model.times.searchsorted(time))  # the row at a snapshot between two is not kept
            if index >= len(found):
                if filled:
                    return filled
                raise RunError(failure or "the solution ends early")
            rows[filled], self.time = found[index], float(time)
        return len(times)

    def snapshot(self) -> Arrays:
        assert self._solved
        index = int(self._process.model.snapshot_times.searchsorted(self.time))
        return self._solved[1][min(index, len(self._solved[1]) - 1)]

    def records(self) -> Arrays:
        return {}

    def notes(self) -> list[str]:
        return self._process.notes

    def save(self) -> Arrays:
        return {"environment_key": self._key, "time": np.array(self.time)}

    def portable(self, saved: Arrays) -> Arrays:
        return progress_arrays(self.time, 0, 0, np.tile(self._key, 2)) | saved
