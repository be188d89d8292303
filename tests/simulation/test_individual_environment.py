"""Environments among individuals that have traits or positions, against closed forms and the reference."""

import numpy as np
import pytest
from scipy import integrate, linalg

from ibmsim import limits, simulation
from tests.support.density import order
from tests.support.paths import advance, assert_mean, by_column, referred, score, simulated, start

pytestmark = pytest.mark.slow

GROWTH = """
    parameters: {harm: 0}
    environment:
      S:
        initial: 2
        interactions: {biomass: {kernel: other.m, with: cell}}
        drift: -S/(1 + S)*biomass
    species:
      cell:
        traits: {m: {range: [0, .inf]}}
        dynamics: {m: {drift: m*S/(1 + S)}}
        death: harm*S
        events:
          hunger: {when: S < 1}
        initial: {count: 1, state: {m: 0.5}}
    passages: {low: {when: environment.S < 1}}
    time: {end: 3, every: 3}
"""


def growth(t):
    found = integrate.solve_ivp(lambda _, m: m * (2.5 - m) / (3.5 - m), (0, t), [0.5], rtol=1e-11, atol=1e-12)
    return found.y[0, -1]


def test_growth_on_a_resource_has_order_two(model_of):
    steps = [0.2, 0.1, 0.05]
    runs = [simulated(model_of(GROWTH, {"run.step": step}), 1) for step in steps]
    assert order(1 / np.array(steps), [run["cell.m.mean"][0, -1] - growth(3) for run in runs]) > 1.8
    found = simulated(model_of(GROWTH), 1)
    assert found["cell.m.mean"][0, -1] == pytest.approx(growth(3), rel=5e-4)
    assert found["environment.S"][0, -1] == pytest.approx(2.5 - growth(3), rel=1e-3)
    assert found["cell.hunger.count"][0].tolist() == [0, 1]
    assert growth(found["passage.low"][0, -1]) == pytest.approx(1.5, rel=0.015)


SOIL = """
    K: 50
    parameters: {take: 1, D: 0.02, v: 0.3, pull: 0.05}
    space: {x: {range: [0, 1], boundary: periodic}, y: {range: [0, 2]}}
    environment:
      N: {cells: {x: 6, y: 4}, initial: 1 + sin(2*pi*x), diffusion: D, velocity: {x: v}}
    species:
      worm:
        traits: {m: {range: [0, .inf]}}
        dynamics: {x: {drift: "pull*gradient(N, x)", noise: 0.1}}
        events:
          meal: {rate: "take*max(N, 0)", set: {m: m + 0.2}, release: {N: -0.2}}
          decay: {rate: 0.3, die: true, release: {N: m}}
          winter: {at: [1], set: {m: m/2}, release: {N: m/2}}
        initial: {density: 1, state: {m: 0.5}}
        observe: {held: m, fed: N}
    time: {end: 2, every: 1}
"""


def test_matter_is_conserved_between_a_field_and_individuals(model_of):
    found = simulated(model_of(SOIL), 3)
    assert found["environment.N"] + found["worm.held"] == pytest.approx(1.5, rel=1e-12)
    assert found["worm.meal.count"][:, -1].min() > 50


def test_a_field_and_its_individuals_follow_the_reference_and_the_limit(model_of):
    model = model_of(SOIL, {"K": 10})
    found, expected = simulated(model, 200), referred(model, 100, 0.02)
    wrong = simulated(model_of(SOIL, {"K": 10, "parameters.take": 1.4}), 60)
    for column in ("worm.held", "worm.fed", "worm.meal.count", "worm.x.mean"):
        assert score(found[column][:, -1], expected[column][:, -1]) < 4
    assert score(wrong["worm.meal.count"][:, -1], expected["worm.meal.count"][:, -1]) > 4
    large = model_of(
        SOIL, {"K": 20_000, "limit.grid.m.cells": 24, "limit.grid.y.cells": 4, "limit.grid.x.cells": 24}
    )
    limit, run = limits.solve(large, "density").columns, simulated(large, 1)
    for column in ("environment.N", "worm.fed", "worm.meal.count"):
        assert run[column][0, -1] == pytest.approx(limit[column][-1], rel=0.02)


