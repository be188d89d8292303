"""Every law, as the state of founders, immigrants, children and mutants, at each kind of boundary."""

import numpy as np
import pytest
from scipy import stats

from ibmsim.errors import IbmsimError
from ibmsim.simulation.reference import Population
from tests.support.paths import assert_law, assert_mean, last_snapshot

# As written, with the spread or scale `s`; and from SciPy.
LAWS = {
    "normal(1, s)": lambda s: stats.norm(1, s),
    "uniform(0, 2*s)": lambda s: stats.uniform(0, 2 * s),
    "exponential(s)": lambda s: stats.expon(0, s),
    "laplace(1, s)": lambda s: stats.laplace(1, s),
    "gamma(2.5, s/2)": lambda s: stats.gamma(2.5, 0, s / 2),
    "gamma(0.6, s)": lambda s: stats.gamma(0.6, 0, s),
    "lognormal(0, s)": lambda s: stats.lognorm(s),
    "weibull(1.7, s)": lambda s: stats.weibull_min(1.7, 0, s),
    "pareto(2.2, s)": lambda s: stats.pareto(2.2, 0, s),
}
LOW, HIGH, S = 0.1, 3.0, 0.7
TRAITS = ", ".join(f"v{i}: {{range: [{LOW}, {HIGH}]}}" for i in range(len(LAWS)))
STATE = ", ".join(f'v{i}: "{law}"' for i, law in enumerate(LAWS))
EVERY_LAW = f"""
    parameters: {{s: {S}, founders: 0, arrivals: 0, parents: 0}}
    species:
      parent:
        birth: {{rate: 1, species: child, offspring: {{{STATE}}}}}
        initial: {{count: parents}}
      child:
        traits: {{{TRAITS}}}
        immigration: {{rate: arrivals, state: {{{STATE}}}}}
        initial: {{count: founders, state: {{{STATE}}}}}
    time: {{end: 1}}
"""

# Parents never change, so their children are independent draws.
EDGES = """
    parameters: {p: 0, mean: 0.9, sd: 0.3, n: 20000}
    species:
      parent:
        traits: &traits
          held: {range: [0, 1]}
          ring: {range: [0, 1], boundary: periodic}
          lost: {range: [0, 1], boundary: absorbing}
          u: {}
          v: {}
        birth:
          rate: 1
          species: child
          offspring:
            held: normal(mean, sd)
            ring: normal(ring, 0.3)
            lost: normal(lost, 0.3)
          mutation:
            probability: p
            offspring:
              u: normal(v, 1)
              v: normal(u, 1)
        initial: {count: n, state: {held: 0.9, ring: 0.9, lost: 0.9, u: 5, v: -5}}
      child:
        traits: *traits
        initial: {count: 0}
    time: {end: 1}
"""


def conditioned(law, low, high):
    return lambda x: (law.cdf(x) - law.cdf(low)) / (law.cdf(high) - law.cdf(low))


def assert_every_law(column):
    for i, law in enumerate(LAWS.values()):
        assert_law(column(i), conditioned(law(S), LOW, HIGH), wrong=conditioned(law(1.15 * S), LOW, HIGH))


@pytest.mark.parametrize("origin", ["founders", "arrivals", "parents"])
def test_every_law_is_conditioned_on_a_closed_range(model_of, origin):
    snapshot = last_snapshot(model_of(EVERY_LAW, {f"parameters.{origin}": 30_000}))
    assert_every_law(lambda i: snapshot[f"child.v{i}"])


def test_the_reference_draws_every_law(model_of):
    population = Population(model_of(EVERY_LAW, {"parameters.founders": 30_000}), np.random.default_rng(1))
    assert_every_law(lambda i: population.states[1][:, i])


def test_each_boundary_treats_a_child_in_its_own_way(model_of):
    snapshot, law = last_snapshot(model_of(EDGES)), stats.norm(0.9, 0.3)

    def wrapped(x):
        return sum(law.cdf(x + turn) - law.cdf(turn) for turn in range(-2, 4))

    assert_law(snapshot["child.held"], conditioned(law, 0, 1), wrong=wrapped)
    assert_law(snapshot["child.lost"], conditioned(law, 0, 1), wrong=wrapped)
    assert_law(snapshot["child.ring"], wrapped, wrong=conditioned(law, 0, 1))
    expected = 20_000 * (law.cdf(1) - law.cdf(0))
    assert abs(len(snapshot["child.lost"]) - expected) < 4 * np.sqrt(expected) < 0.05 * expected


def test_a_mutation_in_two_traits_sees_the_parent_and_leaves_it_unchanged(model_of):
    snapshot = last_snapshot(model_of(EDGES, {"parameters.p": 0.5}))
    assert set(snapshot["parent.u"]) == {5}
    assert set(snapshot["parent.v"]) == {-5}
    u, v = snapshot["child.u"], snapshot["child.v"]
    assert np.array_equal(u != 5, v != -5)
    assert_mean(u != 5, 0.5, wrong=0.5 * 1.08)
    assert_law(u[u != 5], stats.norm(-5).cdf, wrong=stats.norm(5).cdf)
    assert_law(v[u != 5], stats.norm(5).cdf, wrong=stats.norm(-5).cdf)


@pytest.mark.parametrize(("mean", "sd"), [(100, 0.01), (3, 0.4)])
def test_a_law_far_outside_its_range_is_drawn_rightly_or_refused(model_of, mean, sd):
    model = model_of(EDGES, {"parameters.mean": mean, "parameters.sd": sd, "parameters.n": 3000})
    try:
        drawn = last_snapshot(model)["child.held"]
    except IbmsimError as error:
        assert "normal(mean, sd)" in str(error)
    else:
        right, wrong = (stats.truncnorm(-mean / s, (1 - mean) / s, mean, s).cdf for s in (sd, 1.2 * sd))
        assert_law(drawn, right, wrong)
