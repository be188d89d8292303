import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ibmsim.formula.derivative import derivative, fold, is_affine, simplify
from ibmsim.formula.evaluate import evaluate
from ibmsim.formula.parse import parse
from ibmsim.formula.tree import Name, Number, call


@pytest.mark.parametrize(
    "text",
    [
        "x^3 - 2*x/(1 + x^2)",
        "x^x + 2^x + x^a",
        "log(x)*log10(x) + sqrt(x)",
        "sin(x)*cos(a*x) - tanh(-x)",
        "abs(x - 1) + min(x, 1)*max(x^2, a, 0.5)",
        "where(x > 1, exp(x), -x) + floor(x) + (x < 1 or not a)*x",
        "overlap(x, 1, 0.9) + overlap(1, x, 0.8) + overlap(x/2, a, x)",
    ],
)
def test_matches_differences(text):
    expr, x, h = parse(text), np.array([0.3, 0.77, 1.21, 1.65]), 1e-5
    above, below = (evaluate(expr, {"x": x + s, "a": 0.7}) for s in (h, -h))
    slope = evaluate(derivative(expr, "x"), {"x": x, "a": 0.7})
    assert slope == pytest.approx((above - below) / (2 * h), rel=1e-7, abs=1e-8)


@pytest.mark.parametrize(
    ("text", "slope"),
    [("4 - x", "0 - 1"), ("a*x + b", "a"), ("x^2", "2*x"), ("exp(a)", "0"), ("x/a", "1/a"), ("x > 1", "0")],
)
def test_results_are_short(text, slope):
    assert derivative(parse(text), "x") == simplify(parse(slope))


@pytest.mark.parametrize(("text", "slope"), [("x^2", 0), ("x^a", 0), ("abs(x)", 0), ("max(x, 0)", 0.5)])
def test_at_zero(text, slope):
    assert evaluate(derivative(parse(text), "x"), {"x": 0.0, "a": 2.0}) == slope


def test_fold_drops_what_a_parameter_switches_off():
    assert fold(parse("s*x^2 + c*crowding + (1 + s)*d"), {"s": 0, "c": 0}) == Name("d")


@pytest.mark.parametrize(
    ("text", "affine"),
    [("a + x*u - v/a", True), ("where(x > 1, u, 0)", True), ("u*v", False), ("1/u", False), ("u > 1", False)],
)
def test_affine(text, affine):
    assert is_affine(parse(text), frozenset("uv")) == affine


TREES = st.recursive(
    st.sampled_from([Name("x"), Name("a"), Number(0.0), Number(1.0), Number(-1.0), Number(2.0)]),
    lambda inner: (
        st.builds(call, st.sampled_from(["+", "-", "*"]), inner, inner)
        | st.builds(call, st.sampled_from(["neg", "sin", "tanh"]), inner)
        | st.builds(lambda a, b: a / (2 + b**2), inner, inner)
    ),
    max_leaves=8,
)


@given(TREES)
def test_any_smooth_formula(expr):
    at = {"x": 0.37, "a": 1.3}
    assert evaluate(simplify(expr), at) == pytest.approx(evaluate(expr, at), abs=1e-12)
    above, below = (evaluate(expr, at | {"x": 0.37 + s}) for s in (1e-6, -1e-6))
    assert evaluate(derivative(expr, "x"), at) == pytest.approx((above - below) / 2e-6, abs=1e-6)
