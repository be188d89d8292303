import numpy as np
import pytest

from ibmsim.analysis.statistics.pairs import pair_correlation, pair_density
from ibmsim.model.population import Variable

EDGES = np.linspace(0, 0.5, 6)


def box(*boundaries):
    return [Variable("xyz"[i], -1, i + 0.0, boundary) for i, boundary in enumerate(boundaries)]


def poisson(random, space, mean):
    lows, highs = np.transpose([(axis.low, axis.high) for axis in space])
    return random.uniform(lows, highs, size=(random.poisson(mean), len(space)))


@pytest.mark.parametrize(
    "boundaries",
    [
        ["closed"],
        ["periodic"] * 2,
        ["absorbing"] * 2,
        ["periodic", "closed"],
        ["closed", "periodic", "closed"],
    ],
)
def test_a_poisson_pattern_gives_one_whatever_the_edges(boundaries):
    random, space = np.random.default_rng(1), box(*boundaries)
    estimate = pair_correlation([poisson(random, space, 150) for _ in range(60)], space, EDGES)
    assert np.all(np.abs(estimate.value - 1) < 4 * estimate.error)
    assert estimate.error[-1] < 0.02  # without the correction, the last bin would lack a quarter or more


def test_a_thomas_process_has_its_known_correlation():
    random, space, parents, sd = np.random.default_rng(2), box("periodic", "periodic"), 10, 0.05
    patterns = []
    for _ in range(200):
        centres = poisson(random, space, 2 * parents)
        children = np.repeat(centres, random.poisson(6, len(centres)), axis=0)
        patterns.append((random.normal(children, sd) + 1) % [1, 2] - 1)
    edges = np.linspace(0, 0.25, 6)
    expected = 1 - np.diff(np.exp(-(edges**2) / (4 * sd**2))) / (parents * np.pi * np.diff(edges**2))
    estimate = pair_correlation(patterns, space, edges)
    assert expected[0] > 3
    assert np.all(np.abs(estimate.value - expected) < 4 * estimate.error)


def test_counting_from_some_individuals_estimates_the_same():
    space = box("closed", "closed")
    points = poisson(np.random.default_rng(3), space, 2000)
    everyone = pair_density(points, space, EDGES, most_pairs=10**7)
    np.testing.assert_allclose(pair_density(points, space, EDGES, most_pairs=200_000), everyone, rtol=0.06)


def test_individuals_on_the_upper_edge_and_at_one_point_are_pairs():
    space = box("periodic")
    np.testing.assert_allclose(pair_density(np.array([[0.0], [-1.0]]), space, EDGES), [10, 0, 0, 0, 0])
