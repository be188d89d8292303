"""The posterior under the exact process: choose the number of particles, then run the chains."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from arviz_stats.base import array_stats
from scipy import special

from ibmsim.errors import IbmsimError, RunError
from ibmsim.execution.calls import Answer, Call, Caller
from ibmsim.execution.stopping import OutOfTime
from ibmsim.fitting import by_limit, chain, findings, limit_likelihood, particles, predictions
from ibmsim.fitting.findings import Findings, listed
from ibmsim.fitting.problem import Problem
from ibmsim.formula.evaluate import Floats
from ibmsim.simulation.ensemble import is_compiled

CHAINS = 4
_FEWEST_PARTICLES = 20
_VARIANCE = 1.0  # of the log-likelihood: near the best trade of particles against steps (Doucet et al. 2015)
_STANDARD_ERROR = 0.07  # sought for a log-likelihood, so that the true one is within 0.1
_RHAT = 1.02  # sought; `_UNMIXED` is warned of
_UNMIXED = 1.05
_ROUND_WORK = 2e8  # of a chain between two checkpoints
_MOST_WORK = 2e10  # of one filter


@dataclass
class _Trial:
    """Independent filters at one point."""

    point: list[float] | None
    particles: int
    answers: list[Answer]

    @property
    def values(self) -> Floats:
        return np.array([value for answer in self.answers for value in answer["values"]])

    @property
    def work(self) -> float:
        return float(max(answer["work"] for answer in self.answers))

    @property
    def lost(self) -> Counter[int]:
        return Counter(row for answer in self.answers for row in answer["lost"])

    @property
    def log_likelihood(self) -> float:
        """It is the likelihood itself that each filter estimates without bias."""
        return float(special.logsumexp(self.values) - math.log(len(self.values)))

    @property
    def standard_error(self) -> float:
        if self.log_likelihood == -math.inf:
            return math.nan
        return float(np.exp(self.values - self.log_likelihood).std(ddof=1) / math.sqrt(len(self.values)))

    @property
    def variance(self) -> float:
        """Of the log-likelihood. A filter that lost every particle counts as three below the mean."""
        if self.log_likelihood == -math.inf:
            return math.inf
        values = np.where(np.isfinite(self.values), self.values, self.log_likelihood - 3)
        return max(float(values.var(ddof=1)), 8 * self.lost.total() / len(values))


class _Filters:
    """Hands out the seeds, in an order that no number of workers changes."""

    def __init__(self, problem: Problem, caller: Caller, seed: int, fixed: int | None) -> None:
        self.problem, self.caller, self._fixed = problem, caller, fixed
        self.seeds = ([seed, number] for number in itertools.count(1))
        self._compiled = is_compiled(problem.at(None))
        self._most = 200_000 if self._compiled else 5_000

    def run(self, stage: str, point: list[float] | None, count: int, repeats: int) -> _Trial:
        fixed = {"point": point, "particles": count, "count": repeats // CHAINS, "most_work": _MOST_WORK}
        calls = [Call(particles.filters, {"seed": next(self.seeds), **fixed}) for _ in range(CHAINS)]
        return _Trial(point, count, self.caller.each(stage, calls))

    def tuned(self, points: list[list[float] | None], count: int | None = None) -> _Trial:
        """At the best of the points, with about as many particles as bring the variance to its target."""
        count = self._fixed or count or (10 if self._compiled else 1) * _FEWEST_PARTICLES
        while True:
            trials = [self.run("Choosing the number of particles", point, count, 24) for point in points]
            trial = max(trials, key=lambda one: (one.log_likelihood, len(one.lost)))
            failed = trial.log_likelihood == -math.inf and not trial.lost
            if self._fixed or failed or trial.variance < 1.5 * _VARIANCE or count == self._most:
                return trial
            points = points if trial.log_likelihood == -math.inf else [trial.point]
            count = min(math.ceil(count * min(trial.variance / _VARIANCE, 5)), self._most)

    def enough(self, trial: _Trial) -> int:
        wanted = trial.particles * min(max(trial.variance / _VARIANCE, 0.25), 2)
        return self._fixed or min(max(math.ceil(wanted), _FEWEST_PARTICLES), self._most)

    def measured(self, tuned: _Trial) -> Findings:
        """The log-likelihood, from filters that had no part in choosing their own size."""
        trial = _Trial(tuned.point, tuned.particles, [])
        for _ in range(25):
            trial.answers += self.run("Estimating the likelihood", tuned.point, tuned.particles, 48).answers
            if not trial.standard_error > _STANDARD_ERROR:
                break
        found = Findings(trial.log_likelihood, trial.standard_error, details={"particles": trial.particles})
        if trial.lost.total() > len(trial.values) / 4:
            found.warnings.append(". ".join(_lost(self.problem, trial)))
        if trial.standard_error > 0.1:
            found.warnings.append(
                f"The log-likelihood is known only to ±{trial.standard_error:.2g}, and is likely too low. "
                "Use more --particles."
            )
        squares = max((answer["squares"] for answer in trial.answers), key=len)
        found.warnings += findings.scatter_warnings(
            squares, len(self.problem.names) * (tuned.point is not None)
        )
        return found


_LOST_REMEDY = (
    "Check that row, try other first guesses or more --particles, or allow for error with a wider law."
)


def _lost(problem: Problem, trial: _Trial) -> tuple[str, str]:
    """The cause and the remedy."""
    row, times = trial.lost.most_common(1)[0]
    return (
        f"Every particle was lost at {problem.data.place(row)}, in {times} of {len(trial.values)} filters of "
        f"{trial.particles:,} particles"
    ), problem.too_early(row) or _LOST_REMEDY


def evaluate(problem: Problem, caller: Caller, seed: int, count: int | None) -> Findings:
    filters = _Filters(problem, caller, seed, count)
    return filters.measured(filters.tuned([None]))


def fit(problem: Problem, caller: Caller, seed: int, count: int | None, wanted: float) -> Findings:
    """`wanted` is the effective sample size."""
    filters = _Filters(problem, caller, seed, count)
    start = filters.tuned([*_on_limit(problem, caller), problem.guess])
    if start.log_likelihood == -math.inf:
        if start.lost:
            cause, remedy = _lost(problem, start)
            raise RunError(f"the chains cannot start. {cause}", remedy)
        raise RunError(f"the model fails {start.answers[0]['failures']['first']}", "Try other first guesses.")
    chains = _Chains(filters, start)
    chains.warm_up()
    logits, values = chains.sample(wanted)
    points = special.expit(logits)
    sample, pooled = problem.values(points), points.reshape(-1, len(problem.names))
    found = filters.measured(filters.tuned([np.median(pooled, axis=0).tolist()], chains.particles))
    rhat, ess = _diagnostics(logits)
    for index, name in enumerate(problem.names):
        low, value, high = np.quantile(sample[..., index], predictions.LEVELS).tolist()
        found.estimates[name] = {
            "value": value,
            "low": low,
            "high": high,
            "rhat": rhat[index],
            "ess": ess[index],
        }
    found.warnings += _of_sample(problem, pooled, rhat, ess, wanted)
    found.notes += findings.failure_notes(chains.answers)
    found.details |= {"particles": chains.particles, "chains": CHAINS, "steps": logits.shape[1]}
    found.details["acceptance"] = float((np.diff(logits[..., 0]) != 0).mean())
    columns = {"chain": np.indices(values.shape)[0], "step": np.indices(values.shape)[1]}
    columns |= {
        f"at.{n}" if n in (*columns, "log_likelihood") else n: sample[..., i]
        for i, n in enumerate(problem.names)
    }
    found.tables["samples.csv"] = {
        k: x.ravel().tolist() for k, x in (columns | {"log_likelihood": values}).items()
    }
    thinned = pooled[:: max(1, len(pooled) // 150)].tolist()
    predicted = caller.one(
        "Predicting",
        predictions.of_posterior,
        points=thinned,
        seed=next(filters.seeds),
        most_work=chains.most_work,
    )
    found.tables["predictions.csv"] = findings.prediction_table(problem, predicted)
    return found


def _on_limit(problem: Problem, caller: Caller) -> list[list[float] | None]:
    """The fit on the limit, if the model has a limit that can be fitted."""
    try:
        limit_likelihood.limit_method(problem)
        return [by_limit.search(problem, caller)[0]["point"]]
    except OutOfTime:
        raise
    except IbmsimError:
        return []


class _Chains:
    """They go in rounds. While they warm up, all of them together teach the proposal its shape."""

    def __init__(self, filters: _Filters, start: _Trial) -> None:
        self._filters, self.particles = filters, filters.enough(start)
        centre = special.logit(np.clip(np.array(start.point), 0.01, 0.99))
        self._size = len(centre)
        self._proposal: Answer = {"centre": centre.tolist(), "independent": 0.0}
        self._proposal["covariance"] = (0.01 * np.eye(self._size)).tolist()
        # With no likelihood to defend, each chain leaves at its first step.
        self._last: list[tuple[list[float], float]] = [(centre.tolist(), -math.inf)] * CHAINS
        self._work = start.work * self.particles / start.particles
        self.answers: list[Answer] = []

    @property
    def most_work(self) -> float:
        """A population that explodes at some values must not hold up the chain."""
        return min(300 * self._work + 1e7, _MOST_WORK)

    def _round(self, stage: str, steps: int, share: float) -> tuple[Floats, Floats]:
        """Logits as [chain, step, parameter], and log-likelihoods."""
        fixed = {"particles": self.particles, "proposal": self._proposal, "most_work": self.most_work}
        part, rounds = int(np.clip(_ROUND_WORK / (self._work + 1e5), 1, steps)), []
        for done in range(0, steps, part):
            fixed["steps"] = min(part, steps - done)
            calls = [
                Call(
                    chain.extend,
                    {"last": z, "log_likelihood": value, "seed": next(self._filters.seeds), **fixed},
                )
                for z, value in self._last
            ]
            rounds.append(self._filters.caller.each(stage, calls, (share, share)))
            self._last = [(answer["logits"][-1], answer["values"][-1]) for answer in rounds[-1]]
            self.answers += rounds[-1]
        logits, values = (
            np.hstack([[one[key] for one in each] for each in rounds]) for key in ("logits", "values")
        )
        return logits, values

    def warm_up(self) -> None:
        least, history = 60 + 40 * self._size, np.empty((CHAINS, 0, self._size))
        while True:
            latest = self._round("Warming up", 20, min(history.shape[1] / least, 0.99))[0]
            history = np.hstack([history, latest])
            recent = history[:, history.shape[1] // 2 :]
            self._adapt(recent, (np.diff(latest[..., 0]) != 0).mean())
            if history.shape[1] >= least and (
                history.shape[1] >= 8 * least or max(_diagnostics(recent)[0]) < 1.2
            ):
                break
        trial = self._filters.tuned([special.expit(self._proposal["centre"]).tolist()], self.particles)
        if trial.log_likelihood > -math.inf:  # the mean of a curved posterior may lie outside it
            self.particles = self._filters.enough(trial)
            self._work = trial.work * self.particles / trial.particles
        self._proposal["independent"] = 0.7
        # The estimates that the chains hold were made with another number of particles.
        self._adapt(np.hstack([recent, self._round("Warming up", 40, 0.99)[0]]), 1.0)

    def _adapt(self, logits: Floats, acceptance: float) -> None:
        pooled, covariance = logits.reshape(-1, self._size), np.array(self._proposal["covariance"])
        if len(np.unique(pooled[:, 0])) > 5 * self._size + CHAINS:
            covariance = np.atleast_2d(np.cov(pooled.T))
            covariance += 1e-4 * np.diag(np.diag(covariance))
        covariance *= 0.25 if acceptance < 0.03 else 1.0
        self._proposal = self._proposal | {
            "centre": pooled.mean(axis=0).tolist(),
            "covariance": covariance.tolist(),
        }

    def sample(self, wanted: float) -> tuple[Floats, Floats]:
        """With a proposal that no longer changes, so that the posterior is the chains' stationary law."""
        rounds, share = [], 0.0
        while True:
            rounds.append(self._round("Sampling", 100, share))
            logits, values = (np.hstack(parts) for parts in zip(*rounds, strict=True))
            rhat, ess = _diagnostics(logits)
            share = max(share, min(min(ess) / wanted, 0.99))
            if (min(ess) >= wanted and max(rhat) < _RHAT) or logits.shape[1] >= 25 * max(wanted, 100):
                return logits, values


