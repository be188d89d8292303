"""Compile plain engine source together with the formulas generated from a model.

An engine is ordinary Python over a `Block`. Linking follows its calls and fills each `slot()` from the
generated module. The compiler drops the branches that a slot holding False switches off, so a model pays
only for what it uses.

`numba.njit` would optimise each function and turn it into machine code, and again within every caller.
Here all go into one module, which is optimised once: that takes a third of the time. This file and
`lowering.py` are the only ones that know Numba's inner workings, so `modes.py` uses them only
with the versions on which they were tested.
"""

import functools
import operator
from collections.abc import Callable
from types import ModuleType
from typing import Any

from numba import types
from numba.core import cgutils, codegen, compiler, typed_passes, untyped_passes
from numba.core.compiler_machinery import PassManager, register_pass
from numba.core.lowering import Lower
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from ibmsim.formula.lookup_scalar import as_floats
from ibmsim.simulation.compiled import block, lowering
from ibmsim.simulation.compiled.binding import Binder
from ibmsim.simulation.compiled.block import Field


class _Lower(Lower):
    """Numba's translation to LLVM, with operators looked up once."""

    def lower_binop(self, result: Any, expr: Any, op: Any) -> Any:
        signature = self.fndesc.calltypes[expr]
        operands = [
            self._cast_var(v, kind) for v, kind in zip((expr.lhs, expr.rhs), signature.args, strict=True)
        ]
        value = _operator(self.context, op, signature)(self.builder, operands)
        return self.context.cast(self.builder, value, signature.return_type, result)


_OPERATORS: dict[Any, Any] = {}


def _operator(context: Any, op: Any, signature: Any) -> Any:
    """Numba would look an operator up again at each use."""
    if op is operator.pow and signature.args == (types.float64, types.float64):
        return lowering.library_power
    if (op, signature) not in _OPERATORS:
        function = context.typing_context.resolve_value_type(op)
        function.get_call_type(context.typing_context, signature.args, {})
        _OPERATORS[op, signature] = context.get_function(function, signature)
    return _OPERATORS[op, signature]


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name = "ibmsim_lowering"
    lowering_class = _Lower


_PASSES = (
    untyped_passes.TranslateByteCode,
    untyped_passes.FixupArgs,
    untyped_passes.IRProcessing,
    untyped_passes.DeadBranchPrune,
    untyped_passes.ReconstructSSA,
    typed_passes.NopythonTypeInference,
    typed_passes.PreLowerStripPhis,
    _Lowering,
    typed_passes.NoPythonBackend,
)


class _Module(codegen.JITCodeLibrary):
    """Collects functions as they are, for the entry point to link in."""

    def add_llvm_module(self, module: Any) -> None:
        self._final_module.link_in(module)

    def _optimize_final_module(self) -> None:
        """Left to the entry point."""

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Types:
    """Numba's typing context, remembering its answers: it would try every overload of `+` at each `+`."""

    def __init__(self) -> None:
        self._context = cpu_target.typing_context
        self._answers: dict[Any, Any] = {}

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, args: Any, keywords: Any) -> Any:
        key = (function, tuple(args), tuple(dict(keywords).items()))
        if key not in self._answers:
            self._answers[key] = self._context.resolve_function_type(function, args, keywords)
        return self._answers[key]


class _Compiler(compiler.CompilerBase):
    """The passes that numbers, loops and calls need; the rest serve arrays, closures and reference counts."""

    def define_pipelines(self) -> list[Any]:
        pipeline = PassManager("engine")
        for step in _PASSES:
            pipeline.add_pass(step, step.name())
        pipeline.finalize()
        return [pipeline]


class _Linker:
    """Compiles each function that an engine calls into one LLVM module."""

    def __init__(self, generated: ModuleType) -> None:
        self.types = _Types()
        self.module = _Module(cpu_target.target_context.codegen(), generated.__name__)
        known = {getattr(block, name): getattr(lowering, name) for name in ("below", "pick", "prefetch")}
        self.binder = Binder(generated, self.routine, known | {as_floats: lowering.as_floats})

    def routine(self, function: Any, is_root: bool = False) -> Any:
        """What compiled code calls in place of `function`, which is compiled when its arguments are known."""
        compiled = functools.cache(functools.partial(self._compile, function))

        def call(typing_context: Any, *args: Any) -> Any:
            result = compiled(tuple(map(types.unliteral, args)))

            def generate(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
                if is_root:
                    context.add_linking_libs([self.module])
                values = cgutils.unpack_tuple(builder, packed[0])
                return context.call_internal(builder, result.fndesc, result.signature, values)

            return result.signature.return_type(types.StarArgTuple(result.signature.args)), generate

        return intrinsic(call)

    def _compile(self, function: Any, args: tuple[Any, ...]) -> Any:
        """One function for these types of argument, not yet optimised."""
        copy = self.binder.copy(function, lowering.BUILTINS)
        # No fastmath: it would remove the checks for undefined rates and the repeatability of paths.
        flags = compiler.Flags()
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        flags.error_model, flags.forceinline = "numpy", block.is_inlined(function)
        target = cpu_target.target_context
        return compiler.compile_extra(self.types, target, copy, args, None, flags, {}, self.module, _Compiler)


def bind(engine: Callable[[Any], int], layout: tuple[Field, ...], generated: ModuleType) -> tuple[Any, Any]:
    """The engine for compiled code to call, and the function from an address to the block there."""
    kind = lowering.BlockType(generated.__name__, layout, getattr(generated, "FIXED", {}))
    return _Linker(generated).routine(engine, True), lowering.viewer(kind)
