"""Many paths of a model of counts, advanced in one compiled loop."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ibmsim.formula.evaluate import Floats
from ibmsim.model.population import PopulationModel
from ibmsim.model.scaling import at_size
from ibmsim.simulation.compiled.entry import compile_entry
from ibmsim.simulation.counts.engine import CHUNK, gillespie
from ibmsim.simulation.counts.faults import explain
from ibmsim.simulation.counts.plan import Plan
from ibmsim.simulation.counts.process import Founders
from ibmsim.simulation.counts.source import generate
from ibmsim.simulation.counts.state import Counts
from ibmsim.simulation.size import capped

_PATH = 10  # what it costs to take up a path, in events


class Paths(Counts):
    """Between two rows, a path is nothing but its counts."""

    all_counts: Floats  # [path, entry]
    all_rows: Floats  # [path, column]
    paths: int
    entries: int
    columns: int
    path: int  # the first that has not reached the row
    under_way: int  # whether that one is in `counts`
    origin: float  # the time of `all_counts`
    origin_due: int  # the next entry of the agenda then


def advance_paths(s: Paths) -> int:
    """Bring some of the paths to `times[0]`. Returns 1 if one passed the limit of the population."""
    goal = s.proposals + CHUNK
    while s.path < s.paths and s.proposals < goal:
        if not s.under_way:
            for i in range(s.entries):
                s.counts[i] = s.all_counts[s.path * s.entries + i]
            s.time, s.next, s.until, s.due, s.filled, s.under_way = s.origin, -1.0, 0.0, s.origin_due, 0, 1
        full = gillespie(s)
        if full or s.fault or not s.filled:
            return full
        for i in range(s.entries):
            s.all_counts[s.path * s.entries + i] = s.counts[i]
        for i in range(s.columns):
            s.all_rows[s.path * s.columns + i] = s.rows[i]
        s.path, s.under_way = s.path + 1, 0
    return 0


class CountEnsemble:
    """An `ensemble.Ensemble`, for a model without an environment or passages."""

    def __init__(
        self,
        model: PopulationModel,
        columns: list[int],
        rng: np.random.Generator,
        watch: Callable[[float], None],
    ) -> None:
        self._plan, self._columns, self._watch, self.work = Plan(at_size(model)), columns, watch, 0.0
        source, tables = generate(self._plan)
        self._entry, self._founders = compile_entry(advance_paths, Paths, source), Founders(self._plan)
        s = self._state = Paths()
        for name, _, _ in tables.layout:
            setattr(s, name, getattr(tables, name))
        s.entries, s.columns, s.wanted = len(self._founders.certain), len(model.columns), 1
        s.counts, s.rows, (s.fewest, s.most) = np.zeros(s.entries), np.zeros(s.columns), np.zeros((2, s.size))
        self._rng = rng
        s.take_stream(self._generator())

    def _generator(self) -> np.random.SFC64:
        return np.random.SFC64(self._rng.integers(2**63, size=2))

    def start(self, paths: int) -> None:
        s = self._state
        s.all_counts, s.all_rows = self._founders.draw(self._generator(), paths), np.empty(paths * s.columns)
        s.paths, s.origin, s.origin_due = paths, 0.0, 0

    def advance(self, time: float) -> Floats:
        s = self._state
        s.times, s.path, s.proposals, before = np.array([time]), 0, 0, self.work + _PATH * s.paths
        while s.path < s.paths:
            if self._entry(s.address):
                raise capped(int(s.limit), s.time)
            if s.fault:
                raise explain(self._plan, s)
            self.work = before + s.proposals
            self._watch(self.work)
        s.origin, s.origin_due = time, s.due
        return s.all_rows.reshape(s.paths, s.columns)[:, self._columns]

    def keep(self, chosen: NDArray[np.intp]) -> None:
        s = self._state
        s.all_counts = s.all_counts.reshape(s.paths, s.entries).take(chosen, axis=0)
