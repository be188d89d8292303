"""What a deterministic limit returns."""

from collections.abc import Callable
from dataclasses import dataclass, field

from ibmsim.formula.evaluate import Floats
from ibmsim.process import Arrays

# Called often with the share of the work that is done. It may raise to stop the solver.
Progress = Callable[[float], None]


@dataclass(frozen=True, eq=False)
class Solution:
    """Rows at the model's `times` and a snapshot at each of its `snapshot_times`.

    A solver that cannot go on returns what it has, with the reason in `failure`.

    In a snapshot, `SPECIES.density` has an axis for each variable of the species, in order. It is mass
    (individuals / K) per unit of each variable, averaged over the cells between `SPECIES.VARIABLE.edges`.
    An axis along which the solution is uniform has one cell, and a point mass is put in its cell.
    """

    times: Floats
    columns: dict[str, Floats]  # the model's columns in order, then any that the method adds
    snapshots: list[Arrays]
    error_estimate: float | None = None  # largest relative error of a recorded value
    notes: list[str] = field(default_factory=list)  # how it was solved, a sentence each
    warnings: list[str] = field(default_factory=list)
    failure: str | None = None
    column_errors: dict[str, float] = field(default_factory=dict)  # the same estimate, for each column
