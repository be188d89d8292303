"""Turn the text of a formula or a law into a tree. Nothing here is evaluated as Python."""

import re
from collections.abc import Mapping
from functools import reduce

from ibmsim.errors import InputError
from ibmsim.formula.spelling import quote, suggest
from ibmsim.formula.tokens import Token, plain, tokenize
from ibmsim.formula.tree import COMPARISONS, FUNCTIONS, Call, Expr, Name, Number
from ibmsim.formula.written import LAWS, Function, Law

Functions = Mapping[str, Function]
_NONE: Functions = {}

# Everything downstream recurses over trees, and over their derivatives.
MAX_DEPTH = 64
MAX_OPERATIONS = 300

# How tightly each operator binds. `show` puts brackets back by the same table.
BINDING = {"or": 1, "and": 2, "not": 3, "+": 5, "-": 5, "*": 6, "/": 6, "neg": 7, "^": 8}
BINDING |= dict.fromkeys(COMPARISONS, 4)

_WRITTEN_LAWS = [name for name in LAWS if name != "fixed"]
_OTHER_TONGUES = {
    "ln": "log(x)", "pow": "a^b", "if": "where(condition, a, b)", "ifelse": "where(condition, a, b)",
    "pmax": "max(a, b)", "pmin": "min(a, b)", "ceil": "-floor(-x)", "round": "floor(x + 0.5)",
    "tan": "sin(x)/cos(x)", "log2": "log(x)/log(2)", "sign": "(x > 0) - (x < 0)",
    "mod": "a - b*floor(a/b)", "fmod": "a - b*floor(a/b)",
    "rnorm": "normal(mean, sd)", "gaussian": "normal(mean, sd)", "runif": "uniform(low, high)",
    "rpois": "poisson(mean)", "rbinom": "binomial(n, p)", "sample": "choice(a=weight, b=weight)",
}  # fmt: skip
_DECIMAL_POINT = "Decimals take a point, and thousands no separator: 0.5, 10000."


def parse(text: str, functions: Functions = _NONE, *, quoted: bool = False) -> Expr:
    """Calls of `functions` are written out.

    With `quoted`, text in quotes is allowed too, and becomes a name that starts with `"`.

    So is `x in [a, b]`, which becomes the call "in" of x, a and b. The caller must rewrite both.
    """
    parser = _Parser(text, functions, quoted)
    expr = parser.expression()
    parser.finish()
    _check_size(expr)
    return expr


def parse_law(text: str, functions: Functions = _NONE) -> Law:
    """A law, or a plain formula as the law `fixed`."""
    parser = _Parser(text, functions, quoted=False)
    first = parser.ahead
    if first.kind != "name" or first.text not in _WRITTEN_LAWS or parser.tokens[1].text != "(":
        return Law("fixed", (parse(text, functions),), parser.text)
    parser.take()
    given = parser.arguments()
    labels = _labels(given, parser.text) if first.text == "choice" else ()
    arguments = (
        tuple(value for _, value in given)
        if labels
        else _bind(first.text, LAWS[first.text], given, parser.text)
    )
    if parser.ahead.kind != "end":
        raise _misplaced_law(first.text, parser.text)
    for argument in arguments:
        _check_size(argument)
    return Law(first.text, arguments, parser.text, labels=labels)