def _diagnostics(logits: Floats) -> tuple[list[float], list[float]]:
    """By parameter: the rank-normalised R-hat, and the lesser effective size, in the bulk or the tails."""
    axes: dict[str, Any] = {"chain_axis": 0, "draw_axis": 1}
    with np.errstate(all="ignore"):
        bulk = array_stats.ess(logits, **axes)
        tails = array_stats.ess(logits, method="tail", prob=(0.05, 0.95), **axes)
        rhat = array_stats.rhat(logits, **axes)
    stuck = (np.ptp(logits, axis=1) == 0).any(axis=0)
    ess = np.where(stuck, 0, np.nan_to_num(np.minimum(bulk, tails)))
    return np.where(stuck | np.isnan(rhat), np.inf, rhat).tolist(), ess.tolist()


def _of_sample(
    problem: Problem, points: Floats, rhat: list[float], ess: list[float], wanted: float
) -> Iterator[str]:
    names = problem.names
    if unmixed := [name for name, r, n in zip(names, rhat, ess, strict=True) if r > _UNMIXED or n < wanted]:
        yield (
            f"The chains have not mixed for {listed(unmixed)}: R-hat is up to {max(rhat):.3g}, and the "
            f"effective sample size down to {min(ess):.0f}. Use more --particles, narrower ranges, or fewer "
            "parameters."
        )
    for one, own in zip(problem.fit.estimated, points.T, strict=True):
        # A flat posterior has a twentieth of its mass in the last twentieth of the range.
        ends = [end for end, near in ((one.low, own < 0.05), (one.high, own > 0.95)) if near.mean() > 0.025]
        if len(ends) == 2:
            yield f"The posterior of {one.name} is nearly flat: it tells more of the prior than of the data."
        elif ends:
            yield (
                f"The posterior of {one.name} reaches the end of its range, {ends[0]:g}, and so depends on "
                "it."
            )
    for i, j in itertools.combinations(range(len(names)), 2):
        with contextlib.suppress(FloatingPointError), np.errstate(all="raise"):
            if np.corrcoef(points[:, i], points[:, j])[0, 1] ** 2 > findings.CONFOUNDED:
                yield findings.confounded_warning(names[i], names[j])
