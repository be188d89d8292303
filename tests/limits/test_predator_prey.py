"""φ, ψ and the averaged equation, against the closed forms of Bansaye and Cloez (2023), section 3."""

import math
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats

from ibmsim import limits
from ibmsim.errors import InputError, RunError
from ibmsim.limits.predator_prey.responses import Responses
from ibmsim.limits.predator_prey.trajectory import Trajectory
from ibmsim.model import load, override

DENSITIES = (1e-4, 0.03, 0.7, 1.0, 5.5, 2000.0)


def model_with(search, handling=None, **overrides):
    changes = {"predator.search": search, "predator.handling": handling, "prey.death": 0, "time.end": 3}
    changes |= {key.replace("_", "."): value for key, value in overrides.items()}
    return override(load("holling3", None), changes)


def saturating(mean):
    """Section 3.1 with λ_S = -1, λ_M = 2 and t_M = 0.5."""
    return lambda x: 1 / (mean(x) + 0.5), lambda x: -1 + 3 * 0.5 / (mean(x) + 0.5)


def starving(**rule):
    return rule | {"death": 1}


EATING = {"time": "exponential(0.5)", "birth": 2}
HUNGER = {"birth": "2*exp(-1.5*age)", "death": 0.8}
FORMS = {
    "Holling I": (starving(time="exponential(1/(3*prey))"), None, lambda x: 3 * x, lambda x: -1),
    "Holling II": (starving(time="exponential(1/(3*prey))"), EATING, *saturating(lambda x: 1 / (3 * x))),
    "Holling III": (starving(hazard="3*prey^2.5"), EATING, *saturating(lambda x: 1 / (3 * x**2.5))),
    "Fréchet": (
        starving(time="weibull(0.6, prey^(-1/0.6))"),
        EATING,
        *saturating(lambda x: x ** (-1 / 0.6) * math.gamma(1 + 1 / 0.6)),
    ),
    "Fréchet as a hazard": (
        starving(hazard="0.3*prey*age^-0.7"),
        EATING,
        *saturating(lambda x: x ** (-1 / 0.3) * math.gamma(1 + 1 / 0.3)),
    ),
    "nearest prey": (starving(hazard="2*pi*prey*age"), EATING, *saturating(lambda x: 1 / (2 * math.sqrt(x)))),
    "dome": (
        starving(time="exponential(1/(3*prey))"),
        {"time": "gamma(4, 0.5*prey^1.5/4)", "birth": 2},
        lambda x: 3 * x / (1 + 1.5 * x**2.5),
        lambda x: -1 + 3 * 1.5 * x**2.5 / (1 + 1.5 * x**2.5),
    ),
    "hunger": ({"hazard": "3*prey"} | HUNGER, None, lambda x: 3 * x, lambda x: -0.8 + 6 * x / (3 * x + 1.5)),
    "second dome": (
        {"time": "exponential(1/(3*prey))"} | HUNGER,
        {"time": 0.5, "birth": 0.3},
        lambda x: 3 * x / (1 + 1.5 * x),
        lambda x: (-0.8 + 6 * x / (3 * x + 1.5) + 0.5 * 0.3 * 3 * x) / (1 + 1.5 * x),
    ),
    "pole": (starving(hazard="1/(1/prey - age)"), EATING, *saturating(lambda x: 1 / (2 * x))),
    "weak pole": (starving(hazard="0.05/(1/prey - age)"), EATING, *saturating(lambda x: 1 / (1.05 * x))),
    "wall": (
        starving(hazard="prey/(age < 1/prey)"),
        EATING,
        *saturating(lambda x: -math.expm1(-1) / x),
    ),
    "heavy tail": (starving(hazard="1.02/(1/prey + age)"), EATING, *saturating(lambda x: 50 / x)),
    "delay": (starving(hazard="prey*(age > 2)"), EATING, *saturating(lambda x: 2 + 1 / x)),
}


@pytest.mark.parametrize("tabulated", [False, True])
@pytest.mark.parametrize(("search", "handling", "phi", "psi"), FORMS.values(), ids=FORMS)
def test_closed_forms(search, handling, phi, psi, tabulated):
    responses = Responses(model_with(search, handling), tabulated)
    for x in DENSITIES[1:4] if tabulated else DENSITIES:
        found = responses.checked(x)
        assert found.phi == pytest.approx(phi(x), rel=1e-9)
        assert found.psi == pytest.approx(psi(x), rel=1e-9, abs=1e-10)


