"""What a fit has found, and the sentences that both methods use."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import stats

from ibmsim.execution.calls import Answer
from ibmsim.fitting.problem import Problem

CONFOUNDED = 0.98  # a squared correlation beyond which two parameters are not told apart


@dataclass
class Findings:
    log_likelihood: float
    log_likelihood_se: float = 0.0
    estimates: dict[str, dict[str, float]] = field(default_factory=dict)  # value, low, high; rhat, ess
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)  # further entries of fit.json
    tables: dict[str, dict[str, Sequence[Any]]] = field(default_factory=dict)  # by file, then by column


def listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def failure_notes(answers: Iterable[Answer]) -> list[str]:
    failed = [one["failures"] for one in answers if one.get("failures", {}).get("count")]
    if not failed:
        return []
    count = sum(one["count"] for one in failed)
    return [
        f"The model failed at {count:,} of the points tried, whose likelihood was taken as zero. "
        f"The first was {failed[0]['first'].rstrip('.')}."
    ]


def scatter_warnings(squares: Sequence[float], estimated: int) -> list[str]:
    """Pearson's test. A square counts for 25 at most, since a count with a tiny mean is far from normal."""
    freedom, total = len(squares) - estimated, float(np.minimum(squares, 25).sum())
    if freedom < 1 or total < 1.5 * freedom or stats.chi2.sf(total, freedom) > 1e-3:
        return []
    return [
        f"The data are more scattered than the model and the observation law allow: {total / freedom:.3g} "
        "times the variance, or more. The intervals are then too narrow. Look for a trend that the model "
        "misses, or use a wider law, such as negative_binomial(mean, size) with `size` estimated."
    ]


def confounded_warning(first: str, second: str) -> str:
    return (
        f"The data can hardly tell {first} from {second}: a change in one is made up for by the other. "
        "Fix one of them, or estimate their difference or their ratio."
    )


def prediction_table(problem: Problem, predicted: Answer) -> dict[str, Sequence[Any]]:
    """A row for each observed column and row of the data, with the bands of the limit and of the process."""
    data, columns = problem.data, list(problem.fit.observed)
    table: dict[str, Sequence[Any]] = {
        "column": [column for column in columns for _ in data.now],
        "group": [data.groups[group] for group in data.group] * len(columns),
        "time": (problem.model.start + data.times[data.now]).tolist() * len(columns),
        "observed": [x for column in columns for x in data.values[column].tolist()],
    }
    for source in (source for source in ("limit", "process") if source in predicted):
        for level, name in enumerate(("low", "median", "high")):
            table[f"{source}.{name}"] = [x for column in columns for x in predicted[source][column][level]]
    return table
