"""Choose the grid: fit the windows to the mass, then refine whichever direction has the largest error."""

import math
from dataclasses import dataclass, field

import numpy as np

from ibmsim.limits.density.cost import cost, require_memory
from ibmsim.limits.density.kernels import split
from ibmsim.limits.density.layout import FEWEST_CELLS, Layout
from ibmsim.limits.density.scales import unresolved
from ibmsim.limits.density.structure import SPACE, Key
from ibmsim.limits.density.trial import Trial, attempt, is_ode
from ibmsim.limits.solution import Progress
from ibmsim.machine import usable_memory

PROMISED = 0.005
# (estimated error, work) pairs: refinement goes on while the error is above one and its work allows.
_GOALS = ((0.0002, 7e8), (0.002, 3e9), (0.004, 1.2e10), (PROMISED, 2e10))
_MEMORY = min(2e9, usable_memory().total / 2)  # bytes that an automatic grid may take
_TOLERANCE = 2e-4  # of a time step, at first
_WIDENINGS = 30
_QUADRATURE = 1e-4  # of a kernel over distances, which no grid refines


@dataclass(eq=False)
class Direction:
    """Variables that are refined together, or the time step if there are none."""

    keys: list[Key]
    error: float = math.inf
    order: float | None = None  # of convergence, once two changes show it
    measured: Trial | None = None  # the solution at which `error` was estimated
    slowdown: float = 1.0  # the factor by which the last refinement raised the number of steps
    changes: list[tuple[float, float]] = field(
        default_factory=list
    )  # each ratio of refinement, and its effect

    def update(self, ratio: float, change: float) -> None:
        """Richardson's estimate, with the order that the last two changes show, and first order before."""
        order, floor = self.order or (1.0 if self.keys else 2.5), 0.0
        if self.changes and 0 < change < math.inf and 0 < self.changes[-1][1] < math.inf:
            earlier, effect = self.changes[-1]
            orders = np.linspace(0.5, 2 if self.keys else 3, 31)
            expected = (earlier**orders - 1) / (1 - ratio**-orders)
            order = self.order = float(np.interp(effect / change, expected, orders))
            floor = effect / (earlier**3 - 1) / ratio**3  # two grids can agree by chance
        self.error = max(change / (ratio**order - 1), floor)
        self.changes.append((ratio, change))


def difference(first: Trial, second: Trial) -> float:
    """The largest relative difference between recorded values.

    A value near zero is measured against a natural scale: a density against a millionth of its peak so far,
    a mean against the standard deviation, and an observable against the terms that cancel in it.
    """
    rows = min(len(first.rows), len(second.rows))
    if (first.failure is None) != (second.failure is None):
        return math.inf
    if not rows:
        return 0.0
    a, b = np.array(first.rows[:rows]), np.array(second.rows[:rows])
    size = np.nan_to_num(np.maximum(np.abs(a), np.abs(b)))
    scale, start = np.maximum(size, 0.01 * size.max(axis=0)), 0
    if len(second.gross) >= rows:
        scale = np.maximum(scale, 0.1 * np.nan_to_num(np.abs(second.gross[:rows])))
    with np.errstate(all="ignore"):
        for species in first.layout.model.species:
            means = start + 2 + 2 * np.arange(len(species.variables))
            sizes = slice(start, start + 2)
            scale[:, sizes] = np.maximum(size[:, sizes], 1e-6 * np.maximum.accumulate(size[:, sizes]))
            scale[:, means + 1] = np.maximum(scale[:, means + 1], 0.1 * size[:, means + 1].max(axis=0))
            scale[:, means + 1] = np.maximum(scale[:, means + 1], 1e-6 * size[:, means])
            scale[:, means] = np.maximum(size[:, means], scale[:, means + 1])
            # The shape of a population that has all but vanished counts for as little.
            scale[:, start + 2 : start + 2 + 2 * len(means)] *= (scale[:, start] / size[:, start])[:, None]
            start += len(species.columns)
        return float(np.nan_to_num(np.abs(a - b) / scale, posinf=0).max(initial=0))


