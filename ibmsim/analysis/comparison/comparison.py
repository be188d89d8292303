"""The comparison of one run with one limit."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ibmsim.analysis.comparison import advice, causes, words
from ibmsim.analysis.comparison.gaps import Gap, counting_columns, measure_gaps
from ibmsim.analysis.comparison.matching import check_comparable
from ibmsim.analysis.comparison.measurement import Extinction, Measurement, shares_environment, solver_error
from ibmsim.analysis.comparison.outcomes import find_split, measure_passages
from ibmsim.analysis.comparison.shapes import measure_distances, measure_pairs, shared
from ibmsim.analysis.statistics.intervals import average, share_interval
from ibmsim.errors import InputError
from ibmsim.formula.evaluate import Floats
from ibmsim.results import Result, passages

Columns = dict[str, Floats]
TOLERANCE = 0.05
# These limits replace the initial state at once by the equilibrium of its traits.
_AT_EQUILIBRIUM = ("substitution", "canonical")


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Measurement):
    """How far a simulation lies from its limit. `comparison[column]` is that column's `Gap`."""

    def __repr__(self) -> str:
        return f"<Comparison: {self.verdict}. {self.statement}>"

    @property
    def statement(self) -> str:
        """The verdict in words."""
        return words.statement(self)

    @property
    def notes(self) -> list[str]:
        """What the verdict alone would hide, a sentence each."""
        return words.notes(self)

    @property
    def advice(self) -> list[str]:
        """What to try next, a sentence each."""
        return advice.advise(self)

    def row(self) -> dict[str, str | float | None]:
        """The main figures, flat, for a table of many comparisons."""
        low, high = self.interval
        return {
            "verdict": self.verdict,
            "largest_gap": self.largest_gap,
            "gap_low": low,
            "gap_high": _finite(high),
            "leaves_at": self.leaves_at,
            "single_run_error": self.single_run_error,
            "replicates_needed": self.replicates_needed,
            **{f"{name}.extinct": each.share for name, each in self.extinct.items()},
            **{f"passage.{name}.share": each.share for name, each in self.passages.items()},
            **{f"{gap.column}.gap": gap.largest for gap in self.judged},
        }

    def summary(self) -> dict[str, Any]:
        """What `--json` prints."""
        low, high = self.interval
        return {
            "verdict": self.verdict,
            "statement": self.statement,
            "name": self.run.model.name,
            "method": self.limit.method,
            "K": self.run.model.K,
            "replicates": self.run.replicates,
            "seed": self.run.model.run.seed,
            "tolerance": self.tolerance,
            "largest_gap": self.largest_gap,
            "interval": [low, _finite(high)],
            "leaves_at": self.leaves_at,
            "single_run_error": self.single_run_error,
            "replicates_needed": self.replicates_needed,
            "limit_error": self.limit.manifest.get("error_estimate"),
            "columns": {
                gap.column: _described(gap) | {"limit_error": solver_error(self.limit, gap.column)}
                for gap in self.gaps
            },
            "solver_doubts": causes.solver_doubts(self),
            "extinct": {
                name: {
                    "share": _finite(each.share),
                    "interval": list(each.interval),
                    "in_limit": each.in_limit,
                }
                for name, each in self.extinct.items()
            },
            "two_outcomes": self.split and asdict(self.split),
            "passages": {
                name: {"share": each.share, "interval": list(each.interval)}
                | {"median": _finite(each.median), "in_limit": _finite(each.in_limit)}
                for name, each in self.passages.items()
            },
            "wasserstein": {
                each.name: {
                    key: [_finite(value) for value in getattr(each, key)]
                    for key in ("times", "pooled", "single", "noise")
                }
                for each in self.distances
            },
            "notes": self.notes,
            "advice": self.advice,
            "warnings": self.warnings,
        }