@pytest.mark.parametrize(
    ("text", "law"),
    [
        ("exponential(2)", stats.expon(scale=2)),
        ("weibull(0.4, 2)", stats.weibull_min(0.4, scale=2)),
        ("gamma(0.2, 3)", stats.gamma(0.2, scale=3)),
        ("gamma(4000, 0.001)", stats.gamma(4000, scale=0.001)),
        ("lognormal(0.2, 1.5)", stats.lognorm(1.5, scale=math.exp(0.2))),
        ("uniform(0.5, 2)", stats.uniform(0.5, 1.5)),
        ("pareto(1.3, 0.7)", stats.pareto(1.3, scale=0.7)),
        ("normal(0.5, 1)", stats.truncnorm(-0.5, np.inf, 0.5)),
    ],
)
def test_every_law_with_rates_that_age(text, law):
    response = Responses(model_with({"time": text, "birth": "exp(-age)"})).checked(1.0)
    births = integrate.quad(lambda p: -math.expm1(-law.ppf(p)), 0, 1, epsabs=1e-12, limit=200)[0]
    assert response.phi == pytest.approx(1 / law.mean(), rel=1e-9)
    assert response.psi == pytest.approx(births / law.mean(), rel=1e-8)


@pytest.mark.parametrize(
    ("birth", "births"),
    [
        ("age > 1.234 and age < 1.2341", math.exp(-1.234) - math.exp(-1.2341)),
        ("exp(-((age - 2.3)/1e-4)^2)", 1e-4 * math.sqrt(math.pi) * math.exp(-2.3 + 0.25e-8)),
        ("floor(age)", 1 / (math.e - 1)),
        ("1 + sin(10*age)", 1 + 10 / 101),
        ("max(0, 1 - age)", math.exp(-1)),
        ("age^5", 120),
    ],
)
def test_no_pulse_or_jump_in_age_is_missed(birth, births):
    assert Responses(model_with({"hazard": "prey", "birth": birth})).at(1.0).psi == pytest.approx(
        births, rel=1e-8
    )


@settings(max_examples=40)
@given(st.floats(0.15, 30), st.floats(-6, 6), st.floats(0, 3))
def test_a_law_and_its_hazard_give_the_moments(shape, log_prey, power):
    prey = 10**log_prey
    # E[T^(n + 1)]/((n + 1) E[T]), for a Weibull law of scale 1/prey.
    expected = (
        special.gamma(1 + (power + 1) / shape) / special.gamma(1 + 1 / shape) / (power + 1) / prey**power
    )
    for rule in ({"time": f"weibull({shape}, 1/prey)"}, {"hazard": f"{shape}*prey*(prey*age)^({shape} - 1)"}):
        found = Responses(model_with(rule | {"birth": f"age^{power}"})).checked(prey)
        assert found.psi == pytest.approx(expected, rel=1e-8)


def test_a_mild_pole_is_passed():
    found = Responses(
        model_with({"hazard": "prey/sqrt(abs(1 - age))", "death": "age^2 - 2*age + 1"})
    ).checked(1.0)
    # With u = √|1 - age|, the survival is exp(2u - 2) before the pole and exp(-2u - 2) after.
    assert found.times[0] == pytest.approx(0.5 + math.exp(-2), rel=1e-5)
    assert abs(found.times[0] / (0.5 + math.exp(-2)) - 1) < 10 * found.error


def test_equal_means_give_the_same_phi_and_another_psi():
    regular, erratic = (Responses(load(name, None)) for name in ("regular-search", "erratic-search"))
    for x in (0.5, 1, 2):
        assert regular.at(x).phi == pytest.approx(erratic.at(x).phi, rel=1e-10)
        assert regular.at(x).psi > erratic.at(x).psi + 0.1


@pytest.mark.parametrize(
    "search",
    [
        {"time": "pareto(1, 1/prey)"},
        {"time": "pareto(0.7, 1)", "birth": "exp(-age)"},
        {"hazard": "prey/(1 + age)"},
        {"hazard": "prey*exp(-age)"},
        {"hazard": "max(0, prey - 2)"},
    ],
)
def test_an_infinite_mean_is_refused(search):
    with pytest.raises(InputError, match=r"mean search time .* is infinite at prey = 1,"):
        limits.choose(model_with(search))


@pytest.mark.parametrize(
    ("search", "message"),
    [
        ({"hazard": "1 - age"}, r"'1 - age' is negative .* at age = 1"),
        ({"hazard": "prey", "birth": "2 - age"}, r"'2 - age' is negative .* at age = 2"),
        ({"hazard": "prey/age"}, "rises too fast towards age 0"),
        ({"time": "pareto(1.5, 1)", "death": "age"}, "'age' over a spell has an infinite mean"),
        ({"hazard": "prey", "death": "exp(2*age)"}, "infinite"),
        ({"time": "weibull(1 - 2*prey, 1)"}, r"comes to weibull\(-1, 1\) at prey = 1"),
        ({"time": 0}, "take no time"),
    ],
)
def test_rules_without_meaning_are_named(search, message):
    with pytest.raises(RunError, match=message):
        Responses(model_with(search)).checked(1.0)


