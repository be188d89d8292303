"""The density equation by cohorts, against closed forms."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad, solve_ivp
from scipy.special import i0, ndtr

from ibmsim import limits
from tests.support.cohorts import AGE, by_cohorts, check, last_at, one_species
from tests.support.density import order

pytestmark = pytest.mark.slow  # the first to run compiles

UNIT = {"x": {"range": [0, 1]}}
FREE = {"x": {}}


def start(**state):
    return {"density": 1, "state": state}


@pytest.mark.parametrize(("size", "time"), [(1, 1), (1e-12, 1e6)])
def test_growth_from_an_egg_in_any_units(size, time):
    egg = 1e-12 * size
    model = one_species(
        3 * time,
        traits={"m": {"range": [0, size]}},
        dynamics={"m": {"drift": f"10*m*(1 - m/{size})/{time}"}},
        birth={"rate": 0.5 / time, "offspring": {"m": egg}},
        death=0.5 / time,
        initial=start(m=egg),
    )

    def mass(age):
        return 1 / (1 + (1e12 - 1) * math.exp(-10 * age))

    mean = quad(lambda age: 0.5 * math.exp(-age / 2) * mass(age), 0, 3)[0] + math.exp(-1.5) * mass(3)
    check(by_cohorts(model), {"a.m.mean": mean * size, "a.density": 1})


def test_mass_at_a_wall_is_on_it():
    rules = {"dynamics": {"x": {"drift": -2}}, "death": "3*(x <= 0)", "observe": {"stuck": "x == 0"}}
    solution = by_cohorts(one_species(0.3, traits=UNIT, initial=start(x="uniform(0, 1)"), **rules))
    stuck = 2 / 3 * -math.expm1(-0.9)
    check(solution, {"a.density": 0.4 + stuck, "a.stuck": stuck}, 2e-3)


@pytest.mark.parametrize(("test", "left"), [("u > 2*x", 1), ("u >= 2*x", math.exp(-1)), ("u - 2*x < 0", 1)])
def test_mass_on_a_diagonal_is_on_it(test, left):
    model = one_species(1, traits={"x": {}, "u": {}}, death=test, initial=start(x="normal(1, 1)", u="2*x"))
    check(by_cohorts(model), {"a.density": left})


def test_a_narrow_smooth_zone_of_slow_growth_delays_everyone():
    drift = "1/(1 + 1e4*exp(-((x - 0.7)/1e-5)^2))"
    model = one_species(1, traits=FREE, dynamics={"x": {"drift": drift}}, initial=start(x="uniform(0, 0.1)"))
    check(by_cohorts(model), {"a.x.mean": 1.05 - 0.1 * math.sqrt(math.pi)})


def test_newborns_pass_through_an_infinite_hazard():
    arrivals = {"rate": 1, "state": {"age": 0}}
    model = one_species(2, **AGE, death="0.3*age^(-0.7)", immigration=arrivals, initial=start(age=0))
    alive = math.exp(-(2**0.3)) + quad(lambda age: math.exp(-(age**0.3)), 0, 2)[0]
    check(by_cohorts(model), {"a.density": alive})


@pytest.mark.parametrize(
    ("law", "rules", "column", "value"),
    [
        ("uniform(0, 100)", {"death": "2 + 2*sin(2*pi*x)"}, "a.density", math.exp(-2) * i0(2)),
        (
            "uniform(0, 1)",
            {"birth": {"rate": "12*(abs(x - 0.3) < 5e-6)"}},
            "a.density",
            1 + 1e-5 * math.expm1(12),
        ),
        ("normal(0, 1)", {"birth": {"rate": "max(0, 8*x)"}}, "a.density", 0.5 + math.exp(32) * ndtr(8)),
        ("pareto(1.1, 2)", {}, "a.x.mean", 22),
        ("lognormal(0, 3)", {}, "a.x.sd", math.sqrt(math.expm1(9) * math.exp(9))),
        ("gamma(0.05, 1)", {"death": "x"}, "a.density", 2**-0.05),
    ],
)
def test_features_and_tails_of_the_founders_law(law, rules, column, value):
    check(by_cohorts(one_species(1, traits=FREE, initial=start(x=law), **rules)), {column: value})


def test_an_infinite_mean_is_not_trusted():
    solution = by_cohorts(one_species(1, traits=FREE, initial=start(x="pareto(0.9, 1)")))
    assert "a.x.mean cannot be trusted" in solution.warnings[0]
    assert solution.column_errors["a.density"] < 1e-9


def test_a_narrow_window_of_an_observable_holds_its_share():
    rules = {"dynamics": {"x": {"drift": 1}}, "observe": {"seen": "abs(x - 1.4321) < 1e-6"}}
    solution = by_cohorts(one_species(1, traits=FREE, initial=start(x="uniform(0, 1)"), **rules))
    check(solution, {"a.seen": 2e-6})


@pytest.mark.parametrize(
    ("kernel", "exposure"),
    [("abs(other.x - 0.61) < 1e-4", 2e-4), ("abs(other.x + x - 0.61) < 1e-4", 1e-4)],
)
def test_a_brief_pulse_of_an_interaction_is_felt(kernel, exposure):
    rules = {"dynamics": {"x": {"drift": 1}}, "interactions": {"c": {"kernel": kernel}}, "death": "5000*c"}
    solution = by_cohorts(one_species(1, traits=FREE, initial=start(x=0), **rules))
    check(solution, {"a.density": 1 / (1 + 5000 * exposure)}, 5e-3)


def test_a_hierarchy_of_sizes_counts_half_of_each_cohort():
    rules = {
        "dynamics": {"x": {"drift": "x"}},
        "interactions": {"c": {"kernel": "other.x > x"}},
        "death": "c",
    }
    solution = by_cohorts(one_species(2, traits=FREE, initial=start(x="uniform(1, 2)"), **rules))
    check(solution, {"a.density": 1 / (1 + 2 / 2)})


CROWDED = {
    **AGE,
    "interactions": {"c": {"kernel": "other.age"}},
    "birth": {"rate": "2*age", "offspring": {"age": 0}},
    "death": "0.5*c",
    "initial": start(age="exponential(1)"),
}


def crowded():
    """The number and the total age close on themselves."""

    def slopes(_, y):
        return [2 * y[1] - 0.5 * y[1] * y[0], y[0] - 0.5 * y[1] ** 2]

    return solve_ivp(slopes, (0, 3), [1, 1], rtol=1e-12, atol=1e-12).y[:, -1]


def test_the_order_of_convergence_is_at_least_two():
    fineness, (number, ages) = [1, 2, 4], crowded()
    errors = [last_at(one_species(3, **CROWDED), n)["a.age.mean"] - ages / number for n in fineness]
    assert order(fineness, errors) > 1.9


def test_a_kernel_of_both_individuals_converges_at_second_order():
    paired = CROWDED | {"interactions": {"c": {"kernel": "max(other.age, -age)"}}}
    errors = [last_at(one_species(3, **paired), n)["a.density"] - crowded()[0] for n in (2, 4)]
    assert order([2, 4], errors) > 1.7


def test_births_may_draw_and_mutate_a_state():
    mutation = {"probability": 0.25, "offspring": {"x": 3}}
    birth = {"rate": 1, "offspring": {"x": "uniform(0, 1)"}, "mutation": mutation}
    model = one_species(
        2, traits=FREE, dynamics={"x": {"drift": "-x"}}, birth=birth, death=1, initial=start(x=0)
    )
    check(by_cohorts(model), {"a.x.mean": 1.125 / 2 * -math.expm1(-4)})


@settings(max_examples=3, deadline=None, derandomize=True)
@given(speed=st.floats(0.2, 3), edge=st.floats(0.3, 2), death=st.floats(0, 2))
def test_the_estimate_covers_the_error_at_an_absorbing_edge(speed, edge, death):
    model = one_species(
        4 * edge / speed,
        traits={"x": {"range": [0, edge], "boundary": "absorbing"}},
        dynamics={"x": {"drift": speed}},
        death=death,
        immigration={"rate": 1, "state": {"x": 0}},
        initial={"count": 0, "state": {"x": 0}},
    )
    check(
        by_cohorts(model), {"a.density": quad(lambda age: math.exp(-death * age), 0, edge / speed)[0]}, 5e-3
    )


def test_a_snapshot_holds_the_density():
    arrivals = {"rate": 1, "state": {"age": 0}}
    model = one_species(2, **AGE, death=1, immigration=arrivals, initial={"count": 0, "state": {"age": 0}})
    snapshot = by_cohorts(model).snapshots[-1]
    edges, density = snapshot["a.age.edges"], snapshot["a.density"]
    assert density @ np.diff(edges) == pytest.approx(-math.expm1(-2), rel=1e-5)
    inner = edges[1:] < 1.95
    assert density[inner] == pytest.approx(np.exp(-(edges[1:] + edges[:-1]) / 2)[inner], rel=0.03)


def test_a_negative_rate_stops_the_solution_where_it_is_met():
    solution = limits.solve(one_species(2, **AGE, death="1.3 - age", initial=start(age=0)), "density")
    assert "`1.3 - age` is -" in solution.failure
    assert "t = 1.3" in solution.failure
    assert solution.times[-1] == 1


@pytest.mark.parametrize(
    ("rules", "top"),
    [
        ({}, {"limit": {"grid": {"age": {"cells": 50}}}}),
        ({"dynamics": {"age": {"drift": 1, "noise": 0.3}}}, {}),
    ],
)
def test_noise_and_a_users_grid_stay_on_the_grid(rules, top):
    model = one_species(0.2, top, **AGE | rules, initial=start(age="uniform(0, 1)"))
    assert "Finite volumes" in limits.solve(model, "density").notes[0]
