"""What every resolved model holds, whatever its individuals do."""

from __future__ import annotations

from dataclasses import dataclass, field

from ibmsim.formula.evaluate import Floats
from ibmsim.formula.lookup import Lookup
from ibmsim.formula.tree import lookups
from ibmsim.formula.written import Function
from ibmsim.model.fit import FitSettings
from ibmsim.scenario.written import Scenario


@dataclass(frozen=True)
class RunSettings:
    seed: int | None = None
    replicates: int = 1
    step: float | None = None  # None: chosen from the model's rates
    max_individuals: int | None = None  # None: what fits in memory
    first: int = 0  # replicate i takes the random numbers of number first + i


@dataclass(frozen=True)
class GridSettings:
    cells: int | None = None
    range: tuple[float, float] | None = None


@dataclass(frozen=True)
class LimitSettings:
    method: str | None = None
    grid: dict[str, GridSettings] = field(default_factory=dict)  # by variable
    closure: tuple[float, float, float] = (4.0, 1.0, 1.0)  # weights of the moment closure
    step: float | None = None  # largest time step; None: automatic


@dataclass(frozen=True, eq=False, kw_only=True)
class BaseModel:
    """Frozen and picklable. Formulas keep the names of parameters; `parameters` holds their values."""

    name: str
    description: str
    K: float
    parameters: dict[str, float]  # the user's, with `K` and `pi`
    times: Floats  # of the recorded rows, from the start to the end
    snapshot_times: Floats  # increasing, not always among `times`
    run: RunSettings
    limit: LimitSettings
    scenario: Scenario  # as written, overrides applied
    notes: tuple[str, ...] = ()  # what the user should be told about the input, a sentence each
    unused: tuple[str, ...] = ()  # parameters that no formula mentions
    fit: FitSettings | None = None
    functions: dict[str, Function] = field(default_factory=dict)  # formulas hold them written out

    @property
    def tables(self) -> tuple[Lookup, ...]:
        """The points, tables and rasters among the functions."""
        return tuple(dict.fromkeys(table for f in self.functions.values() for table, _ in lookups(f.body)))

    @property
    def start(self) -> float:
        return float(self.times[0])

    @property
    def end(self) -> float:
        return float(self.times[-1])
