import numpy as np
import pytest
from scipy.integrate import solve_ivp

from ibmsim import limits, simulation
from ibmsim.limits import fluctuations
from ibmsim.limits.density import first_layout
from ibmsim.limits.density.system import System
from ibmsim.limits.fluctuations.variance import variances
from tests.support.evolving import KISDI, ensemble

COUNTS = """
    K: 1000
    species:
      hare:
        interactions: {hunters: {kernel: 1, with: lynx}, n: {kernel: 1}}
        birth: {rate: 1 + 0.5*sin(t)}
        death: hunters/(1 + n) + n^2/4
        immigration: {rate: 0.1}
        initial: {density: 1.5}
      lynx:
        interactions: {food: {kernel: 1, with: hare}}
        birth: [{rate: 0.5*food}, {rate: 0.2, species: hare}]
        death: 0.5
        initial: {density: 0.5}
    time: {end: 2, every: 0.1}
"""
# Individuals that never meet, so that each survives by itself, with a chance that is known.
LONERS = """
    K: 100
    species:
      ant:
        traits: {x: {range: [0, 1]}}
        death: 2*x
        initial: {density: 1, state: {x: "uniform(0, 1)"}}
    time: {end: 1, every: 0.5}
"""
SHORE = """
    K: 100
    space: {x: {range: [0, 1], boundary: absorbing}}
    species:
      weed:
        interactions: {crowding: {kernel: 2.5, within: 0.2}}
        birth: {rate: 3*x, offspring: {x: "normal(x, 0.1)"}}
        death: 0.2 + crowding
        immigration: {rate: 0.2}
        initial: {density: 1, state: {x: "normal(0.4, 0.1)"}}
    time: {end: 3, every: 1}
"""


def spread(model, species="ant"):
    solution = fluctuations.solve(model)
    assert solution.failure is None
    return solution.columns[f"{species}.density_sd"]


def binomial(chance):
    return np.sqrt(chance * (1 - chance) / 100)


def test_counts_against_the_covariance_equation(model_of):
    def change(t, state):
        (n, p), covariance = state[:2], state[2:].reshape(2, 2)
        gains = np.array([(1 + 0.5 * np.sin(t)) * n + 0.1 + 0.2 * p, 0.5 * n * p])
        losses = np.array([n * p / (1 + n) + n**3 / 4, 0.5 * p])
        jacobian = [
            [1 + 0.5 * np.sin(t) - p / (1 + n) ** 2 - 0.75 * n**2, 0.2 - n / (1 + n)],
            [p / 2, (n - 1) / 2],
        ]
        flow = jacobian @ covariance
        return np.r_[gains - losses, (flow + flow.T + np.diag(gains + losses)).ravel()]

    solution = fluctuations.solve(model_of(COUNTS))
    exact = solve_ivp(change, (0, 2), [1.5, 0.5, 0, 0, 0, 0], t_eval=solution.times, rtol=1e-10, atol=1e-12).y
    assert solution.columns["hare.density_sd"] == pytest.approx(np.sqrt(exact[2] / 1000), rel=1e-4)
    assert solution.columns["lynx.density_sd"] == pytest.approx(np.sqrt(exact[5] / 1000), rel=1e-4)
    assert not solution.warnings


def test_random_initial_states_add_to_the_spread(model_of):
    t = np.array([0.5, 1])
    chance, square = ((1 - np.exp(-k * t)) / (k * t) for k in (2, 4))
    assert spread(model_of(LONERS))[1:] == pytest.approx(binomial(chance), rel=2e-3)
    spaced = spread(model_of(LONERS, {"species.ant.initial.state.x": "spaced(0, 1)"}))
    assert spaced[1:] == pytest.approx(np.sqrt((chance - square) / 100), rel=2e-3)


def test_many_recorded_times(model_of):
    model = model_of(LONERS, {"time.end": 5, "time.every": 0.05})
    t = model.times[1:]
    assert spread(model)[1:] == pytest.approx(binomial((1 - np.exp(-2 * t)) / (2 * t)), rel=3e-3)


DIFFUSING = {
    "species.ant.traits.x.boundary": "absorbing",
    "species.ant.death": 0,
    "species.ant.dynamics.x.noise": 0.5,
    "species.ant.initial.state.x": 0.5,
}


def survival(t):
    odd = np.arange(1, 40, 2)
    return np.sum(4 / (np.pi * odd) * np.sin(np.pi * odd / 2) * np.exp(-((np.pi * odd) ** 2) * t / 8))


def test_motion_alone_spreads_the_count_at_an_absorbing_edge(model_of):
    expected = [binomial(survival(t)) for t in (0.5, 1)]
    assert spread(model_of(LONERS, DIFFUSING))[1:] == pytest.approx(expected, rel=3e-3)


