"""Inputs that break solvers, and what the user is told."""

import math
import re

import numpy as np
import pytest

from ibmsim import limits
from ibmsim.errors import InputError
from tests.support.density import solved

COUNT = """
species:
  a: {initial: {count: 1}}
time: {end: 10, every: 1}
"""
TRAIT = """
species:
  a:
    traits: {x: {range: [0, 8]}}
    initial: {count: 1, state: {x: "uniform(0, 1)"}}
time: {end: 10, every: 1}
"""


@pytest.fixture
def with_rules(model_of):
    def build(text, overrides=None, **rules):
        return model_of(text, {f"species.a.{key}": value for key, value in rules.items()} | (overrides or {}))

    return build


def failure_time(solution):
    return float(re.search(r"t = ([\d.]+(?:e-\d+)?)", solution.failure)[1])


@pytest.mark.parametrize("text", [COUNT, TRAIT], ids=["ode", "grid"])
@pytest.mark.parametrize(
    ("pulse", "area"),
    [
        ("1e6*(t > 3.3)*(t < 3.300001)", 1),
        ("1e4*exp(-((t - 7.123)*1e4)^2)", math.sqrt(math.pi)),
        ("1e8*max(0, 1e-4 - abs(t - 0.77))", 1),
        ("where(t - floor(t) < 1e-3, 100, 0)", 1),
    ],
)
def test_a_pulse_is_not_stepped_over(with_rules, text, pulse, area):
    solution = solved(with_rules(text, death=pulse))
    assert solution.columns["a.count"][-1] == pytest.approx(math.exp(-area), rel=1e-3)


def test_a_pulse_whose_time_depends_on_the_state(with_rules):
    solution = solved(with_rules(TRAIT, {"time.end": 6}, death="100*(abs(t - 5 - x/50) < 0.005)"))
    assert solution.columns["a.count"][-1] == pytest.approx(math.exp(-1), rel=0.005)


def test_a_pulse_of_immigrants_into_nobody(with_rules):
    model = with_rules(COUNT, initial={"count": 0}, immigration={"rate": "1e3*(abs(t - 4.5) < 1e-3)"})
    assert solved(model).columns["a.count"] == pytest.approx([0] * 5 + [2] * 6, rel=1e-6)


@pytest.mark.parametrize("text", [COUNT, TRAIT], ids=["ode", "grid"])
def test_immigration_that_starts_from_nothing(with_rules, text):
    state = {} if text == COUNT else {"state": {"x": "exponential(1)"}}
    model = with_rules(
        text, {"species.a.initial.count": 0, "time.end": 5}, immigration={"rate": "2*t", **state}
    )
    assert solved(model).columns["a.count"][-1] == pytest.approx(25)


@pytest.mark.parametrize("text", [COUNT, TRAIT], ids=["ode", "grid"])
def test_nothing_is_evaluated_past_the_end(with_rules, text):
    solution = solved(with_rules(text, {"time": {"end": 1, "every": 0.3}}, death="sqrt(1 - t)"))
    assert solution.times.tolist() == [0, 0.3, 0.6, 0.9, 1]
    assert solution.columns["a.count"][-1] == pytest.approx(math.exp(-2 / 3), rel=1e-3)


def test_a_distant_end(with_rules):
    distant = {"time": {"end": 1e9}}
    assert solved(with_rules(COUNT, distant, death=1)).columns["a.count"][1:].tolist() == [0] * 100
    settled = with_rules(TRAIT, distant, interactions={"c": {"kernel": 1}}, birth={"rate": 2}, death="c")
    assert solved(settled).columns["a.count"][1:] == pytest.approx(2, rel=1e-3)


def test_a_harvest_that_takes_the_last_one(with_rules):
    solution = solved(with_rules(COUNT, interactions={"n": {"kernel": 1}}, death="0.4/n"))
    assert solution.columns["a.count"] == pytest.approx([1, 0.6, 0.2] + [0] * 8, abs=1e-6)


