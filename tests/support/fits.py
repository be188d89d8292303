"""Small models whose likelihood is known, and data that ibmsim simulates."""

import numpy as np
from scipy import linalg, stats

from ibmsim.model import override
from tests.support.paths import simulated

# Arrivals and deaths: the limit is a/d + (10 - a/d) exp(-d t).
QUEUE = """
    parameters: {a: 6, d: 0.5}
    species:
      N: {immigration: {rate: a}, death: d, initial: {density: 10}}
    time: {end: 6}
    run: {seed: 1}
    fit:
      data: data.csv
      observed: {seen: poisson(N.count)}
      parameters: {a: {range: [0.5, 50]}}
"""
TIMES, SEEN = [0.5, 1.7, 3, 6], [8, 13, 9, 15]
STATES = np.arange(120)


def write_table(folder, **columns):
    rows = [list(columns), *zip(*columns.values(), strict=True)]
    (folder / "data.csv").write_text("".join(",".join(map(str, row)) + "\n" for row in rows))


def master_likelihood(a, d, weigh, times=TIMES, seen=SEEN):
    """By the forward algorithm. `weigh(observation)` is its chance in each state."""
    generator = np.diag(np.full(len(STATES) - 1, float(a)), 1) + np.diag(d * STATES[1:], -1)
    generator -= np.diag(generator.sum(axis=1))
    chances = 1.0 * (STATES == 10)
    for gap, observation in zip(np.diff(times, prepend=0), seen, strict=True):
        chances = chances @ linalg.expm(gap * generator) * weigh(observation)
    return float(np.log(chances.sum()))


def by_poisson(observation):
    return stats.poisson.pmf(observation, STATES)


def one_path(model, truth, seed):
    """The columns of one simulation at the true parameters, without the start."""
    true = override(model, {f"parameters.{name}": value for name, value in truth.items()})
    return {name: rows[0, 1:] for name, rows in simulated(true, 1, seed).items()}
