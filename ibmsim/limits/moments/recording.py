"""Rows and snapshots of the moment equations."""

import math
from functools import lru_cache

import numpy as np

from ibmsim.formula.derivative import fold, is_affine
from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.formula.quadrature import cubature
from ibmsim.formula.tree import Expr
from ibmsim.limits.common.accuracy import relative_errors
from ibmsim.limits.moments.system import Pairs, System
from ibmsim.model.population import PopulationModel
from ibmsim.process import Arrays


class Recorder:
    """Turns mean densities and interactions into the model's columns."""

    def __init__(self, model: PopulationModel) -> None:
        self.model = model
        self._observed = [[fold(f.expr, model.parameters) for f in s.observe.values()] for s in model.species]
        box = {axis.name: (axis.low, axis.high) for axis in model.space}
        self._rules: dict[Expr, list[tuple[dict[str, Floats], Floats]]] = {
            expr: [cubature(expr, box, most) for most in (200_000, 40_000)]
            for exprs in self._observed
            for expr in exprs
        }

    def row(self, time: float, density: Floats, means: list[list[float]], rough: bool = False) -> Floats:
        """`means` are the mean interactions of each species. `rough` averages over fewer positions."""
        model, row = self.model, []
        for index, species in enumerate(model.species):
            row += [density[index] * model.K * model.volume, density[index]]
            for axis in model.space:
                even = [axis.low + axis.length / 2, axis.length / math.sqrt(12)]
                row += even if density[index] else [np.nan] * 2
            values = dict(zip((i.name for i in species.interactions), means[index], strict=True))
            for expr in self._observed[index]:
                nodes, weights = self._rules[expr][rough]
                mean = np.sum(weights * evaluate(expr, {**values, **nodes, "t": time}))
                row.append(density[index] * mean if is_affine(expr, frozenset(values)) else np.nan)
        return np.array(row)

    def errors(self, times: Floats, densities: list[Floats], means: list, rows: Floats) -> Floats:
        """The relative error of each column from averaging `observe` entries over space."""
        states = list(zip(times, densities, means, strict=False))[:: 1 + len(densities) // 20]
        return relative_errors(np.abs([self.row(*s) - self.row(*s, rough=True) for s in states]), rows)


recorder_of = lru_cache(maxsize=1)(Recorder)  # every lattice of a model shares one


def snapshot(system: System, density: Floats, pairs: Pairs) -> Arrays:
    """The density of each species, and its pair correlation against distance."""
    model, arrays = system.model, {}
    for index, species in enumerate(model.species):
        arrays[f"{species.name}.density"] = np.full((1,) * len(model.space), density[index])
        arrays |= {
            f"{species.name}.{axis.name}.edges": np.array([axis.low, axis.high]) for axis in model.space
        }
        distance, mean = system.lattice.profile(pairs[index, index])
        arrays[f"{species.name}.pair.distance"] = distance
        arrays[f"{species.name}.pair.correlation"] = mean / density[index] ** 2
    return arrays
