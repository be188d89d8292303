"""Helpers for the tests of the density equation."""

import numpy as np

from ibmsim import limits
from ibmsim.limits import density
from ibmsim.limits.density import first_layout
from ibmsim.limits.density.trial import attempt


def solved(model, method="density"):
    """On the grid, even where cohorts would be chosen."""
    solution = density.solve(model) if method == "density" else limits.solve(model, method)
    assert solution.failure is None, solution.failure
    return solution


def on_grid(model, cells, tolerance=1e-6, local=False):
    """The columns on one grid, with no refinement, and the snapshots."""
    layout = first_layout(model, local)
    counts = {key: cells[key[1]] if isinstance(cells, dict) else cells for key in layout.gridded}
    trial = attempt(layout.with_cells(counts), tolerance, lambda share: None)
    assert trial.failure is None, trial.failure
    return dict(zip(model.columns, np.array(trial.rows).T, strict=True)), trial.snapshots


def order(sizes, errors):
    return -np.polyfit(np.log(sizes), np.log(np.abs(errors)), 1)[0]


def centres(snapshot, name):
    edges = snapshot[f"{name}.edges"]
    return (edges[1:] + edges[:-1]) / 2
