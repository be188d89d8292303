import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from ibmsim.analysis.statistics.distributions import Marginal, grid_of, marginal, pooled, wasserstein

values = st.lists(st.floats(0, 1), min_size=1, max_size=12)


def atoms(points):
    return Marginal(np.sort(np.array(points, float)), np.ones(len(points)))


@given(values, values)
def test_between_individuals_it_is_scipys_distance(first, second):
    expected = stats.wasserstein_distance(first, second)
    assert wasserstein(atoms(first), atoms(second)) == pytest.approx(expected, abs=1e-12)


@given(st.lists(st.tuples(st.floats(0, 1), st.floats(0, 1)), min_size=1, max_size=5))
def test_on_a_circle_it_is_the_best_matching(pairs):
    first, second = np.transpose(pairs)
    gaps = np.abs(first - np.array(list(itertools.permutations(second))))
    best = np.minimum(gaps, 1 - gaps).mean(axis=1).min()
    assert wasserstein(atoms(first), atoms(second), period=1) == pytest.approx(best, abs=1e-6)


def test_a_grid_is_uniform_within_each_cell():
    uniform = Marginal(np.array([0.0, 1]), np.array([7.0]))
    assert wasserstein(uniform, atoms([0.5])) == pytest.approx(1 / 4)
    assert wasserstein(uniform, atoms([3])) == pytest.approx(2.5)
    assert wasserstein(uniform, Marginal(np.array([0.0, 0.5, 2]), np.array([1.0, 3]))) == pytest.approx(0.5)
    assert np.isnan(wasserstein(uniform, atoms([])))


def test_bins_keep_individuals_on_both_ends():
    np.testing.assert_allclose(atoms([0, 0.5, 1, 1]).binned(np.array([0, 0.5, 1])), [2, 6])


def test_pooling_weighs_replicates_by_their_size():
    both = pooled([atoms([0, 0, 0]), atoms([1]), atoms([])])
    assert both.total == pytest.approx(4 / 3)
    assert wasserstein(both, atoms([0])) == pytest.approx(1 / 4)


def test_thinning_keeps_mass_and_shape():
    crowd = atoms(np.random.default_rng(0).random(50_000))
    assert crowd.thinned(500).total == pytest.approx(50_000)
    assert wasserstein(crowd, crowd.thinned(500)) < 1 / 500


def test_a_grid_is_summed_over_the_other_variables(model_of):
    species = model_of("""
        species:
          a: {traits: {u: {range: [0, 3]}, v: {range: [0, 2]}}, initial: {count: 1, state: {u: 1, v: 1}}}
        time: {end: 1}
    """).species[0]
    snapshot = {
        "a.u.edges": np.array([0.0, 1, 3]),
        "a.v.edges": np.array([0.0, 0.5, 1, 2]),
        "a.density": np.array([[1.0, 2, 3], [4, 5, 6]]),
    }
    np.testing.assert_allclose(marginal(snapshot, species, "u", 1).masses, [4.5, 21])
    np.testing.assert_allclose(grid_of(snapshot, species, ["v", "u"])[1], [[0.5, 4], [1, 5], [3, 12]])
