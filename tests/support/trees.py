"""Random formulas of x, y and the parameter p."""

from hypothesis import strategies as st

from ibmsim.formula.tree import ARITHMETIC, COMPARISONS, FUNCTIONS, Name, Number, call

ARITY = {**dict.fromkeys((*ARITHMETIC, *COMPARISONS, "and", "or"), 2), "neg": 1, "not": 1, **FUNCTIONS}
numbers = st.sampled_from([0.0, 1.0, 2.0, 3.0, -1.0, -2.0, 0.5, -0.5, 0.1, 7.25]) | st.integers(
    -500, 500
).map(lambda i: i / 64)
leaves = st.sampled_from([Name("x"), Name("y"), Name("x"), Name("p")]) | numbers.map(Number)


@st.composite
def _trees(draw, depth):
    if depth == 0 or draw(st.integers(0, 4)) == 0:
        return draw(leaves)
    op = draw(st.sampled_from([*sorted(ARITY), *3 * ["share", "covered", "guarded"]]))
    args = [draw(_trees(depth - 1)) for _ in range(ARITY.get(op, 3))]
    # These three shapes have interval rules of their own.
    if op == "share":
        return args[0] * args[1] / (args[2] + Name("p") * args[1])
    if op == "covered":
        return call("overlap", *args) / (Name("p") * args[1] ** 2)
    if op == "guarded":
        return call("where", call("<", Name("x"), args[0]), *args[1:])
    return call(op, *args)


formulas = st.integers(1, 3).flatmap(_trees)