class _Parser:
    """Precedence climbing."""

    def __init__(self, text: str, functions: Functions, quoted: bool) -> None:
        self.text, self.functions, self.quoted = plain(text), functions, quoted
        self.tokens = tokenize(self.text, lists=quoted)
        self.position = self.depth = 0

    @property
    def ahead(self) -> Token:
        return self.tokens[self.position]

    def take(self) -> Token:
        self.position += 1
        return self.tokens[self.position - 1]

    def finish(self) -> None:
        if self.ahead.kind != "end":
            raise self.unexpected()

    def close(self) -> None:
        if self.ahead.text != ")":
            raise self.unexpected()
        self.take()

    def expression(self, floor: int = 0) -> Expr:
        """An operand, and every operator after it that binds tighter than `floor`."""
        self.depth += 1
        if self.depth > 2 * MAX_DEPTH:
            raise _too_deep()
        left = self.operand()
        compared: Expr | None = None
        while True:
            op = self.ahead.text
            if self.quoted and BINDING["=="] > floor and (member := self.membership(left)):
                left, compared = member, None
                continue
            if op == "not" or self.ahead.kind != "sign" or BINDING.get(op, 0) <= floor:
                break
            self.take()
            right = self.expression(BINDING[op] - (op == "^"))
            if op in COMPARISONS and compared is not None:  # a < x < b
                left = Call("and", (left, Call(op, (compared, right))))
            else:
                left = Call(op, (left, right))
            compared = right if op in COMPARISONS else None
        self.depth -= 1
        return left

    def membership(self, left: Expr) -> Expr | None:
        """`in [...]` or `not in [...]`, if that is what follows `left`."""
        negated = self.ahead.text == "not"
        if self.tokens[self.position + negated].text != "in":
            return None
        self.position += 1 + negated
        closing, items = {"[": "]", "(": ")"}.get(self.ahead.text), []
        while closing and self.take().text in ("[", "(", ",") and self.ahead.text != closing:
            items.append(self.expression())
            if self.ahead.text != ",":
                break
        if not items or self.take().text != closing:
            remedy = 'Write its values in square brackets, parted by commas: species in ["oak", "ash"].'
            raise InputError(f"`in` is not followed by a list in {quote(self.text)}", remedy)
        test = Call("in", (left, *items))
        return Call("not", (test,)) if negated else test

    def operand(self) -> Expr:
        token = self.take()
        if token.kind == "number":
            return Number(float(token.text))
        if token.kind == "name":
            return self.function(token.text) if self.ahead.text == "(" else Name(token.text)
        if token.kind == "text":
            if not self.quoted:
                raise InputError(f"{quote(self.text)} holds text in quotes", "Write names without quotes.")
            return Name('"' + token.text[1:-1])
        if token.text == "(":
            inner = self.expression()
            self.close()
            return inner
        if token.text == "[":
            raise _misplaced_list(self.text)
        if token.text == "not":
            return Call("not", (self.expression(BINDING["not"]),))
        if token.text in ("+", "-"):
            inner = self.expression(BINDING["neg"])
            if token.text == "+":
                return inner
            return Number(0.0 - inner.value) if isinstance(inner, Number) else -inner
        if not self.text:
            raise InputError("the formula is empty", "Give a number or a formula.")
        where = "at its end" if token.kind == "end" else f"before {quote(self.text[token.start :], 20)}"
        remedy = "Leave out the `=`." if token.text == "=" else "Give a number, a name or a bracket there."
        raise InputError(f"the formula {quote(self.text)} lacks a value {where}", remedy)

    def function(self, name: str) -> Expr:
        if name in _WRITTEN_LAWS:
            raise _misplaced_law(name, self.text)
        if name == "gradient":
            return self.gradient()
        if name in self.functions:
            return self.written_out(name)
        if name not in FUNCTIONS:
            remedy = f"For a product, write {name[:40]}*(...). "
            remedy += suggest(name, [*self.functions, *FUNCTIONS, *_WRITTEN_LAWS], "Functions and laws")
            if name.lower() in _OTHER_TONGUES:
                remedy = f"Write {_OTHER_TONGUES[name.lower()]}."
            raise InputError(f"there is no function {quote(name)}, in {quote(self.text)}", remedy)
        start = self.ahead.start
        given = self.arguments()
        if any(label for label, _ in given):
            raise InputError(f"the arguments of {name} have no names", "Give them in order; compare with ==.")
        values, written = [value for _, value in given], self.text[start : self.ahead.start]
        if name in ("min", "max") and len(values) > 2:
            # With a decimal comma, max(0, 0,5*x) would pass for three arguments.
            odd = ", " in written or sum(isinstance(value, Number) for value in values) > 1
            if odd and (doubt := re.search(r"(?<![\w.])[0-9]+,[0-9]+", written)):
                raise InputError(
                    f"{quote(doubt.group())} in {quote(self.text)} may be one number or two",
                    f"{_DECIMAL_POINT} Between two arguments, put a space after the comma.",
                )
            return reduce(lambda a, b: Call(name, (a, b)), values)
        if len(values) != FUNCTIONS[name]:
            raise InputError(
                _miscount(name, FUNCTIONS[name], len(values), self.text),
                _DECIMAL_POINT if re.search("[0-9],[0-9]", written) else "Check its commas and brackets.",
            )
        return Call(name, tuple(values))

    def written_out(self, name: str) -> Expr:
        """A call of one of the user's functions. Its arguments may be named, as those of a law."""
        function = self.functions[name]
        expr = function(*_bind(name, function.arguments, self.arguments(), self.text))
        _check_size(expr)  # at once, since calls within calls multiply it
        return expr

    def gradient(self) -> Expr:
        """`gradient(FIELD, AXIS)` is one name, since its value does not follow from those of the two."""
        given = [value.id for label, value in self.arguments() if isinstance(value, Name) and not label]
        if len(given) != 2 or self.tokens[self.position - 5].text != "(":
            remedy = "Name a field of the environment and an axis: gradient(food, x)."
            raise InputError(f"gradient takes two names, in {quote(self.text)}", remedy)
        return Name(f"gradient({given[0]}, {given[1]})")

    def arguments(self) -> list[tuple[str, Expr]]:
        """What stands in the brackets ahead, each with its name or ''."""
        given: list[tuple[str, Expr]] = []
        self.take()
        while self.ahead.text != ")":
            label = ""
            if self.ahead.kind == "name" and self.tokens[self.position + 1].text == "=":
                label = self.take().text
                self.take()
            given.append((label, self.expression()))
            if self.ahead.text != ",":
                break
            self.take()
        self.close()
        return given

    def unexpected(self) -> InputError:
        """A whole value has been read, and what follows cannot continue it."""
        token, last, text = self.ahead, self.tokens[self.position - 1], quote(self.text)
        if token.kind == "end":
            return InputError(f"a bracket is left open in {text}", "Add the missing `)`.")
        if token.text == ")":
            return InputError(f"a bracket is closed but never opened in {text}", "Remove it, or add its `(`.")
        if token.text in ("[", "]"):
            return _misplaced_list(self.text)
        if token.text == ",":
            return InputError(f"the comma in {text} parts no arguments of a function", _DECIMAL_POINT)
        if token.text == "=":
            return InputError(f"a single `=` cannot stand in {text}", "Compare with ==, <= or >=.")
        if "if" in (token.text, last.text):
            return InputError(f"there is no `if` in formulas: {text}", "Write where(condition, a, b).")
        remedy = f"For a product, write {last.text[:30]}*{token.text[:30]}."
        if token.kind == last.kind == "number":
            remedy = f"{_DECIMAL_POINT} {remedy}"
        return InputError(
            f"an operator is missing between {quote(last.text)} and {quote(token.text)} in {text}", remedy
        )


