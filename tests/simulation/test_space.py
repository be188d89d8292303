"""Motionless individuals in one to three axes."""

import numpy as np
import pytest
from scipy import stats

from tests.support.models import BOX, LINE
from tests.support.paths import (
    advance,
    assert_law,
    assert_mean,
    last_snapshot,
    referred,
    simulated,
    start,
    verified,
)

TORUS = """
    parameters: {W: 1, H: 1, b: 0, d: 0, c: 0, sd: 0.05, reach: 0.3, arrivals: 0, n: 50}
    space:
      x: {range: [0, W], boundary: periodic}
      y: {range: [-H, 0], boundary: periodic}
    species:
      a:
        interactions:
          crowding:
            kernel: exp(-distance^2/(2*sd^2))/(2*pi*sd^2)
            within: reach
        birth:
          rate: b
          offspring:
            x: normal(x, sd)
            y: normal(y, sd)
        death: d + c*crowding
        immigration: {rate: arrivals}
        initial: {density: n}
    time: {end: 1, every: 1}
"""

# Parents stand at one point, so that their children show the law of dispersal.
FLIGHT = """
    parameters: {x0: 28, y0: 19, shape: 2, scale: 1}
    space:
      x: {range: [0, 56]}
      y: {range: [0, 38], boundary: absorbing}
    species:
      parent:
        birth: {rate: 1, species: child, dispersal: "gamma(shape, scale)"}
        initial: {count: 20000, state: {x: x0, y: y0}}
      child:
        initial: {count: 0}
    time: {end: 1}
"""


def with_parameters(model_of, text, end=None, **parameters):
    changes = {f"parameters.{name}": value for name, value in parameters.items()}
    return model_of(text, changes | ({"time.end": end} if end else {}))


def test_equal_kernels_leave_a_poisson_pattern(model_of):
    """Without natural deaths, the process is reversible for the Poisson law of intensity b/c."""
    model = with_parameters(model_of, TORUS, end=6, b=1, c=1 / 50, W=2, H=1)
    counts = simulated(model, 200)["a.count"][:, -1]
    assert_mean(counts, 100, wrong=100 / 1.07)
    assert_mean((counts - 100) ** 2, 100, wrong=100 * 2)


@pytest.mark.parametrize("reach", [0.6, 5])
def test_a_neighbour_counts_once_however_far_interactions_reach(model_of, reach):
    """Two individuals with a flat kernel of height 1: the first death comes at rate 2."""
    model = with_parameters(model_of, TORUS, end=0.5, n=2, sd=1e3, c=2e6 * np.pi, reach=reach)
    grid = np.linspace(0, 0.5, 500)
    near = np.mean(np.hypot(*np.meshgrid(grid, grid)) <= reach)
    died = simulated(model, 400)["a.count"][:, -1] == 1
    assert_mean(died, near * (1 - np.exp(-1)), wrong=near * (1 - np.exp(-2)))


def test_twice_the_area_has_twice_the_individuals_and_arrivals(model_of):
    for width in (1, 2):
        found = simulated(with_parameters(model_of, TORUS, W=width, arrivals=30), 100)
        assert (found["a.count"][:, 0] == 50 * width).all()
        assert_mean(found["a.count"][:, 1], 80 * width, wrong=75 * width)
        assert np.allclose(found["a.density"], found["a.count"] / width)


def test_a_large_oblong_torus_follows_the_generator(model_of):
    model = with_parameters(model_of, TORUS, end=20, W=5.6, H=3.8, b=1, d=0.3, c=0.01, reach=0.12)
    found = verified(model)
    assert found.agrees
    assert found.resolution["a.death"] < 0.05


def test_dispersal_is_the_same_along_both_sides_of_an_oblong_plot(model_of):
    snapshot = last_snapshot(model_of(FLIGHT))
    dx, dy = snapshot["child.x"] - 28, snapshot["child.y"] - 19
    assert_law(np.hypot(dx, dy), stats.gamma(2).cdf, wrong=stats.gamma(2, 0, 1.05).cdf)
    for step in (dx, dy):
        assert_mean(step**2, 3, wrong=3 * 38 / 56)
    skewed = stats.uniform(-3, 6).cdf
    assert_law(np.arctan2(dy, dx), stats.uniform(-np.pi, 2 * np.pi).cdf, wrong=skewed)


def test_from_the_upper_corner_a_closed_side_redraws_and_an_absorbing_side_loses(model_of):
    snapshot = last_snapshot(with_parameters(model_of, FLIGHT, x0=56, y0=38))
    dx, dy = 56 - snapshot["child.x"], 38 - snapshot["child.y"]
    assert min(dx.min(), dy.min()) >= 0
    assert abs(len(dx) - 10_000) < 400
    assert_law(np.hypot(dx, dy), stats.gamma(2).cdf, wrong=stats.gamma(2, 0, 1.1).cdf)


def test_individuals_may_share_one_point_on_the_upper_edge(model_of):
    """Each covers the other entirely, so each dies at rate 1.2 while both live."""
    twins = {"count": 2, "state": {"x": "2*L", "y": "L", "z": "1 + L", "r": 0.2}}
    changes = {"K": 1, "species.host.initial": twins, "species.pest.initial.density": 0, "time.end": 0.5}
    changes |= {"species.pest.immigration.rate": 0, "species.host.birth.rate": "0/(1 + shade)"}
    model = model_of(BOX, changes)
    both = simulated(model, 300)["host.count"][:, -1] == 2
    assert_mean(both, np.exp(-1.2), wrong=np.exp(-0.2))


@pytest.mark.parametrize(
    ("text", "step", "columns"),
    [(LINE, np.inf, ["a.count"]), (BOX, 0.1, ["host.count", "pest.count"])],
    ids=["line", "box"],
)
def test_counts_agree_with_the_reference(model_of, text, step, columns):
    model = model_of(text)
    plain, fast = referred(model, 80, step), simulated(model, 200)
    wrong = simulated(with_parameters(model_of, text, c=2), 200)
    for column in columns:
        assert_mean(plain[column][:, -1], fast[column][:, -1], wrong[column][:, -1])


def test_a_line_follows_the_generator(model_of):
    found = verified(with_parameters(model_of, LINE, end=10, n=100, reach=0.03))
    assert found.agrees
    assert found.resolution["a.death"] < 0.07


def test_two_species_in_three_axes_follow_the_generator(model_of):
    found = verified(with_parameters(model_of, BOX, end=3, L=2), effort=0.3)
    assert found.agrees
    assert found.resolution["host.death"] < 0.15


def test_what_is_recorded_does_not_change_the_path(model_of):
    for text in (LINE, BOX):
        model = model_of(text)
        seldom = advance(start(model), model, [0, 1, 2])
        often = advance(start(model), model, np.arange(21) / 10)
        assert np.array_equal(seldom, often[::10], equal_nan=True)
