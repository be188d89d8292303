"""How far each recorded column of a simulation lies from its limit."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from ibmsim.analysis.comparison.rarity import unseen_outcome
from ibmsim.analysis.statistics.intervals import FEWEST, Estimate, average, mean_of, sd_of
from ibmsim.formula.evaluate import Floats
from ibmsim.model import Model
from ibmsim.model.population import PopulationModel

Verdict = Literal["agrees", "differs", "undecided"]
Kind = Literal["density", "category", "trait", "axis", "width", "searching", "observed", "counter", "spread"]

RISK = 0.05  # that any interval of a family of columns misses, at any time
_ROUND_OFF = 1e-9


@dataclass(frozen=True, eq=False)
class Gap:
    """One column over time. `largest`, `interval` and `single_run` are shares of `scale`."""

    column: str
    judged: bool  # whether the verdict rests on it
    times: Floats
    simulation: Estimate  # the mean over replicates; for a column that ends in `_sd`, their spread
    limit: Estimate
    counted: NDArray[np.bool_]  # the times at which the two can be compared
    scale: float  # the limit's largest magnitude
    tolerance: float
    limit_error: float = 0.0  # the solver's, as a share of the scale
    unseen: Floats | float = 0.0  # see `mean_of`
    strays: Floats | None = None  # each replicate's own largest gap, as a share of the scale
    kind: Kind = "density"
    stopped: Floats | float = 0.0  # the share of replicates that a passage has ended while the limit goes on

    @property
    def allowance(self) -> Floats:
        """What no number of replicates removes from the band, as a share of the scale.

        It is the solver's error, and a whole scale for each stopped replicate, whose values are unknown.
        """
        size = np.fmax(1, np.abs(self.simulation.value) / self.scale)
        return self.limit_error + self.stopped * size

    @property
    def difference(self) -> Estimate:
        """Simulation minus limit, in the column's units. The band includes the `allowance`."""
        gap, error = self.simulation - self.limit, self.allowance * self.scale
        return replace(gap, below=gap.below + error, above=gap.above + error)

    def _relative(self, values: Floats) -> Floats:
        """As shares of the scale, with 0 at the times that are not compared."""
        return np.where(self.counted, values / self.scale, 0.0)

    @property
    def sizes(self) -> Floats:
        """The magnitude of the gap at each time, as a share of the scale."""
        return self._relative(np.abs(self.difference.value))

    @property
    def least(self) -> Floats:
        """The smallest such magnitude that the band allows."""
        gap = self.difference
        return self._relative(np.maximum(0, np.maximum(gap.low, -gap.high)))

    @property
    def worst(self) -> int:
        """The row of the largest gap."""
        return int(np.argmax(np.where(self.counted, self.sizes, -1)))

    @property
    def largest(self) -> float:
        """The largest gap over time, as a share of the scale."""
        return float(self.sizes.max())

    @property
    def interval(self) -> tuple[float, float]:
        """The confidence interval for the largest gap over time."""
        gap = self.difference
        most = np.maximum(self._relative(np.maximum(gap.high, -gap.low)), self.stopped)
        return float(self.least.max()), float(most.max())

    @property
    def verdict(self) -> Verdict:
        """Whether that interval lies within the tolerance, beyond it, or across it."""
        low, high = self.interval
        return "differs" if low > self.tolerance else "agrees" if high <= self.tolerance else "undecided"

    @property
    def first_beyond(self) -> float | None:
        """When the measured gap first exceeds the tolerance, be it by chance."""
        beyond = np.flatnonzero(self.sizes > self.tolerance)
        return float(self.times[beyond[0]]) if len(beyond) else None

    @property
    def leaves_at(self) -> float | None:
        """The start of the first stretch beyond the tolerance that chance cannot explain."""
        certain = np.flatnonzero(self.least > self.tolerance)
        if not len(certain):
            return None
        within = np.flatnonzero(self.sizes[: certain[0]] <= self.tolerance)
        return float(self.times[within[-1] + 1 if len(within) else 0])

    @property
    def single_run(self) -> float | None:
        """The largest gap of one replicate, on average."""
        return None if self.strays is None else float(self.strays.mean())


@dataclass(frozen=True)
class _Column:
    """A recorded column, with the kind of quantity that decides how it is compared."""

    name: str
    species: str
    kind: Kind

    @property
    def judged(self) -> bool:
        """Whether the verdict rests on it."""
        return self.kind in ("density", "category", "trait")

    def has_spread(self, limit: Mapping[str, Floats]) -> bool:
        """Whether the limit predicts its standard deviation. An observable may merely be named like one."""
        return self.kind == "density" and f"{self.name}_sd" in limit


