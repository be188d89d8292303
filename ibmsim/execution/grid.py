"""The points of a sweep."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

from ibmsim.errors import InputError

MOST_POINTS = 100_000
_FORMS = "Give a list, as in 10,20,50, or a range: linear:FIRST:LAST:COUNT or log:FIRST:LAST:COUNT."


class Grid:
    """Every combination of the values, the last path changing fastest. Values are text, as in a file."""

    def __init__(self, vary: Mapping[str, str | Iterable[Any]]) -> None:
        if not vary:
            raise InputError("nothing is varied", "For example: --vary K=10,100,1000", "--vary")
        self.values = {path: _values(path, given) for path, given in vary.items()}
        self.size = math.prod(len(values) for values in self.values.values())
        if self.size > MOST_POINTS:
            cause = f"this makes {self.size:,} points; the limit is {MOST_POINTS:,}"
            raise InputError(cause, "Take fewer values, or split the sweep.", "--vary")

    def __iter__(self) -> Iterator[dict[str, str]]:
        return (
            dict(zip(self.values, point, strict=True)) for point in itertools.product(*self.values.values())
        )


def _values(path: str, given: str | Iterable[Any]) -> list[str]:
    """The distinct values of one `--vary`, with its ranges written out."""
    place = f"--vary {path}"
    if isinstance(given, str):
        items = _items(given)
        if len(items) == 1 and items[0][:1] + items[0][-1:] == "[]":  # a list, as the file writes one
            items = _items(items[0][1:-1])
        values = [value for item in items for value in _expanded(item, place)]
    elif isinstance(given, Iterable) and not isinstance(given, Mapping):
        values = [_text(value) for value in itertools.islice(given, MOST_POINTS + 1)]
    else:
        raise InputError(f"{given!r} is not a list of values", _FORMS, place)
    if not values or "" in values:
        raise InputError("a value is missing", _FORMS, place)
    return list(dict.fromkeys(values))


def _items(text: str) -> list[str]:
    """Split at the commas outside brackets, so that an item may be a formula, a list or a mapping."""
    items, depth = [""], 0
    for sign in text:
        depth += (sign in "([{") - (sign in ")]}")
        if sign == "," and depth == 0:
            items.append("")
        else:
            items[-1] += sign
    return [item.strip() for item in items]


def _expanded(item: str, place: str) -> list[str]:
    """The values of a range such as log:1:100:3. Any other item stands for itself."""
    kind, *numbers = (part.strip() for part in item.split(":"))
    if not numbers or (kind not in ("linear", "lin", "log") and not _is_number(kind)):
        return [item]
    # Whether the last of 0:10:2 is a step or a count depends on where one learnt to program.
    if _is_number(kind) or len(numbers) != 3 or not all(map(_is_number, numbers)):
        raise InputError(f"'{item}' is not a range", _FORMS, place)
    first, last, count = map(float, numbers)
    if not (count.is_integer() and 2 <= count <= MOST_POINTS):
        cause = f"'{item}' ends with the number of values, which must be whole, from 2 to {MOST_POINTS:,}"
        raise InputError(cause, "linear:0:1:5 gives 0, 0.25, 0.5, 0.75 and 1.", place)
    if kind == "log" and min(first, last) <= 0:
        raise InputError(f"the ends of '{item}' must be positive", "log:1:100:3 gives 1, 10 and 100.", place)
    values = (np.geomspace if kind == "log" else np.linspace)(first, last, int(count))
    if kind != "log":
        values[np.abs(values) < 1e-14 * max(abs(first), abs(last))] = 0
    return [_text(float(f"{value:.13g}")) for value in values]  # 0.3, not 0.30000000000000004


def _is_number(text: str) -> bool:
    try:
        return math.isfinite(float(text))
    except ValueError:
        return False


def _text(value: Any) -> str:
    """A Python value as it would be written in a scenario."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if value is None or isinstance(value, bool):
        return "null" if value is None else str(value).lower()
    if isinstance(value, Real):
        return str(value) if isinstance(value, Integral) else repr(float(value)).removesuffix(".0")
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key}: {_quoted(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_quoted, value)) + "]"
    return str(value).strip()


def _quoted(value: Any) -> str:
    """The same within a list or a section, where text needs quotes."""
    return "'" + value.replace("'", "''") + "'" if isinstance(value, str) else _text(value)