def test_transport_is_that_of_the_three_point_differences(model_of):
    model = model_of(SOIL, {"species.worm.initial.density": 0})
    path, eye = start(model), np.eye(6)
    advance(path, model)
    behind, ahead = np.roll(eye, 1, axis=0), np.roll(eye, -1, axis=0)
    generator = 0.02 * 36 * (behind + ahead - 2 * eye) + 0.3 * 6 * (behind - eye)
    expected = linalg.expm(2 * generator) @ (1 + np.sin(2 * np.pi * (np.arange(6) + 0.5) / 6))
    assert path.snapshot()["environment.N"][:, 2] == pytest.approx(expected, abs=3e-4)


SPELLS = """
    environment:
      E: {initial: 0, drift: -E, noise: 0.8}
      wet: {initial: 0, jumps: [{rate: 1 - wet, to: 1}, {at: [1.5], to: 0}]}
    species:
      a:
        traits: {u: {}}
        dynamics: {u: {drift: E}}
        death: wet
        initial: {count: 1, state: {u: 0}}
    time: {end: 1.5, every: 0.5}
    run: {step: 0.1}
"""


def test_noise_and_jumps_have_their_law(model_of):
    found = simulated(model_of(SPELLS), 600)
    assert_mean(found["environment.E"][:, 2] ** 2, 0.32 * (1 - np.exp(-2)), 0.64 * (1 - np.exp(-2)))
    assert_mean(found["a.count"][:, 2], 2 / np.e, 0.62)
    assert_mean(found["environment.wet"][:, 2], 1 - 1 / np.e, 0.5)
    assert not found["environment.wet"][:, 3].any()


@pytest.mark.parametrize("text", [SOIL, SPELLS], ids=["field", "noise"])
def test_a_path_resumes_exactly_and_restarts_from_its_levels(model_of, text):
    model = model_of(text)
    whole, path, process = advance(start(model), model), start(model), simulation.prepare(model)
    advance(path, model, model.times[:2])
    saved = path.save()
    np.testing.assert_array_equal(advance(process.resume(saved), model, model.times[2:]), whole[2:])
    again = by_column(
        model,
        advance(process.restart(path.portable(saved), np.random.SeedSequence(2)), model, model.times[1:]),
    )
    column = model.environment[0].column
    assert again[column][0] == whole[1, model.columns.index(column)]


FELT = """
    K: 4000
    environment:
      E: {{initial: {initial}, drift: "{drift}"}}
    species:
      a: {{traits: {{z: {{range: [0, 1]}}}}, death: "{death}", initial: {{density: 1, state: {{z: 0.5}}}}}}
    time: {{end: {end}, every: {end}}}
"""


@pytest.mark.parametrize(
    ("initial", "drift", "death", "end"),
    [
        (288, "2*pi*cos(2*pi*t)", "0.04*(E - 288)^2", 50),
        (0, 1, "100*(abs(E - 5.03) < 0.005)", 10),
        (0, 1, "exp(-((E - 10*z)/0.01)^2)/(0.01*sqrt(pi))", 10),
        (0, "1000*(t > 1.234) - 100*E", "E/10", 2.244),
    ],
    ids=["a small swing", "a window", "a peak that moves with a trait", "a drift that switches on"],
)
def test_steps_follow_what_individuals_feel(model_of, initial, drift, death, end):
    """Each hazard adds up to 1."""
    model = model_of(FELT.format(initial=initial, drift=drift, death=death, end=end))
    left = simulated(model, 2)["a.density"][:, -1].mean()
    assert abs(left - np.exp(-1)) < 4 * np.sqrt(np.exp(-1) * (1 - np.exp(-1)) / 8000)
