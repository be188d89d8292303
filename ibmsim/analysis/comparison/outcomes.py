"""What a mean over replicates hides: two distinct outcomes, and the times of passages."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ibmsim.analysis.comparison.gaps import Gap
from ibmsim.analysis.statistics.intervals import share_interval
from ibmsim.formula.evaluate import Floats
from ibmsim.results import Result, passages

_FEWEST_REPLICATES, _FEWEST_IN_GROUP = 20, 3
# Ashman's D. Cutting a normal law in two gives 2.6, and a uniform one 3.5.
_SEPARATION = 5.0


@dataclass(frozen=True)
class Split:
    """Two groups of replicates at the last time compared. `near` is the one closer to the limit."""

    column: str
    time: float
    near: float  # the mean of that group
    far: float
    far_count: int
    replicates: int
    limit: float
    explains: bool  # whether the near group lies within the tolerance of the limit


@dataclass(frozen=True)
class Passed:
    """One passage in the run and in the limit. A time is NaN if it lies beyond the end."""

    share: float
    interval: tuple[float, float]
    median: float  # of all replicates
    in_limit: float


def two_groups(values: Floats) -> tuple[Floats, Floats] | None:
    """The lower and the upper values, if the cut that leaves the least variance parts them clearly."""
    x, n = np.sort(values), len(values)
    if n < _FEWEST_REPLICATES or x[0] == x[-1]:
        return None
    sizes = np.arange(1, n)
    cut = 1 + int(np.argmax(np.cumsum(x - x.mean())[:-1] ** 2 / (sizes * (n - sizes))))
    low, high = x[:cut], x[cut:]
    # A small group may be tight by chance, so both are given the larger spread if that is the other's.
    spread = max(max(low, high, key=len).std(), math.sqrt((low.var() + high.var()) / 2))
    clear = min(cut, n - cut) >= _FEWEST_IN_GROUP and high.mean() - low.mean() > _SEPARATION * spread
    return (low, high) if clear else None


def find_split(gaps: Sequence[Gap], run: Mapping[str, Floats]) -> Split | None:
    """The column whose two groups lie farthest apart, if they differ by over twice the tolerance.

    Groups that differ by a few individuals are only the steps between whole numbers.
    """
    found = []
    for gap in gaps:
        if gap.kind not in ("density", "category", "counter", "trait") or not gap.counted.any():
            continue
        last = np.flatnonzero(gap.counted)[-1]
        values, limit = run[gap.column][:, last], float(gap.limit.value[last])
        values = values[~np.isnan(values)]
        if not (groups := two_groups(values)):
            continue
        near, far = sorted(groups, key=lambda group: abs(group.mean() - limit))
        apart, tolerated = abs(near.mean() - far.mean()), gap.tolerance * gap.scale
        if apart > 2 * tolerated and (gap.kind == "trait" or apart > 3 * _step(gap, run)):
            means, close = (float(near.mean()), float(far.mean())), abs(near.mean() - limit) <= tolerated
            split = Split(
                gap.column, float(gap.times[last]), *means, len(far), len(values), limit, bool(close)
            )
            found.append(((split.explains, apart / gap.scale), split))
    return max(found, key=lambda entry: entry[0])[1] if found else None


def _step(gap: Gap, run: Mapping[str, Floats]) -> float:
    """What one individual, or one event, adds to the column."""
    if gap.kind != "density":
        return 1.0
    return float(np.nanmax(run[gap.column]) / np.nanmax(run[gap.column.removesuffix("density") + "count"]))


def measure_passages(run: Result, limit: Result, ours: int, theirs: int) -> dict[str, Passed]:
    """Each passage by its name, as it stands in row `ours` of the run and row `theirs` of the limit."""
    found = {}
    for column, passage in passages.passages_of(run.model).items():
        times = run[column][:, ours]
        solved = np.atleast_1d(limit[column][..., theirs]) if column in limit.columns else np.array([np.nan])
        passed = int(np.isfinite(times).sum())
        medians = (float(passages.quantiles(each, (0.5,))[0]) for each in (times, solved))
        found[passage.name] = Passed(passed / len(times), share_interval(passed, len(times)), *medians)
    return found
