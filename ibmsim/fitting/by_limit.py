"""Maximum likelihood on the limit, with profile intervals."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.stats import qmc

from ibmsim.errors import InputError, RunError
from ibmsim.execution.calls import Answer, Call, Caller
from ibmsim.fitting import findings, limit_likelihood, maximum, predictions
from ibmsim.fitting.findings import Findings, listed
from ibmsim.fitting.problem import Problem

_FINEST_LEVEL = 2
_GRID_ERROR = 0.1  # of the log-likelihood, beyond which the grid is refined
_OUTLIER = 8  # standard deviations
_SAME_PEAK = 0.1  # of log-likelihood
_WIDENING, _SPREAD = 1.15, 0.5  # the first would bring the coverage of a 95% interval down to 91%


def check(problem: Problem) -> None:
    """Raise InputError unless the limit has a likelihood for these data."""
    for law in problem.fit.observed.values():
        if law.name == "fixed":
            cause = f"`{law.text}` is an exact observation, which the limit would almost never meet"
            remedy = f"Use --method simulation, or give it a law, such as poisson({law.text})."
            raise InputError(cause, remedy, law.place)
    limit_likelihood.limit_method(problem)


def evaluate(problem: Problem, caller: Caller) -> Findings:
    answer = caller.one("Solving", limit_likelihood.evaluate, point=None)
    lost = [] if answer["lost"] is None else [f"{problem.data.place(answer['lost'])} is impossible here."]
    return Findings(answer["value"], warnings=lost)


def search(problem: Problem, caller: Caller) -> list[Answer]:
    """The minima of the cost that several starts lead to, the best first. No seed bears on them."""
    size, guess = len(problem.names), problem.guess
    quick = caller.one("Solving", maximum.screen, points=[guess], reference=guess)["quick"]
    spread = qmc.Halton(size, scramble=False).random(1 + (16 if quick else 6) * size)[1:]
    parts = [part.tolist() for part in np.array_split(0.02 + 0.96 * spread, 2)]
    calls = [Call(maximum.screen, {"points": part, "reference": guess}) for part in parts]
    costs = [cost for answer in caller.each("Choosing starts", calls) for cost in answer["costs"]]
    others = [[*parts[0], *parts[1]][i] for i in np.argsort(costs, kind="stable")[: 2 + size if quick else 2]]
    fixed = {"reference": guess, "level": 0, "rough": True}
    calls = [Call(maximum.descend, {"start": start, **fixed}) for start in (guess, *others)]
    return sorted(caller.each("Searching", calls), key=lambda answer: answer["cost"])


def fit(problem: Problem, caller: Caller, seed: int) -> Findings:
    minima = search(problem, caller)
    best = minima[0]
    if best["cost"] >= limit_likelihood.FAILED:
        raise RunError(f"the model fails wherever it was tried, as {best['failures']['first']}")
    grid: dict[str, Any] = {"reference": best["point"] if best["grid"] else problem.guess, "level": 0}
    while True:
        if best["grid"]:
            best = caller.one("Refining", maximum.descend, start=best["point"], rough=False, **grid)
        checked = caller.one("Refining", limit_likelihood.evaluate, point=best["point"])
        if checked["lost"] is not None:
            cause = "this observation is impossible at the best values that were found"
            remedy = "Check it, widen the ranges, or use a law that allows it, such as negative_binomial."
            raise RunError(
                cause, problem.too_early(checked["lost"]) or remedy, problem.data.place(checked["lost"])
            )
        error = abs(checked["value"] + best["cost"])
        if not best["grid"] or error < _GRID_ERROR or grid["level"] == _FINEST_LEVEL:
            break
        grid["level"] += 1
    best, halves = _profiles(problem, caller, best, grid)
    value = caller.one("Refining", limit_likelihood.evaluate, point=best["point"])["value"]
    predicted = caller.one("Simulating", predictions.of_limit, point=best["point"], seed=[seed, 0], **grid)
    found = Findings(value, notes=findings.failure_notes(caller.answers.values()))
    for index, name in enumerate(problem.names):
        points = [best["point"], halves[index, -1]["edge"], halves[index, 1]["edge"]]
        found.estimates[name] = dict(
            zip(("value", "low", "high"), problem.values(points)[:, index].tolist(), strict=True)
        )
    if (worst := predicted["worst"])["distance"] > _OUTLIER:
        found.warnings.append(
            f"{problem.data.place(worst['row'])} lies {worst['distance']:.0f} standard deviations from the "
            "fit, and may have pulled it far. Check that row."
        )
    found.warnings += _of_process(problem, predicted)
    found.warnings += findings.scatter_warnings(predicted["squares"], len(problem.names))
    found.warnings += _of_profiles(problem, best, halves)
    found.warnings += _of_starts(problem, minima, halves)
    if error > 5 * _GRID_ERROR:
        found.warnings.append(
            f"A finer grid changes the log-likelihood by {error:.2g}, so the solver's error may matter "
            "beside the intervals. Set more cells under `limit.grid`, and see whether the estimates move."
        )
    if any(one.prior for one in problem.fit.estimated):
        found.notes.append("Maximum likelihood does not use the priors. --method simulation does.")
    if "widening" in predicted:
        found.details["widening"] = dict(zip(problem.names, predicted["widening"], strict=True))
    found.tables["profiles.csv"] = _profile_table(problem, halves, value + best["cost"])
    found.tables["predictions.csv"] = findings.prediction_table(problem, predicted)
    return found


Halves = dict[tuple[int, int], Answer]  # by parameter and side


def _profiles(problem: Problem, caller: Caller, best: Answer, grid: dict[str, Any]) -> tuple[Answer, Halves]:
    """A profile may come upon a higher peak, and all are then taken again from there."""
    keys = list(itertools.product(range(len(problem.names)), (-1, 1)))
    for _ in range(20):
        fixed = {"best": best["point"], **grid}
        calls = [Call(maximum.profile, {"index": index, "side": side, **fixed}) for index, side in keys]
        halves = caller.each("Profiling", calls)
        if not (better := [half for half in halves if "better" in half]):
            return best, dict(zip(keys, halves, strict=True))
        start = min(better, key=lambda half: half["cost"])["better"]
        best = caller.one("Searching", maximum.descend, start=start, rough=False, **grid)
    raise RunError(
        "the likelihood is too rough to climb",
        "A count that is rounded, or a threshold, makes steps in it. Estimate a density, or use --method "
        "simulation.",
    )


def _profile_table(problem: Problem, halves: Halves, offset: float) -> dict[str, Any]:
    rows = []
    for index, name in enumerate(problem.names):
        low, high = (
            list(zip(halves[index, s]["points"], halves[index, s]["costs"], strict=True)) for s in (-1, 1)
        )
        for point, cost in [*low[:0:-1], *high]:
            values = problem.values(point).tolist()
            rows.append((name, values[index], offset - cost, *values))
    headers = ["parameter", "value", "log_likelihood", *(f"at.{name}" for name in problem.names)]
    return dict(zip(headers, zip(*rows, strict=True), strict=True))


def _of_process(problem: Problem, predicted: Answer) -> Iterator[str]:
    if "unchecked" in predicted:
        yield (
            "It was not checked whether the limit is valid at this population size, since the process could "
            f"not be simulated at the estimates: {predicted['unchecked']}."
        )
    elif (most := max(predicted["widening"])) > _WIDENING or predicted["spread"] > _SPREAD:
        name = problem.names[predicted["widening"].index(most)]
        yield (
            "The intervals are too narrow: the limit is not valid at this population size. At the "
            f"estimates, the process strays from it by {predicted['spread']:.1f} times the noise of an "
            f"observation, and the interval of {name} should be about {most:.1f} times as wide. Use "
            "--method simulation."
        )


def _of_profiles(problem: Problem, best: Answer, halves: Halves) -> Iterator[str]:
    centre = np.array(best["point"])
    for index, one in enumerate(problem.fit.estimated):
        open_ends = [
            end for side, end in ((-1, one.low), (1, one.high)) if not halves[index, side]["bounded"]
        ]
        dips = [
            np.maximum.accumulate(halves[index, side]["costs"]) - halves[index, side]["costs"]
            for side in (-1, 1)
        ]
        if max(dip.max() for dip in dips) > 2 * _SAME_PEAK:
            yield (
                f"The profile of {one.name} has a second peak, and its interval spans the dip between the "
                "two."
            )
        if len(open_ends) == 2:
            yield f"The profile of {one.name} is flat: the data rule out no value in its range."
        elif min(centre[index], 1 - centre[index]) < 1e-4:
            end = one.low if centre[index] < 0.5 else one.high
            yield (
                f"The estimate of {one.name} lies at the end of its range, {end:g}. Widen the range, if it "
                "can be."
            )
        elif open_ends:
            yield (
                f"The profile of {one.name} is flat towards {open_ends[0]:g}: its interval ends there only "
                "because its range does."
            )
    # The slope of one parameter along the other's profile, times the reverse, is their squared correlation.
    nearest = {key: half["points"][:2][-1] for key, half in halves.items()}
    moves = np.array([np.subtract(nearest[i, 1], nearest[i, -1]) for i in range(len(centre))])
    for i, j in itertools.combinations(range(len(centre)), 2):
        if moves[i, j] * moves[j, i] > findings.CONFOUNDED * moves[i, i] * moves[j, j] > 0:
            yield findings.confounded_warning(problem.names[i], problem.names[j])


def _of_starts(problem: Problem, minima: list[Answer], halves: Halves) -> Iterator[str]:
    """Of a second peak that the data do not rule out, or a best one that only one start found."""
    ends = np.array([[halves[i, side]["edge"][i] for i in range(len(problem.names))] for side in (-1, 1)])
    apart = [
        one for one in minima[1:] if ((one["point"] < ends[0] - 1e-3) | (one["point"] > ends[1] + 1e-3)).any()
    ]
    if rivals := [one for one in apart if one["cost"] < minima[0]["cost"] + maximum.EDGE**2 / 2]:
        values = listed([f"{name} = {x:.4g}" for name, x in problem.named(rivals[0]["point"]).items()])
        yield f"The starts disagree: {values} fits about as well, and lies outside the intervals."
    elif len(apart) == len(minima) - 1 and not math.isclose(
        minima[0]["cost"], minima[1]["cost"], abs_tol=_SAME_PEAK
    ):
        yield (
            f"The starts disagree: only one of {len(minima)} led to this maximum, so a higher one may have "
            "been missed. Narrow the ranges, or try other first guesses."
        )
