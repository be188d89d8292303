from types import SimpleNamespace

import numpy as np
import pytest

from ibmsim.analysis.comparison.convergence import Convergence, fit_power_law

SIZES = np.array([100.0, 1000, 10_000])


def study(errors):
    def comparison(K, error):
        run = SimpleNamespace(model=SimpleNamespace(K=K), replicates=100)
        strays = error * np.linspace(0.5, 1.5, 100)
        limit = SimpleNamespace(stochastic=False, method="density")
        return SimpleNamespace(
            run=run, limit=limit, strays=strays, tolerance=0.05, split=None, verdict="agrees", judged=[]
        )

    return Convergence([comparison(K, error) for K, error in zip(SIZES, errors, strict=True)])


def test_the_interval_for_the_slope_covers_it():
    random, covered = np.random.default_rng(0), 0
    for _ in range(1000):
        strays = random.lognormal(0, 0.35, (30, 3)) / np.sqrt(SIZES)
        low, high = fit_power_law(SIZES, strays.mean(0), strays.std(0, ddof=1) / np.sqrt(30), 30).interval
        covered += low < -0.5 < high
    assert 940 <= covered <= 995


@pytest.mark.parametrize(
    ("level", "needed", "extrapolated"), [(1, 400, False), (10, 40_000, True), (0.1, 4, True)]
)
def test_the_size_needed_is_flagged_outside_the_sizes_run(level, needed, extrapolated):
    found = study(level / np.sqrt(SIZES))
    assert (found.slope, found.K_needed) == pytest.approx((-0.5, needed))
    assert found.extrapolated == extrapolated == ("extrapolated" in found.statement)


@pytest.mark.parametrize("errors", [[0.3, 0.3, 0.3], [0.9, 0.3, 0.3]])
def test_an_error_that_stops_falling_promises_no_size(errors):
    assert study(errors).K_needed is None
    assert "do not show" in study(errors).statement


def test_no_error_has_no_slope():
    assert study([0, 0, 0]).slope is None
    assert "at every size" in study([0, 0, 0]).statement
