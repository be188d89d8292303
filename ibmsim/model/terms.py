"""Split a rate into terms, by the interactions that each is proportional to."""

from collections.abc import Set

from ibmsim.formula.tree import ONE, Call, Expr, Name, Number, names

# A term's key lists the interactions that multiply its coefficient. None holds whatever is no polynomial.
Terms = dict[tuple[str, ...] | None, Expr]


def expand(rate: Expr, interactions: Set[str], degree: int) -> Terms:
    """`d + c*crowding + sqrt(crowding)` gives {(): d, ("crowding",): c, None: sqrt(crowding)}."""
    if not names(rate) & interactions:
        return {(): rate}
    if isinstance(rate, Name):
        return {(rate.id,): ONE} if degree else {None: rate}
    assert isinstance(rate, Call)
    if rate.op not in ("+", "-", "neg", "*", "/", "^"):
        return {None: rate}
    first, last = (expand(rate.args[i], interactions, degree) for i in (0, -1))
    result: Terms | None = None
    if rate.op == "+":
        result = _sum(first, last)
    elif rate.op in ("-", "neg"):
        result = _sum(first if rate.op == "-" else {}, {key: -value for key, value in last.items()})
    elif rate.op == "*":
        result = _product(first, last, degree)
    elif rate.op == "/" and set(last) == {()}:
        result = {key: value / last[()] for key, value in first.items()}
    elif rate.op == "^" and rate.args[1] in (Number(2.0), Number(3.0)):
        result = _product(first, first, degree)
        if result and rate.args[1] == Number(3.0):
            result = _product(result, first, degree)
    return result or {None: rate}


def _sum(left: Terms, right: Terms) -> Terms:
    return left | {key: left[key] + value if key in left else value for key, value in right.items()}


def _product(left: Terms, right: Terms, degree: int) -> Terms | None:
    result: Terms = {}
    for a, x in left.items():
        for b, y in right.items():
            if a is None or b is None:
                if () not in (a, b):
                    return None
                key = None
            elif len(key := tuple(sorted(a + b))) > degree:
                return None
            result = _sum(result, {key: y if x == ONE else x if y == ONE else x * y})
    return result
