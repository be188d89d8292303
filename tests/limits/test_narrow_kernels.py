"""Kernels that are narrow, singular or not integrable, in `moments` and `analyze`."""

import numpy as np
import pytest

from ibmsim.analysis.stability.study import study
from ibmsim.errors import InputError
from ibmsim.formula.parse import parse
from ibmsim.limits import moments
from ibmsim.limits.common import radial
from ibmsim.model import load

KERNEL = "species.plant.interactions.crowding"
RING = "(abs(distance - 0.2) < 0.002)/(4*pi*0.2*0.002)"
LINE = """
    parameters: {w: 0.002}
    space:
      x: {range: [0, 1], boundary: periodic}
    species:
      plant:
        interactions:
          crowding: {kernel: (abs(distance - 0.2) < w)/(4*w)}
        birth: {rate: 0.4, offspring: {x: "normal(x, 0.1)"}}
        death: 0.2 + 0.004*crowding
        initial: {density: 50}
    time: {end: 5, every: 5}
"""


def plane(kernel, **changes):
    return load("spatial-logistic", {KERNEL: {"kernel": kernel}, "time.end": 10, "time.every": 10, **changes})


@pytest.mark.parametrize("lengths", [(2,), (2, 3), (2, 3, 1)])
def test_each_point_of_the_torus_counts_once(lengths):
    def integral(text):
        return radial.quadrature(parse(text), np.inf, lengths).total

    volume = np.prod(lengths)
    assert integral("1") == pytest.approx(volume, rel=1e-9)
    assert integral("distance^2") == pytest.approx(volume * np.sum(np.square(lengths)) / 12, rel=1e-9)
    narrow = integral("exp(-(distance/1e-5)^2)")
    assert narrow == pytest.approx((np.pi * 1e-10) ** (len(lengths) / 2), rel=1e-8, abs=0)


def test_a_thin_ring_competes():
    """At a large K clustering vanishes, and the equation is logistic."""
    solution = moments.solve(plane(RING, K=1e5))
    assert solution.columns["plant.density"][-1] == pytest.approx(200 / (1 + np.exp(-2)), rel=1e-4)
    assert study(plane(RING))["equilibria"][-1]["density"]["plant"] == pytest.approx(200)


@pytest.mark.parametrize("solve", [moments.solve, study])
@pytest.mark.parametrize(
    ("kernel", "reason"),
    [
        ("1e-3/distance^3", "infinite integral"),
        ("1/distance^2", "infinite integral"),
        ("1/abs(distance - 0.1)", "does not converge"),
        ("sqrt(0.1 - distance)", "undefined"),
    ],
)
def test_a_kernel_without_an_integral_is_refused(solve, kernel, reason):
    with pytest.raises(InputError, match=reason):
        solve(plane(kernel))


@pytest.mark.slow
def test_the_estimate_covers_a_ring_within_a_cell(model_of):
    changes = {"species.plant.birth": {"rate": 0.4, "dispersal": 0.2}}
    exact, coarse, default = (
        moments.solve(model_of(LINE, changes | grid))
        for grid in ({"limit.grid.x.cells": 6000}, {"limit.grid.x.cells": 40}, {})
    )
    for solution in (coarse, default):
        error = abs(solution.columns["plant.density"][-1] / exact.columns["plant.density"][-1] - 1)
        assert error < 2 * solution.column_errors["plant.density"] + exact.error_estimate
    assert "plant.density" in coarse.warnings[0] and coarse.column_errors["plant.x.mean"] == 0
    assert default.error_estimate < 0.02


def test_a_narrow_window_is_observed(model_of):
    changes = {"species.plant.observe.here": "abs(x - 0.3) < 1e-7", KERNEL: {"kernel": 1}}
    columns = moments.solve(model_of(LINE, changes)).columns
    assert columns["plant.here"] == pytest.approx(2e-7 * columns["plant.density"], rel=1e-4)