def test_a_fault_at_an_age_that_nobody_reaches_is_none():
    model = model_with({"time": "uniform(0, 2)", "birth": "2 - age"}, {"hazard": "100 - age"})
    assert Responses(model).checked(1.0).times[0] == pytest.approx(1, rel=1e-10)


def test_the_solution_is_that_of_the_written_equation():
    model = load("hunger", None)
    solution = limits.solve(model, "density")
    x, y = integrate.solve_ivp(
        lambda _, z: [3 * z[0] - z[0] * z[1], z[1] * (2 * z[0] / (1 + z[0]) - 1)],
        (0, model.end),
        [1.5, 3],
        "DOP853",
        model.times,
        rtol=1e-12,
        atol=1e-14,
    ).y
    error = max(
        np.abs(solution.columns[f"{n}.density"] / z - 1).max() for n, z in (("prey", x), ("predator", y))
    )
    assert error < solution.error_estimate < 1e-6
    assert solution.columns["prey.count"] == pytest.approx(1000 * x)
    assert not solution.warnings


def test_the_error_falls_with_the_tolerance():
    responses, end = Responses(load("holling2", None)), np.array([0, 14.0])
    rough, finer, finest = (
        Trajectory(responses, end, t, lambda _: None).densities[-1] for t in (1e-5, 1e-8, 1e-12)
    )
    assert np.abs(finer - finest).max() < np.abs(rough - finest).max() / 100


def test_age_profiles_are_y_phi_p():
    grid = {"range": [0, 4], "cells": 16}
    model = model_with(starving(hazard="prey^2"), {"time": 1.1, "birth": 2}, limit_grid_age=grid)
    solution = limits.solve(model, "density")
    x, y = (solution.columns[f"{name}.density"][-1] for name in ("prey", "predator"))
    snapshot, phi = solution.snapshots[-1], 1 / (x**-2 + 1.1)
    edges = snapshot["predator.age.edges"]
    assert edges == pytest.approx(np.arange(17) / 4)
    assert snapshot["predator.search.density"] == pytest.approx(
        -4 * y * phi * np.diff(np.exp(-x * x * edges)) / x**2
    )
    assert snapshot["predator.handling.density"] == pytest.approx(
        4 * y * phi * np.diff(np.minimum(edges, 1.1))
    )
    assert solution.columns["predator.searching"][-1] == pytest.approx(phi / x**2)


def test_the_default_grid_holds_nearly_all_predators():
    solution = limits.solve(load("frechet", None), "density")
    snapshot = solution.snapshots[-1]
    total = (snapshot["predator.search.density"] + snapshot["predator.handling.density"]) @ np.diff(
        snapshot["predator.age.edges"]
    )
    assert 0.97 < total / solution.columns["predator.density"][-1] <= 1


def test_prey_that_die_out_in_a_finite_time():
    """x′ = -4 e^-t √x from x = 1 gives √x = 2 e^-t - 1."""
    model = model_with(starving(hazard="sqrt(prey)"), prey_birth=0, predator_initial=4)
    solution = limits.solve(model, "density")
    assert solution.failure is None
    assert float(re.search(r"die out at t = ([\d.]+\d)", solution.warnings[0])[1]) == pytest.approx(
        math.log(2), 1e-5
    )
    expected = np.maximum(2 * np.exp(-model.times) - 1, 0) ** 2
    assert solution.columns["prey.density"] == pytest.approx(expected, abs=1e-8)
    assert solution.columns["prey.density"][-1] == 0
    assert solution.columns["predator.density"] == pytest.approx(4 * np.exp(-model.times))


def test_a_search_that_ignores_the_prey_eats_them_all():
    solution = limits.solve(model_with({"time": 1}, prey_birth=0), "density")
    assert "die out at t = 0.5" in solution.warnings[0]
    assert solution.columns["prey.density"] == pytest.approx(np.maximum(1 - 2 * solution.times, 0), abs=1e-8)


def test_a_deep_trough_is_followed_and_reported():
    """x′ = x (2 - y) with y = 300 e^-t."""
    model = model_with(starving(hazard="prey"), predator_initial=300, time_end=150)
    solution = limits.solve(model, "density")
    expected = np.exp(2 * model.times + 300 * np.expm1(-model.times))
    assert solution.columns["prey.density"] == pytest.approx(expected, rel=1e-6, abs=0)
    assert "less than one individual" in solution.warnings[0]


