"""Formulas multiplied out, so that equal terms cancel and linear relations between formulas show.

A factor is a name, or any part that is not a sum, a product or a quotient.
"""

from collections import Counter
from collections.abc import Iterable, Sequence

from ibmsim.formula.derivative import simplify
from ibmsim.formula.tree import ZERO, Call, Expr, Name, Number, factors, product

Monomial = frozenset[tuple[Expr, int]]  # each factor with its power
Terms = dict[Monomial, float]

CONSTANT: Monomial = frozenset()
_CANCELLED = 1e-14  # a sum below this share of its parts is zero
_MOST = 200  # terms of a product, beyond which a sum stays one factor


def expand(expr: Expr) -> Terms:
    """The coefficient of each monomial. Factors above and below the line cancel."""
    if isinstance(expr, Number):
        return {CONSTANT: expr.value} if expr.value else {}
    if not isinstance(expr, Call) or expr.op not in ("+", "-", "neg", "*", "/"):
        whole = isinstance(expr, Call) and expr.op == "^" and isinstance(expr.args[0], Name)
        if whole and isinstance(power := expr.args[1], Number) and power.value in range(1, 9):  # type: ignore[attr-defined]
            return _factor(expr.args[0], int(power.value))  # type: ignore[attr-defined]
        return _factor(expr, 1)
    if expr.op in ("+", "-", "neg"):
        signs = {"+": (1, 1), "-": (1, -1), "neg": (-1,)}[expr.op]
        return combine(zip(signs, map(expand, expr.args), strict=True))
    above, below = map(Counter, factors(expr))
    terms = {CONSTANT: 1.0}
    for part in (above - below).elements():
        inner = expand(part)
        terms = times(terms, inner if len(terms) * len(inner) <= _MOST else _factor(part, 1))
    for part in (below - above).elements():
        terms = over(terms, part)
    return terms


def combine(parts: Iterable[tuple[float, Terms]]) -> Terms:
    """Σ weight × terms."""
    sums: Terms = {}
    sizes: Terms = {}
    for weight, terms in parts:
        for monomial, coefficient in terms.items():
            sums[monomial] = sums.get(monomial, 0) + weight * coefficient
            sizes[monomial] = sizes.get(monomial, 0) + abs(weight * coefficient)
    return {m: value for m, value in sums.items() if not abs(value) <= _CANCELLED * sizes[m]}


def times(first: Terms, second: Terms) -> Terms:
    """The product."""
    return combine((a, {_joined(m, n): b for n, b in second.items()}) for m, a in first.items())


def over(terms: Terms, divisor: Expr) -> Terms:
    """The quotient."""
    below = expand(divisor)
    if len(below) != 1:
        return times(terms, _factor(divisor, -1))
    ((monomial, coefficient),) = below.items()
    return times(terms, {frozenset((part, -power) for part, power in monomial): 1 / coefficient})


def summands(terms: Terms) -> list[Expr]:
    """Each term as a formula."""

    def side(monomial: Monomial, sign: int) -> list[Expr]:
        ordered = sorted(monomial, key=repr)
        return [
            part if abs(power) == 1 else part ** abs(power) for part, power in ordered if power * sign > 0
        ]

    return [product([Number(c), *side(m, 1)], side(m, -1)) for m, c in terms.items()]


def formula(terms: Terms) -> Expr:
    """The inverse of `expand`."""
    return simplify(sum(summands(terms), start=ZERO))


def sign(terms: Terms) -> int:
    """1 or -1 if the form alone shows that sign wherever all names are positive, else 0."""
    signs = {1 if coefficient > 0 else -1 for coefficient in terms.values()}
    plain = all(_is_positive(part) for monomial in terms for part, _ in monomial)
    return signs.pop() if len(signs) == 1 and plain else 0


def relations(rows: Sequence[Terms]) -> dict[int, dict[int, float]]:
    """For each row that is a combination of earlier ones, the weights of a sum of rows that vanishes.

    This is Gauss's elimination. A zero is judged against the numbers that cancelled, so scales do not matter.
    """
    tags = [frozenset({(Number(float(i)), 0)}) for i in range(len(rows))]
    pivots: list[tuple[Monomial, Terms]] = []
    found = {}
    for index, terms in enumerate(rows):
        row = terms | {tags[index]: 1.0}
        for monomial, pivot in pivots:
            if monomial in row:
                row = combine([(1, row), (-row[monomial] / pivot[monomial], pivot)])
        if left := [monomial for monomial in row if monomial not in tags]:
            pivots.append((left[0], row))
        else:
            found[index] = {tags.index(tag): weight for tag, weight in row.items()}  # type: ignore[arg-type]
    return found


def _factor(part: Expr, power: int) -> Terms:
    return {frozenset({(part, power)}): 1.0}


def _joined(first: Monomial, second: Monomial) -> Monomial:
    powers = Counter(dict(first))
    powers.update(dict(second))
    return frozenset((part, power) for part, power in powers.items() if power)


def _is_positive(expr: Expr) -> bool:
    """Whether its form shows that, for positive names."""
    if not isinstance(expr, Call):
        return not isinstance(expr, Number) or expr.value > 0
    if expr.op in ("^", "sqrt"):
        return _is_positive(expr.args[0])
    return expr.op == "exp" or (
        expr.op in ("+", "*", "/", "min", "max") and all(map(_is_positive, expr.args))
    )
