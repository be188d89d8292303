"""Copy an engine's functions for one model: slots filled in and, where asked, syntax rewritten."""

import ast
import inspect
import linecache
from collections.abc import Callable, Mapping
from types import CodeType, FunctionType, ModuleType
from typing import Any

from ibmsim.formula import lookup_scalar
from ibmsim.simulation.compiled.block import Slot


class Binder:
    """Follows the calls of an engine, in whichever modules they lie, and translates each function once.

    `translate` makes, of an original function, what its callers will call; `known` holds those that need
    no translating.
    """

    def __init__(
        self, generated: ModuleType, translate: Callable[[Any], Any], known: Mapping[Any, Any]
    ) -> None:
        self._generated, self._translate, self._known = generated, translate, dict(known)

    def resolve(self, name: str, value: Any) -> Any:
        """What a global name of an engine stands for in this model."""
        if isinstance(value, Slot):
            value = getattr(self._generated, name, None)
        if value is lookup_scalar.bound_in_code and not hasattr(self._generated, "READS_TABLES"):
            value = lookup_scalar.no_bound
        if not isinstance(value, FunctionType):
            return value
        if value not in self._known:
            self._known[value] = self._translate(value)
        return self._known[value]

    def copy(self, function: Any, builtins: Mapping[str, Any], code: CodeType | None = None) -> FunctionType:
        """The function, or `code` in its place, over globals of its own in which names are resolved."""
        scope = {**builtins, **function.__globals__}
        for name in function.__code__.co_names:
            if name in function.__globals__:
                scope[name] = self.resolve(name, scope[name])
        copy = FunctionType(code or function.__code__, scope, function.__name__)
        # Machine code is found by name, and two models' copies may meet in one process.
        copy.__qualname__ = f"{self._generated.__name__}_{function.__name__}"
        return copy


def rewritten(function: Any, transformer: ast.NodeTransformer) -> CodeType:
    """The function's code after a change to its syntax tree, with the same file name and line numbers."""
    code = function.__code__
    lines = linecache.getlines(code.co_filename)[code.co_firstlineno - 1 :]
    tree = ast.parse("\n" * (code.co_firstlineno - 1) + "".join(inspect.getblock(lines)))
    module = compile(ast.fix_missing_locations(transformer.visit(tree)), code.co_filename, "exec")
    return next(c for c in module.co_consts if isinstance(c, CodeType) and c.co_name == code.co_name)


def call(name: str, place: ast.AST, *args: ast.expr) -> ast.Call:
    """The syntax of `name(*args)`, on the line of `place`."""
    return ast.copy_location(ast.Call(ast.Name(name, ast.Load()), list(args), []), place)
