"""Engines and solvers count time from 0. These wrappers show their work on the clock of `time.start`."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from ibmsim.errors import RunError
from ibmsim.formula.evaluate import Floats
from ibmsim.limits.solution import Solution
from ibmsim.model import Model
from ibmsim.process import Arrays, Path, Process
from ibmsim.results.passages import passages_of

_MOMENT = re.compile(r"\bt = (\d[\d.]*(?:e[-+]?\d+)?)(?<!\.)")


def retold(text: str, start: float) -> str:
    """A message, with each `t = ...` on the user's clock."""
    return _MOMENT.sub(lambda found: f"t = {start + float(found[1]):.10g}", text)


def shifted_solution(solution: Solution, model: Model) -> Solution:
    """The solution of `from_zero(model)`, as that of the model."""
    passages = {name: solution.columns[name] + model.start for name in passages_of(model)}
    return replace(
        solution,
        times=model.times[: len(solution.times)],
        columns=solution.columns | passages,
        warnings=[retold(text, model.start) for text in solution.warnings],
        failure=solution.failure and retold(solution.failure, model.start),
    )


class ShiftedProcess:
    """The process of `inner`, which is `from_zero(model)`, as that of the model."""

    def __init__(self, process: Process, model: Model, inner: Model) -> None:
        self._process, self.model, self.compile_seconds = process, model, process.compile_seconds
        self.stops, first = np.unique(np.r_[model.times, model.snapshot_times], return_index=True)
        self.inner_stops = np.r_[inner.times, inner.snapshot_times][first]

    def start(self, seed: np.random.SeedSequence) -> Path:
        return _ShiftedPath(self._process.start(seed), self)

    def resume(self, saved: Arrays) -> Path:
        return _ShiftedPath(self._process.resume(saved), self)

    def restart(self, portable: Arrays, seed: np.random.SeedSequence) -> Path:
        return _ShiftedPath(self._process.restart(portable, seed), self)


class _ShiftedPath:
    """Its saved states keep the engine's own clock."""

    def __init__(self, path: Path, process: ShiftedProcess) -> None:
        self._path, self._process, self._start = path, process, process.model.start

    def __getattr__(self, name: str) -> Any:
        return getattr(self._path, name)

    @property
    def time(self) -> float:
        return self._start + self._path.time

    def advance(self, times: Floats, rows: Floats) -> int:
        process = self._process
        try:
            filled = self._path.advance(process.inner_stops[process.stops.searchsorted(times)], rows)
        except RunError as error:
            raise type(error)(retold(error.cause, self._start), error.remedy, error.place) from None
        rows[:filled, rows.shape[1] - len(passages_of(process.model)) :] += self._start
        return filled

    def records(self) -> Arrays:
        timed = ("genealogy.birth", "genealogy.death")
        return {key: x + self._start if key in timed else x for key, x in self._path.records().items()}
