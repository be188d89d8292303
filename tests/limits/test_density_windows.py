"""A window or a peak in an interaction is not stepped over, with or without a grid."""

import math

import pytest

from tests.support.density import solved

# The density of food is t, so an integral over the interaction is one over time.
FED = """
K: 1000
species:
  food:
    immigration: {rate: 1}
    initial: {count: 0}
  a:
    interactions: {c: {kernel: 1, with: food}}
    initial: {density: 1}
time: {end: 20, every: 10}
"""
DIFFUSING = {
    "species.a.traits": {"x": {"range": [-20, 20]}},
    "species.a.dynamics": {"x": {"noise": 0.1}},
    "species.a.initial.state": {"x": "normal(0, 1)"},
}
PULSES = {
    "2*(3 < c < 3.5)": 1,
    "1000*(abs(c - 13) < 0.0005)": 1,
    "100*exp(-((c - 7)/0.01)^2)": math.sqrt(math.pi),
    "50*(tanh(1e4*(c - 3)) - tanh(1e4*(c - 3.01)))": 1,
    "100*(abs(c + t - 11) < 0.01)": 1,
    "100*(c^2 - 6*c + 9 < 1e-4)": 2,
}


@pytest.mark.parametrize("grid", [{}, DIFFUSING], ids=["no grid", "grid"])
@pytest.mark.parametrize("pulse", PULSES)
def test_deaths_within_a_window_of_another_species(model_of, pulse, grid):
    solution = solved(model_of(FED, grid | {"species.a.death": f"0.01 + {pulse}"}))
    assert solution.columns["a.density"][-1] == pytest.approx(math.exp(-0.2 - PULSES[pulse]), rel=3e-3)


@pytest.mark.parametrize("grid", [{}, DIFFUSING], ids=["no grid", "grid"])
def test_a_population_is_held_by_a_window_of_its_own_density(model_of, grid):
    rules = {
        "species.a.interactions.c": {"kernel": 1},
        "species.a.birth": {"rate": 1},
        "species.a.death": "c/10 + 2*(3 < c < 3.01)",
        "time": {"end": 1.4 if grid else 20},
    }
    assert solved(model_of(FED, grid | rules)).columns["a.density"][-1] == pytest.approx(3, rel=2e-3)


@pytest.mark.slow
def test_drift_and_noise_within_a_window(model_of):
    motion = {"drift": "100*(3 < c < 3.01)", "noise": "10*(13 < c < 13.03)"}
    solution = solved(model_of(FED, DIFFUSING | {"species.a.dynamics": {"x": motion}}))
    assert solution.columns["a.x.mean"][-1] == pytest.approx(1, abs=0.01)
    assert solution.columns["a.x.sd"][-1] == pytest.approx(2, rel=0.01)


def test_a_window_that_the_interaction_enters_and_leaves_by_the_same_side(model_of):
    """Food is 1 - (1 - t)², which exceeds 0.9999 for 0.02 units of time."""
    rules = {
        "species.food.immigration.rate": "2*max(0, 1 - t)",
        "species.late": {"immigration": {"rate": "2*max(0, t - 1)"}, "initial": {"count": 0}},
        "species.a.interactions.d": {"kernel": 1, "with": "late"},
        "species.a.death": "50*(c - d > 0.9999)",
        "time": {"end": 2},
    }
    assert solved(model_of(FED, rules)).columns["a.density"][-1] == pytest.approx(math.exp(-1), rel=1e-3)
