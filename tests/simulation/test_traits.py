"""Traits, mutation and the four scaling regimes."""

import numpy as np
import pytest

from ibmsim.errors import RunError
from tests.support.models import ASYMMETRIC, NEUTRAL
from tests.support.paths import LIMIT, advance, assert_mean, referred, score, simulated, start, verified


def test_nonlinear_interactions_agree_with_the_reference(model_of):
    model = model_of(ASYMMETRIC)
    plain, fast = referred(model, 100), simulated(model, 400)
    wrong = simulated(model_of(ASYMMETRIC, {"parameters.c": 1.6}), 400)
    for column in ("a.count", "a.size", "a.stress"):
        assert_mean(plain[column][:, -1], fast[column][:, -1], wrong[column][:, -1])


@pytest.mark.parametrize("mu", [0.5, 0.01])
def test_nonlinear_interactions_follow_the_generator(model_of, mu):
    model = model_of(ASYMMETRIC, {"K": 400, "parameters.mu": mu, "time.end": 5})
    found = verified(model, effort=0.3)
    assert found.agrees
    assert max(found.resolution["a.birth.rate"], found.resolution["a.death"]) < 0.09


def test_a_negative_rate_names_its_formula_state_and_time(model_of):
    model = model_of(ASYMMETRIC, {"K": 100, "parameters.top": 6, "parameters.sigma": 2, "time.end": 100})
    with pytest.raises(RunError) as error:
        advance(start(model), model)
    for part in ("(4 - x)*(1 + help)/(2 + help)", "x = ", "t = "):
        assert part in str(error.value)


def test_mutations_spread_a_growing_population(model_of):
    """The mean of Σ x²/K solves m' = b m + b μ σ² exp(b t)."""
    found = simulated(model_of(NEUTRAL, {"parameters.b": 1, "K": 2500}), 50)
    assert_mean(found["a.density"][:, -1], np.e, wrong=np.exp(1.02))
    assert_mean(found["a.square"][:, -1], 0.18 * np.e, wrong=0.18 * np.e * 1.08)


@pytest.mark.parametrize("eta", [0.5, 1])
@pytest.mark.parametrize("regime", ["small-mutations", "rare-mutations"])
def test_turnover_and_mutation_scale_with_K(model_of, regime, eta):
    """A critical branching process. Both regimes give the same variance, but not the same kurtosis."""
    changes = {
        "scaling.regime": regime,
        "scaling.eta": eta,
        "scaling.turnover": 0.5,
        "parameters.residents": 1000,
    }
    found = {name: rows[:, -1] / 40 for name, rows in simulated(model_of(NEUTRAL, changes), 250).items()}
    rate, variance = 0.5 * 25**eta, 0.5 * 0.5 * 0.36
    assert_mean((found["a.density"] - 1) ** 2, 2 * rate / 1000, wrong=4 * rate / 1000)
    assert_mean(found["a.square"], variance, wrong=variance * 1.25)
    small, rare = (3 * variance**2 + 3 * variance * step for step in (0.36 / 25**eta, 0.36))
    assert_mean(found["a.fourth"], *((small, rare) if regime == "small-mutations" else (rare, small)))


def test_trait_substitution_rescales_time_and_mutation(model_of):
    """One unit of recorded time is 1/(K × mutation_scale) = 2 of the rules' own."""
    changes = {"scaling.regime": "trait-substitution", "scaling.mutation_scale": 0.02, "parameters.b": 1}
    found = simulated(model_of(NEUTRAL, changes | {"parameters.residents": 2500}), 50)
    assert_mean(found["a.density"][:, -1], 100 * np.exp(2), wrong=100 * np.exp(2.04))
    square = 100 * 2 * 0.02 * 0.18 * np.exp(2)
    assert_mean(found["a.square"][:, -1], square, wrong=1.3 * square)


def test_a_mutant_invades_with_chance_fitness_over_birth_rate(model_of):
    """Residents die at rate 1, so the mutant's fitness is 1/2 and its birth rate 3/2."""
    changes = {"b": 1, "c": 1, "s": 0.5, "mu": 0, "mutants": 1}
    changes = {f"parameters.{name}": value for name, value in changes.items()} | {"time.end": 25}

    def invaded(K):
        return simulated(model_of(NEUTRAL, changes | {"K": K}), 600)["a.square"][:, -1] > 0

    assert_mean(invaded(100), 1 / 3, wrong=1 / 2)
    assert score(invaded(1), 1 / 3) > LIMIT