class Search:
    def __init__(self, layout: Layout, progress: Progress) -> None:
        self._report, self._done, self._spent = progress, 0.0, 0.0
        self._evaluations, self._widenings = 300.0, _WIDENINGS
        self.directions: list[Direction] = []
        asked = layout.as_asked()
        require_memory(asked)
        coarse = asked.with_cells({key: min(count, layout.cells[key]) for key, count in asked.cells.items()})
        self.best = self._solve(coarse, 1e-7 if is_ode(coarse) else _TOLERANCE)
        self._fit_windows()
        if is_ode(self.best.layout):
            loose, self.best = self.best, self._solve(self.best.layout, 1e-9)
            self.directions.append(Direction([], difference(loose, self.best)))
            return
        groups: dict[str | None, list[Key]] = {}
        for key in self.best.layout.gridded:
            group = "#" if asked.settings(key).cells else None if key[0] == SPACE else key[1]
            groups.setdefault(group, []).append(key)
        fixed = Direction(groups.pop("#", []))
        self.directions = [Direction([]), *map(Direction, groups.values())]
        self._refine()
        if fixed.keys:
            self._reach(fixed, asked)
        if not self.best.failure and self._recheck() and not fixed.keys:
            self._refine()

    @property
    def error(self) -> float:
        model = self.best.layout.model
        kernels = [interaction for species in model.species for interaction in species.interactions]
        radial = any(term.radial for interaction in kernels for term in split(interaction, model.space))
        return sum(direction.error for direction in self.directions) + _QUADRATURE * radial

    def _solve(self, layout: Layout, tolerance: float, same_step: bool = False) -> Trial:
        """Widens the windows and starts again for as long as mass reaches an edge."""
        while True:
            share = (1 - self._done) * min(0.7, 0.02 + cost(layout).work(self._evaluations) / 1e10)
            start, self._done = self._done, self._done + share
            trial = attempt(layout, tolerance, lambda p: self._report(start + share * p), self._widenings > 0)  # noqa: B023
            self._spent += cost(layout).work(trial.evaluations)
            wider = trial.occupancy.breaches()
            if not wider or not self._widenings:
                self._evaluations = trial.evaluations
                return trial
            self._widenings -= 1
            growth = {key: np.ptp(window) / np.ptp(layout.windows[key]) for key, window in wider.items()}
            layout = layout.with_windows(wider)
            kept = layout.with_cells(
                {k: round(layout.cells[k] * growth[k]) for k in wider if not layout.settings(k).cells}
            )
            layout = kept if same_step and cost(kept).memory < _MEMORY else layout

    def _fit_windows(self) -> None:
        for _ in range(8):
            narrower = self.best.occupancy.narrower()
            if self.best.failure or not narrower:
                return
            before = self.best.layout.windows
            layout = self.best.layout.with_windows(narrower)
            free = [key for key in narrower if not layout.settings(key).cells]
            layout = layout.with_cells({key: layout.aligned(key, layout.cells[key]) for key in free})
            self.best = self._solve(layout, self.best.tolerance)
            if any(np.ptp(self.best.layout.windows[key]) > 0.8 * np.ptp(before[key]) for key in narrower):
                return

    def _refine(self) -> None:
        stuck: list[Direction] = []
        while len(stuck) < len(self.directions):
            coarse = unresolved(self.best.layout)
            urgency = {
                d: max(d.error, PROMISED * any(key in coarse for key in d.keys)) for d in self.directions
            }
            error = sum(urgency.values())
            budget = max((work for goal, work in _GOALS if error > goal), default=0)
            budget = min(budget, 3e9) if self.best.failure else budget
            direction = max((d for d in self.directions if d not in stuck), key=urgency.__getitem__)
            if not budget or urgency[direction] < error / 20 < math.inf:
                return
            if not self._improve(direction, budget):
                if not direction.changes:
                    self._look_back(direction)
                stuck.append(direction)

    def _improve(self, direction: Direction, budget: float) -> bool:
        layout, tolerance = self.best.layout, self.best.tolerance
        effects = [change for _, change in direction.changes[-3:]]
        if not direction.keys and (tolerance < 1e-8 or (len(effects) == 3 and effects[2] > effects[0] / 2)):
            return False
        several = len({key[1] for key in direction.keys}) > 1
        for ratio in (1.5, 1.3) if several else (2.0, 1.4):
            finer = layout.with_cells(
                {k: layout.aligned(k, round(layout.cells[k] * ratio)) for k in direction.keys}
            )
            drifts = any(s.dynamics.get(key[1]) for s in layout.model.species for key in direction.keys)
            needs = cost(finer)
            work = needs.work(
                self.best.evaluations
                * max(ratio if drifts or not direction.keys else 1, direction.slowdown ** math.log2(ratio))
            )
            if self._spent + work <= budget and (needs.memory <= _MEMORY or not direction.keys):
                trial = self._solve(finer, tolerance if direction.keys else tolerance / ratio**3, True)
                if direction.keys:
                    ratio = min(finer.cells[key] / layout.cells[key] for key in direction.keys)
                change, first = difference(self.best, trial), not direction.changes
                direction.update(ratio, change)
                direction.measured = trial
                direction.slowdown = trial.evaluations / max(self.best.evaluations, 1)
                if first and not direction.keys and change < 5e-4:
                    # The longer steps will do, and halve the work on every grid to come.
                    direction.error, direction.changes = direction.error + change, [(ratio, math.inf)]
                else:
                    self.best = trial
                return True
        return False

    def _look_back(self, direction: Direction) -> None:
        """Estimate the error from a coarser solution, when a finer one costs too much."""
        layout, tolerance = self.best.layout, self.best.tolerance
        coarser = layout.with_cells({key: round(layout.cells[key] / 1.5) for key in direction.keys})
        trial = self._solve(coarser, tolerance if direction.keys else tolerance * 1.5**3)
        direction.changes, direction.measured = [], self.best
        direction.update(1.5, difference(trial, self.best))

    def _recheck(self) -> bool:
        """Estimate again each error that was measured on a solution quite unlike the present one."""
        stale = [d for d in self.directions if d.measured and difference(d.measured, self.best) > 0.3]
        for direction in stale:
            self._look_back(direction)
        return bool(stale)

    def _reach(self, fixed: Direction, asked: Layout) -> None:
        """Go to the cells that the scenario sets by way of a quarter and a half, to estimate their error."""
        counts = [
            {key: max(asked.cells[key] // part, FEWEST_CELLS) for key in fixed.keys} for part in (4, 2, 1)
        ]
        previous = None
        for cells in counts:
            if any(self.best.layout.cells[key] != count for key, count in cells.items()):
                layout = self.best.layout.with_cells(cells)
                require_memory(layout)
                self.best = self._solve(layout, self.best.tolerance)
            if previous and (ratio := max(cells[key] / previous.layout.cells[key] for key in cells)) > 1:
                fixed.update(ratio, difference(previous, self.best))
            previous = self.best
        self.directions.append(fixed)
