"""Compile an engine function by function, through Numba's public interface alone.

A block is a NumPy record, in which an array's field holds its address. This is slower to compile and to
run than `link.py`, but does not depend on the version of Numba.
"""

import ast
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import intrinsic, register_jitable

from ibmsim.formula.lookup_scalar import as_floats
from ibmsim.simulation.compiled import block
from ibmsim.simulation.compiled.binding import Binder, call, rewritten
from ibmsim.simulation.compiled.block import Field, Word

_inlined = register_jitable(forceinline=True)


def _pointer(kind: Any) -> Any:
    """A compiled function from an address to a pointer of this type."""

    def point(typing_context: Any, address: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.inttoptr(args[0], context.get_value_type(kind))

        return kind(types.int64), generate

    return intrinsic(point)


_untyped = _pointer(types.voidptr)


@intrinsic
def _as_floats(typing_context: Any, pointer: Any) -> Any:
    """A pointer to the same memory."""
    kind = types.CPointer(types.float64)
    return kind(pointer), lambda context, builder, _, args: builder.bitcast(
        args[0], context.get_value_type(kind)
    )


@_inlined
def _below(bits: Word, n: int) -> Any:
    """The upper word of bits × n, from products of half words."""
    half, mask = Word(32), Word(0xFFFFFFFF)
    a, b, c, d = bits >> half, bits & mask, Word(n) >> half, Word(n) & mask
    middle = a * d + (b * d >> half)
    return np.int64(a * c + (middle >> half) + (b * c + (middle & mask) >> half))


@_inlined
def _prefetch(array: Any, index: int) -> None:
    """The hint has no public form."""


@_inlined
def _min(a: float, b: float) -> float:
    """Python's rule, by which a NaN is kept only if it comes first."""
    return b if b < a else a


@_inlined
def _max(a: float, b: float) -> float:
    """As `_min`."""
    return b if b > a else a


_BUILTINS = {"min": _min, "max": _max, "int": np.int64} | {
    f"_{dtype}_at": _pointer(types.CPointer(getattr(types, dtype))) for dtype in ("float64", "int64", "int32")
}


class _Pointers(ast.NodeTransformer):
    """Turns `s.rows` into `_float64_at(s.rows)`, for each array of the block."""

    def __init__(self, layout: tuple[Field, ...], modules: set[str]) -> None:
        self._arrays = {name: dtype for name, dtype, is_array in layout if is_array}
        self._modules = modules

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        if node.attr in self._arrays and getattr(node.value, "id", None) not in self._modules:
            return call(f"_{self._arrays[node.attr]}_at", node, node)
        return node


def bind(engine: Callable[[Any], int], layout: tuple[Field, ...], generated: ModuleType) -> tuple[Any, Any]:
    """The engine for compiled code to call, and the function from an address to the block there."""
    record = np.dtype(
        [(name, "int64" if is_array else dtype) for name, dtype, is_array in layout], align=True
    )

    def translate(function: Any) -> Any:
        modules = {name for name, value in function.__globals__.items() if isinstance(value, ModuleType)}
        copy = binder.copy(function, _BUILTINS, rewritten(function, _Pointers(layout, modules)))
        return register_jitable(error_model="numpy", forceinline=block.is_inlined(function))(copy)

    def view(address: int) -> Any:
        return numba.carray(_untyped(address), 1, record)[0]

    view.__qualname__ = f"{generated.__name__}_view"
    binder = Binder(
        generated, translate, {block.below: _below, block.prefetch: _prefetch, as_floats: _as_floats}
    )
    return binder.resolve(engine.__name__, engine), _inlined(view)
