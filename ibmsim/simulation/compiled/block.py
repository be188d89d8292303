"""The state of an engine, as one block of memory that Python and compiled code share.

Compiled functions take the block alone. Passing arrays one by one would cost reference counts on every
call, microseconds on every entry from Python, and seconds of compilation.
"""

import ctypes
import weakref
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar, get_type_hints

import numpy as np
from numpy.typing import NDArray

from ibmsim.formula.evaluate import Floats
from ibmsim.process import Arrays

Ints = NDArray[np.int64]
Shorts = NDArray[np.int32]
Word = np.uint64
Field = tuple[str, str, bool]  # name, dtype, whether it is an array

_KINDS: dict[Any, tuple[str, bool]] = {
    float: ("float64", False),
    int: ("int64", False),
    Word: ("uint64", False),
    Floats: ("float64", True),
    Ints: ("int64", True),
    Shorts: ("int32", True),
}
Number = TypeVar("Number", int, float)
Function = TypeVar("Function", bound=Callable[..., Any])


def inlined(function: Function) -> Function:
    """Mark a function of the hot path that is too long for the compiler to inline unasked."""
    function.__dict__["inlined"] = True
    return function


def is_inlined(function: Callable[..., Any]) -> bool:
    """Whether it is marked `inlined`."""
    return "inlined" in function.__dict__


class Slot:
    """A name in an engine's source that the module generated from the model will define."""


def slot() -> Any:
    """Declare a `Slot`, under any type annotation."""
    return Slot()


def prefetch(array: NDArray[Any], index: int) -> None:
    """Tell the processor that `array[index]` is needed soon. Any index is safe. Python ignores the hint."""


def below(bits: Word, n: int) -> int:
    """A random word as a whole number under `n`. What is left of its randomness is `bits * Word(n)`."""
    return int(bits) * int(n) >> 64


def pick(test: bool, a: Number, b: Number) -> Number:
    """`a if test else b` without a jump, which the processor would guess wrong when the test is random."""
    return a if test else b


class Block:
    """Subclasses declare fields as `float`, `int`, `Word`, `Floats`, `Ints` or `Shorts`.

    Compiled code indexes arrays flat, without bounds checks or negative indices, and only Python may
    replace one. The compiler is told that no two fields share memory.
    """

    layout: ClassVar[tuple[Field, ...]] = ()

    def __init_subclass__(cls) -> None:
        hints = {name: hint for name, hint in get_type_hints(cls).items() if name != "layout"}
        cls.layout = tuple((name, *_KINDS[hint]) for name, hint in hints.items())
        for index, (name, dtype, is_array) in enumerate(cls.layout):
            setattr(cls, name, _array(index, name, dtype) if is_array else _number(index, dtype))

    def __init__(self, like: "Block | None" = None) -> None:
        """Zeros, or the numbers of `like`, whose arrays are then shared until they are replaced."""
        self._memory: NDArray[Word] = like._memory.copy() if like else np.zeros(len(self.layout), dtype=Word)
        self._views = {dtype: self._memory.view(dtype).data for dtype in ("float64", "int64", "uint64")}
        self._arrays: Arrays = dict(like._arrays) if like else {}
        self.address = self._memory.ctypes.data
        _BLOCKS[self.address] = self
        for name, dtype, is_array in () if like else self.layout:
            if is_array:
                setattr(self, name, np.zeros(1, dtype=dtype))

    def save(self) -> Arrays:
        """Every field. The arrays are not copied."""
        return {name: np.asarray(getattr(self, name), dtype=dtype) for name, dtype, _ in self.layout}

    def restore(self, saved: Arrays) -> None:
        """Take a copy of every field that `save` gave."""
        for name, _, is_array in self.layout:
            setattr(self, name, np.array(saved[name]) if is_array else saved[name].item())


_BLOCKS: weakref.WeakValueDictionary[int, Block] = weakref.WeakValueDictionary()


def at(address: int) -> Block:
    """The block that lies at this address."""
    return _BLOCKS[address]


def _number(index: int, dtype: str) -> property:
    """A field whose value is the word `index` of the block."""

    def write(block: Block, value: Any) -> None:
        block._views[dtype][index] = value

    return property(lambda block: block._views[dtype][index], write)


def _array(index: int, name: str, dtype: str) -> property:
    """A field that keeps a flat array alive, and its address in the word `index` of the block."""

    def write(block: Block, value: Any) -> None:
        block._arrays[name] = array = np.ascontiguousarray(value, dtype=dtype).reshape(-1)
        # NumPy's own way to the address takes several microseconds.
        quick = ctypes.c_char.from_buffer(array.data) if array.size and array.flags.writeable else None
        block._memory[index] = array.ctypes.data if quick is None else ctypes.addressof(quick)

    return property(lambda block: block._arrays[name], write)
