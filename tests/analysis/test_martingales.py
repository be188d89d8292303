"""`verify` passes right simulations, fails wrong ones, and is honest about what it can see."""

import numpy as np
import pytest
from scipy import stats

from ibmsim import simulation
from ibmsim.analysis.martingales.neighbours import Neighbours
from ibmsim.analysis.martingales.sampling import time_breaks
from ibmsim.analysis.martingales.verification import examine
from ibmsim.formula.parse import parse
from ibmsim.model import load
from ibmsim.simulation import semantics
from tests.support.models import BOX, FREE, GOMPERTZ, LOGISTIC, NEUTRAL, ROAMING, WALLS
from tests.support.paths import verified


def failed(found):
    return {check.observable for check in found.checks if not check.agrees}


@pytest.mark.parametrize("K", [10, 1e5])
def test_a_rate_five_percent_off_is_caught(model_of, K):
    model = model_of(LOGISTIC, {"K": K})
    assert verified(model, effort=0.3).agrees
    assert "a.count" in failed(verified(model, effort=0.3, faults={"parameters.b": 2.1}))


def test_more_effort_sees_smaller_errors(model_of):
    model = model_of(LOGISTIC)
    little, more = (verified(model, effort).resolution["a.death"] for effort in (0.02, 0.08))
    assert more == pytest.approx(little / 2, rel=0.1)


def test_a_wrong_clock_is_caught_though_births_and_deaths_balance(model_of):
    model = model_of(LOGISTIC, {"species.a.initial.density": 1})
    faster = {"parameters.b": 2.1, "parameters.d": 1.05, "parameters.c": 1.05}
    assert failed(verified(model, faults=faster)) == {"events"}


def test_the_bracket_catches_a_wrong_noise(model_of):
    model = model_of(WALLS, {"parameters.n": 20, "time.end": 0.01, "time.every": 0.01})
    found = verified(model, faults={"parameters.noise": 0.6})
    check = next(check for check in found.checks if check.observable == "held.x (edges)")
    assert check.variance_ratio == pytest.approx(1.2**2, abs=0.25)
    assert max(check.variance_score for check in found.checks) > found.threshold


def test_walls_raise_no_alarm_and_the_wrong_wall_does(model_of):
    model = model_of(WALLS, {"parameters.n": 200, "time.end": 2})
    assert verified(model).agrees
    wrapped = verified(model, effort=0.1, faults={"species.held.traits.x.boundary": "periodic"})
    assert "held.x (edges)" in failed(wrapped)
    assert all(name.startswith("held") for name in failed(wrapped))


def test_a_wrong_mutation_probability_is_caught(model_of):
    model = model_of(NEUTRAL, {"K": 200, "parameters.b": 1, "parameters.c": 1, "parameters.mu": 0.02})
    assert verified(model, effort=0.1).agrees
    assert "a.x (spread)" in failed(verified(model, effort=0.1, faults={"parameters.mu": 0.06}))


def test_a_wrong_range_is_caught(model_of):
    model = model_of(ROAMING, {"parameters.L": 12, "time.end": 10})
    assert not verified(model, faults={"parameters.reach": 0.53}).agrees


def test_a_wrong_column_is_caught(model_of):
    model = model_of(LOGISTIC, {"species.a.birth.rate": 0, "species.a.death": "0*crowding"})
    assert verified(model, effort=0.05, faults={"K": 101}).wrong_columns == ("a.density",)


def test_a_brief_pulse_raises_no_alarm_and_is_itself_tested(model_of):
    model = model_of(FREE, {"parameters.n": 100, "parameters.pulse": 1e6})
    assert verified(model, effort=0.05).agrees
    assert not verified(model, effort=0.05, faults={"parameters.pulse": 1.3e6}).agrees


def test_a_stiff_drift_raises_no_alarm(model_of):
    stiff = {"species.a.dynamics.age.drift": "200*(1.5 - age)", "species.a.initial.state.age": 3}
    model = model_of(GOMPERTZ, stiff | {"parameters.n": 100, "parameters.b": 0.3})
    assert all(verified(model, effort=0.05, seed=seed).agrees for seed in (1, 4, 7))
    assert not verified(model, effort=0.05, faults={"species.a.dynamics.age.drift": "200*(1.6 - age)"}).agrees


@pytest.mark.parametrize("formula", ["x*(t > 1)*(t < 1.001)", "x*exp(-((t - 1.0005)/1e-4)^2)"])
def test_windows_break_around_a_pulse(formula):
    breaks = np.array(time_breaks([parse(formula)], {}, 10.0))
    after = np.searchsorted(breaks, 1.0005)
    assert breaks[after] - breaks[after - 1] < 0.0011
    assert len(breaks) < 200


def test_scores_of_a_right_simulation_have_light_tails_and_the_stated_power_holds(model_of):
    """Few individuals, frequent extinction and few windows: the worst case for a normal approximation."""
    model = model_of(LOGISTIC, {"K": 5})
    runs = [verified(model, effort=0.005, seed=seed) for seed in range(150)]
    assert all(found.agrees for found in runs)
    means, variances = np.abs([[(c.mean_score, c.variance_score) for c in r.checks] for r in runs]).T
    tail = 2 * stats.norm.sf(2.5)
    assert 0 < np.mean(means > 2.5) < 5 * tail  # each is the largest of five
    assert np.mean(variances > 2.5) < 2.5 * tail
    assert 0.7 < np.mean(variances**2) < 1.2

    wrong = {"parameters.b": 2 * (1 + np.median([found.resolution["a.birth.rate"] for found in runs]))}
    process = simulation.prepare(model_of(LOGISTIC, {"K": 5} | wrong))
    assert np.mean([not examine(model, process, seed, 0.005).agrees for seed in range(40)]) > 0.75


@pytest.mark.parametrize("size", [5, 400])
@pytest.mark.parametrize("L", [1, 6])
def test_the_quick_sums_are_the_plain_ones(model_of, L, size):
    model, rng = model_of(BOX, {"parameters.L": L}), np.random.default_rng(1)
    crowds = []
    for species in model.species:
        low, high = np.array([(v.low, v.high) for v in species.variables]).T
        crowds.append(
            np.vstack([high, rng.uniform(low, high, (size, len(low)))])[rng.integers(size, size=size)]
        )
    chosen = rng.permutation(size)[: size // 2]
    for index, species in enumerate(model.species):
        for interaction in species.interactions:
            own, others = crowds[index], crowds[interaction.source]
            pairs = semantics.kernel(model, species, interaction, own[:, None], others[None])
            plain = pairs.sum(axis=1) - (np.diag(pairs) if interaction.source == index else 0)
            assert Neighbours(model, index, interaction).sums(own, chosen, others) == pytest.approx(
                plain[chosen]
            )


def test_predators_are_verified_too():
    model = load("holling2", {"K": 50})
    found = verified(model, effort=0.15)
    assert found.agrees
    assert not verified(model, effort=0.15, faults={"prey.birth": "1.5*" + model.prey.birth.text}).agrees
