"""What the scaling and the parameters leave of the rules."""

import math

import pytest

from ibmsim import limits
from ibmsim.limits.density.regimes import bias_warnings

SMALL = """
    K: 400
    species:
      a:
        traits: {x: {range: [-4, 4]}, y: {}}
        birth: {rate: 0, mutation: {probability: 1, offspring: {x: "normal(x, 0.1)"}}}
        initial: {density: 1, state: {x: -2, y: 0}}
    scaling: {regime: small-mutations, eta: 0.5}
    time: {end: 0.1, every: 0.1}
"""
LAW = "species.a.birth.mutation.offspring.x"


@pytest.mark.parametrize(
    ("law", "biased"),
    [
        ("normal((x + y)/2, 0.1)", True),
        ("normal(abs(x), 0.1)", True),
        ("normal(x + (x < -3), 0.1)", True),
        ("uniform(x - 0.1*y^2, x + 0.1*y^2)", False),
        ("lognormal(log(x) - 0.02, 0.2)", False),
    ],
)
def test_a_bias_is_found_wherever_it_lies(model_of, law, biased):
    assert bool(bias_warnings(model_of(SMALL, {LAW: law}))) == biased


def test_a_step_towards_another_trait_drifts(model_of):
    solution = limits.solve(model_of(SMALL, {LAW: "normal(x + 0.1*(y - x), 0.1)"}), "density")
    assert solution.columns["a.x.mean"][-1] == pytest.approx(-2 * math.exp(-0.01 * 400**0.25), rel=2e-3)


def test_the_superprocess_warns_of_a_bias_and_the_density_of_the_noise(model_of):
    model = model_of(SMALL, {LAW: "normal(x + 0.01, 0.1)", "scaling.eta": 1})
    assert any("not centred" in note for note in limits.prepare(model, "superprocess").notes)
    assert any("--method superprocess" in warning for warning in limits.solve(model, "density").warnings)


def test_a_small_mutation_restores_what_the_birth_replaced(model_of):
    mutation = {"probability": 0.25, "offspring": {"x": "normal(x, 0.1)"}}
    second = {"rate": 1, "species": "b", "offspring": {"x": 0}, "mutation": mutation}
    changes = {
        "species.a.birth": [{"rate": 0}, second],
        "species.b": {"traits": {"x": {"range": [-4, 4]}}, "initial": {"count": 0}},
    }
    assert limits.solve(model_of(SMALL, changes), "density").columns["b.x.mean"][-1] == pytest.approx(-0.5)


def test_a_later_law_reads_a_periodic_value_once_it_has_wrapped(model_of):
    changes = {"species.a.traits.x.boundary": "periodic", "species.a.initial.state": {"x": 5, "y": "x"}}
    solution = limits.solve(model_of(SMALL, changes | {"scaling": None}), "density")
    assert solution.columns["a.y.mean"] == pytest.approx(-3)
