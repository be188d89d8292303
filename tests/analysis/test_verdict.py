import numpy as np
import pytest

from benchmarks import verdicts
from benchmarks.verdicts import ENSEMBLES, WRONG, large, share, skewed
from ibmsim.analysis.comparison import default_replicates
from ibmsim.analysis.comparison.gaps import measure_gaps
from ibmsim.analysis.comparison.verdict import decide, replicates_needed

TIMES = np.arange(6.0)
TRAIT = """
    species: {a: {traits: {x: {range: [-9, 9]}}, initial: {density: 1, state: {x: 0}}}}
    time: {end: 5, every: 1}
"""


@pytest.mark.parametrize("ensemble", ENSEMBLES)
@pytest.mark.parametrize("replicates", [10, 100])
def test_it_errs_less_than_one_time_in_twenty(ensemble, replicates):
    for verdict, gaps in WRONG.items():
        assert share(verdict, ensemble, replicates, gaps[-1], trials=100) <= 0.05


def test_it_errs_as_seldom_against_a_random_limit():
    assert share("differs", skewed, 50, 0.0, trials=100, random_limit=True) <= 0.05


def test_it_decides_clear_cases():
    assert share("agrees", large, 100, 0.0, trials=50) >= 0.95
    assert share("differs", large, 100, 0.07, trials=50) >= 0.95
    assert share("differs", large, 100, -0.07, trials=50, random_limit=True) >= 0.9


@pytest.mark.parametrize("gap", [0.0, 0.08])
def test_the_advised_replicates_decide_without_waste(gap):
    decided, advised = verdicts.advice_decides(large, 8, gap, trials=60)
    assert decided >= 0.9
    assert advised <= 150


@pytest.fixture
def gaps_of(model_of):
    """Precise replicates around the given means, against a limit of density 1, mean 0 and width 1."""
    model, random = model_of(TRAIT), np.random.default_rng(0)

    def measured(density=1.0, mean=0.0, sd=1.0, replicates=30, limit=None, noise=0.002, **options):
        def around(values):
            return values + noise * random.normal(size=(replicates, 6))

        run = {"a.density": around(density), "a.x.mean": around(mean), "a.x.sd": around(sd)}
        run["a.count"] = 1000 * run["a.density"]
        solved = {"a.density": np.ones(6), "a.x.mean": np.full(6, 1e-17), "a.x.sd": np.ones(6)}
        return measure_gaps(model, TIMES, run, solved | (limit or {}), 0.05, **options)

    return measured


def test_the_largest_gap_and_its_time(gaps_of):
    gaps = gaps_of(density=np.array([1, 1.01, 1.04, 0.93, 0.8, 0.9]))
    gap = gaps[0]
    assert (decide(gaps), gap.first_beyond, gap.leaves_at, gap.worst) == ("differs", 3, 3, 4)
    assert 0.195 < gap.interval[0] < 0.2 < gap.interval[1] < 0.205


def test_a_mean_trait_of_zero_is_measured_against_its_width(gaps_of):
    assert decide(gaps_of(mean=0.03)) == "agrees"
    assert decide(gaps_of(mean=0.07)) == "differs"


def test_a_width_is_reported_but_not_judged(gaps_of):
    gaps = gaps_of(sd=2.0)
    assert (decide(gaps), gaps[2].column, gaps[2].verdict) == ("agrees", "a.x.sd", "differs")


def test_the_solvers_error_keeps_a_verdict_open(gaps_of):
    assert decide(gaps_of(density=1.06)) == "differs"
    for density in (1.04, 1.06):
        gaps = gaps_of(density=density, limit_errors={"a.density": 0.02})
        assert (decide(gaps), replicates_needed(gaps, 30)) == ("undecided", None)


def test_a_few_replicates_never_decide(gaps_of):
    for replicates in (1, 4):
        gaps = gaps_of(density=3.0, replicates=replicates)
        assert (decide(gaps), replicates_needed(gaps, replicates)) == ("undecided", 100)


def test_a_limit_that_leaps_to_equilibrium_is_not_judged_at_the_start(gaps_of):
    density = np.array([0.3, 1, 1, 1, 1, 1])
    assert decide(gaps_of(density)) == "differs"
    assert decide(gaps_of(density, from_start=False)) == "agrees"


def test_traits_are_not_compared_where_nobody_is_left(gaps_of):
    gaps = gaps_of(mean=np.array([0, 0, 0, 0, np.nan, np.nan]))
    assert (decide(gaps), gaps[1].counted.sum()) == ("agrees", 4)


def test_a_random_limit_with_the_right_mean_and_the_wrong_spread_differs(gaps_of):
    random = np.random.default_rng(1)
    limit = {"a.density": random.normal(1, 0.3, (400, 6))}
    limit |= {"a.x.mean": np.zeros((400, 6)), "a.x.sd": np.ones((400, 6))}
    verdict = {gap.column: gap.verdict for gap in gaps_of(replicates=400, limit=limit)}
    assert verdict["a.density"] != "differs"
    assert verdict["a.density_sd"] == "differs"


def test_predicted_fluctuations_are_held_against_the_spread(gaps_of):
    for predicted, expected in ((0.02, "agrees"), (0.024, "differs")):
        gaps = gaps_of(replicates=10_000, noise=0.02, limit={"a.density_sd": np.full(6, predicted)})
        assert (gaps[1].column, gaps[1].judged, gaps[1].verdict) == ("a.density_sd", False, expected)


def test_large_populations_get_fewer_replicates(model_of):
    assert [default_replicates(model_of(TRAIT, {"K": K})) for K in (1000, 1e5)] == [100, 20]


def test_an_observable_named_like_a_spread_is_no_prediction(model_of):
    model = model_of(TRAIT, {"species.a.observe": {"size": "x", "size_sd": "x^2"}})
    rng = np.random.default_rng(0)
    run = {column: rng.normal(100, 1, (20, len(TIMES))) for column in model.columns}
    gaps = measure_gaps(model, TIMES, run, dict.fromkeys(model.columns, 100 + 0 * TIMES), 0.05)
    assert [gap.verdict for gap in gaps if gap.column == "a.size_sd"] == ["agrees"]
