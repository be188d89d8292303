"""A function given by its values: a table of one or two arguments, or a raster."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Outside = Literal["error", "hold", "repeat"]


@dataclass(frozen=True, eq=False)
class Argument:
    """The knots of one argument, and the rules between and outside them."""

    name: str
    knots: Floats  # increasing
    stepped: bool = False  # each value holds up to the next knot
    outside: Outside = "error"
    slack: float = 0.0  # by which rounding may carry a point past an end

    @property
    def span(self) -> tuple[float, float]:
        return float(self.knots[0]), float(self.knots[-1])

    def turns(self, x: ArrayLike) -> Floats:
        """How many whole spans x lies beyond the first knot."""
        low, high = self.span
        return np.floor((np.asarray(x, dtype=np.float64) - low) / (high - low))

    def inside(self, x: ArrayLike) -> Floats:
        """The point of the span that stands for x, or NaN."""
        x, (low, high) = np.asarray(x, dtype=np.float64), self.span
        if self.outside == "repeat":
            x = x - self.turns(x) * (high - low)
        elif self.outside == "error":
            x = np.where((x < low - self.slack) | (x > high + self.slack), np.nan, x)
        return np.minimum(np.maximum(x, low), high)

    def locate(self, x: Floats) -> tuple[Any, Any]:
        """For points of the span, the last knot at or below each and the weight of the next."""
        index = np.searchsorted(self.knots, x, side="right") - 1
        if self.stepped:
            return index, 0.0
        before, after = self.knots[index], self.knots[np.minimum(index + 1, len(self.knots) - 1)]
        return index, np.where(x > before, (x - before) / (after - before), 0.0)


_ABSENT = Argument("", np.zeros(1), stepped=True, outside="hold")


class Lookup(str):
    """The `op` of a `Call` that reads a table.

    It is a string, made of the name and a digest of the data, so that code which compares, hashes or rebuilds
    calls need not know of tables. Callers silence NumPy's warnings.
    """

    name: str
    arguments: tuple[Argument, ...]
    values: Floats  # [first argument, second argument]; NaN where there are no data
    raster: bool

    def __new__(
        cls, name: str, arguments: Sequence[Argument], values: Floats, raster: bool = False
    ) -> Lookup:
        values = np.ascontiguousarray(values, dtype="<f8").reshape(len(arguments[0].knots), -1)
        digest = hashlib.sha256(values.data)
        for one in arguments:
            digest.update(repr((one.stepped, one.outside, one.slack)).encode() + one.knots.tobytes())
        self = super().__new__(cls, f"{name}#{digest.hexdigest()[:32]}")
        self.name, self.arguments, self.values, self.raster = name, tuple(arguments), values, raster
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """Without what can be worked out again."""
        return Lookup, (self.name, self.arguments, self.values, self.raster)

    @property
    def axes(self) -> tuple[Argument, Argument]:
        """Two arguments, of which the second may be a single knot."""
        return self.arguments[0], (*self.arguments, _ABSENT)[1]

    def __call__(self, x: ArrayLike, y: ArrayLike = 0.0) -> Floats:
        """NaN outside the span, and where there are no data."""
        x, y = self.axes[0].inside(x), self.axes[1].inside(y)
        return np.where(np.isnan(x) | np.isnan(y), np.nan, self.interpolated(x, y))

    def interpolated(self, x: Floats, y: Floats) -> Floats:
        """At points of the span. A knot of weight 0 is not read, since it may have no data."""
        (i, u), (j, v) = self.axes[0].locate(x), self.axes[1].locate(y)

        def along_second(row: Any) -> Any:
            near = self.values[row, j]
            return near if self.axes[1].stepped else near + v * (self.values[row, j + (v > 0)] - near)

        near = along_second(i)
        return np.asarray(near if self.axes[0].stepped else near + u * (along_second(i + (u > 0)) - near))

    def jumps(self, position: int) -> bool:
        """Whether it may jump along this argument: at a step, or where a repeat does not join up."""
        argument = self.arguments[position]
        first, last = self.values.take([0, -1], axis=position).swapaxes(0, position)
        return argument.stepped or (argument.outside == "repeat" and bool((first != last).any()))

    @cached_property
    def slopes(self) -> tuple[Lookup | None, ...]:
        """The derivative along each argument within the span, from the right; None where it is stepped."""
        found: list[Lookup | None] = []
        for position, one in enumerate(self.arguments):
            if one.stepped:
                found.append(None)
                continue
            slope = np.diff(self.values.swapaxes(position, 1)) / np.diff(one.knots)
            slope = np.c_[slope, slope[:, -1]].swapaxes(position, 1)
            arguments = [replace(one, stepped=True) if other is one else other for other in self.arguments]
            mark = "'" if len(arguments) == 1 else f"_{one.name}"
            found.append(Lookup(self.name + mark, arguments, slope))
        return tuple(found)

    @cached_property
    def breaks(self) -> tuple[Floats, ...]:
        """For each argument, the ends of the span and the knots at which the function jumps or bends."""
        found = []
        for position, one in enumerate(self.arguments):
            rows = self.values.swapaxes(position, 1)
            pieces = rows[:, :-1] if one.stepped else np.diff(rows) / np.diff(one.knots)
            before, after = pieces[:, :-1], pieces[:, 1:]
            changes = (before != after) & ~(np.isnan(before) & np.isnan(after))
            found.append(one.knots[np.r_[True, changes.any(axis=0), True]] if pieces.size else one.knots)
        return tuple(found)

    def piece(self, position: int, x: ArrayLike) -> Floats:
        """A number that rises with this argument, and changes exactly at its breaks."""
        one, breaks = self.arguments[position], self.breaks[position]
        if one.outside != "repeat":
            return np.searchsorted(breaks, x, side="right").astype(np.float64)
        return one.turns(x) * len(breaks) + np.searchsorted(breaks[:-1], one.inside(x), side="right")

    def extent(self) -> str:
        """Such as "x from 0 to 10 and y from 0 to 5"."""
        return " and ".join(f"{a.name} from {a.span[0]:.12g} to {a.span[1]:.12g}" for a in self.arguments)
