"""A periodic lattice of displacements, with kernels and dispersal averaged over its cells."""

import itertools
import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ibmsim.errors import InputError
from ibmsim.formula import laws
from ibmsim.formula.derivative import fold
from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.formula.quadrature import Quadrature
from ibmsim.formula.tree import ONE
from ibmsim.formula.written import Law
from ibmsim.limits.common import radial
from ibmsim.limits.density import stencils
from ibmsim.limits.density.axis import Axis, project
from ibmsim.limits.moments.scope import constant
from ibmsim.model.events import Product
from ibmsim.model.population import Interaction, PopulationModel, Variable

_POINTS = (16, 8, 4)  # along each axis of a cell, by the number of axes


class Lattice:
    """Cell 0 is centred on displacement 0. `window` may be shorter than the torus."""

    def __init__(self, model: PopulationModel, window: Floats, shape: Sequence[int]) -> None:
        self.model, self.window, self.shape = model, np.asarray(window), tuple(shape)
        self.spacing = self.window / self.shape
        self.cell = float(self.spacing.prod())
        self.axes = [
            Axis.even(Variable(axis.name, -h / 2, (n - 0.5) * h, "periodic"), -h / 2, (n - 0.5) * h, n)
            for axis, h, n in zip(model.space, self.spacing, self.shape, strict=True)
        ]
        sides = [np.fft.fftfreq(n) * length for n, length in zip(shape, window, strict=True)]
        self.distance = np.sqrt(reduce(np.add.outer, [side**2 for side in sides]))
        # The phase that each mode gains from one cell to the next.
        frequencies = [*map(np.fft.fftfreq, self.shape[:-1]), np.fft.rfftfreq(self.shape[-1])]
        self.phases = np.ix_(*(2 * np.pi * f for f in frequencies))

    def forward(self, values: Floats) -> Any:
        """The Fourier modes of values on the lattice."""
        from scipy.fft import rfftn

        return rfftn(values)

    def back(self, modes: Any) -> Floats:
        """The values that have these modes."""
        from scipy.fft import irfftn

        return irfftn(modes, self.shape)

    def kernel(self, interaction: Interaction) -> Floats:
        """Its mean over each cell, scaled to its exact integral over the torus.

        Points within each cell sample the kernel's means over thin shells, so no ring falls between them.
        """
        points = _POINTS[len(self.shape) - 1]
        step = self.spacing.max() / points
        radii = step * np.arange(np.linalg.norm(self.window / 2) / step + 2)
        rule = kernel_rule(self.model, interaction, np.r_[radii, self.spacing.min() / np.array([4, 2])])
        space = radial.quadrature(ONE, math.inf, [axis.length for axis in self.model.space], radii)
        # What is much narrower than a cell goes to the central one whole.
        central = rule.masses * np.clip(2 - 4 * rule.nodes / self.spacing.min(), 0, 1)
        means = _binned(rule.nodes / step, rule.masses - central, len(radii))
        means /= np.maximum(_binned(space.nodes / step, space.masses, len(radii)), 1e-300)
        corner = np.zeros([n // 2 + 1 for n in self.shape])
        for offsets in itertools.product((np.arange(points) + 0.5) / points - 0.5, repeat=len(self.shape)):
            squares = []
            for offset, n, h in zip(offsets, self.shape, self.spacing, strict=True):
                place = np.abs(np.arange(n // 2 + 1) + offset)
                squares.append((h * np.minimum(place, n - place)) ** 2)
            corner += np.interp(np.sqrt(reduce(np.add.outer, squares)), radii, means)
        values = corner[np.ix_(*(np.minimum(np.arange(n), n - np.arange(n)) for n in self.shape))]
        values /= points ** len(self.shape)
        values.flat[0] += central.sum() / self.cell
        if not values.any():
            values.flat[0] = 1
        # The shortfall is shared by size, so that a kernel of both signs is mended too.
        return values + np.abs(values) * (rule.total / self.cell - values.sum()) / np.abs(values).sum()

    def dispersal(self, product: Product) -> Floats:
        """The chance that a product lands in each cell, seen from the actor."""
        steps = [self._step(axis, product.laws.get(v.name)) for axis, v in enumerate(self.model.space)]
        chances = reduce(np.multiply.outer, steps)
        if law := product.dispersal:
            arguments = [float(a) for a in step_arguments(self.model, law)]
            scatter = stencils.dispersal_stencil(law.name, arguments, self.axes)
            chances = self.back(self.forward(chances) * self.forward(self._wrapped(*scatter)))
        if not product.mutation:
            return chances
        mutated, share = chances, constant(self.model, product.mutation.probability)
        if not 0 <= share <= 1:
            written = product.mutation.probability
            raise InputError(f"`{written.text}` is not a probability", "Keep it from 0 to 1.", written.place)
        for axis, variable in enumerate(self.model.space):
            if law := product.mutation.offspring.get(variable.name):
                along = [-1 if i == axis else 1 for i in range(len(self.shape))]
                mutated = mutated.sum(axis, keepdims=True) * self._step(axis, law).reshape(along)
        return (1 - share) * chances + share * mutated

    def profile(self, values: Floats) -> tuple[Floats, Floats]:
        """Distances and the means over shells, out to the nearest face of the window."""
        inside = self.distance <= self.window.min() / 2
        shells = np.rint(self.distance[inside] / self.spacing.min()).astype(np.intp)
        counts = np.bincount(shells)
        distance, mean = (np.bincount(shells, v[inside])[counts > 0] for v in (self.distance, values))
        return distance / counts[counts > 0], mean / counts[counts > 0]

    def _step(self, axis: int, law: Law | None) -> Floats:
        """The chance of each cell along one axis, under a law or without any step."""
        name, arguments = (law.name, step_arguments(self.model, law)) if law else ("fixed", (np.zeros(()),))
        return project(name, arguments, self.axes[axis])[0]

    def _wrapped(self, stencil: Floats, background: float = 0) -> Floats:
        """A stencil from -R to R cells, laid on the lattice."""
        values = np.full(self.shape, background / math.prod(self.shape))
        offsets = [(np.arange(n) - n // 2) % size for n, size in zip(stencil.shape, self.shape, strict=True)]
        np.add.at(values, np.ix_(*offsets), stencil)
        return values


def kernel_rule(model: PopulationModel, interaction: Interaction, edges: ArrayLike = ()) -> Quadrature:
    """The integral of a kernel over the torus, as masses at distances. Raises InputError if it has none."""
    kernel, lengths = fold(interaction.kernel.expr, model.parameters), [axis.length for axis in model.space]
    return radial.checked(radial.quadrature(kernel, interaction.within, lengths, edges), interaction.kernel)


def kernel_at(model: PopulationModel, interaction: Interaction, distance: ArrayLike) -> Floats:
    """The values of a kernel, with 0 beyond `within`."""
    values = evaluate(interaction.kernel.expr, {**model.parameters, "distance": distance})
    return np.where(np.less_equal(distance, interaction.within), values, 0)


def step_arguments(model: PopulationModel, law: Law) -> tuple[Floats, ...]:
    """For a parent at the origin."""
    arguments = laws.arguments(law, dict.fromkeys(law.names, 0.0) | model.parameters)
    if not laws.valid(law.name, arguments):
        raise InputError(
            f"`{law.text}` has an argument out of range", f"It needs {laws.RULES[law.name]}.", law.place
        )
    return arguments


def mirrored(values: Floats) -> Floats:
    """f(−ξ)."""
    return np.roll(np.flip(values), 1, axis=tuple(range(values.ndim)))


def _binned(places: Floats, masses: Floats, count: int) -> Floats:
    """Each mass shared between the whole numbers on either side of its place, from 0 to `count` - 1."""
    below = np.minimum(places, count).astype(np.intp)
    upper = masses * (places - below)
    sums = np.bincount(below, masses - upper, count + 2) + np.bincount(below + 1, upper, count + 2)
    return np.asarray(sums[:count], np.float64)