@pytest.mark.parametrize("drift", [0, 0.1])
def test_second_order_in_the_cells(model_of, drift):
    model = model_of(LONERS, {"species.ant.dynamics.x": {"noise": 0.5, "drift": drift}, "time.every": 1})
    systems = [System(first_layout(model).with_cells({(0, "x"): cells})) for cells in (8, 16, 32)]
    coarse, middle, fine = (
        variances(model, one, model.times, 1e-5, lambda _: None)[-1, 0] for one in systems
    )
    # Drift is differenced to third order, so with it the slope lies between 2 and 3.
    assert 1.9 < np.log2((coarse - middle) / (middle - fine)) < (3 if drift else 2.2)


@pytest.mark.parametrize(("start", "drift"), [(0, 1), (1, -1)])
def test_ageing_adds_no_noise_of_its_own(model_of, start, drift):
    changes = {
        "species.ant.dynamics.x.drift": drift,
        "species.ant.initial.state.x": start,
        "species.ant.death": f"2*abs(x - {start})",
        "time.end": 1.5,
    }
    assert spread(model_of(LONERS, changes))[1:] == pytest.approx(binomial(np.exp([-0.25, -1, -2])), rel=5e-3)


def test_immigrants_into_a_torus_are_poisson(model_of):
    changes = {f"space.{axis}": {"range": [0, 2], "boundary": "periodic"} for axis in "uv"}
    changes["species.ant.immigration"] = {"rate": "3*(t < 0.7)", "state": {"x": 0.5}}
    changes["species.ant.initial.density"] = 0
    means = 3 * np.array([0, 1 - np.exp(-0.5), np.exp(-0.3) - np.exp(-1)])
    assert spread(model_of(LONERS, changes)) == pytest.approx(np.sqrt(means / 400), rel=1e-4)


@pytest.mark.parametrize("regime", ["small-mutations", "rare-mutations"])
def test_turnover_scales_the_spread(model_of, regime):
    changes = {
        "scaling": {"regime": regime, "eta": 0.5, "turnover": 3},
        "species.ant.birth": {
            "rate": 0,
            "mutation": {"probability": 0.5, "offspring": {"x": "normal(x, 0.1)"}},
        },
        "species.ant.death": 0,
    }
    model = model_of(LONERS, changes)
    assert spread(model) == pytest.approx(np.sqrt(2 * 3 * 10 * model.times / 100), rel=1e-4)


def test_rare_mutations_have_the_spread_of_the_rules_at_this_K(model_of):
    """Births at rate 1, of which half are mutants at x = 1: a linear model, whose variance is exact."""
    changes = {
        "scaling": {"regime": "rare-mutations", "eta": 0.5, "turnover": 0.1},
        "species.ant.birth": {"rate": 0, "mutation": {"probability": 5, "offspring": {"x": 1}}},
        "species.ant.initial.state.x": 0,
    }
    births, deaths = np.array([[0.5, 0], [0.5, 1]]), np.diag([1, 3])

    def change(_, state):
        flow = (births - deaths) @ state[2:].reshape(2, 2)
        return np.r_[
            (births - deaths) @ state[:2], (flow + flow.T + np.diag((births + deaths) @ state[:2])).ravel()
        ]

    variance = solve_ivp(change, (0, 1), [1, 0, 0, 0, 0, 0], rtol=1e-9).y[2:, -1].sum()
    assert spread(model_of(LONERS, changes))[-1] == pytest.approx(np.sqrt(variance / 100), rel=1e-4)


def assert_spread(simulated, predicted):
    """Within 3.5 standard errors of a standard deviation."""
    found = simulated.std(axis=0, ddof=1)
    assert found[1:] == pytest.approx(predicted[1:], rel=3.5 / np.sqrt(2 * len(simulated)))


def test_a_trait_model_against_the_simulation(model_of):
    changes = {"K": 100, "time.end": 2, "parameters.sigma": 0.3}
    plain = model_of(KISDI, changes | {"scaling.regime": "large-population", "parameters.mu": 0.3})
    # The same process, in the form that other tests have compiled.
    model = model_of(KISDI, changes | {"scaling.mutation_scale": 1 / 100, "parameters.mu": 30})
    assert_spread(ensemble(simulation.prepare(model), model, 500)["animal.density"], spread(plain, "animal"))


def test_a_spatial_model_against_the_simulation(model_of):
    model = model_of(SHORE)
    assert_spread(ensemble(simulation.prepare(model), model, 500)["weed.density"], spread(model, "weed"))


def test_a_spread_beyond_the_gaussian_is_flagged(model_of):
    assert (
        "not Gaussian"
        in fluctuations.solve(model_of(COUNTS, {"K": 4, "time.end": 1, "time.every": 1})).warnings[0]
    )


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"scaling.regime": "trait-substitution"}, "jumps between equilibria"),
        ({"species.weed.birth.offspring.x": "normal(x, crowding)"}, "depends on an interaction"),
        (
            {"scaling": {"regime": "rare-mutations", "eta": 1}, "species.weed.birth": {"rate": 1}},
            "not Gaussian",
        ),
    ],
)
def test_refusals(model_of, changes, reason):
    assert reason in fluctuations.refusal(model_of(SHORE, changes))


def test_equation(model_of):
    model = model_of(SHORE)
    for latex in (False, True):
        assert limits.equation(model, "fluctuations", latex)[:-2] == limits.equation(model, "density", latex)
