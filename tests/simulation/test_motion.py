"""Dynamics that involve nobody else, against the laws of diffusions."""

import numpy as np
import pytest
from scipy import integrate, linalg, stats

from ibmsim.simulation.reference import Population
from tests.support.models import GOMPERTZ, ROAMING, WALLS
from tests.support.paths import assert_law, assert_mean, last_snapshot, referred, simulated, verified

VARYING = """
    parameters: {n: 20000}
    species:
      a:
        traits:
          spring: {}
          stock: {range: [0, .inf]}
          walk: {range: [0, 1]}
          tide: {}
        dynamics:
          spring: {drift: -2*spring, noise: 1}
          stock: {drift: 0.1*stock, noise: 0.4*stock}
          walk: {drift: 0.1, noise: sqrt(0.2*(1 + 4*walk))}
          tide: {drift: cos(3*t)}
        initial: {count: n, state: {spring: 2, stock: 1, walk: 0.5, tide: 0}}
    time: {end: 1, every: 1}
"""


def diffused(drift, variance, time, boundary, start=0.7, cells=250):
    """The mass below x, from the forward equation on a fine grid."""
    h = 1 / cells
    x = (np.arange(cells) + 0.5) * h
    up, down = ((variance(x) / h + sign * drift) / (2 * h) for sign in (1, -1))
    flow = np.diag(up[:-1], -1) + np.diag(down[1:], 1)
    if boundary == "ring":
        flow[0, -1], flow[-1, 0] = up[-1], down[0]
    flow -= np.diag(flow.sum(axis=0))
    if boundary == "lost":
        flow[0, 0] -= variance(0.0) / h**2
        flow[-1, -1] -= variance(1.0) / h**2
    mass = linalg.expm(time * flow) @ np.maximum(1 - np.abs(x - start) / h, 0)
    return lambda at: np.interp(at, np.linspace(0, 1, cells + 1), np.r_[0, np.cumsum(mass)])


def assert_walls(positions, count, time):
    for boundary in ("held", "ring", "lost"):
        right, wrong = (diffused(drift, lambda x: 0.25 + 0 * x, time, boundary) for drift in (0.4, 0.7))
        x = positions(boundary)
        assert abs(len(x) - count * right(1)) <= 4 * np.sqrt(count * abs(right(1) * (1 - right(1)))) + 1e-6
        assert_law(x, lambda at, f=right: f(at) / f(1), wrong=lambda at, f=wrong: f(at) / f(1))


def test_one_long_step_is_reflected_wrapped_or_absorbed(model_of):
    snapshot = last_snapshot(model_of(WALLS))
    assert_walls(lambda name: snapshot[f"{name}.x"], 20_000, 0.4)


def test_the_reference_is_reflected_wrapped_or_absorbed(model_of):
    population = Population(model_of(WALLS), np.random.default_rng(1), step=0.02)
    next(population.visit([0.4]))
    assert_walls(lambda name: population.states[["held", "ring", "lost"].index(name)][:, 0], 20_000, 0.4)


def test_a_very_long_step_reaches_the_stationary_law(model_of):
    snapshot = last_snapshot(model_of(WALLS, {"time.end": 200, "time.every": 200, "parameters.n": 5000}))
    right, wrong = (lambda x, k=k: np.expm1(k * x) / np.expm1(k) for k in (3.2, 2.6))
    assert_law(snapshot["held.x"], right, wrong)
    assert len(snapshot["lost.x"]) == 0


def test_without_noise_an_individual_rests_at_a_closed_wall(model_of):
    snapshot = last_snapshot(model_of(WALLS, {"parameters.noise": 0, "parameters.n": 3, "time.end": 2}))
    assert snapshot["held.x"] == pytest.approx([1, 1, 1])
    assert snapshot["ring.x"] == pytest.approx([0.5, 0.5, 0.5])
    assert len(snapshot["lost.x"]) == 0


def test_coefficients_may_depend_on_state_and_time(model_of):
    snapshot = last_snapshot(model_of(VARYING))
    sd = np.sqrt((1 - np.exp(-4)) / 4)
    assert_law(snapshot["a.spring"], stats.norm(2 * np.exp(-2), sd).cdf, stats.norm(2 * np.exp(-2.2), sd).cdf)
    ito, stratonovich = (stats.lognorm(0.4, 0, np.exp(mean)).cdf for mean in (0.02, 0.1))
    assert_law(snapshot["a.stock"], ito, wrong=stratonovich)
    right, wrong = (diffused(drift, lambda x: 0.2 * (1 + 4 * x), 1, "held", 0.5) for drift in (0.1, 0.2))
    assert_law(snapshot["a.walk"], right, wrong)
    assert snapshot["a.tide"] == pytest.approx(np.sin(3) / 3, abs=1e-3)


