"""The durations in the simulation, against SciPy's distributions."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

from ibmsim.formula.durations import Duration
from ibmsim.simulation.predator_prey import hazards, process
from tests.support.predators import (
    AMBUSH,
    FIXED,
    FORMULAS,
    MEMORYLESS,
    follow,
    numbers,
    start,
    still,
    with_law,
)


def positive(law):
    return lambda age: law.sf(age) / law.sf(0)


LAWS = [
    ("weibull", 3, 0.8, stats.weibull_min(3, scale=0.8)),
    ("weibull", 0.4, 0.5, stats.weibull_min(0.4, scale=0.5)),
    ("gamma", 6, 0.2, stats.gamma(6, scale=0.2)),
    ("gamma", 0.5, 2, stats.gamma(0.5, scale=2)),
    ("lognormal", -0.3, 0.9, stats.lognorm(0.9, scale=math.exp(-0.3))),
    ("lognormal", 0, 0.01, stats.lognorm(0.01)),
    ("uniform", 0.3, 1.5, stats.uniform(0.3, 1.2)),
    ("pareto", 2.5, 0.6, stats.pareto(2.5, scale=0.6)),
    ("normal", 0.8, 0.7, stats.norm(0.8, 0.7)),
    ("normal", -6, 2.5, stats.norm(-6, 2.5)),
    ("laplace", 0.7, 0.6, stats.laplace(0.7, 0.6)),
]
NAMES = [f"{name}({a}, {z})" for name, a, z, _ in LAWS]


def spells(model, monkeypatch, count):
    """Search and handling times of a lone predator, from the instants of its events."""
    monkeypatch.setattr(process, "_BUDGET", 1)
    path, instants, row, end = start(model), [0.0], np.empty((1, 5)), np.array([model.end])
    while len(instants) <= 2 * count:
        assert not path.advance(end, row)
        if path.events == len(instants):
            instants.append(path.time * model.prey.scale)
    return np.diff(instants).reshape(-1, 2).T


def assert_follows(times, survival):
    assert stats.kstest(times, lambda t: 1 - survival(t)).pvalue > 1e-3
    assert stats.kstest(times * 1.5, lambda t: 1 - survival(t)).pvalue < 1e-3


@pytest.mark.parametrize(("name", "a", "z", "law"), LAWS, ids=NAMES)
def test_thinned_and_drawn_times_of_a_lone_predator(model_of, monkeypatch, name, a, z, law):
    model = model_of(with_law(name), still(1, 1e6) | numbers(a=a, z=z))
    for times in spells(model, monkeypatch, 1500):
        assert_follows(times, positive(law))


def test_exponential_and_fixed_times_of_a_lone_predator(model_of, monkeypatch):
    search, handling = spells(model_of(MEMORYLESS, still(1, 1e6) | numbers(c=4)), monkeypatch, 1500)
    assert_follows(search, stats.expon(scale=0.25).sf)
    assert_follows(handling, stats.expon().sf)
    search, handling = spells(model_of(FIXED, still(1, 1e6)), monkeypatch, 1500)
    assert search == pytest.approx(0.7, rel=1e-9)
    assert_follows(handling, stats.expon(scale=0.4).sf)
    search, handling = spells(model_of(AMBUSH, still(1, 1e6)), monkeypatch, 1500)
    assert_follows(search, stats.weibull_min(3).sf)
    assert handling == pytest.approx(1, rel=1e-9)


@pytest.mark.parametrize(
    ("parameters", "law"),
    [
        ({"c": 0.5, "p": -0.5}, stats.weibull_min(0.5)),
        ({"c": 4, "p": 3}, stats.weibull_min(4)),
        ({"w": 1, "top": 2}, stats.uniform(0, 2)),
        ({"c": 0.3, "w": 1, "edge": -1e9}, stats.beta(1, 0.3)),
    ],
    ids=["infinite at 0", "unbounded", "bounded support", "negative beyond a pole"],
)
def test_hazard_formulas_of_a_lone_predator(model_of, monkeypatch, parameters, law):
    search, handling = spells(model_of(FORMULAS, still(1, 1e6) | numbers(**parameters)), monkeypatch, 1500)
    assert_follows(search, law.sf)
    assert_follows(handling, stats.expon(scale=0.5).sf)


@pytest.mark.parametrize(("name", "a", "z", "law"), LAWS, ids=NAMES)
def test_a_crowd_survives_its_first_search_by_the_law(model_of, name, a, z, law):
    size, levels = 40_000, np.array([0.95, 0.7, 0.4, 0.1, 0.005])
    ages = law.isf(levels * law.sf(0))
    model = model_of(with_law(name), still(size, ages[-1]) | numbers(a=a, z=z))
    path = start(model)
    for age, level in zip(ages, levels, strict=True):
        follow(path, [age * size / 1e14])
        oldest = path.snapshot()["predator.age"]
        left = np.count_nonzero(oldest > age * (1 - 1e-14))
        assert abs(left - size * level) < 4 * math.sqrt(size * level * (1 - level))


@pytest.mark.parametrize("index", [0, 2, 3, 6, 8], ids=NAMES.__getitem__)
def test_the_ages_of_a_crowd_settle_to_the_survival_function(model_of, index):
    name, a, z, law = LAWS[index]
    model = model_of(with_law(name), still(20_000, 25) | numbers(a=a, z=z))
    follow(path := start(model), [model.end])
    snapshot, grid = path.snapshot(), 30 * np.linspace(0, 1, 4001) ** 2
    younger = integrate.cumulative_trapezoid(law.sf(grid), grid, initial=0)
    for chosen in (snapshot["predator.searching"], ~snapshot["predator.searching"]):
        assert abs(chosen.mean() - 0.5) < 0.015
        assert_follows(
            snapshot["predator.age"][chosen], lambda t: 1 - np.interp(t, grid, younger / younger[-1])
        )


@pytest.mark.parametrize(("name", "a", "z", "law"), LAWS, ids=NAMES)
def test_hazards_means_and_survivals_are_scipys(name, a, z, law):
    ages = law.isf(np.geomspace(0.999, 1e-6, 30) * law.sf(0))
    expected, duration = law.pdf(ages) / law.sf(ages), Duration(name, a, z)
    assert duration.hazard(ages) == pytest.approx(expected, rel=1e-8)
    assert [hazards.hazard(hazards.LAWS.index(name), a, z, age) for age in ages] == pytest.approx(
        expected, rel=1e-8
    )
    assert duration.survival(ages) == pytest.approx(positive(law)(ages), rel=1e-8)
    assert duration.mean == pytest.approx(
        law.expect(lambda t: t, lb=max(0, law.ppf(1e-14)), conditional=True), 1e-6
    )


@pytest.mark.parametrize("name", hazards.LAWS)
def test_both_hazards_agree_at_extreme_arguments(name):
    values = np.array([-1, 0, 0.6, 2, np.inf, np.nan])
    for a in values:
        for b in [a] if name == "exponential" else values:
            duration = Duration(name, a, b)
            for age in np.array([0, 1, 3000.0]):
                with np.errstate(all="ignore"):
                    found = hazards.hazard(hazards.LAWS.index(name), a, b, age)
                expected = duration.hazard(age) if duration.valid else np.nan
                assert found == pytest.approx(expected, rel=1e-7, nan_ok=True), (a, b, age)


ranges = st.lists(st.floats(0.05, 6), min_size=3, max_size=3).map(lambda three: np.sort(three))


@settings(max_examples=250)
@given(st.sampled_from(range(len(hazards.LAWS))), ranges, ranges, ranges, st.booleans())
def test_no_hazard_exceeds_its_bound(law, first, last, ages, from_zero):
    first = {hazards.EXPONENTIAL: last, hazards.UNIFORM: first * last[0] / 6}.get(law, first)
    first = first - 2 * (law >= hazards.LOGNORMAL)
    young = ages[0] * (not from_zero)
    with np.errstate(all="ignore"):
        bound = hazards.highest(law, first[0], first[2], last[0], last[2], young, ages[2])
    for a in first:
        for b in last:
            assert np.all(Duration(hazards.LAWS[law], a, b).hazard([young, *ages]) <= bound * (1 + 1e-9))
