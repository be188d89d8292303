"""Choose the grid: fit the windows to the mass, then refine whichever direction has the largest error."""

import math
from dataclasses import replace

import numpy as np

from ibmsim.formula.evaluate import Floats
from ibmsim.limits.density import windows
from ibmsim.limits.density.accuracy import PROMISED, Direction, difference, differences
from ibmsim.limits.density.cost import cost, require_memory
from ibmsim.limits.density.kernels import split
from ibmsim.limits.density.layout import FEWEST_CELLS, Layout
from ibmsim.limits.density.occupancy import TAIL
from ibmsim.limits.density.scales import overlooked, unresolved
from ibmsim.limits.density.structure import SPACE, Key
from ibmsim.limits.density.trial import Trial, attempt, is_ode
from ibmsim.limits.solution import Progress
from ibmsim.machine import usable_memory

# (estimated error, work) pairs: refinement goes on while the error is above one and its work allows.
_GOALS = ((0.0002, 7e8), (0.002, 3e9), (0.004, 1.2e10), (PROMISED, 2e10))
_MEMORY = min(2e9, usable_memory().total / 2)  # bytes that an automatic grid may take
_TOLERANCE = 2e-4  # of a time step, at first
_WIDENINGS, _STRETCHES, _FOCUSINGS = 30, 6, 12  # the most of each: for mass, for tails, for piles
_QUADRATURE = 1e-4  # of a kernel over distances, which no grid refines


