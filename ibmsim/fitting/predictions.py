"""What a fitted model predicts of the data, and whether the process is too noisy for a fit on its limit."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Mapping

import numpy as np

from ibmsim.errors import IbmsimError
from ibmsim.execution.calls import Answer
from ibmsim.fitting.limit_likelihood import Cost
from ibmsim.fitting.observation import draw, on_even_scale
from ibmsim.fitting.problem import Heed, Point, Problem, problem_of
from ibmsim.formula import laws
from ibmsim.formula.evaluate import Floats
from ibmsim.model import Model
from ibmsim.simulation.ensemble import ensemble_of

LEVELS = (0.025, 0.5, 0.975)
_DRAWS = 2000  # behind a band
_FEWEST_PATHS, _MOST_PATHS, _WORK = 8, 400, 3e8


def _simulate(
    problem: Problem, model: Model, paths: int, rng: np.random.Generator, heed: Heed, work: float
) -> tuple[Floats, float]:
    """Paths as [path, time, column], up to the last observation, and the work that they took."""
    ensemble = ensemble_of(model, problem.fit.columns, rng, heed, work)
    ensemble.start(paths)
    rows = [ensemble.advance(time) for time in model.times[: problem.data.now.max() + 1].tolist()]
    return np.stack(rows, axis=1), ensemble.work


def _bands(problem: Problem, arguments: Mapping[str, laws.Arguments], rng: np.random.Generator) -> Answer:
    """For each column, the quantiles of an observation as [level, row], from arguments as [path, row]."""
    found = {}
    for column, law in problem.fit.observed.items():
        args = [np.atleast_2d(one) for one in arguments[column]]
        repeats = max(1, min(_DRAWS, 10_000_000 // args[0].shape[1]) // len(args[0]))
        drawn = draw(law.name, [np.tile(one, (repeats, 1)) for one in args], rng)
        with warnings.catch_warnings(action="ignore"):  # a row may have no law
            found[column] = np.nanquantile(drawn, LEVELS, axis=0).tolist()
    return found


def of_posterior(model: Model, heed: Heed, points: list[Point], seed: list[int], most_work: float) -> Answer:
    """Bands from paths of the process at each point."""
    problem, rng, each = problem_of(model), np.random.default_rng(seed), []
    for point in points:
        with contextlib.suppress(IbmsimError):  # a path that the data never led to may still explode
            at = problem.at(point)
            each.append(problem.along(at, _simulate(problem, at, 4, rng, heed, most_work)[0]))
    if not each:
        return {}
    joined = {c: [np.vstack(parts) for parts in zip(*(one[c] for one in each), strict=True)] for c in each[0]}
    return {"process": _bands(problem, joined, rng)}


def of_limit(model: Model, heed: Heed, point: Point, reference: Point, level: int, seed: list[int]) -> Answer:
    """The bands of the limit and of the process, Pearson's statistic, and how far the process strays."""
    cost, rng = Cost(model, heed, reference, level), np.random.default_rng(seed)
    problem, arguments = cost.problem, cost.arguments(point)
    x, mean, variance = _moments(problem, arguments)
    used = np.isfinite(x + mean + variance) & (variance > 0)
    sd = np.sqrt(variance[used])
    found: Answer = {
        "limit": _bands(problem, arguments, rng),
        "squares": (((x - mean)[used] / sd) ** 2).tolist(),
    }
    distances = np.zeros(len(x))
    distances[used] = np.abs(x - mean)[used] / sd
    found["worst"] = {
        "row": int(distances.argmax()) % len(problem.data.now),
        "distance": float(distances.max()),
    }
    try:
        at = problem.at(point)
        work = _simulate(problem, at, 1, rng, heed, _WORK / _FEWEST_PATHS)[1]
        count = int(np.clip(_WORK / max(work, 1), _FEWEST_PATHS, _MOST_PATHS))
        simulated = problem.along(at, _simulate(problem, at, count, rng, heed, 10 * _WORK)[0])
    except IbmsimError as error:
        return found | {"unchecked": error.cause}
    strays = _moments(problem, simulated)[1] - mean
    groups = np.tile(problem.data.group, len(problem.fit.observed))
    for group in range(1, len(problem.data.groups)):  # each series has a path of its own
        strays[:, groups == group] = rng.permutation(strays[:, groups == group])
    # A path that has died out may be infinitely far off, in the logarithm.
    strays = np.nan_to_num(strays[:, used] / sd, nan=0, posinf=10, neginf=-10)
    widening = _widening(_slopes(cost, np.array(point))[used] / sd[:, None], strays)
    spread = float(np.sqrt(np.median(np.mean(strays**2, axis=0)))) if used.any() else 0.0
    return found | {"process": _bands(problem, simulated, rng), "widening": widening, "spread": spread}


def _moments(problem: Problem, arguments: Mapping[str, laws.Arguments]) -> list[Floats]:
    """The observations, their means and their variances, with the columns end to end."""
    each = [
        on_even_scale(law.name, arguments[column], problem.data.values[column])
        for column, law in problem.fit.observed.items()
    ]
    return [np.concatenate(parts, axis=-1) for parts in zip(*each, strict=True)]


def _slopes(cost: Cost, point: Floats) -> Floats:
    """Of each observation's mean, as [observation, coordinate]."""
    slopes = np.zeros((len(cost.problem.data.now) * len(cost.problem.fit.observed), len(point)))
    for index, step in enumerate(1e-3 * np.eye(len(point))):
        ends = np.clip([point - step, point + step], 0, 1)
        with contextlib.suppress(IbmsimError), np.errstate(all="ignore"):
            low, high = (_moments(cost.problem, cost.arguments(end))[1] for end in ends)
            slopes[:, index] = np.nan_to_num((high - low) / np.ptp(ends[:, index]), posinf=0, neginf=0)
    return slopes


def _widening(slopes: Floats, strays: Floats) -> list[float]:
    """By what factor each parameter's standard error grows, to first order, when paths stray as these do.

    Errors of observation are independent and average out, but those of a path persist from row to row.
    """
    response = np.linalg.pinv(slopes, 1e-4)  # of the estimates to each observation
    own, added = (response**2).sum(axis=1), ((strays @ response.T) ** 2).mean(axis=0)
    return list(np.sqrt(1 + added / np.where(own > 0, own, np.inf)).tolist())