def _bind(law: str, wanted: tuple[str, ...], given: list[tuple[str, Expr]], text: str) -> tuple[Expr, ...]:
    """The arguments of a law, or of a user's function, in their order."""
    usage = f"Write {law}({', '.join(wanted)})."
    if len(given) != len(wanted):
        raise InputError(
            _miscount(law, len(wanted), len(given), text),
            f"{usage} {_DECIMAL_POINT}" if re.search("[0-9],[0-9]", text) else usage,
        )
    bound: dict[str, Expr] = {}
    for position, (label, value) in zip(wanted, given, strict=True):
        if label and label not in wanted:
            raise InputError(f"{law} has no argument {quote(label)}", usage)
        if (label or position) in bound:
            raise InputError(f"{quote(text)} gives `{label or position}` twice", usage)
        bound[label or position] = value
    return tuple(bound[label] for label in wanted)


def _labels(given: list[tuple[str, Expr]], text: str) -> tuple[str, ...]:
    """The values that a `choice` weighs."""
    labels = tuple(label for label, _ in given)
    if not labels or not all(labels) or len(set(labels)) < len(labels):
        remedy = "Name each value once, with its weight: choice(healthy=0.9, sick=0.1)."
        raise InputError(f"{quote(text)} does not give each value one weight", remedy)
    return labels


def _miscount(name: str, wanted: int, given: int, text: str) -> str:
    return f"{name} takes {wanted} argument{'s' * (wanted > 1)}, not {given}, in {quote(text)}"


def _misplaced_law(law: str, text: str) -> InputError:
    return InputError(
        f"the law {law}(...) cannot be part of a formula, in {quote(text)}",
        "A law stands alone, where a state or a duration is drawn: write normal(x, 0.1), "
        "not x + normal(0, 0.1). For a rate that varies among individuals, draw a trait.",
    )


def _misplaced_list(text: str) -> InputError:
    remedy = 'Group with round brackets. For one of several values, write species in ["oak", "ash"].'
    return InputError(f"square brackets stand only after `in`, in {quote(text)}", remedy)


def _too_deep() -> InputError:
    return InputError(
        f"the formula nests or chains too many operations; the limit is {MAX_DEPTH} deep",
        "Move its constant parts into `parameters`, or bracket a long sum in groups.",
    )


def _check_size(expr: Expr) -> None:
    """Level by level, since the tree may be too deep to recurse over."""
    level, operations = [expr], 0
    for _ in range(MAX_DEPTH + 1):
        calls = [node for node in level if isinstance(node, Call)]
        operations += len(calls)
        if operations > MAX_OPERATIONS:
            raise InputError(
                f"the formula has too many operations; the limit is {MAX_OPERATIONS}",
                "Move its constant parts into `parameters`. A named formula counts at each call.",
            )
        if not calls:
            return
        level = [argument for node in calls for argument in node.args]
    raise _too_deep()
