"""`characteristics.advance` as machine code. It serves every model, so it is compiled once and kept."""

import functools
import inspect
import os
from collections.abc import Callable
from typing import Any

from ibmsim import cache
from ibmsim.formula import enclosure, scalar
from ibmsim.limits.cohorts import characteristics
from ibmsim.limits.cohorts.characteristics import Batch, Clock, Rules, Scratch

_ENTRY = f"""from {characteristics.__name__} import advance

def entry(rules, batch, work, clock):
    return advance(rules, batch, work, clock)
"""


def advance(rules: Rules, batch: Batch, work: Scratch, clock: Clock) -> int:
    """Arrays must be contiguous, and of the types that their fields declare."""
    if os.environ.get("NUMBA_DISABLE_JIT", "0") != "0":
        return characteristics.advance(rules, batch, work, clock)
    if not _loaded:
        _loaded.append(_compile(rules, batch, work, clock))
    return _loaded[0](rules, batch, work, clock)


_loaded: list[Callable[..., int]] = []


def _compile(*example: Any) -> Callable[..., int]:
    import numba

    _register()
    name = cache.name_for(inspect.getsource(characteristics))
    with cache.module_file(name, _ENTRY) as path:
        entry = cache.module(name, _ENTRY, path).entry
        return cache.machine_code(entry, tuple(map(numba.typeof, example)), path is not None)


@functools.cache
def _register() -> None:
    from numba.extending import register_jitable

    for module in (characteristics, enclosure, scalar):
        for _, function in inspect.getmembers(module, inspect.isfunction):
            if function.__module__ == module.__name__:
                # Nothing allocates, and counting references to the arrays would take most of the time.
                register_jitable(error_model="numpy", _nrt=False)(function)
