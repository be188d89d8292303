"""Compile plain engine source together with the formulas generated from a model.

An engine is ordinary Python over a `Block`. Linking follows its calls, gives each function a compiled
copy, and fills each `slot()` from the generated module. The compiler drops the branches that a slot
holding False switches off, so a model pays only for what it uses.
"""

from collections.abc import Callable
from types import FunctionType, ModuleType
from typing import Any

import numba

from ibmsim.simulation.compiled import block, lowering

# No fastmath: it would remove the checks for undefined rates and the repeatability of paths.
OPTIONS = {"error_model": "numpy", "nogil": True, "_nrt": False, "no_cfunc_wrapper": True}


def link(function: Callable[..., Any], generated: ModuleType) -> Any:
    copies: dict[Any, Any] = {
        getattr(block, name): getattr(lowering, name) for name in ("below", "pick", "prefetch")
    }

    def resolve(name: str, value: Any) -> Any:
        if isinstance(value, block.Slot):
            value = getattr(generated, name, None)
        if not isinstance(value, FunctionType):
            return value
        if value not in copies:
            scope = dict(value.__globals__)
            copy = FunctionType(value.__code__, scope, value.__name__, value.__defaults__)
            # Machine code is found by name, and two models' copies may meet in one process.
            copy.__qualname__ = f"{generated.__name__}_{value.__name__}"
            inlined = value.__dict__.get("inlined", False)
            copies[value] = numba.njit(copy, no_cpython_wrapper=True, forceinline=inlined, **OPTIONS)
            scope.update({n: resolve(n, scope[n]) for n in value.__code__.co_names if n in scope})
        return copies[value]

    return resolve(function.__name__, function)
