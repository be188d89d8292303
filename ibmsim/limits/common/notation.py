"""Pieces of an equation, written either as text or as LaTeX."""

from ibmsim.formula import show
from ibmsim.formula.tree import COMPARISONS, ONE, Call, Expr, Number
from ibmsim.formula.written import Law

_SUMS = ("+", "-", "neg")
_LOOSE_IN_TEXT = (*_SUMS, "/", *COMPARISONS, "and", "or", "not")


class Notation:
    def __init__(self, latex: bool) -> None:
        self.latex = latex

    def either(self, text: str, latex: str) -> str:
        return latex if self.latex else text

    def formula(self, expr: Expr) -> str:
        return show.latex(expr) if self.latex else show.show(expr)

    def law(self, law: Law) -> str:
        labels = [f"{self.name(label)}=" for label in law.labels] or [""] * len(law.arguments)
        arguments = ", ".join(label + self.formula(a) for label, a in zip(labels, law.arguments, strict=True))
        return arguments if law.name == "fixed" else f"{self.name(law.name)}({arguments})"

    def name(self, name: str) -> str:
        return show.latex_name(name) if self.latex else name

    def words(self, text: str) -> str:
        """The project's own words, never a user's."""
        return rf"\text{{{text}}}".replace("λ", r"$\lambda$") if self.latex else text

    def indexed(self, symbol: str, *names: str) -> str:
        index = ",".join(map(self.name, names))
        return self.either(f"{symbol}[{index}]", f"{symbol}_{{{index}}}")

    def rate(self, symbol: str) -> str:
        return self.either(f"d{symbol}/dt", rf"\frac{{d{symbol}}}{{dt}}")

    def bracket(self, inside: str) -> str:
        return self.either(f"({inside})", rf"\left({inside}\right)")

    def product(self, *factors: str) -> str:
        return self.either(" ", r"\,").join(factor for factor in factors if factor)

    def factor(self, expr: Expr) -> str:
        """Ready to stand before another factor. A 1 is left out."""
        if expr == ONE:
            return ""
        loose = isinstance(expr, Call) and expr.op in (_SUMS if self.latex else _LOOSE_IN_TEXT)
        loose |= isinstance(expr, Number) and expr.value < 0
        return self.bracket(self.formula(expr)) if loose else self.formula(expr)

    def times(self, factor: Expr, rest: str) -> str:
        return self.product(self.factor(factor), rest)
