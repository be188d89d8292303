"""Categorical traits in formulas: each value becomes its index, and arithmetic on one is refused.

A value is recognised by where it stands: beside a categorical trait in `==` or `!=`, or as the new value of
one. So two traits may share the name of a value, and a value that of a parameter.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace

from ibmsim.errors import InputError
from ibmsim.formula.show import show
from ibmsim.formula.spelling import quote, suggest
from ibmsim.formula.tree import ZERO, Call, Category, Expr, Name, call
from ibmsim.formula.written import Law

Values = tuple[str, ...]  # of a categorical trait; empty for a number


class Categories:
    """`kinds` gives the values of each categorical name in scope, and `numbers` the other names."""

    def __init__(self, kinds: Mapping[str, Values], numbers: Collection[str]) -> None:
        self._kinds, self._numbers = kinds, numbers

    def kind(self, expr: Expr) -> Values:
        """The values that a formula can take through the categorical names in it."""
        if isinstance(expr, Call) and expr.op == "where":
            return _union(self.kind(expr.args[1]), self.kind(expr.args[2]))
        return self._kinds.get(expr.id, ()) if isinstance(expr, Name) else ()

    def number(self, expr: Expr) -> Expr:
        """A formula whose value is a number."""
        if isinstance(expr, Name):
            self._refuse_arithmetic(expr.id)
        if not isinstance(expr, Call):
            return expr
        if expr.op in ("==", "!=") and (values := _union(*map(self.kind, expr.args))):
            return Call(expr.op, tuple(self.category(side, values) for side in expr.args))
        return Call(expr.op, tuple(map(self.number, expr.args)))

    def category(self, expr: Expr, values: Values) -> Expr:
        """A formula whose value is one of `values`, as the index of that value."""
        if isinstance(expr, Call) and expr.op == "where":
            branches = (self.category(branch, values) for branch in expr.args[1:])
            return call("where", self.number(expr.args[0]), *branches)
        if isinstance(expr, Name) and expr.id in self._kinds:
            return translated(expr, self._kinds[expr.id], values)
        if isinstance(expr, Name) and expr.id in values:
            return Category(float(values.index(expr.id)), expr.id)
        if isinstance(expr, Name):
            raise InputError(
                f"{quote(expr.id)} is not among the `values`", suggest(expr.id, values, "Values")
            )
        raise InputError(
            f"{quote(show(expr))} is a number, where one of the values {', '.join(values)} is needed",
            f"Name a value, or write where(condition, {values[0]}, {values[-1]}) or choice(...).",
        )

    def law(self, law: Law, values: Values) -> Law:
        """The law of a number, or of one of `values`. A choice gets a weight for each value, in order."""
        if law.name == "choice":
            if not values:
                remedy = "For one of two numbers, draw bernoulli(p) under `draw` and use it in a formula."
                raise InputError("choice(...) gives a value of a categorical trait, not a number", remedy)
            for label in law.labels:
                self.category(Name(label), values)
            weights = dict(zip(law.labels, map(self.number, law.arguments), strict=True))
            return replace(law, arguments=tuple(weights.get(value, ZERO) for value in values), labels=values)
        if not values:
            return replace(law, arguments=tuple(map(self.number, law.arguments)))
        if law.name != "fixed":
            remedy = f"Give a weight to each value: choice({values[0]}=1, {values[-1]}=3)."
            raise InputError(f"{quote(law.text)} gives a number, where a category is needed", remedy)
        return replace(law, arguments=(self.category(law.arguments[0], values),))

    def _refuse_arithmetic(self, name: str) -> None:
        if name in self._kinds:
            test = f"({name} == {self._kinds[name][0]})"
            cause = f"{quote(name)} is a category, and there is no arithmetic on one"
            raise InputError(cause, f"Compare it with == or !=: {test} is worth 0 or 1.")
        owner = next((trait for trait, values in self._kinds.items() if name in values), None)
        if owner and name not in self._numbers:
            cause = f"{quote(name)} is a value of {owner}, and there is no arithmetic on a category"
            raise InputError(cause, f"Compare it with == or !=: ({owner} == {name}) is worth 0 or 1.")


def translated(name: Name, own: Values, wanted: Values) -> Expr:
    """A categorical name as an index of another list of values."""
    if missing := [value for value in own if value not in wanted]:
        cause = f"{name.id} can be {quote(missing[0])}, which is not among the values {', '.join(wanted)}"
        raise InputError(cause, "Add that value, or say what it turns into with where(...).")
    if own == wanted[: len(own)]:
        return name
    result: Expr = Category(float(wanted.index(own[-1])), own[-1])
    for index, value in reversed(list(enumerate(own[:-1]))):
        test = call("==", name, Category(float(index), value))
        result = call("where", test, Category(float(wanted.index(value)), value), result)
    return result


def _union(first: Values, second: Values) -> Values:
    return tuple(dict.fromkeys((*first, *second)))
