"""Each way of handling an interaction is chosen when it should be, and follows the generator."""

import numpy as np
import pytest

from ibmsim import simulation
from ibmsim.errors import RunError
from ibmsim.model.scaling import at_size
from ibmsim.simulation.compiled.entry import build
from ibmsim.simulation.population.driver import layout
from ibmsim.simulation.population.planning.builder import make_plan
from ibmsim.simulation.population.planning.shape import Shape
from tests.support.paths import advance, assert_mean, last_snapshot, simulated, start, verified

CONTEST = """
    K: 300
    parameters: {c: 1, power: 0.3}
    space: {x: {range: [0, 2], boundary: periodic}}
    species:
      a:
        traits: {u: {range: [0, 2]}}
        interactions:
          contest: {kernel: exp(other.u - u - distance^2)/2}
          biomass: {kernel: other.u}
        birth:
          rate: (3 - u)/(1 + power*biomass)
          mutation: {probability: 0.3, offspring: {u: "normal(u, 0.2)", x: "normal(x, 0.2)"}}
        death: c*(contest + contest^2)
        initial: {density: 0.5, state: {u: "uniform(0, 1)"}}
    time: {end: 4}
"""
GAME = """
    parameters: {c: 1}
    space: {x: {range: [0, 20]}}
    species:
      a:
        traits: {s: {range: [0, 1]}}
        interactions:
          helpers: {kernel: other.s, within: 0.4}
          met: {kernel: 1, within: 0.4}
          rivals: {kernel: 0.05/sqrt(distance), within: 1}
        birth:
          rate: 1 + where(met > 0, helpers/met, 0) + 0.5*sin(3*t)
          offspring: {x: "normal(x, 0.5)", s: "uniform(0, 1)"}
        death: c*(0.5 + rivals)
        initial: {count: 60, state: {s: 1}}
    time: {end: 4}
"""
GRAZING = """
    parameters: {c: 1}
    space: {x: {range: [0, 10], boundary: periodic}, y: {range: [0, 5]}}
    species:
      a:
        traits: {u: {range: [0, 1]}}
        interactions:
          grazers: {kernel: 0.5 + other.u, with: b, within: 0.5}
          alike: {kernel: exp(-(u - other.u)^2)/400}
        birth: {rate: 2, dispersal: exponential(0.5), offspring: {u: "normal(u, 0.1)"}}
        death: c*(grazers + alike)
        initial: {density: 5, state: {u: 0.5}}
      b:
        traits: {u: {range: [0, 1]}}
        dynamics: {x: {noise: 0.1}, y: {drift: 0.2, noise: 0.1}}
        interactions:
          food: {kernel: 1, with: a, within: 0.5}
        birth: {rate: 2*food/(4 + food)}
        death: 1
        immigration: {rate: 0.2, state: {u: "uniform(0, 1)"}}
        initial: {density: 1, state: {u: 0.5}}
    time: {end: 4}
"""
STOCK = """
    K: 200
    parameters: {c: 1}
    species:
      a:
        traits: {size: {range: [0, 3]}}
        interactions:
          food: {kernel: 1, with: plankton}
          biomass: {kernel: other.size}
        dynamics: {size: {drift: food*(2 - size)/(1 + biomass)}}
        birth: {rate: 2*size*food, offspring: {size: 0.1}}
        death: c*sqrt(biomass)
        initial: {density: 1, state: {size: "uniform(0, 1)"}}
      plankton:
        interactions:
          eaten: {kernel: other.size, with: a}
        immigration: {rate: 2}
        death: 1 + eaten
        initial: {density: 1}
    time: {end: 4}
"""
FISHERY = """
    K: 500
    parameters: {c: 1}
    species:
      a:
        traits: {size: {range: [0, 1]}, phase: {range: [0, 1], boundary: periodic}}
        interactions:
          spawners: {kernel: other.size^3*(other.size > 0.45)}
        dynamics: {size: {drift: 1 - size}, phase: {drift: 1}}
        birth: {rate: 20*size^3*(phase < 0.5)/(1 + 5*spawners), offspring: {size: "uniform(0, 0.2)"}}
        death: c*(0.5 + (size > 0.4))
        initial: {density: 1, state: {size: "uniform(0, 1)", phase: "uniform(0, 1)"}}
    time: {end: 4}
"""
SATURATING = CONTEST.replace("c*(contest + contest^2)", "4*c*tanh(contest)")
CASES = {
    "a nonlinear rate of a sum over distinct states": (SATURATING, "BINS CLONED TANGENTS"),
    "a whole sum over growing individuals": (FISHERY, "BINS COMMON_SUMS ODE summing"),
    "products, and a sum common to all": (CONTEST, "BINS SUM_PRODUCTS COMMON_SUMS"),
    "a ratio of sums and a singular kernel": (GAME, "DIRECT"),
    "near and distant partners, among movers": (GRAZING, "CELLS DISTANT LOCAL_SUMS CELL_MOTION"),
    "growth on a counted resource": (STOCK, "BINS COUNT_ONLY COUPLED COMMON_SUMS EXTRAPOLATED"),
}


