"""Parse the formulas of a scenario, bind their names, and check what can be known before a run."""

import graphlib
import math
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from ibmsim.errors import InputError
from ibmsim.formula import laws
from ibmsim.formula.evaluate import evaluate
from ibmsim.formula.gaps import table_gap, uncovered
from ibmsim.formula.parse import parse, parse_law
from ibmsim.formula.show import number
from ibmsim.formula.spelling import quote, suggest
from ibmsim.formula.tokens import is_name, plain
from ibmsim.formula.tree import Expr, Name, Number, names, substitute, walk
from ibmsim.formula.written import Formula, Function, Law
from ibmsim.model.categories import Categories, Values
from ibmsim.scenario.written import Keys, Scenario

MAX_NAME = 60

_HINTS = {
    "e": "For the exponential, write exp(x).",
    "inf": "Infinity is written .inf.",
    "π": "Write pi.",
    "time": "Time is `t`.",
    "true": "Write 1.",
    "false": "Write 0.",
}


@dataclass(frozen=True)
class Scope:
    """The names that a formula may use besides the parameters, and why it may not use certain others."""

    names: Collection[str] = ()
    barred: Mapping[str, str] = field(default_factory=dict)
    defining: str = "Define a new one under `parameters`."  # the remedy for an unknown name
    categories: Mapping[str, Values] = field(default_factory=dict)  # of the names that are categorical
    renamed: Mapping[str, Expr] = field(default_factory=dict)  # what stands for the arguments of a function


@dataclass(frozen=True)
class Definition:
    """A function that is not resolved yet. `needs` gives the parameters and the functions that it uses."""

    arguments: tuple[str, ...]
    needs: Callable[[], Collection[str]]
    body: Callable[[], Expr]


CONSTANT = Scope(barred={"t": "This is one number for the whole run: use only parameters and K."})


