import numpy as np
import pytest
from scipy import stats

from ibmsim.analysis.statistics.intervals import mean_of, sd_of, share_interval


def test_symmetric_data_get_students_interval():
    values = np.array([1.0, 2, 4, 6, 8, 10, 11])
    estimate = mean_of(values[:, None], 0.05)
    assert (estimate.low[0], estimate.high[0]) == pytest.approx(
        stats.ttest_1samp(values, 0).confidence_interval()
    )


def test_skewed_data_are_covered_where_student_fails():
    samples = np.random.default_rng(1).gamma(0.2, 5, size=(100, 20_000))
    estimate = mean_of(samples, 0.02)
    student = estimate.value + stats.t.ppf(0.99, 99) * estimate.error
    assert np.mean(student < 1) > 0.045
    assert np.mean((estimate.low > 1) | (estimate.high < 1)) < 0.02


def test_the_interval_for_a_standard_deviation_covers_it():
    estimate = sd_of(np.random.default_rng(2).normal(7, 3, size=(100, 4000)), 0.05)
    assert 0.02 < np.mean((estimate.low > 3) | (estimate.high < 3)) < 0.06
    assert estimate.error.mean() == pytest.approx(3 / np.sqrt(200), rel=0.05)


def test_replicates_without_a_value_are_left_out():
    samples = np.array([[1.0, 1, np.nan], [2, 3, np.nan], *[[3, np.nan, np.nan]] * 4])
    estimate = mean_of(samples, 0.05)
    np.testing.assert_array_equal(estimate.value, [2.5, 2, np.nan])
    assert np.isfinite(estimate.high[0])
    assert estimate.high[1] == np.inf


@pytest.mark.parametrize("hits", [0, 3, 30])
def test_shares_get_the_exact_binomial_interval(hits):
    assert share_interval(hits, 30) == pytest.approx(stats.binomtest(hits, 30).proportion_ci())
