"""An unbiased estimate of the likelihood under the exact process: the bootstrap particle filter."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from ibmsim.errors import IbmsimError
from ibmsim.execution.calls import Answer
from ibmsim.fitting.limit_likelihood import no_failures, note_failure
from ibmsim.fitting.observation import on_even_scale
from ibmsim.fitting.problem import Heed, Point, Problem, problem_of
from ibmsim.model import Model
from ibmsim.simulation.ensemble import ensemble_of


@dataclass
class Filtered:
    log_likelihood: float = 0.0
    lost: int | None = None  # the row that no particle could explain
    work: float = 0.0  # in events of the count engine
    # The square of each observation's distance from its forecast, in the forecast's standard deviations.
    squares: list[float] = field(default_factory=list)


def run_filter(
    problem: Problem,
    model: Model,
    particles: int,
    rng: np.random.Generator,
    heed: Heed,
    most_work: float,
    residuals: bool = False,
) -> Filtered:
    """Raises IbmsimError if the model fails, or needs more than `most_work`."""
    data, found = problem.data, Filtered()
    ensemble = ensemble_of(model, problem.fit.columns, rng, heed, most_work)
    for group in range(len(data.groups)):
        ensemble.start(particles)
        before = np.zeros((particles, len(problem.fit.columns)))
        for rows in data.visits(group):
            now = ensemble.advance(float(model.times[data.now[rows[0]]]))
            arguments = problem.arguments(model, now[:, None], before[:, None], rows)
            logs, found.work = problem.log_densities(arguments, rows).sum(axis=1), ensemble.work
            if (top := logs.max()) == -math.inf:
                found.log_likelihood, found.lost = -math.inf, int(rows[0])
                return found
            for column, law in problem.fit.observed.items() if residuals else ():
                x, mean, variance = on_even_scale(law.name, arguments[column], data.values[column][rows])
                with np.errstate(all="ignore"):
                    squares = (x[0] - mean.mean(axis=0)) ** 2 / (mean.var(axis=0) + variance.mean(axis=0))
                found.squares += squares[np.isfinite(squares)].tolist()
            sums = np.cumsum(np.exp(logs - top))
            found.log_likelihood += float(top + math.log(sums[-1] / particles))
            # Systematic resampling: each particle leaves its expected number of copies, to within one.
            points = (rng.random() + np.arange(particles)) * (sums[-1] / particles)
            chosen = sums.searchsorted(np.minimum(points, np.nextafter(sums[-1], 0)), "right")
            ensemble.keep(chosen)
            before = now[chosen]
    return found


def filters(
    model: Model,
    heed: Heed,
    point: Point | None,
    particles: int,
    seed: list[int],
    count: int,
    most_work: float,
) -> Answer:
    """Several independent filters at one point."""
    problem, rng = problem_of(model), np.random.default_rng(seed)
    failures = no_failures()
    try:
        at = problem.at(point)
        each = [run_filter(problem, at, particles, rng, heed, most_work, i == 0) for i in range(count)]
    except IbmsimError as error:
        if point is None:
            raise
        note_failure(failures, problem.named(point), error)
        each = [Filtered(-math.inf)]
    return {
        "values": [one.log_likelihood for one in each],
        "lost": [one.lost for one in each if one.lost is not None],
        "work": max(one.work for one in each),
        "squares": each[0].squares,
        "failures": failures,
    }
