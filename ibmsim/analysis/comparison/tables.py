"""The CSV files of a comparison."""

from __future__ import annotations

import csv
import io
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from ibmsim.analysis.comparison.comparison import Comparison

NAMES = ("comparison.csv", "distances.csv", "pairs.csv")
_SIDES = ("simulation", "simulation_low", "simulation_high", "limit")


def tables(comparison: Comparison) -> dict[str, bytes]:
    """The content of each CSV file that has rows, by its name."""
    found = {
        "comparison.csv": encode(
            ("column", "time", *_SIDES, "gap", "gap_low", "gap_high", "tolerance"),
            _gap_rows(comparison),
        )
    }
    if comparison.distances:
        found["distances.csv"] = encode(
            ("variable", "time", "pooled", "noise", "single"),
            (
                (each.name, *row)
                for each in comparison.distances
                for row in zip(each.times, each.pooled, each.noise, each.single, strict=True)
            ),
        )
    if comparison.pairs:
        found["pairs.csv"] = encode(
            ("species", "time", "distance", *_SIDES),
            _pair_rows(comparison),
        )
    return found


def encode(headers: Sequence[str], rows: Iterable[Iterable[Any]]) -> bytes:
    """A CSV file in UTF-8."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(headers)
    writer.writerows(map(_cell, row) for row in rows)
    return text.getvalue().encode()


def _cell(value: Any) -> Any:
    """A float with all of its digits, or empty if it is not finite."""
    if isinstance(value, float):
        return repr(float(value)).removesuffix(".0") if math.isfinite(value) else ""
    return value


def _gap_rows(comparison: Comparison) -> Iterator[tuple]:
    """A row for each column and time."""
    for gap in comparison.gaps:
        ours, difference = gap.simulation, gap.difference
        compared = np.where(gap.counted, [difference.value, difference.low, difference.high], np.nan)
        for row in zip(gap.times, ours.value, ours.low, ours.high, gap.limit.value, *compared, strict=True):
            yield gap.column, *row, gap.tolerance * gap.scale


def _pair_rows(comparison: Comparison) -> Iterator[tuple]:
    """A row for each species and distance."""
    for each in comparison.pairs:
        ours, predicted = each.simulation, np.interp(each.distances, *each.limit, right=np.nan)
        for row in zip(each.distances, ours.value, ours.low, ours.high, predicted, strict=True):
            yield each.species, each.time, *row
