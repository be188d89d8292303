"""First-passage times over replicates, and the replicates that a passage has stopped."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ibmsim.formula.evaluate import Floats
from ibmsim.model import Model
from ibmsim.model.population import Passage, PopulationModel
from ibmsim.results import series

LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)


def passages_of(model: Model) -> dict[str, Passage]:
    """The model's passages, by their columns."""
    return (
        {f"passage.{one.name}": one for one in model.passages} if isinstance(model, PopulationModel) else {}
    )


def stopping(model: Model) -> list[str]:
    """The columns of the passages that end a replicate."""
    return [column for column, passage in passages_of(model).items() if passage.stop]


def is_stopped(model: Model, row: Floats) -> bool:
    """Whether a row lies after such an end. The first column is a count, which is otherwise never empty."""
    return bool(np.isnan(row[0]) and stopping(model))


def last_rows(path: Path, end: float, columns: list[str]) -> dict[str, Floats]:
    """Some columns of a `series.csv` at the time `end`, with a value for each replicate that got there."""
    names = series.names(path)
    time, wanted = names.index("time"), [names.index(column) for column in columns]
    rows = [block[block[:, time] == end][:, wanted] for block in series.blocks(path)]
    return dict(zip(columns, np.concatenate([np.empty((0, len(wanted))), *rows]).T, strict=True))


def quantiles(times: Floats, levels: tuple[float, ...] = LEVELS) -> Floats:
    """The first time by which each share of all replicates had passed; NaN if so many never did.

    Quantiles of only those that passed would be too early, since the end of the run cuts off the rest.
    """
    ranks = np.ceil(np.multiply(levels, len(times)) - 1e-9).astype(int) - 1
    return np.sort(times)[np.maximum(ranks, 0)]  # NaN sorts last
