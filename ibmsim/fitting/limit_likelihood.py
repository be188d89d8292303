"""The likelihood of the data when the population follows its deterministic limit."""

from __future__ import annotations

import functools
from collections.abc import Mapping

import numpy as np

from ibmsim import limits
from ibmsim.errors import IbmsimError, InputError
from ibmsim.execution.calls import Answer
from ibmsim.fitting.observation import on_even_scale
from ibmsim.fitting.problem import Heed, Point, Problem, problem_of
from ibmsim.formula import laws
from ibmsim.formula.evaluate import Floats
from ibmsim.limits.held import HeldSolver, refined
from ibmsim.model import Model

FAILED = 1e12  # the cost of a point at which the model cannot be solved
IMPOSSIBLE = 1e6  # the least cost of an observation that has no chance


def limit_method(problem: Problem) -> str:
    """The scenario's limit. Raises InputError unless it has a deterministic one."""
    model, remedy = problem.at(None), "Use --method simulation."
    try:
        method = limits.choose(model)
    except InputError as error:
        raise InputError(error.cause, f"{error.remedy} {remedy}", error.place) from None
    if limits.is_stochastic(method, model):
        raise InputError("the limit of this model is random, so it predicts no single curve", remedy)
    return "density" if method == "fluctuations" else method


@functools.lru_cache(2)
def _solver(model: Model, reference: tuple[float, ...], level: int) -> HeldSolver:
    problem = problem_of(model)
    return HeldSolver(
        problem.at(reference), limit_method(problem), problem.fit.columns, level, lambda _: None
    )


class Cost:
    """Minus the log-likelihood, on the grid that suits `reference`. It is always finite."""

    def __init__(self, model: Model, heed: Heed, reference: Point, level: int) -> None:
        self.problem, self._heed = problem_of(model), heed
        self.solver = _solver(model, tuple(reference), level)
        self.failures = no_failures()

    def arguments(self, point: Point) -> dict[str, tuple[Floats, ...]]:
        """Of the laws of observation. Raises IbmsimError where the model fails."""
        self._heed()
        model = self.problem.at(point)
        return self.problem.along(model, self.solver.solve(model, lambda _: self._heed()))

    def __call__(self, point: Point) -> float:
        try:
            return float(costs(self.problem, self.arguments(point)).sum())
        except IbmsimError as error:
            note_failure(self.failures, self.problem.named(point), error)
            return FAILED


def no_failures() -> Answer:
    """The tally that `note_failure` adds to."""
    return {"count": 0, "first": None}


def note_failure(failures: Answer, values: Mapping[str, float], error: IbmsimError) -> None:
    failures["count"] += 1
    where = ", ".join(f"{name} = {value:.4g}" for name, value in values.items())
    failures["first"] = failures["first"] or f"at {where}: {error.cause.splitlines()[0]}"


def costs(problem: Problem, arguments: Mapping[str, laws.Arguments]) -> Floats:
    """By row. An impossible observation costs more the further off it is.

    An exact one is weighed as a count with Poisson noise would be. That serves only to start a chain.
    """
    rows, total = np.arange(len(problem.data.now)), np.zeros(len(problem.data.now))
    exact = any(law.name == "fixed" for law in problem.fit.observed.values())
    if not exact and np.isfinite(found := problem.log_densities(arguments, rows)).all():
        return -found
    for column, law in problem.fit.observed.items():
        seen = problem.data.values[column]
        x, mean, _ = on_even_scale(law.name, arguments[column], seen)
        gap = np.nan_to_num(np.abs(x - mean), nan=1e9, posinf=1e9)
        total += np.where(np.isnan(seen), 0, gap**2 / (2 + 2 * np.abs(x)) if exact else np.log1p(gap))
    return total if exact else np.where(np.isfinite(found), -found, IMPOSSIBLE * (1 + total))


def evaluate(model: Model, heed: Heed, point: Point | None) -> Answer:
    """The log-likelihood on a grid that is refined as for `ibmsim limit`, and the first impossible row."""
    problem = problem_of(model)
    at = problem.at(point)
    rows = refined(at, limit_method(problem), problem.fit.columns, lambda _: heed())
    found = problem.log_densities(problem.along(at, rows), np.arange(len(problem.data.now)))
    return {"value": float(found.sum()), "lost": None if np.isfinite(found).all() else int(found.argmin())}
