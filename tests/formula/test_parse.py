import math
import pickle

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ibmsim.errors import InputError
from ibmsim.formula.evaluate import evaluate
from ibmsim.formula.parse import MAX_DEPTH, MAX_OPERATIONS, parse, parse_law
from ibmsim.formula.show import show, show_law
from ibmsim.formula.tree import Name, Number

VALUES = {"x": 3.0, "y": 2.0, "lambda": 5.0, "gamma": 7.0, "σ": 0.5, "μ": 0.25, "e": 11.0, "other.x": 1.0}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1/2", 0.5),
        ("-x^2", -9),
        ("-2^2", -4),
        ("-x**2", -9),
        ("2^3^2", 512),
        ("2^-1*4", 2),
        ("x - y - 1", 0),
        ("12/x/y", 2),
        ("1 + 2*x > 6", 1),
        ("1 < x < 2", 0),
        ("1 < y < x <= 3", 1),
        ("(1 < x) < 2", 1),
        ("not x > 4 and y == 2", 1),
        ("1 or 0 and 0", 1),
        ("min(x, 5, y)", 2),
        ("max(0,4-x)", 1),
        ("where(x > y, 10, 20)", 10),
        ("lambda + gamma + e", 23),
        ("x - other.x", 2),
        ("exp(1)", math.e),
        ("1e-3", 0.001),
        ("1.0e3", 1000),
        ("010", 10),
        (".5 + 5.", 5.5),
        ("10_000", 10000),
        ("0,5", 0.5),
        ("0,125", 0.125),
        ("-1,25e-2", -0.0125),
        ("4 − x", 1),
        ("1e−3", 0.001),
        ("2 × x ÷ y", 3),
        ("x² + y⁻¹", 9.5),
        ("x ≥ 3", 1),
        ("2*σ + \u00b5", 1.25),
        ("1 +\n  x", 4),
    ],
)
def test_value(text, value):
    assert evaluate(parse(text), VALUES) == pytest.approx(value, rel=1e-15)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2x", "2*x"),
        ("2(x + 1)", "operator is missing"),
        ("x(1 - x)", "x*(...)"),
        ("1 000", "thousands"),
        ("1,000", "thousands"),
        ("0,5*x", "Decimals take a point"),
        ("max(0, 0,5*x)", "one number or two"),
        ("min(x,0,5)", "one number or two"),
        ("exp(0,5)", "Decimals take a point"),
        ("ln(x)", "log(x)"),
        ("sqr(x)", "'sqrt'"),
        ("(x + 1", "left open"),
        ("x + 1)", "never opened"),
        ("x +", "at its end"),
        ("x = 1", "=="),
        ("x > 1 && y", "`and`"),
        ("1 if x else 0", "where("),
        ("if t > 1 then 2 else 1", "where("),
        ("mod(t, 1)", "floor("),
        ("5%", "0.05"),
        ("x²^3", "Bracket"),
        ("", "empty"),
        ("1e999", "too large"),
        ("x + normal(0, 1)", "stands alone"),
        ("__import__('os').system('true')", "cannot stand"),
        ("__import__(os)", "no function"),
        ("'x'", "without quotes"),
    ],
)
def test_refusal_names_the_cause(text, message):
    with pytest.raises(InputError) as caught:
        parse(text)
    assert message in str(caught.value)


@pytest.mark.parametrize(
    "text",
    [
        "(" * 10_000 + "1" + ")" * 10_000,
        "(" * 4000 + "1" + ")" * 4000,
        "-" * 5000 + "x",
        "not " * 2000 + "x",
        "exp(" * 1500 + "x" + ")" * 1500,
        "+".join(["1"] * 4000),
        "^".join(["x"] * 4000),
        "<".join(["x"] * 4000),
        "max(" + ", ".join(["x"] * 3000) + ")",
        "+".join(["(" + "+".join(["x"] * 20) + ")"] * 20),
    ],
    ids=range(10),
)
def test_huge_formulas_are_refused_with_the_limit(text):
    for read in (parse, lambda text: parse_law(f"normal(0, {text})")):
        with pytest.raises(InputError, match="limit"):
            read(text)


def test_the_largest_formulas_can_be_used():
    chain = "+".join(["x"] * (MAX_DEPTH + 1))
    nest = "abs(" * MAX_DEPTH + "x" + ")" * MAX_DEPTH
    groups = MAX_OPERATIONS // 20
    wide = "+".join(["(" + "+".join(["x"] * 20) + ")"] * groups)
    for text, value in ((chain, MAX_DEPTH + 1), (nest, 1), (wide, 20 * groups)):
        expr = parse(text)
        assert evaluate(expr, {"x": 1}) == value
        assert pickle.loads(pickle.dumps(expr)) == parse(show(expr))


def test_law_arguments_may_be_named_in_any_order():
    expected = parse_law("normal(x, 0.1)")
    assert expected.arguments == (Name("x"), Number(0.1))
    assert parse_law("normal(x, sd=0.1)") == parse_law("normal(sd=0.1, mean=x)") == expected


def test_a_parameter_may_share_the_name_of_a_law():
    assert parse_law("gamma").name == "fixed"
    assert parse_law("gamma(gamma, 2)").arguments[0] == Name("gamma")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("normal(1)", "normal(mean, sd)"),
        ("normal(0, 0,1)", "Decimals take a point"),
        ("exponential(rate=2)", "no argument 'rate'"),
        ("normal(1, mean=2)", "twice"),
        ("normal(0, 1) + x", "stands alone"),
        ("normal(normal(0, 1), 1)", "stands alone"),
    ],
)
def test_law_refusals(text, message):
    with pytest.raises(InputError) as caught:
        parse_law(text)
    assert message in str(caught.value)


PIECES = [
    *"()(),,+-*/^<>=.'\" x1",
    "**",
    "<=",
    "0.5",
    "e",
    "²",
    "−",
    " not ",
    " and ",
    "max(",
    "normal(",
    "sd=",
]


@settings(max_examples=1000)
@given(st.one_of(st.text(max_size=12), st.lists(st.sampled_from(PIECES), max_size=10).map("".join)))
def test_any_text_gives_a_law_or_a_clear_error(text):
    try:
        law = parse_law(text)
    except InputError as error:
        assert error.cause and error.remedy
        assert error.cause.isprintable()
    else:
        assert parse_law(show_law(law)) == law
