"""Steps of motion do not pass over a window, peak or threshold, and are exact at a square-root wall."""

import math

import numpy as np
import pytest
from scipy import stats

from ibmsim.simulation.population.planning.builder import make_plan
from ibmsim.simulation.population.planning.shape import Shape
from tests.support.models import STAND
from tests.support.paths import assert_law, assert_mean, last_snapshot

# The trait y tells the time, and reaches `a` only through an interaction.
SIGNAL = """
    species:
      b:
        traits: {y: {range: [0, 100]}}
        dynamics: {y: {drift: 1}}
        initial: {count: 1, state: {y: 0}}
      a:
        traits: {x: {range: [0, .inf]}}
        interactions: {c: {kernel: other.y, with: b}}
        dynamics: {x: {drift: c}}
        initial: {count: 1, state: {x: 0}}
    time: {end: 20, every: 20}
"""
ALONE = """
    species:
      a:
        traits: {x: {range: [0, .inf]}}
        dynamics: {x: {drift: 1}}
        initial: {count: 1, state: {x: 0}}
    time: {end: 1, every: 1}
"""
DIFFUSIONS = """
    species:
      feller:
        traits: {x: {range: [0, .inf]}}
        dynamics: {x: {drift: 0.1 - x, noise: sqrt(x)}}
        initial: {count: 10000, state: {x: 0.1}}
      lost:
        traits: {x: {range: [0, .inf], boundary: absorbing}}
        dynamics: {x: {noise: sqrt(x)}}
        initial: {count: 10000, state: {x: 0.5}}
      allele:
        traits: {x: {range: [0, 1]}}
        dynamics: {x: {noise: sqrt(x*(1 - x))}}
        initial: {count: 10000, state: {x: 0.3}}
    time: {end: 1, every: 1}
"""
DRIFT, KERNEL = "species.a.dynamics.x.drift", "species.a.interactions.c.kernel"


@pytest.fixture
def interpreted(monkeypatch):
    """For one or two individuals, compiling would take longer than running."""
    monkeypatch.setenv("IBMSIM_MODE", "interpreted")


@pytest.mark.usefixtures("interpreted")
@pytest.mark.parametrize(
    ("changes", "distance"),
    [
        ({DRIFT: "(c > 3)*(c < 3.05)"}, 0.05),
        ({DRIFT: "1/(1 + ((c - 7)/0.01)^2)"}, 0.01 * (math.atan(700) + math.atan(1300))),
        ({DRIFT: "max(0, 1 - abs(c - 7)/0.02)"}, 0.02),
        ({DRIFT: "c > 19.3"}, 0.7),
        ({DRIFT: "where(abs(x - 5) < 0.005, 0.001, 1 + 1e-9*c)"}, 10.01),
        ({KERNEL: "abs(other.y - 7) < 0.02"}, 0.04),
        ({KERNEL: "other.y > 19.3"}, 0.7),
        ({KERNEL: "sin(other.y)", DRIFT: "c > 0.999", "time.end": 6, "time.every": 6}, 2 * math.acos(0.999)),
    ],
)
def test_coupled_motion_meets_each_feature(model_of, changes, distance):
    assert last_snapshot(model_of(SIGNAL, changes))["a.x"] == pytest.approx([distance], rel=0.012)


@pytest.mark.usefixtures("interpreted")
@pytest.mark.parametrize(
    ("drift", "distance"),
    [
        ("where(abs(x - 0.43) < 0.0001, 0.001, 1)", 0.8002),
        ("1/(1 + 1000*exp(-((x - 0.43)/1e-4)^2))", 1 - 0.1 * math.sqrt(math.pi)),
        ("1/(1 + 1000*max(0, 1 - abs(x - 0.43)/1e-4))", 0.9),
        ("1 - exp(-((x - 0.43)/1e-4)^2)", 0.43),
    ],
)
def test_a_narrow_slow_zone_delays_or_stops_growth(model_of, drift, distance):
    assert last_snapshot(model_of(ALONE, {DRIFT: drift}))["a.x"] == pytest.approx([distance], abs=1e-3)


@pytest.mark.slow
def test_diffusions_keep_their_laws_at_a_square_root_wall(model_of):
    snapshot = last_snapshot(model_of(DIFFUSIONS))
    scale = (1 - math.exp(-1)) / 4
    right, wrong = (stats.ncx2(4 * inflow, 0.1 / math.e / scale, scale=scale).cdf for inflow in (0.1, 0.12))
    assert_law(snapshot["feller.x"], right, wrong)
    survived = np.arange(10_000) < len(snapshot["lost.x"])
    assert_mean(survived, 1 - math.exp(-1), wrong=1 - math.exp(-1.15))
    x = snapshot["allele.x"]
    assert_mean(x * (1 - x), 0.21 * math.exp(-1), wrong=0.21 * math.exp(-1.15))


@pytest.mark.parametrize(
    ("text", "changes"),
    [
        (STAND, {}),
        (SIGNAL, {DRIFT: "x^0.75/(1 + c) - 0.1*x"}),
        (SIGNAL, {DRIFT: "max(0, 1 - c)", KERNEL: "other.y > x"}),
        (ALONE, {DRIFT: "x*(1 - x)*exp(-x)"}),
    ],
)
def test_ordinary_growth_pays_for_no_checks(model_of, text, changes):
    shape = Shape(make_plan(model_of(text, changes)))
    assert not (shape.NARROW or shape.STEP_LIMITED or shape.SQUARE_ROOT)