@pytest.mark.parametrize(
    ("birth", "end", "message", "time"),
    [("prey", 3, "becomes infinite", 1), (10, 100, r"passes 1e\+100", 10 * math.log(10))],
)
def test_blow_up_keeps_the_earlier_rows(birth, end, message, time):
    model = model_with({"hazard": "prey"}, prey_birth=birth, predator_initial=0, time_end=end)
    solution = limits.solve(model, "density")
    assert re.search(f"blows up: the density of prey {message}", solution.failure)
    assert float(re.search(r"t = ([\d.]+)", solution.failure)[1]) == pytest.approx(time, rel=1e-5)
    assert time - 0.051 <= solution.times[-1] <= time
    assert np.isnan(solution.columns["predator.searching"]).all()


def test_a_mean_that_turns_infinite_on_the_way():
    model = model_with({"time": "pareto(2/prey, 1)"}, predator_initial=1e-9)
    solution = limits.solve(model, "density")
    assert re.search(r"is infinite at prey = 2,.*\(t = 0.34657", solution.failure)
    assert solution.times[-1] == pytest.approx(0.3)


def test_prey_may_settle_where_their_birth_rate_ends():
    model = model_with(starving(hazard="prey"), prey_birth="1 - prey/2", time_end=200)
    solution = limits.solve(model, "density")
    assert solution.failure is None
    assert solution.columns["prey.density"][-1] == pytest.approx(2)
    assert "is negative" in limits.solve(override(model, {"prey.initial": 3}), "density").failure


def test_without_prey_predators_search_for_ever():
    solution = limits.solve(model_with({"hazard": "prey"} | HUNGER, prey_initial=0), "density")
    assert solution.columns["predator.density"] == pytest.approx(2 * np.exp(-0.8 * solution.times))
    assert (solution.columns["predator.searching"] == 1).all()


def test_a_solution_trapped_at_a_jump_is_reported():
    model = model_with({"hazard": "where(prey > 0.5, 10, 0.01)"})
    assert "no headway at prey = 0.5" in limits.solve(model, "density").failure


def test_the_equation_shows_the_users_rules():
    lines = limits.equation(load("dome-hunger", None), "density")
    assert lines[0] == "dx/dt = (1 - 0.2*x) x - y φ(x)"
    assert "(B*exp(-C*a) - A) p[search](x, a)" in lines[3]
    assert r"\varphi(x)" in limits.equation(load("hunger", None), "density", latex=True)[0]


def test_a_test_before_a_factor_is_bracketed():
    model = load("holling2", {"predator.handling": {"time": 1, "birth": "age > 1"}})
    assert "∫ (a > 1) p[handling](x, a) da" in limits.equation(model, "density")[3]


def test_limit_step_caps_the_steps():
    model = load("holling2", {"time.end": 2, "limit.step": 0.002})
    path = Trajectory(Responses(model), model.times, 1e-6, lambda _: None)
    assert path.steps >= 1000 and not path.failure


@pytest.mark.parametrize("width", [1e-2, 1e-6])
@pytest.mark.parametrize(
    ("pulse", "area"), [("(abs(age - 0.7) < W)/W", 2), ("exp(-((age - 0.7)/W)^2)/W", math.pi**0.5)]
)
def test_a_pulse_of_the_hazard_is_not_missed(pulse, area, width):
    expected = 1 - math.exp(-0.7) * (1 - math.exp(-area))
    for text in (pulse, pulse.replace("0.7", "0.7*prey")):
        hazard = "1 + " + text.replace("W", str(width))
        assert 1 / Responses(model_with({"hazard": hazard})).at(1.0).phi == pytest.approx(expected, rel=width)


@pytest.mark.parametrize("dip", ["(abs(prey - 3) < 1e-4)", "exp(-((prey - 3)/1e-4)^2)"])
def test_a_window_in_the_prey_is_not_stepped_over(dip):
    """Alone, the prey grow as e^t, but for the time that they lose in the window."""
    changes = {"prey_birth": 1, "prey_death": f"0.999*{dip}", "prey_initial": 1}
    solution = limits.solve(model_with({"hazard": "prey"}, predator_initial=0, **changes), "density")
    shape = (lambda u: abs(u) < 1) if "abs" in dip else (lambda u: math.exp(-u * u))
    lost = integrate.quad(lambda u: 1e-4 / 3 * (1 / (1 - 0.999 * shape(u)) - 1), -9, 9, points=[-1, 0, 1])[0]
    assert solution.columns["prey.density"][-1] == pytest.approx(math.exp(3 - lost), rel=1e-5)
    assert list(solution.column_errors) == list(solution.columns) and solution.error_estimate < 1e-4


def test_the_table_of_responses_keeps_a_window():
    responses = Responses(model_with({"hazard": "2*age*(1 + 3*(abs(prey - 1.3) < 1e-4))"}), tabulated=True)
    assert responses.at(1.3).phi == pytest.approx(2 * responses.at(1.31).phi)
