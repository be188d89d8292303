"""Dynamics that depend on interactions, which advance by steps."""

import numpy as np
import pytest
from scipy import integrate

from tests.support.models import STAND
from tests.support.paths import assert_mean, last_snapshot, referred, simulated, verified

# Smooth, and without events unless `c` is set.
RIVALS = """
    parameters: {c: 0}
    species:
      a:
        traits: {r: {}}
        interactions:
          rivals: {kernel: other.r^2/(1 + r^2)}
        dynamics:
          r: {drift: r*(2 + sin(t) - r - rivals)}
        death: c*rivals
        initial: {count: 3, state: {r: "spaced(0, 0.6)"}}
    time: {end: 2, every: 2}
"""


def rivals(c=0.0):
    """The three sizes at the end, and the chance that nobody has died."""

    def change(t, state):
        r = state[:3]
        felt = (np.sum(r**2) - r**2) / (1 + r**2)
        return [*(r * (2 + np.sin(t) - r - felt)), c * felt.sum()]

    end = integrate.solve_ivp(change, (0, 2), [0.2, 0.4, 0.6, 0], rtol=1e-11, atol=1e-13).y[:, -1]
    return end[:3], np.exp(-end[3])


def error_of(model):
    return np.abs(np.sort(last_snapshot(model)["a.r"]) - rivals()[0]).max()


def test_the_step_is_of_second_order(model_of):
    steps = np.array([0.02, 0.01, 0.005])
    errors = [error_of(model_of(RIVALS, {"run.step": step})) for step in steps]
    assert np.polyfit(np.log(steps), np.log(errors), 1)[0] > 1.8


def test_the_automatic_step_is_accurate(model_of):
    assert error_of(model_of(RIVALS)) < 3e-3


def test_events_see_the_states_within_a_step(model_of):
    spared = simulated(model_of(RIVALS, {"parameters.c": 0.2}), 600)["a.count"][:, -1] == 3
    assert_mean(spared, rivals(0.2)[1], wrong=rivals(0.32)[1])


def test_a_noisy_stand_agrees_with_the_reference(model_of):
    model = model_of(STAND)
    plain, fast = referred(model, 80, step=0.05), simulated(model, 250)
    wrong = simulated(model_of(STAND, {"parameters.c": 1.1}), 250)
    for column in ("tree.count", "tree.cover"):
        assert_mean(plain[column][:, -1], fast[column][:, -1], wrong[column][:, -1])


@pytest.mark.parametrize("luck", [0, 0.3])
def test_a_large_stand_follows_the_generator(model_of, luck):
    changes = {"parameters.L": 15, "parameters.n": 200, "parameters.luck": luck, "time.end": 8}
    found = verified(model_of(STAND, changes), effort=0.2)
    assert found.agrees
    assert found.resolution["tree.dynamics.r.drift"] < 0.2
