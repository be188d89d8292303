"""The equation of one variable of the environment, as both the engines and the limit solve it."""

import math
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from ibmsim.formula.derivative import derivative, fold
from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.formula.functions import straight_line
from ibmsim.formula.interval import bounds
from ibmsim.formula.tree import ZERO, Expr, Name, names, substitute
from ibmsim.formula.written import Formula
from ibmsim.model.environment import EnvironmentVariable, gradient_name
from ibmsim.model.environment_noise import cell_centres
from ibmsim.model.population import PopulationModel, Variable

Matrix = Any  # sparse


class Equation:
    """The formulas of one variable, and for a field its differences as matrices over the flattened cells."""

    def __init__(self, model: PopulationModel, written: EnvironmentVariable) -> None:
        self.written, self.centres, self._space = written, cell_centres(model, written), model.space
        self.low, drift = (
            lowest(model, written),
            fold(written.drift.expr, model.parameters) if written.drift else ZERO,
        )
        self.drift: Callable[..., Floats] = straight_line(drift)
        self.own_slope: Callable[..., Floats] = straight_line(derivative(drift, written.name))
        written_names = [*(f.names for f in written.formulas()), *(law.names for law in written.every_law())]
        self.read = frozenset().union(*written_names)
        self.kernels = [
            Formula(
                substitute(
                    i.kernel.expr, {f"other.{n}": Name(n) for n in model.species[i.source].variable_names}
                ),
                i.kernel.text,
                i.kernel.place,
            )
            for i in written.interactions
        ]
        self.gradients: dict[str, Matrix] = {}
        self._diffusion: Matrix = 0
        self._transport: Matrix = None
        self.laplacians: list[Matrix] = []  # along each axis alone
        self._velocity = {a: fold(speed.expr, model.parameters) for a, speed in written.velocity.items()}
        for index, (axis, count) in enumerate(zip(model.space, written.cells, strict=False)):
            (below, above), width = _neighbours(axis, count), axis.length / count
            self.gradients[gradient_name(written.name, axis.name)] = self._spread(
                (above - below) / 2 / width, index
            )
            second = (above + below - 2 * sparse.eye_array(count)) / width**2
            self.laplacians.append(second)
            self._diffusion = self._diffusion + written.diffusion * self._spread(second, index)

    def _spread(self, line: Matrix, index: int) -> Matrix:
        """A matrix that acts along one axis."""
        factors = [line if i == index else sparse.eye_array(n) for i, n in enumerate(self.written.cells)]
        return sparse.csr_array(reduce(sparse.kron, factors))

    def transport(self, values: Mapping[str, Any]) -> Matrix:
        """Diffusion, and the upwind fluxes of the velocity."""
        if self._transport is None or any(
            names(speed) - self.centres.keys() for speed in self._velocity.values()
        ):
            carried = (
                self._carried(i, values) for i, a in enumerate(self._space) if a.name in self.written.velocity
            )
            self._transport = sum(carried, self._diffusion)
        return self._transport

    def _carried(self, index: int, values: Mapping[str, Any]) -> Matrix:
        axis, count = self._space[index], self.written.cells[index]
        width, total = axis.length / count, 0
        for sign in (1, -1):
            faces = self.centres[axis.name] + sign * width / 2
            if axis.boundary == "periodic":
                faces = np.where(faces > axis.high - width / 4, axis.low, faces)
            speed = evaluate(self._velocity[axis.name], {**values, axis.name: faces}) + 0 * faces
            line = sparse.eye_array(count, k=-sign).tolil()
            last = -1 if sign > 0 else 0
            if axis.boundary != "absorbing":  # what leaves the last cell comes round, or stays
                line[-1 - last if axis.boundary == "periodic" else last, last] += 1
            moved = self._spread(line - sparse.eye_array(count), index)
            total = total + moved @ sparse.diags_array(np.maximum(sign * speed, 0).ravel() / width)
        return total


def _neighbours(axis: Variable, count: int) -> tuple[Matrix, Matrix]:
    """The matrices that give the value one cell down and one cell up, with what lies beyond an end."""
    below, above = (sparse.eye_array(count, k=k).tolil() for k in (-1, 1))
    if axis.boundary == "periodic":
        below[0, -1] = above[-1, 0] = 1
    else:
        below[0, 0] = above[-1, -1] = 1 if axis.boundary == "closed" else -1
    return below.tocsr(), above.tocsr()


def cell_of(
    space: tuple[Variable, ...], cells: tuple[int, ...], positions: Mapping[str, Floats]
) -> tuple[Any, ...]:
    """The index, along each axis, of the cell at these positions. The top end is in the last cell."""
    return tuple(
        np.minimum(((positions[axis.name] - axis.low) / axis.length * count).astype(np.intp), count - 1)
        for axis, count in zip(space, cells, strict=True)
    )


def lowest(model: PopulationModel, variable: EnvironmentVariable) -> float:
    """The lower end of its range, or 0 if the rules keep it from going below: a solver must not either."""
    if variable.low >= 0 or variable.noise:
        return variable.low
    given = [(law.name, fold(law.arguments[0], model.parameters)) for law in variable.every_law()]
    positive = [expr for name, expr in given if name in ("fixed", "uniform", "normal", "laplace")]
    positive += [
        event.releases[variable.name].expr for event in model.events if variable.name in event.releases
    ]
    positive += [fold(variable.drift.expr, {variable.name: 0.0})] if variable.drift else []
    ranges: dict[str, Any] = {"t": (0.0, model.end), **model.parameters}
    for v in (v for species in model.species for v in species.variables):
        low, high = ranges.get(v.name, (v.low, v.high))
        ranges[v.name] = ranges[f"other.{v.name}"] = (min(low, v.low), max(high, v.high))
    ranges |= {one.name: (one.low, one.high) for one in model.environment} | {
        variable.name: (0.0, variable.high)
    }

    def least(expr: Expr) -> float:
        return bounds(expr, dict.fromkeys(names(expr), (-math.inf, math.inf)) | ranges)[0]

    ranges |= {one.name: (0.0, math.inf) for one in variable.interactions if least(one.kernel.expr) >= 0}
    signed = any(name in ("normal", "laplace") for name, _ in given)
    return variable.low if signed or not all(least(expr) >= 0 for expr in positive) else 0.0
