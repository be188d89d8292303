"""The density equation solved by cohorts along characteristics, where nothing moves with noise.

This is the Escalator Boxcar Train (de Roos 1988). `scope` says which models suit it, `plan` arranges one,
`stepping` advances it, and `refinement` chooses how finely. Any other model goes to the grid of `density`.
"""

import math

import numpy as np

from ibmsim.formula.evaluate import Floats
from ibmsim.limits import density
from ibmsim.limits.cohorts.plan import Plan
from ibmsim.limits.cohorts.recording import snapshots
from ibmsim.limits.cohorts.refinement import refine
from ibmsim.limits.cohorts.scope import has_heavy_tail, plan_for
from ibmsim.limits.cohorts.trial import Trial
from ibmsim.limits.cohorts.work import Unsolved
from ibmsim.limits.density.accuracy import PROMISED, doubtful_columns, relative_differences
from ibmsim.limits.density.numbers import with_numbers
from ibmsim.limits.solution import Progress, Solution
from ibmsim.model.population import PopulationModel


def solve(model: PopulationModel, progress: Progress | None = None) -> Solution:
    """By cohorts if they suit the model and the user has asked for no grid, and otherwise on a grid."""
    asked = any(grid.cells or grid.range for grid in model.limit.grid.values())
    plan = None if asked or model.scaling.turnover else plan_for(with_numbers(model))
    if plan is None:
        return density.solve(model, progress)
    report = progress or (lambda _: None)
    try:
        trial, errors = refine(plan, lambda share: report(share / 2))
    except Unsolved:
        return density.solve(model, lambda share: report((1 + share) / 2))
    if errors.max() > PROMISED and not trial.failure and not has_heavy_tail(plan):
        other = density.solve(model, lambda share: report((1 + share) / 2))
        if _is_better(other, plan, trial, errors):
            return other
    report(1.0)
    return solution(plan, trial, errors)


def _is_better(other: Solution, plan: Plan, trial: Trial, errors: Floats) -> bool:
    """Whether the grid claims a smaller error, and the cohorts do not contradict it."""
    claimed = np.array(list(other.column_errors.values()))
    if other.failure or not claimed.max() < errors.max():
        return False
    rows = list(np.column_stack(list(other.columns.values())))
    return bool(
        (
            relative_differences(plan.model, rows, trial.rows, trial.gross) <= 2 * (claimed + errors) + 1e-3
        ).all()
    )


def solution(plan: Plan, trial: Trial, errors: Floats) -> Solution:
    """A trial, with what the user should know about it."""
    model = plan.model
    rows = np.array(trial.rows).reshape(-1, len(model.columns))
    by_column = dict(zip(model.columns, errors.tolist(), strict=True))
    cohorts, warnings = f"{trial.cohorts:,} cohort{'s' * (trial.cohorts != 1)}", []
    if (doubtful := doubtful_columns(by_column)) and not trial.failure:
        remedy = "Set limit.grid to solve on a grid instead, and compare."
        if has_heavy_tail(plan):
            remedy = "A `pareto` law has no mean if its shape is 1 or less, and no sd if it is 2 or less."
        warnings.append(f"More cohorts still change the solution: {doubtful}. {remedy}")
    with np.errstate(all="ignore"):
        pictures = snapshots(plan, trial.snapshots)
    return Solution(
        times=model.times[: len(rows)],
        columns=dict(zip(model.columns, rows.T, strict=True)),
        snapshots=pictures,
        error_estimate=float(errors.max()) if math.isfinite(errors.max()) else None,
        notes=[f"Followed along characteristics: up to {cohorts}, in {trial.steps:,} steps."],
        warnings=warnings,
        failure=trial.failure,
        column_errors=by_column,
    )
