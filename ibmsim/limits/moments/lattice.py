"""A periodic lattice of displacements, with kernels and dispersal averaged over its cells."""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np

from ibmsim.errors import InputError
from ibmsim.formula import laws
from ibmsim.formula.derivative import fold
from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.formula.tree import Expr
from ibmsim.formula.written import Law
from ibmsim.limits.common import homogeneous
from ibmsim.limits.density import stencils
from ibmsim.limits.density.axis import Axis, project
from ibmsim.limits.moments.rules import constant
from ibmsim.model.population import Birth, Interaction, PopulationModel, Variable

_SHELLS = 384  # distances at which a kernel is tabulated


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
        from scipy.fft import rfftn

        return rfftn(values)

    def back(self, modes: Any) -> Floats:
        from scipy.fft import irfftn

        return irfftn(modes, self.shape)

    def kernel(self, interaction: Interaction) -> Floats:
        """Its mean over each cell, scaled to its exact integral over the torus."""
        kernel, furthest = radial(self.model, interaction), float(np.linalg.norm(self.window / 2))
        radius = stencils.reach(
            _folded(self.model, interaction), min(interaction.within, furthest), {}, len(self.shape)
        )
        distances, weights = stencils.kernel_weights(self.axes, radius, _SHELLS, local=False)
        corner = np.tensordot(kernel(distances) + 0 * distances, weights, 1)
        values = self._wrapped(stencils.mirrored(corner, len(self.shape))) / self.cell
        total = homogeneous.integral(kernel, interaction.within, [axis.length for axis in self.model.space])
        if not (np.isfinite(values).all() and np.isfinite(total)):
            raise InputError(
                f"the kernel `{interaction.kernel.text}` is undefined at some distance",
                "",
                interaction.kernel.place,
            )
        if not values.any():
            values.flat[0] = 1
        # The shortfall is shared by size, so that a kernel of both signs is mended too.
        return values + np.abs(values) * (total / self.cell - values.sum()) / np.abs(values).sum()

    def dispersal(self, birth: Birth) -> Floats:
        """The chance that a child lands in each cell, seen from its parent."""
        steps = [self._step(axis, birth.offspring.get(v.name)) for axis, v in enumerate(self.model.space)]
        chances = reduce(np.multiply.outer, steps)
        if law := birth.dispersal:
            arguments = [float(a) for a in step_arguments(self.model, law)]
            scatter = stencils.dispersal_stencil(law.name, arguments, self.axes)
            chances = self.back(self.forward(chances) * self.forward(self._wrapped(*scatter)))
        if not birth.mutation:
            return chances
        mutated, share = chances, constant(self.model, birth.mutation.probability)
        if not 0 <= share <= 1:
            written = birth.mutation.probability
            raise InputError(f"`{written.text}` is not a probability", "Keep it from 0 to 1.", written.place)
        for axis, variable in enumerate(self.model.space):
            if law := birth.mutation.offspring.get(variable.name):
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
        name, arguments = (law.name, step_arguments(self.model, law)) if law else ("fixed", (np.zeros(()),))
        return project(name, arguments, self.axes[axis])[0]

    def _wrapped(self, stencil: Floats, background: float = 0) -> Floats:
        """A stencil from -R to R cells, laid on the lattice."""
        values = np.full(self.shape, background / math.prod(self.shape))
        offsets = [(np.arange(n) - n // 2) % size for n, size in zip(stencil.shape, self.shape, strict=True)]
        np.add.at(values, np.ix_(*offsets), stencil)
        return values


def radial(model: PopulationModel, interaction: Interaction) -> Callable[[Floats], Floats]:
    """The kernel as a function of distance."""
    expr = _folded(model, interaction)
    return lambda distance: evaluate(expr, {"distance": distance})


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


def _folded(model: PopulationModel, interaction: Interaction) -> Expr:
    return fold(interaction.kernel.expr, model.parameters)
