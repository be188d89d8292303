"""How often 95% intervals cover the truth, on data that ibmsim simulates. `pytest -s` shows the figures."""

import numpy as np
import pytest
from scipy import stats

import ibmsim
from tests.support.fits import one_path, write_table

LOGISTIC = """
    K: 20
    parameters: {b: 2}
    species:
      N:
        interactions: {crowding: {kernel: 1}}
        birth: {rate: b}
        death: 1 + crowding/2
        initial: {density: 0.5}
    time: {end: 4, every: 0.5}
    fit:
      data: data.csv
      observed: {seen: poisson(20*N.density)}
      parameters: {b: {range: [1.5, 3]}}
"""
SIZES = """
    K: 20000
    parameters: {b: 1}
    species:
      N:
        traits: {m: {range: [0, 2]}}
        dynamics: {m: {drift: b*(2 - m)/4}}
        death: 0.3*m
        initial: {density: 1, state: {m: "uniform(0.1, 0.3)"}}
        observe: {biomass: m}
    time: {end: 4, every: 0.5}
    fit:
      data: data.csv
      observed: {seen: poisson(100*N.biomass)}
      parameters: {b: {range: [0.5, 6]}}
"""


def study(model_of, folder, text, overrides, count, column, scale, **options):
    """The shares of data sets whose interval covers the truth, and that are warned of the limit.

    The truth is drawn from the prior, under which a right posterior covers it exactly 95% of the time.
    """
    covered, warned, rng = [], [], np.random.default_rng(1)
    for seed in range(count):
        truth = 1.5 * 2 ** rng.random() if options else 2.0
        model = model_of(text, overrides)
        path = one_path(model, {"b": truth}, seed)
        write_table(folder, time=model.times[1:], seen=rng.poisson(scale * path[column]))
        found = ibmsim.fit(
            model_of(text, overrides), seed=seed, out=folder / "fit", force=True, workers=1, **options
        )
        covered.append(found.estimates["b"]["low"] <= truth <= found.estimates["b"]["high"])
        warned.append(any("not valid at this population size" in warning for warning in found.warnings))
    print(f"\n{sum(covered)} of {count} cover the truth; {sum(warned)} are warned of")
    return sum(covered), sum(warned)


def is_calibrated(covered, count):
    return stats.binomtest(covered, count, 0.95).pvalue > 0.005


@pytest.mark.parametrize(
    ("text", "overrides", "column", "scale", "count"),
    [(LOGISTIC, {"K": 2000}, "N.density", 20, 100), (SIZES, {}, "N.biomass", 100, 40)],
    ids=["counts", "sizes"],
)
def test_the_limit_covers_in_a_large_population(model_of, tmp_path, text, overrides, column, scale, count):
    covered, warned = study(model_of, tmp_path, text, overrides, count, column, scale)
    assert is_calibrated(covered, count) and warned == 0


def test_the_limit_does_not_cover_in_a_small_population_and_says_so(model_of, tmp_path):
    covered, warned = study(model_of, tmp_path, LOGISTIC, {}, 60, "N.density", 20)
    assert not is_calibrated(covered, 60) and warned == 60


def test_the_posterior_covers_in_a_small_population(model_of, tmp_path):
    covered, _ = study(model_of, tmp_path, LOGISTIC, {}, 40, "N.density", 20, method="simulation", ess=100)
    assert is_calibrated(covered, 40)
