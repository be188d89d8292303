"""A model with its data, and the unknown parameters as a point of the unit cube."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ibmsim.errors import InputError
from ibmsim.fitting.data import Data, Indices, read_data
from ibmsim.fitting.observation import log_density
from ibmsim.formula import laws
from ibmsim.formula.evaluate import Floats
from ibmsim.model import Model
from ibmsim.model.population import PopulationModel, Species
from ibmsim.model.resolve import resolve

Heed = Callable[[], None]  # to be called often; raises once the work should stop
Point = Sequence[float] | Floats


@functools.lru_cache(2)
def problem_of(model: Model) -> Problem:
    return Problem(model)


def as_overrides(values: Mapping[str, float]) -> dict[str, float]:
    return {name if name == "K" else f"parameters.{name}": value for name, value in values.items()}


class Problem:
    """A coordinate runs from 0 to 1 over its parameter's range, evenly in the logarithm if that is positive.

    The point `None` stands for the scenario's own values.
    """

    def __init__(self, model: Model) -> None:
        if model.fit is None:
            remedy = (
                "Add one with `data`, `observed` and `parameters`. `ibmsim init influenza` is an example."
            )
            raise InputError("the scenario has no `fit` section", remedy, model.scenario.label)
        self.model, self.fit = model, model.fit
        self.data: Data = read_data(model, self.fit)
        self.names = [one.name for one in self.fit.estimated]
        self._low = np.array([one.low for one in self.fit.estimated])
        self._high = np.array([one.high for one in self.fit.estimated])
        self.logarithmic = self._low > 0
        self._origin, self._span = self._warp(self._low), self._warp(self._high) - self._warp(self._low)

    def _warp(self, values: Floats) -> Floats:
        return np.where(self.logarithmic, np.log(np.where(self.logarithmic, values, 1)), values)

    def values(self, points: ArrayLike) -> Floats:
        """The parameters, along the last axis."""
        warped = self._origin + np.asarray(points) * self._span
        return np.clip(
            np.where(self.logarithmic, np.exp(warped * self.logarithmic), warped), self._low, self._high
        )

    def named(self, point: Point | None) -> dict[str, float]:
        return {} if point is None else dict(zip(self.names, self.values(point).tolist(), strict=True))

    @property
    def guess(self) -> list[float]:
        """The scenario's own values, or the nearest within the ranges."""
        values = np.clip([self.model.parameters[name] for name in self.names], self._low, self._high)
        return list(((self._warp(values) - self._origin) / self._span).tolist())

    def log_prior(self, point: Point) -> float:
        """The density in the cube, but for a constant."""
        total = 0.0
        for one, value, logarithmic in zip(
            self.fit.estimated, self.values(point), self.logarithmic, strict=True
        ):
            if one.prior:
                args = laws.arguments(one.prior, self.model.parameters)
                total += float(log_density(one.prior.name, args, value)) + (
                    math.log(value) if logarithmic else 0
                )
        return total

    def too_early(self, row: int) -> str:
        """The remedy for an impossible row, if it counts new events at the very start."""
        early = self.fit.increments and self.data.now[row] == 0
        return "No events have happened yet at the start: start the run one period earlier." if early else ""

    def at(self, point: Point | None) -> Model:
        """The model as it is solved: from time 0, recorded at the data's times, and never stopped early."""
        model = resolve(self.model.scenario, as_overrides(self.named(point)), from_zero=True)
        times = np.minimum(self.data.times, model.end)
        model = replace(model, times=times, snapshot_times=np.empty(0))
        if isinstance(model, PopulationModel):
            return replace(
                model, passages=(), genealogy=False, species=tuple(map(self._counted, model.species))
            )
        return model

    def _counted(self, species: Species) -> Species:
        """Births and deaths have no column unless a law asks for it."""
        events = (
            replace(event, counter=event.name)
            if f"{species.name}.{event.name}.new" in self.fit.increments
            else event
            for event in species.events
        )
        return replace(species, events=tuple(events))

    def arguments(
        self, model: Model, now: Floats, before: Floats, rows: Indices
    ) -> dict[str, tuple[Floats, ...]]:
        """Those of each column's law, as [..., row].

        `now` and `before` hold the model at the rows and at their previous times, as [..., row, column].
        """
        assert model.fit
        index = {name: i for i, name in enumerate(self.fit.columns)}
        values: dict[str, Any] = {**model.parameters, "t": self.data.times[self.data.now[rows]]}
        values |= {name: now[..., i] for name, i in index.items()}
        for name, column in self.fit.increments.items():
            values[name] = np.maximum(now[..., index[column]] - before[..., index[column]], 0)
        values |= {name: self.data.values[name][rows] for name in self.fit.covariates}
        shape = (*now.shape[:-2], len(rows))
        return {
            column: tuple(np.broadcast_to(one, shape) for one in laws.arguments(law, values))
            for column, law in model.fit.observed.items()
        }

    def along(self, model: Model, paths: Floats) -> dict[str, tuple[Floats, ...]]:
        """`arguments` for every row, from paths as [..., time, column]."""
        data = self.data
        before = np.where(data.before[:, None] >= 0, paths[..., data.before, :], 0)
        return self.arguments(model, paths[..., data.now, :], before, np.arange(len(data.now)))

    def log_densities(self, arguments: Mapping[str, laws.Arguments], rows: Indices) -> Floats:
        """Of all that was observed in each of the rows, as [..., row]."""
        total: Any = 0.0
        for column, law in self.fit.observed.items():
            seen = self.data.values[column][rows]
            total = total + np.where(np.isnan(seen), 0, log_density(law.name, arguments[column], seen))
        return np.asarray(total)
