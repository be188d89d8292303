"""Teach Numba to read and write a `Block`."""

import operator
from collections.abc import Mapping
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import lower_setattr_generic
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_global, signature
from numba.extending import (
    infer_getattr,
    intrinsic,
    lower_builtin,
    lower_getattr_generic,
    models,
    register_model,
)

from ibmsim.simulation.compiled.block import Field

_BYTES = ir.IntType(8).as_pointer()


class BlockType(types.Type):
    """`fixed` gives whole-number fields whose values are compiled in, so that loops over them unroll."""

    def __init__(self, label: str, layout: tuple[Field, ...], fixed: Mapping[str, Any]) -> None:
        self.fixed = dict(fixed)
        self.fields = {
            name: (index, VectorType(name, dtype, fixed.get(name)) if is_array else getattr(types, dtype))
            for index, (name, dtype, is_array) in enumerate(layout)
        }
        super().__init__(f"Block({label})")


class VectorType(types.Type):
    """A bare pointer to the numbers of one array field."""

    def __init__(self, field: str, dtype: str, fixed: tuple[int, ...] | None) -> None:
        self.field, self.item, self.fixed = field, getattr(types, dtype), fixed
        super().__init__(f"Vector({field}, {dtype}, {fixed})")


register_model(BlockType)(models.OpaqueModel)
register_model(VectorType)(models.OpaqueModel)


@infer_getattr
class _Fields(AttributeTemplate):
    """The type of `s.field`."""

    key = BlockType

    def generic_resolve(self, block: BlockType, name: str) -> Any:
        return block.fields[name][1] if name in block.fields else None


@infer_global(operator.getitem)
class _Read(AbstractTemplate):
    """The type of `array[i]`."""

    def generic(self, args: Any, keywords: Any) -> Any:
        if isinstance(args[0], VectorType) and isinstance(args[1], types.Integer):
            return signature(_widened(args[0].item), args[0], types.int64)
        return None


@infer_global(operator.setitem)
class _Write(AbstractTemplate):
    """The type of `array[i] = x`."""

    def generic(self, args: Any, keywords: Any) -> Any:
        if isinstance(args[0], VectorType) and isinstance(args[1], types.Integer):
            return signature(types.none, args[0], types.int64, args[0].item)
        return None


def _widened(item: Any) -> Any:
    """One type for all whole numbers, so that no function is compiled twice."""
    return types.int64 if item == types.int32 else item


def _unaliased(builder: Any, access: Any, name: str) -> Any:
    """Tag a load or store so that LLVM may keep each field in a register across writes to the others."""
    module, zero = builder.module, ir.IntType(64)(0)
    kind = module.add_metadata([name, module.add_metadata(["ibmsim"]), zero])
    access.set_metadata("tbaa", module.add_metadata([kind, kind, zero]))
    return access


def _element(context: Any, builder: Any, base: Any, item: Any, index: Any) -> Any:
    pointer = builder.bitcast(base, context.get_value_type(item).as_pointer())
    return builder.gep(pointer, [ir.IntType(64)(index) if isinstance(index, int) else index])


@lower_getattr_generic(BlockType)
def _get_field(context: Any, builder: Any, block: BlockType, base: Any, name: str) -> Any:
    """`s.field`, which is a constant if the model fixes it."""
    index, kind = block.fields[name]
    if isinstance(block.fixed.get(name), int):
        return context.get_constant(kind, block.fixed[name])
    return _unaliased(builder, builder.load(_element(context, builder, base, kind, index)), name)


@lower_setattr_generic(BlockType)
def _set_field(context: Any, builder: Any, sig: Any, args: Any, name: str) -> None:
    """`s.field = x`."""
    index, kind = sig.args[0].fields[name]
    value = context.cast(builder, args[1], sig.args[1], kind)
    _unaliased(builder, builder.store(value, _element(context, builder, args[0], kind, index)), name)


