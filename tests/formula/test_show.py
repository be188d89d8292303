import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ibmsim.formula.parse import parse
from ibmsim.formula.show import latex, show
from ibmsim.formula.tree import ARITHMETIC, COMPARISONS, Call, Name, Number


def _calls(operands):
    binary = st.sampled_from([*ARITHMETIC, *ARITHMETIC, *COMPARISONS, "and", "or", "max"])
    # The parser reads the sign of a number as part of it.
    unsigned = operands.filter(lambda expr: not isinstance(expr, Number))
    return st.one_of(
        st.builds(Call, binary, st.tuples(operands, operands)),
        st.builds(Call, st.sampled_from(["neg", "not", "exp"]), st.tuples(unsigned)),
    )


LEAVES = st.sampled_from([Name("x"), Name("other.x"), *map(Number, (2.0, -3.0, 0.1 + 0.2, 1e-7, 1e22))])


@settings(max_examples=400)
@given(st.recursive(LEAVES, _calls, max_leaves=8))
def test_text_parses_back_to_the_same_tree(expr):
    assert parse(show(expr)) == expr
    source = latex(expr)
    assert source.count("{") == source.count("}")
    assert source.count(r"\left") == source.count(r"\right")


@pytest.mark.parametrize(
    "text", ["4 - x", "a - (b - c)", "-x^2", "(-x)^2", "a/(b*c)", "1.5*(age > 1)", "1e-7"]
)
def test_only_needed_brackets_are_shown(text):
    assert show(parse(text)) == text


@pytest.mark.parametrize(
    ("text", "source"),
    [
        ("mu*σ^2/2", r"\frac{\mu\,\sigma^{2}}{2}"),
        ("(x - other.x)^2", r"\left(x - {x}'\right)^{2}"),
        ("r_max*(r >= r0)", r"r_{\mathrm{max}}\,\mathbf{1}_{\{r \ge r_{0}\}}"),
        ("2*3*sqrt(a_b_c)", r"2 \cdot 3\,\sqrt{\mathrm{a\_b\_c}}"),
        ("a*(b + c)", r"a\,\left(b + c\right)"),
    ],
)
def test_latex(text, source):
    assert latex(parse(text)) == source