def check_tolerance(tolerance: float) -> None:
    """Refuse a tolerance that is not a share between 0 and 1."""
    if not 0 < tolerance <= 1:
        raise InputError(
            f"The tolerance is a share of the limit's largest magnitude, so it cannot be {tolerance:g}.",
            "Give a share above 0 and at most 1: 0.05, or 5% on the command line.",
        )


def measure(
    run: Result, limit: Result, tolerance: float = TOLERANCE, distributions: bool = True
) -> Comparison:
    """Compare two finished results. Snapshots are read only for `distributions`. Nothing is written."""
    check_tolerance(tolerance)
    warnings = check_comparable(run, limit)
    ours, theirs = shared(run.times, limit.times)
    if len(ours) < 2:
        raise InputError(
            "The run and the limit share no recorded time after the start.",
            "Give both the same time.end and time.every.",
        )
    if len(ours) < max(len(run.times), len(limit.times)):
        warnings.append(
            f"Only the {len(ours)} times that both recorded, up to {run.times[ours[-1]]:g}, are compared."
        )
    simulated = {column: run[column][:, ours] for column in run.columns}
    solved = {column: limit[column][..., theirs] for column in limit.columns}
    for column in solved.keys() & counting_columns(run.model):
        solved[column] = solved[column] * (run.model.K / limit.model.K)
    errors = {c: error for c in limit.columns if (error := solver_error(limit, c)) is not None}
    from_start = limit.method not in _AT_EQUILIBRIUM
    sides = _paired(simulated, solved) if shares_environment(run, limit) else (simulated, solved)
    gaps = measure_gaps(run.model, run.times[ours], *sides, tolerance, errors, from_start)
    if not any(gap.counted[1:].any() for gap in gaps if gap.judged) and passages.stopping(run.model):
        raise InputError(
            "A passage stops the limit, or nearly every replicate, before the first recorded time.",
            f"Lower time.every, or compare with {advice.without_stops(run.model)}.",
        )
    if unknown := [g.column for g in gaps if solver_error(limit, g.column) is None]:
        where = "" if len(unknown) == len(gaps) else f" in {', '.join(unknown)}"
        warnings.append(f"The solver could not estimate its own error{where}, so the intervals leave it out.")
    extinct = {}
    for name in run.model.species_names:
        counts = simulated[f"{name}.count"][:, -1]
        dead, running = int(np.sum(counts == 0)), int(np.isfinite(counts).sum())
        in_limit = float(np.mean(solved[f"{name}.density"][:, -1] == 0)) if limit.stochastic else None
        extinct[name] = Extinction(
            dead / running if running else math.nan, share_interval(dead, running), in_limit, running
        )
    shapes = (measure_distances(run, limit), measure_pairs(run, limit)) if distributions else ([], [])
    warnings += limit.manifest.get("warnings", [])
    split = None if limit.stochastic else find_split(gaps, simulated)
    passed = measure_passages(run, limit, ours[-1], theirs[-1])
    return Comparison(run, limit, tolerance, gaps, extinct, *shapes, warnings, split=split, passages=passed)


def _paired(simulated: Columns, solved: Columns) -> tuple[Columns, Columns]:
    """The limit's mean, and each replicate moved by as much as its own limit lies from that."""
    means = {column: average(values) for column, values in solved.items()}
    return {c: values - solved[c] + means[c] for c, values in simulated.items() if c in solved}, means


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def _described(gap: Gap) -> dict[str, Any]:
    """One column's entry in the summary."""
    return {
        "verdict": gap.verdict,
        "judged": gap.judged,
        "scale": gap.scale,
        "largest_gap": gap.largest,
        "interval": [_finite(end) for end in gap.interval],
        "time": float(gap.times[gap.worst]),
        "simulation": _finite(gap.simulation.value[gap.worst]),
        "limit": _finite(gap.limit.value[gap.worst]),
        "first_beyond": gap.first_beyond,
        "leaves_at": gap.leaves_at,
        "single_run_error": gap.single_run,
    }
