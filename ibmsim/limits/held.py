"""A deterministic limit on a grid that is held fixed, so that it changes smoothly with the parameters."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ibmsim import limits
from ibmsim.errors import RunError
from ibmsim.formula.evaluate import Floats
from ibmsim.limits import compartment_ode, density
from ibmsim.limits.cohorts import trial as cohort_trial
from ibmsim.limits.cohorts.scope import plan_for
from ibmsim.limits.cohorts.work import Unsolved, Work
from ibmsim.limits.density import windows
from ibmsim.limits.density.layout import Layout
from ibmsim.limits.density.numbers import with_numbers
from ibmsim.limits.density.refinement import Search
from ibmsim.limits.density.trial import Trial, attempt, is_ode
from ibmsim.limits.predator_prey.responses import Responses
from ibmsim.limits.predator_prey.trajectory import Trajectory
from ibmsim.limits.solution import Progress
from ibmsim.model import Model
from ibmsim.model.population import PopulationModel

_COHORT_WORK = 3e6
_WIDENINGS = 8


def refined(model: Model, method: str, columns: Sequence[str], progress: Progress) -> Floats:
    """What `limits.solve` gives, as [time, column]. A failure is raised."""
    solution = limits.solve(model, method, progress)
    if solution.failure:
        raise RunError(solution.failure)
    return np.reshape([solution.columns[c] for c in columns], (len(columns), len(model.times))).T


class HeldSolver:
    """Solves models that differ from `reference` in their parameters. Each `level` halves the cells."""

    def __init__(
        self, reference: Model, method: str, columns: Sequence[str], level: int, progress: Progress
    ) -> None:
        self._method, self._columns, self._level = method, columns, level
        self._ode: compartment_ode.CompartmentOde | None = None
        self._layout: Layout | None = None
        self._by_cohorts = False
        if not isinstance(reference, PopulationModel) or method not in ("density", "fluctuations", "local"):
            return
        self._ode = compartment_ode.equation_of(reference)
        if self._ode:
            return
        gridless = not any(grid.cells or grid.range for grid in reference.limit.grid.values())
        if method != "local" and gridless and not reference.scaling.turnover:
            with contextlib.suppress(Unsolved):
                self._cohorts(reference, progress)
                self._by_cohorts = True
                return
        layout = Search(self._first_layout(reference), progress, refine=False).best.layout
        self._layout = layout.with_cells(
            {k: layout.aligned(k, layout.cells[k] << level) for k in layout.gridded}
        )

    @property
    def is_quick(self) -> bool:
        """Whether a solution takes milliseconds."""
        return self._ode is not None

    @property
    def has_grid(self) -> bool:
        """Whether a higher level would be more accurate."""
        return self._by_cohorts or not (self._layout is None or is_ode(self._layout))

    def solve(self, model: Model, progress: Progress) -> Floats:
        """[time, column]. Raises RunError if the model fails."""
        if not isinstance(model, PopulationModel):
            if "predator.searching" not in self._columns:
                path = Trajectory(Responses(model, tabulated=True), model.times, 1e-9, progress)
                if path.failure:
                    raise RunError(path.failure)
                x, y = path.densities.T
                return self._chosen(
                    model, np.column_stack([x * model.prey.scale, x, y * model.predator.scale, y])
                )
        elif self._ode:
            if ode := self._ode if self._ode.serves(model) else compartment_ode.equation_of(model):
                with contextlib.suppress(compartment_ode.Unsound):
                    return ode.solve(model, self._columns)
        elif self._by_cohorts or self._layout:
            with contextlib.suppress(Unsolved):
                trial = (self._cohorts if self._by_cohorts else self._on_grid)(model, progress)
                if trial.failure:
                    raise RunError(trial.failure)
                return self._chosen(model, np.array(trial.rows))
            if self._by_cohorts:
                raise RunError("the solution changes too fast to follow")
        return refined(model, self._method, self._columns, progress)

    def _chosen(self, model: Model, rows: Floats) -> Floats:
        return rows[:, [model.columns.index(column) for column in self._columns]]

    def _first_layout(self, model: PopulationModel) -> Layout:
        return density.first_layout(model, self._method == "local")

    def _cohorts(self, model: PopulationModel, progress: Progress) -> cohort_trial.Trial:
        if (plan := plan_for(with_numbers(model))) is None:
            raise Unsolved("cohorts do not suit the model")
        return cohort_trial.attempt(plan, 1 << self._level, Work(_COHORT_WORK * 4**self._level), progress)

    def _on_grid(self, model: PopulationModel, progress: Progress) -> Trial:
        """The windows grow only if mass reaches their edge."""
        held, own = self._layout, self._first_layout(model)
        assert held
        if (own.gridded, own.uniform) != (held.gridded, held.uniform):
            raise Unsolved("a parameter has switched a part of the model on or off")
        layout = replace(
            held, model=own.model, windows=own.windows | {k: held.windows[k] for k in held.gridded}
        )
        tolerance = 1e-8 if is_ode(layout) else 5e-5 / 4**self._level
        for left in reversed(range(_WIDENINGS)):
            trial = attempt(layout, tolerance, progress, left > 0)
            if not (wider := trial.occupancy.breaches()):
                break
            layout = windows.widened(trial.occupancy, wider, False)
        return trial