@pytest.mark.parametrize("name", CASES)
def test_the_chosen_engine_follows_the_generator(model_of, name):
    text, parts = CASES[name]
    model = model_of(text)
    shape = Shape(make_plan(at_size(model)))
    assert [part for part in parts.split() if not getattr(shape, part)] == []
    assert verified(model, effort=0.2).agrees
    assert not verified(model, effort=0.2, faults={"parameters.c": 1.15}).agrees


@pytest.mark.parametrize("text", [CONTEST, SATURATING, GRAZING], ids=["products", "clones", "cells"])
def test_proposals_drawn_in_advance_follow_the_generator_and_resume(model_of, monkeypatch, text):
    monkeypatch.setattr(layout, "LARGE", 0)
    model = model_of(text)
    assert verified(model, effort=0.2).agrees
    assert not verified(model, effort=0.2, faults={"parameters.c": 1.15}).agrees
    path = start(model)
    advance(path, model, [2])
    assert path.state.large
    resumed = simulation.prepare(model).resume(path.save())
    assert np.array_equal(advance(resumed, model, [4]), advance(path, model, [4]))


@pytest.mark.parametrize("text", [CONTEST, GAME])
def test_recording_and_resuming_leave_the_path_alone(model_of, text):
    model = model_of(text)
    path = start(model)
    advance(path, model, np.linspace(0, 2, 7))
    resumed = simulation.prepare(model).resume(path.save())
    assert np.array_equal(advance(resumed, model, [4]), advance(start(model), model, [4]))


def test_other_numbers_need_no_other_code(model_of):
    simulation.prepare(model_of(GRAZING))
    compiled = build.cache_info().misses
    edits = {"K": 7, "species.b.death": 0, "species.a.interactions.grazers.within": 4, "time.end": 99}
    simulation.prepare(model_of(GRAZING, edits | {"space.x.range": [0, 1000], "run.step": 0.1}))
    assert build.cache_info().misses == compiled


INVERSE = """
    species:
      a:
        traits: {x: {range: [0, 9]}}
        death: 1/x
        initial: [{count: 3000, state: {x: 0.5}}, {count: 1, state: {x: 8}}]
    time: {end: 1, every: 1}
"""


def test_a_rate_above_its_bound_stops_the_run(model_of):
    model = model_of(INVERSE)
    path = start(model)
    path.state.constants = 1.5 * path.state.constants  # the formula changes, and its bound does not
    with pytest.raises(RunError, match="exceeded its bound"):
        advance(path, model)


def test_a_rate_may_be_infinite_just_beside_the_population(model_of):
    model = model_of(INVERSE)
    left = advance(start(model), model)[-1, 0]
    assert abs(left - 3000 * np.exp(-2)) < 4 * np.sqrt(3000 * np.exp(-2))
    with pytest.raises(RunError, match=r"1/x is infinite for a with x = 0 at t = 0"):
        advance(start(model_of(INVERSE.replace("x: 8", "x: 0"))), model)


def test_a_partner_that_was_absorbed_no_longer_acts(model_of):
    model = model_of("""
        K: 2000
        space: {x: {range: [0, 1], boundary: absorbing}}
        species:
          a: {interactions: {c: {kernel: 1, with: b}}, death: c, initial: {density: 1}}
          b: {dynamics: {x: {drift: 1}}, initial: {density: 1}}
        time: {end: 3, every: 3}
    """)
    assert_mean(simulated(model, 20)["a.density"][:, -1], np.exp(-1 / 2), wrong=np.exp(-0.55))


@pytest.mark.parametrize(("noise", "factor"), [(None, "u"), (1e-9, "u"), (None, "u*others")])
def test_a_pulse_in_a_drift_is_found_whatever_multiplies_it(model_of, noise, factor):
    text = """
        species:
          a:
            traits: {x: {}, u: {}}
            interactions: {others: {kernel: 1}}
            initial: {count: 2, state: {x: 1, u: 1}}
        time: {end: 10, every: 10}
    """
    motion = {"drift": f"1e6*{factor}*(t > 1.03)*(t < 1.030001)"} | ({"noise": noise} if noise else {})
    found = last_snapshot(model_of(text, {"species.a.dynamics.x": motion}))["a.x"]
    assert found == pytest.approx(2, rel=1e-6)


@pytest.mark.parametrize("cue", ["(t > 1.003)*(t < 1.004)", "(clock > 1.003)*(clock < 1.004)"])
def test_a_brief_outbreak_moves_others_only_while_it_lasts(model_of, cue):
    model = model_of(f"""
        K: 200
        species:
          a:
            traits: {{u: {{}}, clock: {{}}}}
            interactions: {{c: {{kernel: 1, with: b}}}}
            dynamics: {{u: {{drift: 500*c}}, clock: {{drift: 1}}}}
            birth: {{rate: 1000*{cue}, species: b}}
            initial: {{density: 1, state: {{u: 1, clock: 0}}}}
          b: {{death: 500, initial: {{count: 0}}}}
        time: {{end: 100, every: 100}}
    """)
    assert_mean(simulated(model, 40)["a.u.mean"][:, -1], 2, wrong=2.15)