def measure_gaps(
    model: Model,
    times: Floats,
    run: Mapping[str, Floats],
    limit: Mapping[str, Floats],
    tolerance: float,
    limit_errors: Mapping[str, float] | None = None,
    from_start: bool = True,
) -> list[Gap]:
    """Compare `run[column][replicate, time]` with `limit[column]`, which has replicates if it is random.

    `limit_errors` holds the solver's relative error by column.
    `from_start` is false for a limit that leaps from the initial state to an equilibrium.
    """
    columns, errors = [column for column in _columns(model) if column.name in limit], limit_errors or {}
    random = any(np.ndim(values) == 2 for values in limit.values())
    # Bonferroni's rule, once for the judged columns and once for the rest. With a random limit each judged
    # column has two statistics, its mean and its spread.
    judged = sum(column.judged for column in columns) * (2 if random else 1)
    others = sum(not column.judged or column.has_spread(limit) for column in columns)
    risks = {True: RISK / (judged * len(times)), False: RISK / (max(others, 1) * len(times))}
    gaps, stopped = [], _stopped(run[columns[0].name], limit[columns[0].name])
    for column in columns:
        samples, target, risk = run[column.name], limit[column.name], risks[column.judged]
        counted = _has_survivors(samples) & _has_survivors(np.atleast_2d(target))
        counted[0] &= from_start and column.kind != "searching"
        if not counted.any():
            continue
        scale = _scale(column, samples, limit, counted)
        unseen: Floats | float = 0.0
        if column.kind in ("density", "category"):
            unseen = unseen_outcome(model, column.species, column.name, run, target)
        gap = Gap(
            column.name,
            column.judged,
            times,
            mean_of(samples, risk, unseen),
            mean_of(target, risk) if random else Estimate.exact(target),
            counted,
            scale,
            tolerance,
            errors.get(column.name, 0.0),
            unseen,
            None if random else np.nan_to_num(np.abs(samples - target)[:, counted]).max(axis=1) / scale,
            column.kind,
            stopped,
        )
        gaps.append(gap)
        if len(samples) < 2:
            continue
        spread = replace(gap, column=f"{column.name}_sd", unseen=0.0, strays=None, kind="spread")
        if random and column.judged:
            gaps.append(replace(spread, simulation=sd_of(samples, risk), limit=sd_of(target, risk)))
        elif column.has_spread(limit) and np.nanmax(predicted := limit[spread.column]) > 0:
            simulated, exact = sd_of(samples, risks[False]), Estimate.exact(predicted)
            spread = replace(spread, judged=False, limit_error=errors.get(spread.column, 0.0))
            gaps.append(replace(spread, simulation=simulated, limit=exact, scale=float(np.nanmax(predicted))))
    return [replace(gap, counted=gap.counted & np.isfinite(gap.difference.value)) for gap in gaps]


def _columns(model: Model) -> list[_Column]:
    """All but the passages, and the counts of species, which only repeat the densities."""
    if not isinstance(model, PopulationModel):
        densities = [_Column(f"{name}.density", name, "density") for name in model.species_names]
        return [*densities, _Column("predator.searching", "predator", "searching")]
    columns = []
    for species in model.species:
        name = species.name
        columns.append(_Column(f"{name}.density", name, "density"))
        for variable in species.variables:
            stem = f"{name}.{variable.name}"
            columns += [_Column(f"{stem}.{value}", name, "category") for value in variable.values]
            if not variable.values:
                columns.append(_Column(f"{stem}.mean", name, "axis" if variable in model.space else "trait"))
                columns.append(_Column(f"{stem}.sd", name, "width"))
        columns += [_Column(f"{name}.{observed}", name, "observed") for observed in species.observe]
        columns += [
            _Column(f"{name}.{e.counter}.count", name, "counter") for e in species.events if e.counter
        ]
    return columns + [_Column(one.column, one.name, "observed") for one in model.environment]


def counting_columns(model: Model) -> list[str]:
    """Those that a limit gives as mass × K."""
    return [column.name for column in _columns(model) if column.kind in ("category", "counter")]


def _stopped(simulated: Floats, solved: Floats) -> Floats:
    """At each time that the limit reaches, the share of replicates whose density is empty."""
    return np.isnan(simulated).mean(axis=0) * np.isfinite(np.atleast_2d(solved)).any(axis=0)


def fewest_survivors(replicates: int) -> float:
    """How many replicates must hold a species for its traits to be compared."""
    return max(replicates / 10, min(FEWEST, replicates))


def _has_survivors(samples: Floats) -> NDArray[np.bool_]:
    """The times at which enough replicates have a value."""
    return np.isfinite(samples).sum(axis=0) >= fewest_survivors(len(samples))


def _scale(
    column: _Column, samples: Floats, limit: Mapping[str, Floats], counted: NDArray[np.bool_]
) -> float:
    """The unit of a column's gap: the limit's largest magnitude, or a stand-in where that is 0."""

    def magnitude(values: Floats) -> float:
        return float(np.nan_to_num(np.sqrt(average(np.atleast_2d(values) ** 2))[counted]).max())

    scale, simulated = magnitude(limit[column.name]), magnitude(samples)
    stem = column.name.rpartition(".")[0]
    if column.kind in ("trait", "axis"):
        # The origin of a variable is arbitrary, so a mean near zero is measured against the width.
        scale = max(scale, magnitude(limit[f"{stem}.sd"]))
    elif column.kind == "width" and scale <= 1e-6 * magnitude(limit[f"{stem}.mean"]):
        scale = magnitude(limit[f"{stem}.mean"])
    return scale if scale > _ROUND_OFF * simulated else simulated or 1.0


def percent(share: float) -> str:
    """A share as a percentage, with more decimals for a small one."""
    if not math.isfinite(share):
        return "∞"
    if share < 5e-5:
        return "0%"
    return f"{100 * share:.{0 if share >= 0.9995 else 1 if share >= 0.00995 else 2}f}%"
