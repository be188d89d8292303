"""The error estimate of each column, and what the warnings name."""

import math

import pytest

from tests.support.density import solved

TWO = """
species:
  a:
    traits: {x: {range: [0, 1], boundary: absorbing}}
    dynamics: {x: {noise: 1}}
    initial: {count: 1000, state: {x: "uniform(0, 1)"}}
  b: {death: 0.1, initial: {count: 1000}}
time: {end: 1, every: 1}
limit: {grid: {x: {cells: 16}}}
"""


@pytest.mark.parametrize("method", ["density", "fluctuations"])
def test_only_the_column_that_is_off_is_named(model_of, method):
    solution = solved(model_of(TWO), method)
    errors = solution.column_errors
    assert list(errors) == list(solution.columns)
    assert solution.error_estimate == max(errors.values())
    actual = abs(solution.columns["a.count"][-1] / (8000 / math.pi**2 * math.exp(-(math.pi**2) / 2)) - 1)
    assert actual / 2 < errors["a.count"] < 4 * actual
    assert errors["b.count"] < 1e-6
    assert "a.count may be off by" in solution.warnings[0] and "b.count" not in solution.warnings[0]
