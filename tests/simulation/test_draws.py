import numpy as np
import pytest
from scipy import stats

from ibmsim.formula.evaluate import Floats
from ibmsim.simulation.compiled import draws
from ibmsim.simulation.compiled.block import slot
from ibmsim.simulation.compiled.entry import compile_entry

LAWS = [
    ("uniform", (0.0, 1.0), stats.uniform(0, 1)),
    ("normal", (1.0, 2.0), stats.norm(1, 2)),
    ("exponential", (3.0,), stats.expon(scale=3)),
    ("laplace", (1.0, 0.5), stats.laplace(1, 0.5)),
    ("lognormal", (0.3, 0.7), stats.lognorm(0.7, scale=np.exp(0.3))),
    ("weibull", (0.6, 2.0), stats.weibull_min(0.6, scale=2)),
    ("pareto", (2.5, 3.0), stats.pareto(2.5, scale=3)),
    ("gamma", (0.4, 2.0), stats.gamma(0.4, scale=2)),
    ("gamma", (5.0, 2.0), stats.gamma(5, scale=2)),
]
SOURCE = "from ibmsim.simulation.compiled.draws import *\ndef draw(s, law, a, b):\n" + "".join(
    f"    if law == {i}: return draw_{name}(s, {'a, b' if len(args) == 2 else 'a'})\n"
    for i, (name, args, _) in enumerate(LAWS)
)
SOURCE += """    return 0.0
def fill(s):
    for i in range(s.size):
        s.values[i] = draw(s, s.law, s.a, s.b)
    return 0
"""


class Sample(draws.RandomBlock):
    law: int
    size: int
    a: float
    b: float
    values: Floats


fill = slot()


def engine(s):
    return fill(s)


def sample(law, args, size):
    s = Sample()
    s.take_stream(np.random.SFC64(7))
    s.law, s.size, s.a, s.b, s.values = law, size, args[0], args[-1], np.empty(size)
    compile_entry(engine, Sample, SOURCE)(s.address)
    return s.values


def misfit(values, law):
    """The p-value of a chi-square test whose cells reach far into both tails."""
    tail = np.geomspace(1e-5, 0.005, 8)
    levels = np.concatenate([[0], tail, np.linspace(0.01, 0.99, 200), 1 - tail[::-1], [1]])
    counts = np.histogram(law.cdf(values), levels)[0]
    return stats.chisquare(counts, np.diff(levels) * len(values)).pvalue


def test_uniform_draws_are_numpys():
    expected = np.random.Generator(np.random.SFC64(7)).random(1000)
    assert np.array_equal(sample(0, (0.0, 1.0), 1000), expected)


@pytest.mark.parametrize("index", range(len(LAWS)), ids=[name for name, _, _ in LAWS])
def test_each_law_matches_scipy(index):
    _, args, law = LAWS[index]
    values = sample(index, args, 2_000_000)
    assert misfit(values, law) > 1e-3
    assert misfit(values * 1.02, law) < 1e-6


@pytest.mark.parametrize("index", range(len(LAWS)))
def test_arguments_outside_the_rule_give_nan(index):
    assert np.isnan(sample(index, (1.0, -1.0)[-len(LAWS[index][1]) :], 3)).all()
