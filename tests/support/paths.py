"""Run the engines without a result folder, and judge samples."""

import numpy as np
from scipy import stats

from ibmsim import simulation
from ibmsim.analysis.martingales.verification import examine
from ibmsim.model import override
from ibmsim.simulation import reference

LIMIT = 4  # standard errors


def advance(path, model, times=None):
    """The rows at these times, by default the model's."""
    times = np.asarray(model.times if times is None else times, dtype=float)
    rows, done = np.empty((len(times), len(model.columns))), 0
    while done < len(times):
        done += path.advance(times[done:], rows[done:])
    return rows


def start(model, seed=1):
    return simulation.prepare(model).start(np.random.SeedSequence(seed))


def by_column(model, rows):
    return dict(zip(model.columns, np.moveaxis(np.array(rows), -1, 0), strict=True))


def simulated(model, replicates, seed=1):
    """Each column as [replicate, time]."""
    process = simulation.prepare(model)
    seeds = np.random.SeedSequence(seed).spawn(replicates)
    return by_column(model, [advance(process.start(each), model) for each in seeds])


def referred(model, replicates, step=np.inf, seed=1):
    """The same, from the reference simulator."""
    rng = np.random.default_rng(seed)
    return by_column(model, [reference.simulate(model, rng, step) for _ in range(replicates)])


def last_snapshot(model, seed=1):
    path = start(model, seed)
    advance(path, model, [model.end])
    return path.snapshot()


def score(sample, expected):
    """How many standard errors the sample's mean is from a number, or from another sample's mean."""

    def mean_and_variance(values):
        values = np.asarray(values, dtype=float)
        if not values.ndim:
            return values, 0.0
        values = values[~np.isnan(values)]
        return values.mean(), values.var(ddof=1) / len(values)

    (mean, variance), (other, other_variance) = mean_and_variance(sample), mean_and_variance(expected)
    return abs(mean - other) / np.sqrt(variance + other_variance)


def assert_mean(sample, expected, wrong):
    """`wrong` is what a faulty simulation would give: it shows that the sample is large enough."""
    assert score(sample, expected) < LIMIT
    assert score(sample, wrong) > LIMIT


def assert_law(sample, cdf, wrong):
    assert stats.kstest(sample, cdf).pvalue > 1e-4
    assert stats.kstest(sample, wrong).pvalue < 1e-4


def verified(model, effort=0.2, faults=None, seed=1):
    """The martingale tests of `model`, on a simulation that has these overrides if any."""
    return examine(model, simulation.prepare(override(model, faults or {})), seed, effort)
