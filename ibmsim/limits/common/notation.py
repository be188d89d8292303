"""Pieces of an equation, written either as text or as LaTeX."""

from dataclasses import dataclass

from ibmsim.formula import show
from ibmsim.formula.tree import Call, Expr
from ibmsim.formula.written import Law


@dataclass(frozen=True)
class Notation:
    latex: bool

    def either(self, text: str, latex: str) -> str:
        return latex if self.latex else text

    def formula(self, expr: Expr) -> str:
        return show.latex(expr) if self.latex else show.show(expr)

    def law(self, law: Law) -> str:
        arguments = ", ".join(map(self.formula, law.arguments))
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

    def times(self, factor: Expr, rest: str) -> str:
        is_sum = isinstance(factor, Call) and factor.op in ("+", "-", "neg")
        shown = f"({self.formula(factor)})" if is_sum else self.formula(factor)
        return shown + self.either(" ", r"\,") + rest