class Binder:
    """Turns text into formulas, laws and numbers, and places every error."""

    def __init__(self, scenario: Scenario, reserved: Mapping[str, str], from_zero: bool = False) -> None:
        """With `from_zero`, `t` and all times count from `start`."""
        self.from_zero, self.start = from_zero, 0.0
        self.scenario, self.error = scenario, scenario.error
        self.parameters = {"pi": math.pi}
        self.taken = {"K": "the system size, set at the top level", "t": "time", "pi": "3.14159..."}
        self.taken |= reserved
        self.functions: dict[str, Function] = {}
        self.used: set[str] = set()
        self.spans: dict[str, tuple[float, float]] = {}  # of the axes of space, once they are read
        self.notes: list[str] = []

    def define(self, size: str, written: Mapping[str, str], functions: Mapping[str, Definition]) -> None:
        """Resolve K, the parameters and the functions, which may use each other."""
        for name in written:
            self.check_name(name, ("parameters", name))
        texts = {"K": size, **written}
        keys: dict[str, Keys] = {name: ("parameters", name) for name in written} | {"K": ("K",)}
        keys |= {f"{name}()": ("functions", name) for name in functions}
        # At first every parameter is undefined, and a call leaves only names: NAME() and its arguments'.
        self.parameters |= dict.fromkeys(texts, math.nan)
        for name, function in functions.items():
            stand_in = sum(Function.placeholders(len(function.arguments)), start=Name(f"{name}()"))
            self.functions[name] = Function(function.arguments, stand_in)
        needs: dict[str, Collection[str]] = {f"{name}()": one.needs() for name, one in functions.items()}
        needs |= {name: names(self.expression(text, keys[name], CONSTANT)) for name, text in texts.items()}
        values = self.parameters
        for name in self.in_order(needs, keys):
            if name.endswith("()"):
                function = functions[name[:-2]]
                self.functions[name[:-2]] = Function(function.arguments, function.body())
            elif name == "K":
                values[name] = self.positive(size, keys[name])
            else:
                values[name] = self.number(texts[name], keys[name], infinite=True)
        self.parameters = {name: values[name] for name in (*written, "K", "pi")}
        self.taken |= dict.fromkeys(written, "a parameter")

    def in_order(self, needs: Mapping[str, Collection[str]], keys: Mapping[str, Keys]) -> list[str]:
        """The names in their own order, except that each follows those it needs."""
        graph = {name: sorted(other for other in needs[name] if other in needs) for name in needs}
        sorter: graphlib.TopologicalSorter[str] = graphlib.TopologicalSorter(dict.fromkeys(graph, ()))
        for name, others in graph.items():
            sorter.add(name, *others)
        try:
            return list(sorter.static_order())
        except graphlib.CycleError as error:
            circle = error.args[1][::-1]
            cause = f"these are defined in a circle: {quote(' -> '.join(circle), 200)}"
            raise self.error(keys[circle[0]], cause, "Define one of them without the others.") from None

    def check_name(self, name: str, keys: Keys, taken: Mapping[str, str] | None = None) -> None:
        """A new name for formulas must be well formed, and hide no other."""
        if not is_name(name) or len(name) > MAX_NAME:
            raise self.error(
                keys,
                f"{quote(name)} cannot be a name in formulas",
                f"Use up to {MAX_NAME} letters, digits and _, a letter first; not `and`, `or` or `not`.",
            )
        if meaning := self.taken.get(name) or (taken or {}).get(name):
            raise self.error(keys, f"the name {quote(name)} is already {meaning}", "Choose another name.")

    def check_label(self, name: str, keys: Keys) -> None:
        """Species and observables name columns, whose parts are joined by dots."""
        if not re.fullmatch(r"[^\W\d]([\w -]*\w)?", name) or len(name) > MAX_NAME:
            remedy = f"Use up to {MAX_NAME} letters, digits, spaces, - and _, starting with a letter."
            raise self.error(keys, f"{quote(name)} cannot name a column of the results", remedy)

    @contextmanager
    def placed(self, keys: Keys) -> Iterator[None]:
        """Give a place to errors that have none."""
        try:
            yield
        except InputError as error:
            if error.place:
                raise
            raise self.error(keys, error.cause, error.remedy) from None

    def expression(self, text: str, keys: Keys, scope: Scope) -> Expr:
        with self.placed(keys):
            expr = self._categories(scope).number(self._parsed(text, scope))
        self._bind(names(expr) - set().union(*map(names, scope.renamed.values())), text, keys, scope)
        if gap := uncovered(expr, self.spans):
            raise self.error(keys, *gap)
        return self._shifted(expr)

    def _shifted(self, expr: Expr) -> Expr:
        return substitute(expr, {"t": Name("t") + self.start}) if self.from_zero and self.start else expr

    def _parsed(self, text: str, scope: Scope) -> Expr:
        """An argument hides a parameter of its name, but not within the functions that the text calls."""
        if not scope.renamed:
            return parse(text, self.functions)
        hidden = {name: Name(f"!{name}") for name in scope.renamed}
        functions = {name: replace(f, body=substitute(f.body, hidden)) for name, f in self.functions.items()}
        restored = {stand_in.id: Name(name) for name, stand_in in hidden.items()}
        return substitute(parse(text, functions), {**scope.renamed, **restored})

    def formula(self, text: str, keys: Keys, scope: Scope) -> Formula:
        expr = self.expression(text, keys, scope)
        value = self.constant(expr)
        if value is not None and not math.isfinite(value):
            self._refuse_gap(expr, keys)
            raise self.refuse_value(text, keys, value, "a finite number")
        self._refuse_infinity(expr, keys)
        return Formula(expr, plain(text), self.scenario.place(keys))

    def rate(self, text: str, keys: Keys, scope: Scope) -> Formula:
        formula = self.formula(text, keys, scope)
        if (value := self.constant(formula.expr)) is not None and value < 0:
            raise self.refuse_value(text, keys, value, "0 or more, not negative")
        return formula

    def law(self, text: str, keys: Keys, scope: Scope, spaced: bool = False, values: Values = ()) -> Law:
        """The law of a number, or of one of the `values` of a categorical trait."""
        with self.placed(keys):
            law = replace(
                self._categories(scope).law(parse_law(text, self.functions), values),
                place=self.scenario.place(keys),
            )
        self._bind(law.names, text, keys, scope)
        if law.name == "spaced" and not spaced:
            raise self.error(keys, "spaced(...) stands only in `initial`", "Write uniform(low, high).")
        known = [self.constant(argument) for argument in law.arguments]
        # An argument that varies is given a value that cannot be the fault.
        benign = (-1e308, 1e308) if law.name == "uniform" else (1.0,) * len(known)
        if not laws.valid(law.name, [benign[i] if v is None else v for i, v in enumerate(known)]):
            found = ", ".join("..." if value is None else f"{value:g}" for value in known)
            found = found if law.name == "fixed" else f"{law.name}({found})"
            raise self.error(keys, f"{quote(law.text)} comes to {found}", f"It needs {laws.RULES[law.name]}.")
        for argument in law.arguments:
            self._refuse_infinity(argument, keys)
        return replace(law, arguments=tuple(map(self._shifted, law.arguments)))

    def constant(self, expr: Expr) -> float | None:
        """The value, if parameters alone decide it."""
        return float(evaluate(expr, self.parameters)) if names(expr) <= self.parameters.keys() else None

    def number(self, text: str, keys: Keys, infinite: bool = False) -> float:
        if infinite and text.lstrip("+-").lower() in ("inf", "infinity") and text not in self.parameters:
            text = "-.inf" if text.startswith("-") else ".inf"
        expr = self.expression(text, keys, CONSTANT)
        value = float(evaluate(expr, self.parameters))
        # Infinity must be written or named. Anywhere else it comes from 1/0 or an overflow.
        meant = any(math.isinf(self.constant(leaf) or 0) for leaf in walk(expr) if not hasattr(leaf, "args"))
        if math.isnan(value) or (math.isinf(value) and not (infinite and meant)):
            self._refuse_gap(expr, keys)
            raise self.refuse_value(text, keys, value, "a finite number")
        return value

    def positive(self, text: str, keys: Keys, infinite: bool = False) -> float:
        if (value := self.number(text, keys, infinite)) <= 0:
            raise self.refuse_value(text, keys, value, "above 0")
        return value

    def non_negative(self, text: str, keys: Keys, infinite: bool = False) -> float:
        if (value := self.number(text, keys, infinite)) < 0:
            raise self.refuse_value(text, keys, value, "0 or more, not negative")
        return value

    def whole(self, text: str, keys: Keys, low: int, high: int) -> int:
        value = self.number(text, keys)
        if value > high:
            raise self.refuse_value(text, keys, value, f"smaller: the limit is {high:,}")
        if value < low or not math.isclose(value, round(value), rel_tol=1e-15):
            raise self.refuse_value(text, keys, value, f"a whole number from {low} up")
        return round(value)

    def interval(self, ends: list[str], keys: Keys) -> tuple[float, float]:
        low, high = (self.number(text, (*keys, i), infinite=True) for i, text in enumerate(ends))
        if low >= high:
            cause = f"the range [{number(low)}, {number(high)}] is empty"
            raise self.error(keys, cause, "Write [low, high], with low below high.")
        return low, high

    def refuse_value(self, text: str, keys: Keys, value: float, wanted: str) -> InputError:
        found = "undefined" if math.isnan(value) else "infinite" if math.isinf(value) else f"{value:.15g}"
        name = next(key for key in reversed(keys) if isinstance(key, str))
        cause = f"`{name}` is {found}" + ("" if found == text else f", from {quote(text)}")
        return self.error(keys, cause, f"It must be {wanted}.")

    def _categories(self, scope: Scope) -> Categories:
        return Categories(scope.categories, {*scope.names, *self.parameters})

    def _bind(self, used: frozenset[str], text: str, keys: Keys, scope: Scope) -> None:
        self.used |= used
        for name in sorted(used):
            if name in self.parameters or name in scope.names or name.endswith("()"):
                continue
            if name in scope.barred:
                raise self.error(keys, f"{quote(name)} cannot be used here", scope.barred[name])
            if name.startswith("partner.") and not any(n.startswith("partner.") for n in scope.names):
                remedy = "Only an event with a `partner` can use the variables of the partner's species."
                raise self.error(keys, f"{quote(name)} cannot be used here", remedy)
            if name.startswith("gradient("):
                remedy = "Name a variable of the environment that has `cells`, then an axis of space."
                raise self.error(keys, f"{quote(name)} cannot be used here", remedy)
            if name in self.functions:
                remedy = f"Call it: {name}({', '.join(self.functions[name].arguments)})."
                raise self.error(keys, f"{quote(name)} is a function, not a value", remedy)
            valid = dict.fromkeys([*scope.names, *self.parameters])
            remedy = f"{_HINTS.get(name.lower(), '')} {suggest(name, valid, 'Names here')}".strip()
            cause = f"there is no name {quote(name)}" + ("" if name == text else f", in {quote(text)}")
            raise self.error(keys, cause, f"{remedy} {scope.defining}")

    def _refuse_gap(self, expr: Expr, keys: Keys) -> None:
        if gap := table_gap([expr], self.parameters):
            raise self.error(keys, *gap)

    def _refuse_infinity(self, expr: Expr, keys: Keys) -> None:
        if any(isinstance(node, Number) and math.isinf(node.value) for node in walk(expr)):
            raise self.error(keys, "the formula holds .inf", "Only a range or `within` can be infinite.")
