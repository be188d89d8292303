"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein 2010), in logits of the unit cube."""

from __future__ import annotations

import math
from collections import Counter

import numpy as np
from scipy import special, stats

from ibmsim.errors import IbmsimError
from ibmsim.execution.calls import Answer
from ibmsim.fitting.limit_likelihood import no_failures, note_failure
from ibmsim.fitting.particles import run_filter
from ibmsim.fitting.problem import Heed, problem_of
from ibmsim.formula.evaluate import Floats
from ibmsim.model import Model

_DEGREES = 4  # of freedom of the independent proposals, whose tails must be heavier than the posterior's


def extend(
    model: Model,
    heed: Heed,
    last: list[float],
    log_likelihood: float,
    steps: int,
    particles: int,
    proposal: Answer,
    seed: list[int],
    most_work: float,
) -> Answer:
    """The next `steps` of one chain. `log_likelihood` is the estimate with which `last` was accepted.

    The `proposal` is a normal step with its `covariance` or, with the chance `independent`, a draw from
    Student's law around its `centre`. Noise in the likelihood slows the second kind far less.
    """
    problem, rng, here = problem_of(model), np.random.default_rng(seed), np.array(last)
    covariance = np.array(proposal["covariance"])
    stride = np.linalg.cholesky(covariance) * 2.4 / math.sqrt(len(here))
    student = stats.multivariate_t(
        proposal["centre"], 1.1 * covariance, _DEGREES, allow_singular=True, seed=rng
    )
    failures = no_failures()
    logits, values, lost = [], [], Counter[int]()

    def log_prior(z: Floats) -> float:
        return problem.log_prior(special.expit(z)) + float(
            (special.log_expit(z) + special.log_expit(-z)).sum()
        )

    def estimate(z: Floats) -> float:
        try:
            found = run_filter(problem, problem.at(special.expit(z)), particles, rng, heed, most_work)
        except IbmsimError as error:
            note_failure(failures, problem.named(special.expit(z)), error)
            return -math.inf
        lost.update([] if found.lost is None else [found.lost])
        return found.log_likelihood

    for _ in range(steps):
        if rng.random() < proposal["independent"]:
            there = np.atleast_1d(student.rvs())
            odds = float(student.logpdf(here) - student.logpdf(there))
        else:
            there, odds = here + stride @ rng.normal(size=len(here)), 0.0
        if (prior := log_prior(there)) > -math.inf and (value := estimate(there)) > -math.inf:
            odds += prior + value - log_prior(here) - log_likelihood
            if -rng.exponential() < odds:
                here, log_likelihood = there, value
        logits.append(here.tolist())
        values.append(log_likelihood)
    return {"logits": logits, "values": values, "lost": list(lost.items()), "failures": failures}
