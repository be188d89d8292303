"""The files of a fit."""

import csv
from pathlib import Path
from typing import Any

import numpy as np

SUMMARY, FITTED = "fit.json", "fitted.yaml"
TABLES = ("profiles.csv", "samples.csv", "predictions.csv")
_LABELS = {"profiles.csv": ("parameter",), "predictions.csv": ("column", "group")}


def read_columns(path: Path) -> dict[str, Any]:
    """One of the tables, as an array for each column. Empty if the fit has no such table."""
    if not path.exists():
        return {}
    with path.open(encoding="utf-8", newline="") as file:
        columns = zip(*csv.reader(file), strict=True)
        return {
            name: np.array(
                cells if name in _LABELS.get(path.name, ()) else [float(x or "nan") for x in cells]
            )
            for name, *cells in columns
        }


def estimate_rows(estimates: dict[str, dict[str, float]]) -> tuple[list[str], list[list[str]]]:
    """The headers and rows of the table that people read."""
    chains = any("ess" in one for one in estimates.values())
    headers = ["parameter", "median" if chains else "estimate", "95% from", "to", *["R-hat", "ESS"] * chains]
    rows = [
        [name, *(f"{one[key]:.5g}" for key in ("value", "low", "high"))]
        + ([f"{one['rhat'] or np.inf:.3f}", f"{one['ess']:,.0f}"] if chains else [])
        for name, one in estimates.items()
    ]
    return headers, rows
