"""A periodic lattice of displacements, with kernels and dispersal averaged over its cells."""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np

from ibmsim.errors import InputError
from ibmsim.formula import laws
from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.formula.written import Law
from ibmsim.limits import homogeneous
from ibmsim.limits.moments.rules import constant
from ibmsim.model.population import Birth, Interaction, PopulationModel

_SAMPLES = {1: 32, 2: 8, 3: 4}  # of a kernel, along each side of a cell


class Lattice:
    """Cell 0 is centred on displacement 0. `window` may be shorter than the torus."""

    def __init__(self, model: PopulationModel, window: Sequence[float], shape: Sequence[int]) -> None:
        self.model, self.window, self.shape = model, np.array(window), tuple(shape)
        self.spacing = self.window / self.shape
        self.cell = float(self.spacing.prod())
        self.centres = [np.fft.fftfreq(n) * length for n, length in zip(shape, window, strict=True)]
        self.distance = _norm(self.centres)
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
        kernel, samples = radial(self.model, interaction), _SAMPLES[len(self.shape)]
        near = [np.abs(c) <= interaction.within + h for c, h in zip(self.centres, self.spacing, strict=True)]
        offsets, sums = (np.arange(samples) + 0.5) / samples - 0.5, 0.0
        for index in np.ndindex((samples,) * len(self.shape)):
            shifts = offsets[list(index)] * self.spacing
            sides = [np.abs(c[keep] + s) for c, keep, s in zip(self.centres, near, shifts, strict=True)]
            distance = _norm([np.minimum(x, w - x) for x, w in zip(sides, self.window, strict=True)])
            sums = sums + np.where(distance <= interaction.within, kernel(distance), 0)
        values = np.zeros(self.shape)
        values[np.ix_(*near)] = sums / samples ** len(self.shape)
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
        if birth.dispersal:
            chances = self.back(self.forward(chances) * self.forward(self._scatter(birth.dispersal)))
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
        count, spacing, length = self.shape[axis], self.spacing[axis], self.window[axis]
        arguments = step_arguments(self.model, law) if law else (0.0,)
        name = law.name if law else "fixed"
        mean, sd = float(laws.mean(name, arguments)), math.sqrt(laws.variance(name, arguments))
        if sd == 0:
            return _deposit(np.array([[mean / spacing]]), np.ones(1), (count,))
        if sd > 100 * length:
            return np.full(count, 1 / count)
        images = math.ceil(20 * sd / length) + 1
        centres = (
            self.centres[axis] + length * (round(mean / length) + np.arange(-images, images + 1))[:, None]
        )
        return laws.probability(name, arguments, centres - spacing / 2, centres + spacing / 2).sum(axis=0)

    def _scatter(self, law: Law) -> Floats:
        """A distance in a uniformly random direction."""
        from scipy.special import ndtr

        scores = np.linspace(-6, 6, {1: 20_001, 2: 801, 3: 301}[len(self.shape)])
        radii = laws.quantile(law.name, step_arguments(self.model, law), ndtr(scores))
        directions = _directions(len(self.shape))
        weights = np.repeat(np.exp(-(scores**2) / 2), len(directions))
        points = (radii[:, None, None] * directions).reshape(-1, len(self.shape))
        return _deposit(points / self.spacing, weights / weights.sum(), self.shape)


def radial(model: PopulationModel, interaction: Interaction) -> Callable[[Floats], Floats]:
    """The kernel as a function of distance."""
    values = dict.fromkeys(interaction.kernel.names, 0.0) | model.parameters
    return lambda distance: evaluate(interaction.kernel.expr, {**values, "distance": distance})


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


def _norm(sides: Sequence[Floats]) -> Floats:
    return np.sqrt(reduce(np.add.outer, [side**2 for side in sides]))


def _directions(axes: int) -> Floats:
    """Evenly spread unit vectors, with the opposite of each."""
    if axes == 1:
        return np.array([[1.0], [-1.0]])
    count = 256 if axes == 2 else 1000
    share = (np.arange(count) + 0.5) / count
    if axes == 2:
        half = np.c_[np.cos(np.pi * share), np.sin(np.pi * share)]
    else:
        turn, ring = np.pi * (3 - np.sqrt(5)) * np.arange(count), np.sqrt(1 - share**2)
        half = np.c_[ring * np.cos(turn), ring * np.sin(turn), share]
    return np.concatenate([half, -half])


def _deposit(points: Floats, weights: Floats, shape: tuple[int, ...]) -> Floats:
    """Share each point, given in cells, among the nearest centres, keeping its mean."""
    points = points % shape
    corner, total = np.floor(points).astype(np.intp), np.zeros(math.prod(shape))
    for side in np.ndindex((2,) * len(shape)):
        shares = weights * (1 - np.abs(corner + side - points)).prod(axis=1)
        total += np.bincount(
            np.ravel_multi_index(tuple((corner + side).T), shape, mode="wrap"), shares, len(total)
        )
    return total.reshape(shape)
