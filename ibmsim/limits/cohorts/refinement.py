"""Solve ever more finely, and estimate the error of each column from the last three solutions."""

import math

import numpy as np

from ibmsim.formula.evaluate import Floats
from ibmsim.limits.cohorts.plan import Plan
from ibmsim.limits.cohorts.scope import has_heavy_tail
from ibmsim.limits.cohorts.trial import Trial, attempt
from ibmsim.limits.cohorts.work import Unsolved, Work
from ibmsim.limits.density.accuracy import PROMISED, relative_differences
from ibmsim.limits.solution import Progress

# No two share their steps or cells, so that an edge is not missed twice in the same way.
_FINENESS = (1, 2, 3, 5, 9, 17, 33, 65, 129)
# While the error exceeds the first, work up to the second is worth while.
_EFFORT = ((PROMISED, 14e6), (1e-3, 4e6), (2e-5, 1e6))
_MOST_WORK = 18e6


def refine(plan: Plan, progress: Progress) -> tuple[Trial, Floats]:
    """The finest solution and its errors. Raises `Unsolved` if there are too few to compare."""
    work, trials, cost = Work(_MOST_WORK), [], 0.0
    errors = np.full(len(plan.model.columns), math.inf)
    for fineness in _FINENESS:
        # Each costs twice the last or more, and three are needed.
        before, work.allowed = work.spent, _MOST_WORK * {1: 1 / 7, 2: 3 / 7}.get(fineness, 1)
        try:
            trials.append(attempt(plan, fineness, work, lambda _: progress(min(work.spent / _MOST_WORK, 1))))
        except Unsolved:
            if len(trials) < 3:
                raise
            break
        growth, cost = (work.spent - before) / (cost or 1), work.spent - before
        if len(trials) >= 3:
            errors = _errors(plan, trials[-3:])
            # A moment that is infinite never settles.
            worst = (
                errors[errors < 0.05].max(initial=0)
                if has_heavy_tail(plan) and len(trials) > 4
                else errors.max()
            )
            worth = next(
                (effort for error, effort in _EFFORT if not worst <= error), 0.5e6 * (len(trials) < 4)
            )
            if work.spent + cost * max(growth, 2) > worth:
                break
    return trials[-1], errors


def _errors(plan: Plan, trials: list[Trial]) -> Floats:
    """Richardson's estimate, with the order that the three show, and a margin."""
    *coarser, finest = trials
    if len({trial.failure is None for trial in trials}) > 1:
        return np.full(len(plan.model.columns), math.inf)
    far, near = (relative_differences(plan.model, t.rows, finest.rows, finest.gross) for t in coarser)
    wide, narrow = (finest.fineness / trial.fineness for trial in coarser)
    orders = np.linspace(0.5, 2, 16)
    order = np.interp(far / (near + 1e-300), (wide**orders - 1) / (narrow**orders - 1), orders)
    errors = 1.5 * np.maximum(near / (narrow**order - 1), far / (wide**order - 1))
    infinite = np.isinf(np.reshape(finest.rows, (-1, len(errors)))).any(axis=0)
    return np.where(infinite, math.inf, errors + finest.doubt)