class Search:
    def __init__(self, layout: Layout, progress: Progress, refine: bool = True) -> None:
        self._report, self._done, self._spent = progress, 0.0, 0.0
        self._evaluations, self._widenings = 300.0, _WIDENINGS
        self.directions: list[Direction] = []
        asked = layout.as_asked()
        require_memory(asked)
        coarse = asked.with_cells({key: min(count, layout.cells[key]) for key, count in asked.cells.items()})
        self.best = self._solve(coarse, 1e-7 if is_ode(coarse) else _TOLERANCE)
        self.doubts: dict[str, Floats] = {}  # errors that refinement does not show, by their cause
        self._fit()
        if not refine:
            return
        if is_ode(self.best.layout):
            loose, self.best = self.best, self._solve(self.best.layout, 1e-9)
            self.directions.append(Direction([], differences(loose, self.best)))
            self._doubt_draws()
            return
        groups: dict[str | None, list[Key]] = {}
        for key in self.best.layout.gridded:
            group = "#" if asked.settings(key).cells else None if key[0] == SPACE else key[1]
            groups.setdefault(group, []).append(key)
        fixed = Direction(groups.pop("#", []))
        self.directions = [Direction([]), *map(Direction, groups.values())]
        self._refine()
        if not self.best.failure and self._mostly_empty():
            # The coarsest grid misjudged where the mass goes.
            self._fit()
            self.directions = [Direction([]), *map(Direction, groups.values())]
            self._refine()
        if fixed.keys:
            self._reach(fixed, asked)
        if not self.best.failure and self._recheck() and not fixed.keys:
            self._refine()
        if not self.best.failure:
            self._doubt()
            self._doubt_draws()

    @property
    def errors(self) -> Floats:
        """The estimated relative error of each column."""
        model = self.best.layout.model
        kernels = [interaction for species in model.species for interaction in species.interactions]
        radial = any(term.radial for interaction in kernels for term in split(interaction, model.space))
        return sum(
            [*(d.errors for d in self.directions), *self.doubts.values()],
            np.full(len(model.columns), _QUADRATURE * radial),
        )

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
            layout = windows.widened(trial.occupancy, wider, same_step)

    def _fit(self) -> None:
        """Fit the windows and the grading to the solution, on a coarse grid."""
        self._narrow()
        self._explore()
        stretches, focusings = _STRETCHES, _FOCUSINGS
        while not self.best.failure:
            before, tails = self.best, self.best.occupancy.tails()
            tails = {key: window for key, window in tails.items() if not before.layout.settings(key).range}
            if focusings and (layout := windows.focused(before.occupancy)):
                self.best = self._solve(layout, before.tolerance)
                focusings = focusings - 1 if difference(before, self.best) > 1e-3 else 0
                self._narrow()
            elif stretches and tails:
                self.best = self._solve(windows.widened(before.occupancy, tails, False), before.tolerance)
                stretches -= 1
            else:
                return

    def _narrow(self) -> None:
        for _ in range(_WIDENINGS):
            if self.best.failure or not (layout := windows.narrowed(self.best.occupancy)):
                return
            before, self.best = self.best.layout, self._solve(layout, self.best.tolerance)
            changed = [key for key in layout.gridded if layout.windows[key] != before.windows[key]]
            if any(
                np.ptp(self.best.layout.windows[key]) > 0.8 * np.ptp(before.windows[key]) for key in changed
            ):
                return

    def _explore(self) -> None:
        """Keep a wider window if a thin tail turns out to thrive out there."""
        layout = self.best.layout
        if self.best.failure or not (wider := windows.promising(layout)):
            return
        trial = self._solve(
            windows.widened(self.best.occupancy, wider, layout.dimensions == 1), self.best.tolerance
        )
        for key in wider.keys() & trial.occupancy.cells.keys():
            (low, high), edges = layout.windows[key], trial.layout.axes[key].edges
            if trial.occupancy.cells[key][(edges[:-1] > high) | (edges[1:] < low)].sum() > 1e-3:
                self.best = trial
                self._narrow()
                return

    def _mostly_empty(self) -> bool:
        present = self.best.layout.windows
        return any(
            np.ptp(w) < 0.3 * np.ptp(present[key]) for key, w in self.best.occupancy.narrower().items()
        )

    def _doubt(self) -> None:
        """Solve again under other assumptions about what the grid cannot show, and note what changes."""
        best, layout = self.best, self.best.layout
        if tails := best.occupancy.tails(10 * TAIL):
            self._widenings = 0
            trial = self._solve(windows.widened(best.occupancy, tails, True), best.tolerance)
            # A tail that falls slowly has more to add beyond the wider window.
            self.doubts["tails"] = 3 * np.minimum(differences(best, trial), 1)
        if hidden := {*overlooked(layout), *(key for keys in best.occupancy.ties().values() for key in keys)}:
            self._widenings = 0
            extremes = [
                self._solve(replace(layout, leans=dict.fromkeys(hidden, s)), best.tolerance) for s in (-1, 1)
            ]
            self.doubts["cells"] = np.maximum(
                *(np.minimum(differences(best, trial), 1) for trial in extremes)
            )

    def _doubt_draws(self) -> None:
        """What changes with fewer nodes for each draw. Twice, since a test converges erratically."""
        if self.best.averaged and not self.best.failure:
            self._widenings, best = 0, self.best
            shares = (0.63, 0.41) if is_ode(best.layout) else (0.63,)
            others = [self._solve(replace(best.layout, quadrature=s), best.tolerance) for s in shares]
            self.doubts["draws"] = np.max([differences(best, other) for other in others], axis=0)

    def _refine(self) -> None:
        stuck: list[Direction] = []
        while len(stuck) < len(self.directions):
            coarse = unresolved(self.best.layout)
            urgency = {
                d: max(d.error, PROMISED * any(key in coarse for key in d.keys)) for d in self.directions
            }
            error = sum(urgency.values())
            budget = max((work for goal, work in _GOALS if error > goal), default=0)
            # Finer cells mend neither a failure nor mass that lies on a threshold.
            budget = min(budget, 3e9) if self.best.failure or self.best.occupancy.ties() else budget
            direction = max((d for d in self.directions if d not in stuck), key=urgency.__getitem__)
            if not budget or urgency[direction] < error / 20 < math.inf:
                return
            if not self._improve(direction, budget):
                if not direction.changes:
                    self._look_back(direction)
                stuck.append(direction)

    def _improve(self, direction: Direction, budget: float) -> bool:
        layout, tolerance = self.best.layout, self.best.tolerance
        effects = [change.max() for _, change in direction.changes[-3:]]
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
                change, first = differences(self.best, trial), not direction.changes
                direction.update(ratio, change)
                direction.measured = trial
                direction.slowdown = trial.evaluations / max(self.best.evaluations, 1)
                if first and not direction.keys and change.max() < 5e-4:
                    # The longer steps will do, and halve the work on every grid to come.
                    direction.errors = direction.errors + change
                    direction.changes = [(ratio, np.array(math.inf))]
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
        direction.update(1.5, differences(trial, self.best))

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
                fixed.update(ratio, differences(previous, self.best))
            previous = self.best
        self.directions.append(fixed)