def test_a_negative_rate_names_formula_state_and_time(with_rules):
    model = with_rules(
        TRAIT, {"species.a.initial.state.x": 0.5}, birth={"rate": "4 - x"}, dynamics={"x": {"drift": 1}}
    )
    solution = limits.solve(model, "density")
    assert "`4 - x`" in solution.failure and "x = 4" in solution.failure and "birth.rate" in solution.failure
    assert failure_time(solution) == pytest.approx(3.5, abs=1e-4)
    assert solution.columns["a.count"] == pytest.approx(np.exp([0, 3, 5, 6]), rel=0.005)


@pytest.mark.parametrize(
    ("rules", "words", "time"),
    [
        ({"death": "log(2.5 - t) + 30"}, "`log(2.5 - t) + 30` is", 2.5),
        ({"immigration": {"rate": "1.5 - t", "state": {"x": 1}}}, "`1.5 - t` is -", 1.5),
        (
            {"birth": {"rate": 1, "mutation": {"probability": "t/2.5", "offspring": {"x": 1}}}},
            "between 0 and 1",
            2.5,
        ),
        ({"birth": {"rate": 1, "offspring": {"x": "normal(x, 0.5 - t)"}}}, "sd >= 0", 0.5),
        (
            {"birth": {"rate": 1, "offspring": {"x": "normal(100, 0.01)"}}},
            "no value that the variable can take",
            0,
        ),
        ({"dynamics": {"x": {"noise": "sqrt(x - 0.5)"}}}, "is undefined", 0),
        (
            {"interactions": {"c": {"kernel": "log(x - other.x)"}}, "death": "c^2"},
            "the kernel `log(x - other.x)`",
            0,
        ),
    ],
)
def test_leaving_the_domain_is_reported(with_rules, rules, words, time):
    solution = limits.solve(with_rules(TRAIT, **rules), "density")
    assert words in solution.failure
    assert failure_time(solution) == pytest.approx(time, abs=1e-3)
    assert solution.times.tolist() == list(range(int(time) + 1))


@pytest.mark.parametrize("rate", ["4 - x", "c*(x > 0.51)*(x - 0.51)", "where(x > 0.51, c*sqrt(x - 0.51), 0)"])
def test_a_rate_may_be_wrong_where_nobody_feels_it(with_rules, rate):
    solution = solved(with_rules(TRAIT, {"time.end": 1}, interactions={"c": {"kernel": 1}}, death=rate))
    assert 0 < solution.columns["a.count"][-1] < 1


@pytest.mark.parametrize("text", [COUNT, TRAIT], ids=["ode", "grid"])
def test_blow_up_keeps_the_rows_before_it(with_rules, text):
    solution = limits.solve(
        with_rules(text, interactions={"n": {"kernel": 1}}, birth={"rate": "0.4*n"}), "density"
    )
    assert "grows without bound" in solution.failure
    assert failure_time(solution) == pytest.approx(2.5, rel=0.005)
    assert solution.columns["a.count"] == pytest.approx([1, 1 / 0.6, 5], rel=0.005)


def test_growth_beyond_floating_point(with_rules):
    solution = limits.solve(with_rules(COUNT, {"time.end": 100}, birth={"rate": 10}), "density")
    assert "grows without bound" in solution.failure
    assert solution.columns["a.count"][30] == pytest.approx(math.exp(300), rel=1e-5)


def test_growth_that_stops_at_the_largest_size(with_rules):
    model = with_rules(
        TRAIT,
        {"time": {"end": 12, "every": 6}, "limit.grid.x.cells": 100},
        dynamics={"x": {"drift": "sqrt(8 - x)"}},
    )
    solution = solved(model)
    assert solution.columns["a.count"] == pytest.approx(1, rel=1e-12)
    assert solution.columns["a.x.mean"][-1] == pytest.approx(8, rel=1e-3)
    assert solution.snapshots[-1]["a.density"].min() >= 0


