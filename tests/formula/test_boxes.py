"""Interval arithmetic on many boxes, and the integrals and zeros that rest on it."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ibmsim.formula.boxes import Enclosures
from ibmsim.formula.derivative import fold
from ibmsim.formula.evaluate import evaluate
from ibmsim.formula.parse import parse
from ibmsim.formula.quadrature import cubature, integrate
from ibmsim.formula.roots import System


def formula(text, **values):
    return fold(parse(text), {"pi": np.pi, **values})


@pytest.mark.parametrize(
    "text",
    [
        "x*y - x/y", "x^2 - y^3 + x^-2 + y^-1", "x^y", "x^0.5 + y^-1.5", "exp(x) - tanh(y) + log(x)",
        "sqrt(x)*y", "not x or y > 1",
        "sin(3*x)*cos(y)", "abs(x) - min(x, y)*max(x, 1)", "(x < y) + (x >= 1) + floor(y) + (x != y)",
        "where(x > 0, log(x), y)", "x > 0 and log(x) < y", "x/(y + 2*x)", "overlap(x, y, 1)",
    ],
)  # fmt: skip
def test_bounds_hold_every_value(text):
    rng, expr = np.random.default_rng(1), formula(text)
    low = rng.normal(0, 2, (2, 400))
    width = 10 ** rng.uniform(-3, 1, low.shape)
    with np.errstate(all="ignore"):
        least, most, continuous, undefined = Enclosures([expr], "xy").bounds(low, low + width)
    x, y = np.moveaxis(low + width * rng.random((50, *low.shape)), 1, 0)
    values = evaluate(expr, {"x": x, "y": y})
    known = np.isfinite(values)
    assert ((least <= values) & (values <= most) & ~undefined)[known].all()
    assert not (continuous & ~known).any()
    small = known.all(axis=0) & (width.max(axis=0) < 0.05)
    assert np.median(most[0, small] - least[0, small]) < 1


@pytest.mark.parametrize(
    ("text", "exact"),
    [
        ("abs(r - 0.2) < 1e-6", 2e-6),
        ("exp(-((r - 0.3)/1e-7)^2)", 1e-7 * np.sqrt(np.pi)),
        ("1/(1 + ((r - 0.3)/1e-9)^2)", np.pi * 1e-9),
        ("1 + 1e6*max(0, 1 - 1e6*abs(r - 0.7))", 2),
        ("(r - 0.5)*(r - 0.500001) < 0", 1e-6),
        ("r^-0.99", 100),
        ("log(r)", -1),
        ("exp(-r/1e-20)", 1e-20),
        ("sin(1000*pi*r)^2", 0.5),
        ("abs(r - 0.3)^-0.5", 2 * (0.3**0.5 + 0.7**0.5)),
    ],
)
def test_an_integral_is_within_its_error(text, exact):
    rule = integrate(formula(text), "r", np.array([0, 1.0]), np.ones_like)
    assert rule.error < 1e-5
    assert rule.total == pytest.approx(exact, rel=rule.error + 1e-8, abs=0)


@pytest.mark.parametrize(
    "text", ["1/r", "1e-3/r^2", "1/r^9", "1/abs(r - 0.3)", "1/(r - 0.3)", "1/(r - 0.5)^2"]
)
def test_a_divergent_integral_has_a_large_error(text):
    assert integrate(formula(text), "r", np.array([0, 1.0]), np.ones_like).error > 0.01


def test_a_small_disc_is_found_in_a_square():
    expr = formula("a*((x - 0.3)^2 + (y - 0.6)^2 < 1e-8)")
    nodes, weights = cubature(expr, {"x": (0, 1), "y": (0, 2)}, 40_000)
    assert weights.sum() == pytest.approx(1)
    assert weights @ evaluate(expr, {**nodes, "a": 2}) == pytest.approx(np.pi * 1e-8, rel=2e-3, abs=0)


def zeros(texts, variables, **values):
    with np.errstate(all="ignore"):
        system = System([formula(text, **values) for text in texts], variables)
        return system.zeros(np.full(len(texts), 1e-30), np.full(len(texts), 1e30), effort=0.2)


@settings(max_examples=15)
@given(st.floats(-20, 20), st.floats(-6, 3))
def test_two_zeros_are_told_apart_at_any_scale(scale, gap):
    a, b = 10**scale, 10**scale * (1 + 10**gap)
    found = zeros(["(a + b)*x - a*b - x^2"], "x", a=a, b=b)
    assert found.complete and [z.simple for z in found.found] == [True, True]
    assert [z.point[0] for z in found.found] == pytest.approx([a, b], rel=1e-8, abs=0)


@pytest.mark.parametrize("text", ["2*x - 1 - x^2", "x^3 - 3*x^2 + 3*x - 1", "2*(x < 1) - 1"])
def test_a_multiple_zero_or_a_jump_is_not_called_simple(text):
    (zero,) = zeros([text], "x").found
    assert not zero.simple and zero.low <= 1 <= zero.high < 1.001


def test_a_circle_meets_a_line_twice():
    found = zeros(["(x - 3)^2 + (y - 3)^2 - 2", "x - y"], "xy")
    assert found.complete and np.array([z.point for z in found.found]) == pytest.approx(
        np.array([[2, 2], [4, 4]])
    )


def test_a_continuum_is_not_called_complete():
    assert not zeros(["1 - x - y", "2 - 2*x - 2*y"], "xy").complete
