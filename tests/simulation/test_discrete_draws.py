"""Compiled draws of whole numbers and of the beta law, against SciPy."""

import numpy as np
import pytest
from scipy import stats

from ibmsim.formula.evaluate import Floats
from ibmsim.simulation.compiled import modes
from ibmsim.simulation.compiled.block import slot
from ibmsim.simulation.compiled.draws import RandomBlock
from ibmsim.simulation.compiled.entry import build

LAWS = {
    "poisson": ("s.a", lambda a, b: stats.poisson(a)),
    "binomial": ("s.a, s.b", stats.binom),
    "bernoulli": ("s.a", lambda a, b: stats.bernoulli(a)),
    "geometric": ("s.a", lambda a, b: stats.nbinom(1, a)),
    "negative_binomial": ("s.a, s.b", lambda a, b: stats.nbinom(b, b / (a + b))),
    "choice": (
        "(0.0, s.a, 0.0, s.b, 0.0)",
        lambda a, b: stats.rv_discrete(values=([1, 3], np.array([a, b]) / (a + b))),
    ),
    "beta": ("s.a, s.b", stats.beta),
}
SOURCE = """
from ibmsim.simulation.compiled.discrete_draws import *
from ibmsim.simulation.compiled.draws import draw_beta
def draw(s):
"""
SOURCE += "".join(
    f"    if s.law == {i}: return draw_{name}(s, {LAWS[name][0]})\n" for i, name in enumerate(LAWS)
)
SOURCE += "    return 0.0"
CASES = [
    *(("poisson", mean, 0) for mean in (0.3, 9.9, 10, 47.5, 1e4)),
    *(("binomial", *both) for both in ((7, 0.3), (19, 0.5), (20, 0.5), (300, 0.93), (1e9, 2e-9), (1e6, 0.2))),
    ("bernoulli", 0.3, 0),
    ("geometric", 0.2, 0),
    ("negative_binomial", 30, 0.4),
    ("choice", 1, 3),
    ("beta", 0.3, 2),
]


class Sample(RandomBlock):
    law: int
    size: int
    a: float
    b: float
    values: Floats


draw = slot()


def engine(s):
    for i in range(s.size):
        s.values[i] = draw(s)
    return 0


def sample(name, a, b, size, mode=None):
    s = Sample()
    s.take_stream(np.random.SFC64(7))
    s.law, s.size, s.a, s.b, s.values = list(LAWS).index(name), size, a, b, np.empty(size)
    build(engine, Sample, SOURCE, mode or modes.current())(s.address)
    return s.values


def misfit(values, law):
    """The p-value of a chi-square test whose cells reach far into both tails."""
    tail = np.geomspace(1e-4, 0.005, 5)
    edges = np.unique(law.ppf([*tail, *np.linspace(0.01, 0.99, 60), *(1 - tail)]))
    edges = edges[law.sf(edges) > 1e-5]
    counts = np.bincount(np.searchsorted(edges, values), minlength=len(edges) + 1)
    return stats.chisquare(counts, np.diff([0, *law.cdf(edges), 1]) * len(values)).pvalue


@pytest.mark.parametrize(("name", "a", "b"), CASES)
def test_each_law_matches_scipy(name, a, b):
    values, law = sample(name, a, b, 500_000), LAWS[name][1]
    assert misfit(values, law(a, b)) > 1e-3
    assert misfit(values, law(a, b * 1.02) if name == "binomial" else law(a * 1.03, b)) < 1e-4


@pytest.mark.parametrize(
    ("name", "a", "b", "variance"), [("poisson", 1e15, 0, 1e15), ("binomial", 2e15, 0.5, 5e14)]
)
def test_huge_means_keep_their_shape(name, a, b, variance):
    scores = (sample(name, a, b, 500_000) - 1e15) / np.sqrt(variance)
    assert misfit(scores, stats.norm()) > 1e-3
    assert misfit(scores, stats.norm(0, 1.02)) < 1e-4


def test_laws_without_spread_give_their_one_value():
    certain = [("poisson", 0, 0, 0), ("binomial", 0, 0.3, 0), ("binomial", 0.29 * 100, 1, 29)]
    certain += [("geometric", 1, 0, 0), ("negative_binomial", 0, 2, 0), ("choice", 0, 2, 3)]
    for name, a, b, value in certain:
        assert (sample(name, a, b, 100) == value).all()
    assert sample("beta", 1e-6, 3e-6, 10_000).mean() == pytest.approx(0.25, abs=0.02)


def test_arguments_outside_the_rule_give_nan():
    bad = [(name, a, 0.5) for name in LAWS for a in (-1, np.nan, np.inf)]
    bad += [("binomial", 2.5, 0.5), ("binomial", 2, 1.1), ("geometric", 0, 0), ("choice", 0, 0)]
    for name, a, b in [*bad, ("negative_binomial", 1, 0), ("negative_binomial", 0, -1)]:
        assert np.isnan(sample(name, a, b, 2)).all(), (name, a, b)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [modes.INTERPRETED, modes.PLAIN])
def test_every_mode_gives_the_same_draws(mode):
    for case in [*CASES, ("geometric", 1, 0)]:
        assert np.array_equal(sample(*case, 100, mode), sample(*case, 100))