def test_mass_at_the_edge_of_a_given_range_is_reported(with_rules):
    model = with_rules(TRAIT, {"limit.grid.x.range": [0, 2], "time.end": 1}, dynamics={"x": {"noise": 1}})
    doubt, edge = solved(model).warnings
    assert "reaches the edge" in edge and "limit.grid.x.range" in edge and "a.x.sd" in doubt


def test_a_coarse_grid_is_reported_with_a_fair_estimate(model_of):
    text = """
        space: {x: {range: [0, 1], boundary: absorbing}}
        species: {a: {dynamics: {x: {noise: 1}}, initial: {count: 1}}}
        time: {end: 1, every: 1}
        """
    exact = 8 / math.pi**2 * math.exp(-(math.pi**2) / 2)
    for cells, warned in ((16, True), (128, False)):
        solution = solved(model_of(text, {"limit.grid.x.cells": cells}))
        error = abs(solution.columns["a.count"][-1] / exact - 1)
        assert error / 2 < solution.error_estimate < max(4 * error, 0.005)
        assert any("too coarse" in warning for warning in solution.warnings) == warned
        assert solution.snapshots[0]["a.density"].shape == (cells,)


def test_an_observable_that_cancels_is_not_an_error(with_rules):
    solution = solved(with_rules(TRAIT, observe={"odd": "x - 0.5"}))
    assert solution.error_estimate < 0.005
    assert solution.columns["a.odd"] == pytest.approx(0, abs=1e-4)


def test_a_test_for_equality_on_cells_is_reported(with_rules):
    assert "for equality" in solved(with_rules(TRAIT, death="x == 1")).warnings[0]


def test_a_kernel_narrower_than_the_cells_is_reported(model_of):
    model = model_of("""
        space: {x: {range: [0, 1]}}
        species: {a: {interactions: {c: {kernel: 1, within: 0.001}}, death: c, initial: {count: 1}}}
        time: {end: 1}
        limit: {grid: {x: {cells: 32}}}
        """)
    assert "wider than the range of the interaction c" in " ".join(solved(model).warnings)


def test_a_grid_too_large_for_memory_is_refused(with_rules):
    model = with_rules(
        TRAIT, {"limit.grid.x.cells": 10**6}, birth={"rate": 1, "offspring": {"x": "normal(x, 1)"}}
    )
    with pytest.raises(InputError, match=r"GB of memory.*\n\d+ cells for x would fit"):
        limits.solve(model, "density")


def test_methods_that_do_not_fit_are_refused(with_rules):
    with pytest.raises(InputError, match=r"no interaction has a range.*\nMethods that fit: density"):
        limits.choose(with_rules(TRAIT), "local")
    scaled = {"scaling": {"regime": "small-mutations", "eta": 0.5}}
    with pytest.raises(InputError, match="must copy the parent"):
        limits.choose(with_rules(TRAIT, scaled, birth={"rate": 1, "offspring": {"x": 0}}), None)


def test_biased_small_mutations_are_reported(with_rules):
    scaled = {"scaling": {"regime": "small-mutations", "eta": 0.5}, "K": 16, "time.end": 1}
    birth = {"rate": 0, "mutation": {"probability": 1, "offspring": {"x": "normal(x + 0.1, 0.1)"}}}
    solution = solved(
        with_rules(TRAIT, scaled | {"species.a.initial.state.x": "normal(4, 0.3)"}, birth=birth)
    )
    assert solution.columns["a.x.mean"][-1] == pytest.approx(4.2, rel=1e-3)
    assert "not centred on the parent" in solution.warnings[0]


def test_progress_rises_and_may_stop_the_solver(with_rules):
    shares = []
    limits.solve(with_rules(TRAIT, death="x"), "density", shares.append)
    assert shares == sorted(shares) and 0 <= shares[0] < shares[-1] <= 1

    def interrupt(share):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        limits.solve(with_rules(TRAIT, death="x"), "density", interrupt)
