"""The numbers of a comparison, and what follows from them alone."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from ibmsim.analysis.comparison.gaps import Gap, Verdict
from ibmsim.analysis.comparison.outcomes import Passed, Split
from ibmsim.analysis.comparison.shapes import Distance, Pairs
from ibmsim.analysis.comparison.verdict import decide, replicates_needed
from ibmsim.limits import has_random_environment
from ibmsim.results import Result


@dataclass(frozen=True)
class Extinction:
    """The share of replicates without a species at the last time compared, of those still running."""

    share: float  # NaN if a passage has stopped them all
    interval: tuple[float, float]
    in_limit: float | None  # None for a deterministic limit
    replicates: int


@dataclass(frozen=True, eq=False)
class Measurement:
    """The gaps between one run and one limit. `Comparison` adds the words for them."""

    run: Result
    limit: Result
    tolerance: float
    gaps: list[Gap]
    extinct: dict[str, Extinction]
    distances: list[Distance] = field(default_factory=list)
    pairs: list[Pairs] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    folder: Path | None = None
    split: Split | None = None
    passages: dict[str, Passed] = field(default_factory=dict)

    def __getitem__(self, column: str) -> Gap:
        return {gap.column: gap for gap in self.gaps}[column]

    @cached_property
    def verdict(self) -> Verdict:
        """The verdict on the species' densities, categories and mean traits, at all times at once."""
        return decide(self.gaps)

    @property
    def judged(self) -> list[Gap]:
        """The columns on which the verdict rests."""
        return [gap for gap in self.gaps if gap.judged]

    @property
    def interval(self) -> tuple[float, float]:
        """The confidence interval for the largest gap of any judged column, as a share of its scale."""
        low, high = np.max([gap.interval for gap in self.judged], axis=0)
        return float(low), float(high)

    @property
    def largest_gap(self) -> float:
        """Over times and judged columns, as a share of the column's scale."""
        return max(gap.largest for gap in self.judged)

    @property
    def stopped(self) -> float:
        """The share of replicates that a passage ended while the limit went on."""
        return float(np.max(self.gaps[0].stopped))

    @property
    def leaves_at(self) -> float | None:
        """When the simulation leaves its limit, if the verdict is `differs`."""
        return min((time for gap in self.judged if (time := gap.leaves_at) is not None), default=None)

    @property
    def strays(self) -> np.ndarray | None:
        """Each replicate's largest gap over times and judged columns; None against a random limit."""
        each = [gap.strays for gap in self.judged if gap.strays is not None]
        return np.max(each, axis=0) if each else None

    @property
    def single_run_error(self) -> float | None:
        """One replicate's largest gap, on average; None against a random limit."""
        return None if (strays := self.strays) is None else float(strays.mean())

    @cached_property
    def replicates_needed(self) -> int | None:
        """About how many would decide, if the verdict is `undecided` and more replicates can."""
        return replicates_needed(self.gaps, self.run.replicates) if self.verdict == "undecided" else None


def solver_error(limit: Result, column: str) -> float | None:
    """The solver's estimate of its relative error in a column; None if it has none.

    A result without an estimate for each column has one for all. A random limit counts as exact.
    """
    if limit.stochastic:
        return 0.0
    return (limit.manifest.get("column_errors") or {}).get(column, limit.manifest.get("error_estimate"))


def shares_environment(run: Result, limit: Result) -> bool:
    """Whether replicate i of both met the same path of a random environment."""
    ours, theirs = (
        (
            each.model.run.seed,
            each.model.run.first,
            each.model.run.step,
            each.replicates,
            each.times.tolist(),
            list(each.model.snapshot_times),
        )
        for each in (run, limit)
    )
    return has_random_environment(run.model) and ours == theirs