@lower_builtin(operator.getitem, VectorType, types.int64)
def _get_item(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    """`array[i]`, unchecked."""
    vector = sig.args[0]
    if vector.fixed is not None:
        return _constant_item(builder, vector, args[1])
    load = builder.load(_element(context, builder, args[0], vector.item, args[1]))
    return context.cast(builder, _unaliased(builder, load, f"{vector.field}[]"), vector.item, sig.return_type)


def _constant_item(builder: Any, vector: VectorType, index: Any) -> Any:
    """`array[i]` for an array that the model fixes, so that LLVM can fold it."""
    whole, values = ir.IntType(64), list(vector.fixed or [0])
    if len(set(values)) == 1:
        return whole(values[0])
    table = builder.module.globals.get(vector.field)
    if table is None:
        table = cgutils.global_constant(builder, vector.field, ir.ArrayType(whole, len(values))(values))
    return builder.load(builder.gep(table, [whole(0), index]))


@lower_builtin(operator.setitem, VectorType, types.int64, types.Any)
def _set_item(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    """`array[i] = x`, unchecked."""
    vector = sig.args[0]
    store = builder.store(args[2], _element(context, builder, args[0], vector.item, args[1]))
    _unaliased(builder, store, f"{vector.field}[]")
    return context.get_dummy_value()


@intrinsic
def prefetch(typing_context: Any, vector: Any, index: Any) -> Any:
    """`block.prefetch` as one instruction."""

    def generate(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [_BYTES, word, word, word])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [_BYTES], kind)
        address = builder.bitcast(_element(context, builder, args[0], vector.item, args[1]), _BYTES)
        builder.call(hint, [address, word(0), word(3), word(1)])  # for reading, to keep, data
        return context.get_dummy_value()

    return signature(types.none, vector, types.int64), generate


@intrinsic
def below(typing_context: Any, bits: Any, n: Any) -> Any:
    """`block.below` as one wide multiplication."""

    def generate(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        wide = ir.IntType(128)
        product = builder.mul(builder.zext(args[0], wide), builder.zext(args[1], wide))
        return builder.trunc(builder.lshr(product, wide(64)), ir.IntType(64))

    return signature(types.int64, types.uint64, types.int64), generate


@intrinsic
def pick(typing_context: Any, test: Any, a: Any, b: Any) -> Any:
    """`block.pick` as a conditional move."""

    def generate(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        choice = builder.select(*args)
        choice.set_metadata("unpredictable", builder.module.add_metadata([]))
        return choice

    kind = types.float64 if types.float64 in (a, b) else types.int64
    return signature(kind, types.boolean, kind, kind), generate


@intrinsic
def as_floats(typing_context: Any, vector: Any) -> Any:
    """`lookup_scalar.as_floats`: the same address."""
    return signature(VectorType("tables", "float64", None), vector), lambda _, __, ___, args: args[0]


def _extreme(order: str) -> Any:
    """`min` or `max` of two numbers, by the comparison `order`."""

    def extreme(typing_context: Any, a: Any, b: Any) -> Any:
        def generate(context: Any, builder: Any, sig: Any, args: Any) -> Any:
            compare = builder.fcmp_ordered if kind == types.float64 else builder.icmp_signed
            return builder.select(compare(order, args[1], args[0]), args[1], args[0])

        kind = types.float64 if types.float64 in (a, b) else types.int64
        return signature(kind, kind, kind), generate

    return intrinsic(extreme)


@intrinsic
def _whole(typing_context: Any, x: Any) -> Any:
    """`int`."""

    def generate(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return context.cast(builder, args[0], sig.args[0], types.int64)

    return signature(types.int64, x), generate


# Numba's own are Python functions, which it would first compile for each type of argument.
BUILTINS = {"min": _extreme("<"), "max": _extreme(">"), "int": _whole}


def library_power(builder: Any, operands: Any) -> Any:
    """C's pow as a plain call. LLVM would compute its own version even on branches that are not taken."""
    kind = ir.FunctionType(ir.DoubleType(), 2 * [ir.DoubleType()])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, "pow"), operands)


def viewer(block: BlockType) -> Any:
    """A compiled function from an address to the block that lies there."""

    def view(typing_context: Any, address: Any) -> Any:
        return signature(block, types.int64), lambda _, builder, __, args: builder.inttoptr(args[0], _BYTES)

    return intrinsic(view)
