"""Write a formula for people: as text that parses back to the same tree, or as LaTeX."""

import math
import re
import unicodedata
from collections.abc import Mapping

from ibmsim.formula.lookup import Lookup
from ibmsim.formula.parse import BINDING
from ibmsim.formula.tree import COMPARISONS, FUNCTIONS, Call, Category, Expr, Name, Number
from ibmsim.formula.written import Law

_ATOM = max(BINDING.values()) + 1
_CAPITALS = {"Gamma", "Delta", "Theta", "Lambda", "Xi", "Pi", "Sigma", "Upsilon", "Phi", "Psi", "Omega"}
_GREEK = {
    *_CAPITALS, *map(str.lower, _CAPITALS), "alpha", "beta", "epsilon", "zeta", "eta", "iota", "kappa",
    "mu", "nu", "rho", "tau", "chi",
}  # fmt: skip
_SIGNS = {"<=": r"\le", ">=": r"\ge", "==": "=", "!=": r"\ne", "and": r"\wedge", "or": r"\vee"}
_TESTS = (*COMPARISONS, "and", "or", "not")


def number(value: float) -> str:
    """The shortest text that reads back as this number."""
    if math.isinf(value):
        return ".inf" if value > 0 else "-.inf"
    return re.sub(r"e\+?(-?)0*", r"e\1", repr(float(value)).removesuffix(".0"))


def show(expr: Expr) -> str:
    if isinstance(expr, Category):
        return expr.label
    if isinstance(expr, Number):
        return number(expr.value)
    if isinstance(expr, Name):
        return expr.id
    assert isinstance(expr, Call)
    if expr.op not in BINDING:
        name = expr.op.name if isinstance(expr.op, Lookup) else expr.op
        return f"{name}({', '.join(map(show, expr.args))})"
    parts = [f"({show(a)})" if _needs_brackets(expr, i) else show(a) for i, a in enumerate(expr.args)]
    if len(parts) == 1:
        return ("-" if expr.op == "neg" else "not ") + parts[0]
    return (expr.op if expr.op in ("*", "/", "^") else f" {expr.op} ").join(parts)


def show_law(law: Law) -> str:
    labels = [f"{label}=" for label in law.labels] or [""] * len(law.arguments)
    arguments = ", ".join(label + show(value) for label, value in zip(labels, law.arguments, strict=True))
    return arguments if law.name == "fixed" else f"{law.name}({arguments})"


def latex(expr: Expr, symbols: Mapping[str, str] | None = None) -> str:
    """`symbols` gives the LaTeX of names that should not be set as `latex_name` sets them."""
    if isinstance(expr, Category):
        return r"\text{" + expr.label.replace("_", r"\_") + "}"
    if isinstance(expr, Number):
        digits, _, exponent = number(expr.value).replace(".inf", r"\infty").partition("e")
        return rf"{digits} \cdot 10^{{{exponent}}}" if exponent else digits
    if isinstance(expr, Name):
        return (symbols or {}).get(expr.id) or latex_name(expr.id)
    assert isinstance(expr, Call)
    if expr.op in _TESTS:
        return rf"\mathbf{{1}}_{{\{{{_condition(expr, symbols)}\}}}}"
    parts = [latex(a, symbols) for a in expr.args]
    if expr.op == "/":
        return rf"\frac{{{parts[0]}}}{{{parts[1]}}}"
    if expr.op == "^":
        bare = isinstance(expr.args[0], Name | Number) and not re.search(r"^-|\^|'", parts[0])
        return f"{parts[0] if bare else _bracket(parts[0])}^{{{parts[1]}}}"
    if expr.op == "where":
        test = _condition(expr.args[0], symbols)
        return rf"\begin{{cases}} {parts[1]} & {test} \\ {parts[2]} & \text{{otherwise}} \end{{cases}}"
    if expr.op not in BINDING:
        return _latex_function(expr.op, ", ".join(parts))
    for i, argument in enumerate(expr.args):
        closed = isinstance(argument, Call) and argument.op in (*_TESTS, "/")
        if _needs_brackets(expr, i) and not closed:
            parts[i] = _bracket(parts[i])
    if expr.op == "*":
        return (r" \cdot " if parts[1][0].isdigit() else r"\,").join(parts)
    return f"-{parts[0]}" if expr.op == "neg" else f" {expr.op} ".join(parts)


def latex_name(name: str) -> str:
    """Greek letters are set as such, `r_max` and `r0` get a subscript, and `other.x` is x'."""
    if name.startswith(("other.", "partner.")):
        return f"{{{latex_name(name.partition('.')[2])}}}'"
    if match := re.fullmatch(r"([^\W_]+)_([^\W_]+)", name) or re.fullmatch(r"([^\W\d_]+)([0-9]+)", name):
        return f"{_latex_word(match[1])}_{{{_latex_word(match[2])}}}"
    return _latex_word(name)


def _latex_word(word: str) -> str:
    if len(word) == 1 and (described := unicodedata.name(word, "")).startswith("GREEK"):
        letter = described.split()[-1].lower().replace("lamda", "lambda")
        letter = letter.title() if word.isupper() else letter
        word = letter if letter in _GREEK else word
    if word in _GREEK:
        return f"\\{word}"
    if word.isdigit() or (len(word) == 1 and word.isalpha()):
        return word
    return r"\mathrm{" + word.replace("_", r"\_").replace(" ", r"\ ") + "}"


def _latex_function(name: str, inside: str) -> str:
    if isinstance(name, Lookup):
        stem = name.name.rstrip("'")
        return latex_name(stem) + name.name[len(stem) :] + _bracket(inside)
    if name == "sqrt":
        return rf"\sqrt{{{inside}}}"
    if name == "abs":
        return rf"\left|{inside}\right|"
    if name == "floor":
        return rf"\left\lfloor {inside}\right\rfloor"
    if name == "log10":
        return r"\log_{10}" + _bracket(inside)
    known = name in FUNCTIONS and name != "overlap"
    return (f"\\{name}" if known else rf"\operatorname{{{name}}}") + _bracket(inside)


def _condition(expr: Expr, symbols: Mapping[str, str] | None) -> str:
    """A formula as a statement, rather than as the number 0 or 1."""
    if not isinstance(expr, Call) or expr.op not in _TESTS:
        return rf"{latex(expr, symbols)} \ne 0"
    sign = f" {_SIGNS.get(expr.op, expr.op)} "
    if expr.op in COMPARISONS:
        return sign.join(latex(a, symbols) for a in expr.args)
    parts = [_condition(a, symbols) for a in expr.args]
    if expr.op == "not":
        return rf"\neg{_bracket(parts[0])}"
    return sign.join(_bracket(part) if _needs_brackets(expr, i) else part for i, part in enumerate(parts))


def _bracket(inside: str) -> str:
    return rf"\left({inside}\right)"


def _binding(expr: Expr) -> int:
    if isinstance(expr, Number) and expr.value < 0:
        return BINDING["neg"]
    return BINDING.get(expr.op, _ATOM) if isinstance(expr, Call) else _ATOM


def _needs_brackets(parent: Call, index: int) -> bool:
    outer, inner = BINDING[parent.op], _binding(parent.args[index])
    if index == 1 and inner == BINDING["neg"]:
        return outer > BINDING["<"]
    if inner != outer:
        return inner < outer
    return parent.op in (*COMPARISONS, "neg") or index == (0 if parent.op == "^" else 1)
