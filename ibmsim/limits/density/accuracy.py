"""The error of each recorded column, estimated from solutions on different grids."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ibmsim.formula.evaluate import Floats
from ibmsim.limits.density.structure import Key
from ibmsim.limits.density.trial import Trial
from ibmsim.model.population import PopulationModel

PROMISED = 0.005
_NAMED = 4  # columns that a warning lists


@dataclass(eq=False)
class Direction:
    """Variables that are refined together, or the time step if there are none."""

    keys: list[Key]
    errors: Floats = field(default_factory=lambda: np.array(math.inf))  # of each column
    orders: Floats | None = None  # of convergence, once two changes show them
    measured: Trial | None = None  # the solution at which `errors` were estimated
    slowdown: float = 1.0  # the factor by which the last refinement raised the number of steps
    changes: list[tuple[float, Floats]] = field(default_factory=list)  # each ratio of refinement, its effect

    @property
    def error(self) -> float:
        """Of the worst column."""
        return float(self.errors.max())

    def update(self, ratio: float, change: Floats) -> None:
        """Richardson's estimate, with the order that the last two changes show, and first order before."""
        orders = np.array(1.0 if self.keys else 2.5) if self.orders is None else self.orders
        floor = np.zeros(())
        if self.changes and np.isfinite(change + self.changes[-1][1]).all():
            earlier, effect = self.changes[-1]
            trials = np.linspace(0.5, 2 if self.keys else 3, 31)
            expected = (earlier**trials - 1) / (1 - ratio**-trials)
            orders = self.orders = np.interp(effect / (change + 1e-300), expected, trials)
            floor = effect / (earlier**3 - 1) / ratio**3  # two grids can agree by chance
        self.errors = np.maximum(change / (ratio**orders - 1), floor)
        self.changes.append((ratio, change))


def difference(first: Trial, second: Trial) -> float:
    """The largest relative difference between recorded values."""
    return float(differences(first, second).max())


def differences(first: Trial, second: Trial) -> Floats:
    """The largest relative difference in each column."""
    if (first.failure is None) != (second.failure is None):
        return np.full(len(first.layout.model.columns), math.inf)
    return relative_differences(first.layout.model, first.rows, second.rows, second.gross)


def relative_differences(
    model: PopulationModel, first: Sequence[Floats], second: Sequence[Floats], terms: Sequence[Floats]
) -> Floats:
    """The same for two lists of rows. `terms` are like rows, with every term of a sum counted by its size.

    A value near zero is measured against a natural scale: a density against a millionth of its peak so far,
    a mean against the standard deviation, and an observable against the terms that cancel in it.
    """
    rows = min(len(first), len(second))
    if not rows:
        return np.zeros(len(model.columns))
    a, b = np.array(first[:rows]), np.array(second[:rows])
    size = np.nan_to_num(np.maximum(np.abs(a), np.abs(b)))
    scale, start = np.maximum(size, 0.01 * size.max(axis=0)), 0
    gross = np.nan_to_num(np.abs(terms[:rows])) if len(terms) >= rows else size
    scale = np.maximum(scale, 0.1 * gross)
    with np.errstate(all="ignore"):
        for species in model.species:
            places = start + np.cumsum([2, *(len(variable.statistics) for variable in species.variables)])
            means = places[:-1][[not variable.values for variable in species.variables]]
            sizes = slice(start, start + 2)
            scale[:, sizes] = np.maximum(size[:, sizes], 1e-6 * np.maximum.accumulate(size[:, sizes]))
            scale[:, means + 1] = np.maximum(scale[:, means + 1], 0.1 * size[:, means + 1].max(axis=0))
            scale[:, means + 1] = np.maximum(scale[:, means + 1], 1e-6 * size[:, means])
            spread = np.maximum(gross[:, means + 1], 0.1 * gross[:, means + 1].max(axis=0))
            scale[:, means] = np.maximum(size[:, means], spread)
            # The shape of a population that has all but vanished counts for as little.
            scale[:, np.r_[means, means + 1]] *= (scale[:, start] / size[:, start])[:, None]
            start += len(species.columns)
        found = np.nan_to_num(np.abs(a - b) / scale, posinf=0).max(axis=0)
    if count := len(model.passages):  # one that only one solution makes may come at any time
        found[-count:] = np.where(np.isnan(a[-1]) == np.isnan(b[-1]), found, 1)[-count:]
    return np.asarray(found)


def doubtful_columns(errors: Mapping[str, float]) -> str:
    """A clause that names the columns whose error is above what is promised, the worst first."""
    bad = sorted((name for name in errors if errors[name] > PROMISED), key=lambda name: -errors[name])
    sizes = [
        f"{name} may be off by {errors[name]:.1%}" if errors[name] < 0.5 else f"{name} cannot be trusted"
        for name in bad[:_NAMED]
    ]
    if more := len(bad[_NAMED:]):
        sizes.append(f"and {more} more column{'s' * (more > 1)} by up to {errors[bad[_NAMED]]:.1%}")
    return ", ".join(sizes)
