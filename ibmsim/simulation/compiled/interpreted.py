"""Run an engine as Python, with every index checked, for tests and debugging.

Arithmetic is that of compiled code: where Python would raise an error, as at 1/0 or log(-1), the result
is infinite or NaN. So a seed gives the same path. Tracebacks and coverage point to the engine's own lines.
"""

import ast
import copy
import functools
import math
import operator
from collections.abc import Callable
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ibmsim.simulation.compiled import block
from ibmsim.simulation.compiled.binding import Binder, call, rewritten
from ibmsim.simulation.compiled.block import Block


def _whole(x: Any) -> int:
    """Towards zero. What is not finite becomes the least 64-bit number, which no index check lets pass."""
    return int(x) if math.isfinite(x) else -(2**63)


_CASTS: dict[str, Callable[[Any], Any]] = {
    "float64": float, "int64": _whole, "int32": _whole, "uint64": np.uint64,
}  # fmt: skip


class CheckedArray:
    """An array that refuses an index outside it. A negative one does not count from the end."""

    __slots__ = ("_cast", "_items", "_name", "_size")

    def __init__(self, name: str, array: NDArray[Any]) -> None:
        self._name, self._items, self._size = name, array.data, len(array)
        self._cast = _CASTS[array.dtype.name]

    def __getitem__(self, index: int) -> Any:
        if 0 <= index < self._size:
            return self._items[index]
        raise self._outside(index)

    def __setitem__(self, index: int, value: Any) -> None:
        if not 0 <= index < self._size:
            raise self._outside(index)
        self._items[index] = self._cast(value)

    def view(self, dtype: Any) -> "CheckedArray":
        """The same memory, as other numbers."""
        return CheckedArray(self._name, np.asarray(self._items).view(dtype))

    def _outside(self, index: int) -> IndexError:
        return IndexError(f"index {index} is outside `{self._name}`, which has {self._size} entries")


class _View:
    """A block as compiled code sees it during one call: a field keeps its type, and no array is replaced."""

    _block: Block
    _casts: dict[str, Any]

    def __init__(self, viewed: Block) -> None:
        kind: type = type(viewed)
        vars(self).update(_block=viewed, _casts=_casts(kind))

    def __getattr__(self, name: str) -> Any:
        """Only on the first reading."""
        value = getattr(self._block, name)
        is_array = isinstance(value, np.ndarray)
        vars(self)[name] = CheckedArray(name, value) if is_array else self._casts[name](value)
        return vars(self)[name]

    def __setattr__(self, name: str, value: Any) -> None:
        vars(self)[name] = value = self._casts[name](value)
        setattr(self._block, name, value)


@functools.cache
def _casts(state: Any) -> dict[str, Any]:
    """The conversion to its type, for each field that is a number."""
    return {name: _CASTS[dtype] for name, dtype, is_array in state.layout if not is_array}


def _total(function: Callable[..., Any], exceptional: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, with the IEEE 754 result from `exceptional` for arguments that it refuses."""

    def total(*args: Any) -> Any:
        try:
            return function(*args)
        except (ArithmeticError, ValueError):
            return float(exceptional(*map(float, args)))

    return total


def _power(base: Any, exponent: Any) -> Any:
    """Python's own operator would give a complex number for a negative base."""
    return base**exponent if isinstance(base, int) and isinstance(exponent, int) else math.pow(base, exponent)


def _extreme(beats: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """`min` or `max` of two numbers, which is a float if either is."""

    def extreme(a: Any, b: Any) -> Any:
        chosen = b if beats(b, a) else a
        return float(chosen) if isinstance(a, float) or isinstance(b, float) else chosen

    return extreme


_FUNCTIONS = {
    name: _total(getattr(math, name), getattr(np, name))
    for name in ("exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "sin", "cos", "tan", "tanh")
} | {"lgamma": _total(math.lgamma, lambda x: math.inf)}
# Compiled code takes NumPy's functions from the C library too, whose rounding may differ from NumPy's own.
_MODULES = {
    math: SimpleNamespace(**vars(math) | _FUNCTIONS),
    np: SimpleNamespace(**vars(np) | _FUNCTIONS | {"floor": lambda x: float(np.floor(x))}),
}
_OPERATORS = {ast.Div: "__divide__", ast.Pow: "__power__"}
_BUILTINS = {
    "__divide__": _total(operator.truediv, np.divide),
    "__power__": _total(_power, np.power),
    "int": _whole,
    "min": _extreme(operator.lt),
    "max": _extreme(operator.gt),
}


class _Arithmetic(ast.NodeTransformer):
    """Turns `a / b` into a call of `__divide__` and `a ** b` into one of `__power__`, also in `a /= b`."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        name = _OPERATORS.get(type(node.op))
        return call(name, node, node.left, node.right) if name else node

    def visit_AugAssign(self, node: ast.AugAssign) -> ast.stmt:
        self.generic_visit(node)
        if name := _OPERATORS.get(type(node.op)):
            before = copy.copy(node.target)
            before.ctx = ast.Load()
            return ast.copy_location(ast.Assign([node.target], call(name, node, before, node.value)), node)
        return node


@functools.cache
def _code(function: Any) -> Any:
    """The function's code with the arithmetic of compiled code."""
    return rewritten(function, _Arithmetic())


def interpret(engine: Callable[[Any], int], generated: ModuleType) -> Callable[[int], int]:
    """The engine with its slots filled from `generated`, as a function of a block's address."""

    def translate(function: Any) -> Any:
        translated = binder.copy(function, _BUILTINS, _code(function))
        scope = translated.__globals__
        for name in scope.keys() & function.__code__.co_names:
            if isinstance(scope[name], np.ndarray):
                scope[name] = CheckedArray(name, scope[name])
            elif isinstance(scope[name], ModuleType):
                scope[name] = _MODULES.get(scope[name], scope[name])
            elif scope[name] is block.Word:
                scope[name] = lambda x: block.Word(int(x) % 2**64)  # NumPy refuses a negative number
        return translated

    binder = Binder(generated, translate, {})
    function = binder.resolve(engine.__name__, engine)

    def entry(address: int) -> int:
        with np.errstate(all="ignore"):  # random words overflow by design
            return int(function(_View(block.at(address))))

    return entry
