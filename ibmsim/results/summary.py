"""Means over replicates, gathered a block of rows at a time."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ibmsim.formula.evaluate import Floats
from ibmsim.results import series


@dataclass(frozen=True, eq=False)
class Summary:
    """Arrays are [time, column], over the replicates that have a value there. NaN where too few have."""

    times: Floats
    columns: list[str]
    count: Floats
    mean: Floats
    sd: Floats  # divides by count - 1
    zeros: Floats  # how many are exactly 0

    @property
    def se(self) -> Floats:
        """The standard error of the mean."""
        return self.sd / np.sqrt(np.maximum(self.count, 1))

    def with_shares(self, columns: list[str], replicates: int) -> Summary:
        """With a further column `COLUMN.share` for each of these: the share of replicates with a value."""
        present = self.count[:, [self.columns.index(column) for column in columns]]
        share = present / replicates
        sd = np.sqrt(share * (replicates - present) / (replicates - 1)) if replicates > 1 else share * np.nan
        added = (np.full_like(share, replicates), share, sd, replicates - present)
        joined = map(np.hstack, zip((self.count, self.mean, self.sd, self.zeros), added, strict=True))
        return Summary(self.times, [*self.columns, *(f"{column}.share" for column in columns)], *joined)


def summarise(path: Path, times: Floats) -> Summary:
    """Statistics of the rows of a `series.csv` at these times, which increase."""
    names = series.names(path)
    skipped = names.index("time") + 1
    count, mean, squares, zeros = np.zeros((4, len(times), len(names) - skipped))
    for block in series.blocks(path):
        row = np.minimum(np.searchsorted(times, block[:, skipped - 1]), len(times) - 1)
        wanted = times[row] == block[:, skipped - 1]
        present, row = np.unique(row[wanted], return_inverse=True)
        for column, values in enumerate(block[wanted, skipped:].T):
            at, values = row[~np.isnan(values)], values[~np.isnan(values)]
            here = present, column
            added = np.bincount(at, minlength=len(present))
            # Deviations from one of the values keep a constant column exact.
            origin = np.zeros(len(present))
            origin[at] = values
            with np.errstate(invalid="ignore", over="ignore"):
                centre = origin + np.bincount(at, values - origin[at], len(present)) / np.maximum(added, 1)
                shift, weight = centre - mean[here], added / np.maximum(count[here] + added, 1)
                spread = np.bincount(at, (values - centre[at]) ** 2, len(present))
                squares[here] += spread + shift**2 * count[here] * weight
                mean[here] += shift * weight
            count[here] += added
            zeros[here] += np.bincount(at, values == 0, len(present))
    sd = np.where(count > 1, np.sqrt(squares / np.maximum(count - 1, 1)), np.nan)
    return Summary(times, names[skipped:], count, np.where(count > 0, mean, np.nan), sd, zeros)