def test_gompertz_mortality_needs_no_bound(model_of):
    model = model_of(GOMPERTZ, {"time.end": 400, "time.every": 0.5})
    survivors = simulated(model, 1)["a.count"][0]
    chance = np.exp(-0.005 * np.expm1(2 * model.times[:9]))
    error = np.sqrt(20_000 * chance * (1 - chance))
    assert (np.abs(survivors[:9] - 20_000 * chance) <= 4 * error + 0.5).all()
    assert abs(survivors[5] - 20_000 * chance[5] ** 1.1) > 4 * error[5]
    assert not survivors[9:].any()


def test_births_from_an_age_follow_the_renewal_equation(model_of):
    """Until time 2 there is no third generation."""

    def alive(age):
        return np.exp(-0.005 * np.expm1(2 * age))

    children = integrate.quad(lambda age: alive(age) * alive(2 - age), 1, 2)[0]
    model = model_of(GOMPERTZ, {"parameters.b": 1.5, "parameters.n": 2000, "time.end": 2})
    counts = simulated(model, 20)["a.count"][:, -1] / 20
    assert_mean(counts, 100 * (alive(2) + 1.5 * children), wrong=100 * (alive(2) + 1.5 * 1.05 * children))


def test_movers_with_a_short_range_agree_with_the_reference(model_of):
    model = model_of(ROAMING)
    wrong = simulated(model_of(ROAMING, {"parameters.c": 1}), 200)["a.count"][:, -1]
    plain = referred(model, 40, step=0.1)["a.count"][:, -1]
    assert_mean(plain, simulated(model, 200)["a.count"][:, -1], wrong)


@pytest.mark.parametrize("noise", [0.05, 2])
def test_movers_in_a_large_domain_follow_the_generator(model_of, noise):
    found = verified(model_of(ROAMING, {"parameters.L": 25, "parameters.noise": noise, "time.end": 10}))
    assert found.agrees
    assert found.resolution["a.death"] < 0.06


def test_how_often_movers_are_recorded_does_not_change_their_law(model_of):
    """Recording moves everybody, and so could hide neighbours that a lazy engine misses."""
    large = {"parameters.L": 25, "parameters.noise": 1, "time.end": 4}
    seldom, often, wrong = (
        simulated(model_of(ROAMING, large | changes), 12, seed)["a.count"][:, -1]
        for seed, changes in enumerate(
            [{"time.every": 4}, {"time.every": 0.02}, {"time.every": 4, "parameters.c": 0.45}]
        )
    )
    assert_mean(often, seldom, wrong)


@pytest.mark.parametrize("noise", [0, 1e-3])
def test_a_brief_pulse_in_a_drift_is_not_stepped_over(model_of, noise):
    pulse = {"drift": "1e4*(abs(t - 0.7123) < 5e-5)"} | ({"noise": noise} if noise else {})
    changes = {"species.a.dynamics.age": pulse, "parameters.n": 3, "species.a.death": 0}
    changes |= {"species.a.initial.state.age": 1}
    assert last_snapshot(model_of(GOMPERTZ, changes))["a.age"] == pytest.approx([2, 2, 2], abs=0.02)


@pytest.mark.parametrize(
    ("drift", "expected"),
    [((0, 0.5), np.exp(0.5)), ((6, -2), 3 - 2 * np.exp(-2)), ((0, 4), 5), ((-1, -1), 0), ((1, 0), 2)],
)
def test_a_linear_drift_has_no_error_and_stops_at_a_wall(model_of, drift, expected):
    text = f"""
        parameters: {{c: {drift[0]}, b: {drift[1]}}}
        species:
          a:
            traits: {{x: {{range: [0, 5]}}}}
            dynamics: {{x: {{drift: c + b*x}}}}
            initial: {{count: 1, state: {{x: 1}}}}
        time: {{end: 1, every: 0.5}}
    """
    assert simulated(model_of(text), 1)["a.x.mean"][0, -1] == pytest.approx(expected, rel=1e-13)
