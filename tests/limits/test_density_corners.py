"""A grid is checked against the formulas and laws, and says so where it cannot follow them."""

import math

import numpy as np
import pytest
from scipy.special import erfcx, i0

from ibmsim import limits
from ibmsim.limits import density

ONE_TRAIT = """
K: 1000
species:
  a:
    traits: {x: {}}
    initial: {density: 1, state: {x: 0}}
time: {end: 1, every: 0.5}
"""


@pytest.fixture
def on_a_grid(model_of):
    def solve(top=None, **rules):
        solution = density.solve(
            model_of(ONE_TRAIT, {f"species.a.{key}": value for key, value in rules.items()} | (top or {}))
        )
        assert solution.failure is None, solution.failure
        return solution

    return solve


def starting(law):
    return {"density": 1, "state": {"x": law}}


def test_a_ripple_that_coarse_grids_all_miss(on_a_grid):
    solution = on_a_grid(
        traits={"x": {"range": [0, 128]}}, death="2 + 2*cos(2*pi*x)", initial=starting("uniform(0, 128)")
    )
    assert solution.columns["a.density"][-1] == pytest.approx(math.exp(-2) * i0(2), rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1, 1e-9, 1e7])
def test_a_narrow_trap_in_any_unit(on_a_grid, unit):
    """It acts as a point that kills at the rate 2 per unit of local time."""
    solution = on_a_grid(dynamics={"x": {"noise": unit}}, death=f"1e4*(abs(x) < {1e-4 * unit})")
    assert solution.columns["a.density"][-1] == pytest.approx(erfcx(math.sqrt(2)), rel=2e-3)


def test_a_heavy_tail_has_its_mean_and_a_warning_for_its_infinite_variance(on_a_grid):
    solution = on_a_grid(traits={"x": {"range": [0, math.inf]}}, death=1, initial=starting("pareto(1.5, 2)"))
    assert solution.columns["a.x.mean"][-1] == pytest.approx(6, rel=1e-3)
    assert solution.column_errors["a.x.sd"] > 0.5 > 100 * solution.column_errors["a.x.mean"]
    assert "a.x.sd cannot be trusted" in solution.warnings[0]


@pytest.mark.slow
def test_noise_that_vanishes_where_most_of_the_mass_is(on_a_grid):
    motion = {"drift": "0.05 - x", "noise": "sqrt(x)"}
    solution = on_a_grid(
        traits={"x": {"range": [0, math.inf]}}, dynamics={"x": motion}, initial=starting(0.05)
    )
    assert solution.columns["a.x.mean"][-1] == pytest.approx(0.05, rel=1e-3)
    assert solution.columns["a.x.sd"][-1] == pytest.approx(math.sqrt(0.025 * -math.expm1(-2)), rel=5e-3)


@pytest.mark.slow
def test_mass_on_a_wall_passes_a_test_that_holds_only_there(on_a_grid):
    solution = on_a_grid(
        {"limit.grid.x.cells": 100},
        traits={"x": {"range": [0, 1]}},
        dynamics={"x": {"drift": -2}},
        death="x <= 0",
        initial=starting("uniform(0, 1)"),
    )
    assert solution.columns["a.density"][-1] == pytest.approx(2 * (np.exp(-0.5) - np.exp(-1)), rel=5e-3)


def test_mass_on_a_diagonal_is_admitted_to_be_beyond_the_grid(on_a_grid):
    solution = on_a_grid(
        {"limit.grid.x.cells": 32, "limit.grid.u.cells": 32},
        traits={"x": {"range": [0, 1]}, "u": {"range": [0, 1]}},
        death="u > x",
        initial={"density": 1, "state": {"x": "uniform(0, 1)", "u": "x"}},
    )
    assert solution.column_errors["a.density"] > abs(solution.columns["a.density"][-1] - 1)
    assert "threshold of a test in `u > x`" in solution.warnings[0] and "a.density" in solution.warnings[0]


@pytest.mark.slow
def test_a_window_that_runs_away_is_no_blow_up(on_a_grid):
    solution = on_a_grid(
        {"time.end": 3}, dynamics={"x": {"noise": 1}}, birth={"rate": "max(-x, 0)"}, death="max(x, 0)"
    )
    assert solution.columns["a.density"][-1] == pytest.approx(math.exp(4.5), rel=3e-3)


def test_a_founder_that_feels_itself_without_bound_is_named_as_the_cause(model_of):
    text = """
        space: {x: {range: [0, 1]}}
        species:
          a:
            interactions: {near: {kernel: 1/distance}}
            death: near
            initial: {count: 1, state: {x: 0.5}}
        time: {end: 1}
    """
    assert "interacts with itself" in density.solve(model_of(text)).failure


FED = """
K: 1000
species:
  food: {immigration: {rate: 1}, initial: {count: 0}}
  a:
    interactions: {c: {kernel: 1, with: food}}
    death: 100*exp(-((c - 7)/0.01)^2)
    initial: {density: 1}
time: {end: 20, every: 20}
"""


@pytest.mark.slow
def test_fluctuations_see_a_peak_in_an_interaction(model_of):
    """Survival is binomial, and its hazard ∫ death dt has the variance ∫ death² dt / K."""
    survival = math.exp(-math.sqrt(math.pi))
    spread = limits.solve(model_of(FED), "fluctuations").columns["a.density_sd"][-1]
    variance = survival * (1 - survival) + survival**2 * 100 * math.sqrt(math.pi / 2)
    assert spread == pytest.approx(math.sqrt(variance / 1000), rel=5e-3)


@pytest.mark.slow
def test_the_superprocess_sees_a_peak_in_an_interaction(model_of):
    scaling = {"regime": "rare-mutations", "eta": 1, "turnover": 1e-12}
    model = model_of(FED, {"scaling": scaling, "limit.step": 0.5})
    path = limits.prepare(model, "superprocess").start(np.random.SeedSequence(1))
    rows = np.empty((1, len(model.columns)))
    while not path.advance(model.times[1:], rows):
        pass
    assert rows[0, model.columns.index("a.density")] == pytest.approx(math.exp(-math.sqrt(math.pi)), rel=0.02)
