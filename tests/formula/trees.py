"""Random formulas of x, y and the parameter p."""

from hypothesis import strategies as st

from ibmsim.formula.tree import ARITHMETIC, COMPARISONS, FUNCTIONS, Name, Number, call

ARITY = {**dict.fromkeys((*ARITHMETIC, *COMPARISONS, "and", "or"), 2), "neg": 1, "not": 1, **FUNCTIONS}
numbers = st.sampled_from([0.0, 1.0, 2.0, 3.0, -1.0, -2.0, 0.5, -0.5, 0.1, 7.25]) | st.integers(
    -500, 500
).map(lambda i: i / 64)
leaves = st.sampled_from([Name("x"), Name("y"), Name("x"), Name("p")]) | numbers.map(Number)


def _grow(branches):
    plain = st.sampled_from(sorted(ARITY)).flatmap(
        lambda op: st.tuples(*[branches] * ARITY[op]).map(lambda args: call(op, *args))
    )
    three = st.tuples(branches, branches, branches)
    # The shapes that have interval rules of their own.
    return st.one_of(
        plain,
        plain,
        three.map(lambda e: e[0] * e[1] / (e[2] + Name("p") * e[1])),
        three.map(lambda e: call("overlap", *e) / (Name("p") * e[1] ** 2)),
        three.map(lambda e: call("where", call("<", Name("x"), e[0]), e[1], e[2])),
    )


formulas = st.recursive(leaves, _grow, max_leaves=8)
