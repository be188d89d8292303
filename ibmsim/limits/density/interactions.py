"""An interaction as a linear map, from the masses of its source to a field over its target's nodes."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.formula.tree import ONE, Expr, names
from ibmsim.limits.density import stencils
from ibmsim.limits.density.axis import Axis, Mask
from ibmsim.limits.density.coefficients import along, coordinates, sample
from ibmsim.limits.density.kernels import OTHER, Term, split
from ibmsim.limits.density.tensors import BATCH, Contraction, Convolution, arrange
from ibmsim.model.population import Interaction, Variable

Axes = Mapping[str, Axis]
SHELLS = 96  # distances at which a kernel that also reads traits is tabulated


class Field:
    """Maps [batch, source nodes...] to [batch, target nodes...], with length one where it is constant."""

    def __init__(
        self,
        interaction: Interaction,
        target: Axes,
        source: Axes,
        space: tuple[Variable, ...],
        local: bool = False,
        tails: bool = False,
    ) -> None:
        """`local` shrinks the range to zero. `tails` keeps the digits of values far below the peak."""
        self.interaction = interaction
        self._target = list(target)
        self._source = [OTHER + name for name in source]
        self._axes = {**target, **dict(zip(self._source, source.values(), strict=True))}
        self._space = [axis.name for axis in space]
        self._local, self._tails = local, tails
        self._undefined: list[Mask] = []  # pairs of nodes, with a dimension per entry of `_axes`
        self.signed = False
        self._terms = [self._plan(term) for term in split(interaction, space)]

    def __call__(self, mass: Floats) -> Floats:
        total: Any = None
        for steps in self._terms:
            values = mass
            for step in steps:
                values = step(values)
            total = values if total is None else total + values
        return total

    def without_noise(self, field: Floats) -> Floats:
        """The field of non-negative masses, less any negative round-off."""
        return field if self.signed else np.maximum(field, 0)

    def undefined_pair(self, target: Floats, source: Floats, share: float) -> dict[str, float] | None:
        """Two states at which the kernel has no value, if such pairs are more than this share of all."""
        for mask in self._undefined:
            sides = [target.reshape(target.shape + (1,) * source.ndim), source[(None,) * target.ndim]]
            unread = tuple(i for i, size in enumerate(mask.shape) if size == 1)
            pairs = mask * math.prod(side.sum(axis=unread, keepdims=True) for side in sides)
            if pairs.sum() > share * target.sum() * source.sum():
                worst = np.unravel_index(pairs.argmax(), mask.shape)
                found = zip(self._axes.items(), worst, mask.shape, strict=True)
                return {name: float(axis.nodes[i]) for (name, axis), i, size in found if size > 1}
        return None

    def _checked(self, values: Floats) -> Floats:
        """`values` has a dimension per entry of `_axes`, after any others."""
        finite = np.isfinite(values)
        if not finite.all():
            self._undefined.append(np.asarray(~finite.all(axis=tuple(range(values.ndim - len(self._axes))))))
            values = np.where(finite, values, 0)
        self.signed |= bool(values.min() < 0)
        return values

    def _table(self, expr: Expr, over: list[str]) -> tuple[Floats, list[str]]:
        values = self._checked(sample(expr, self._axes, over))
        read = [name for name in self._axes if name in names(expr)]
        return values.reshape([self._axes[name].size for name in read]), read

    def _plan(self, term: Term) -> list[Callable[[Floats], Floats]]:
        steps: list[Callable[[Floats], Floats]] = []
        labels = [BATCH, *self._source]
        if term.source != ONE:
            weights = arrange(*self._table(term.source, self._source), labels)
            steps.append(lambda values: values * weights)
        needed = {name for factor in term.couplings for name in names(factor)}
        if term.radial is not None:
            needed |= names(term.radial) | {OTHER + name for name in self._space}
        unread = tuple(i for i, label in enumerate(labels) if i and label not in needed)
        if unread:
            steps.append(lambda values: values.sum(axis=unread))
            labels = [label for i, label in enumerate(labels) if i not in unread]
        if term.radial is not None:
            labels = self._plan_radial(term.radial, labels, steps)
        for coupling in term.couplings:
            labels = _contract(*self._table(coupling, self._source), labels, steps)
        wanted = [BATCH, *self._target]
        factor = arrange(*self._table(term.target, self._target), wanted)
        steps.append(lambda values: arrange(values, labels, wanted))
        if term.target != ONE:
            steps.append(lambda values: values * factor)
        return steps

    def _plan_radial(
        self, kernel: Expr, given: list[str], steps: list[Callable[[Floats], Floats]]
    ) -> list[str]:
        axes = [self._axes[name] for name in self._space]
        read = [name for name in self._axes if name in names(kernel)]
        diagonal = math.hypot(*(axis.variable.length for axis in axes))
        within, states = self.interaction.within, {name: self._axes[name].nodes for name in read}
        radius = stencils.reach(kernel, min(within, diagonal), states, len(axes))
        if self._local:
            # The whole integral is kept, beyond the domain too, unless the kernel never dies away.
            whole = stencils.reach(kernel, min(within, 100 * diagonal), states, len(axes))
            radius = whole if whole < 100 * diagonal else radius
        distances, weights = stencils.kernel_weights(
            axes, radius, SHELLS if read else 4 * SHELLS, self._local
        )
        dimensions = 1 + len(self._axes)
        shape = [len(distances), *(axis.size if name in read else 1 for name, axis in self._axes.items())]
        table = np.empty(shape)
        for block in np.array_split(np.arange(len(table)), min(len(table), 1 + table.size // 50_000)):
            at = {**coordinates(self._axes), "distance": along(distances[block], 0, dimensions)}
            table[block] = evaluate(kernel, at)
        table = self._checked(table).reshape(len(distances), *(self._axes[name].size for name in read))
        weights /= math.prod(axis.step for axis in axes)

        # From here on the source's position is the target's, and comes last.
        positions = [OTHER + name for name in self._space]
        rest = [label for label in given if label not in positions]
        steps.append(lambda values: arrange(values, given, rest + positions))
        if weights[0].size == 1:
            integral = np.tensordot(stencils.mirrored(weights, len(axes)).ravel(), table, 1)
            return _contract(integral, read, rest + self._space, steps)
        if not read:
            stencil = stencils.mirrored(np.tensordot(table, weights, 1), len(axes))
            convolve = Convolution(stencil if self.signed else np.maximum(stencil, 0), axes)
            steps.append((lambda values: convolve(values, True)) if self._tails else convolve.rough)
            return rest + self._space
        targets, sources = [n for n in read if n in self._target], [n for n in read if n in self._source]
        aside = [label for label in rest if label not in sources]
        steps.append(lambda values: arrange(values, rest + self._space, aside + sources + self._space))
        steps.append(_Coupled(table, len(targets), weights, axes))
        return aside + targets + self._space


def _contract(
    table: Floats, read: list[str], labels: list[str], steps: list[Callable[[Floats], Floats]]
) -> list[str]:
    contraction = Contraction(labels, read, [name for name in read if name.startswith(OTHER)])
    contraction.load(table)
    steps.append(contraction)
    return contraction.labels


class _Coupled:
    """A convolution whose stencil depends on the traits of both individuals, reduced to low rank in each."""

    def __init__(self, table: Floats, targets: int, weights: Floats, axes: list[Axis]) -> None:
        """`table` runs over distances, then `targets` traits of the target, then traits of the source."""
        self._targets, self._sources = table.shape[1 : 1 + targets], table.shape[1 + targets :]
        table = table.reshape(len(table), math.prod(self._targets), -1)
        volumes = np.abs(weights).reshape(len(table), -1).sum(axis=1)[:, None, None]
        # Scaled so that the error is small for each trait value, not only for those that interact most.
        rows = np.maximum((np.abs(table) * volumes).sum(axis=(0, 2)), 1e-300)[:, None]
        columns = np.maximum((np.abs(table) * volumes / rows).sum(axis=(0, 1)), 1e-300)
        table = table / rows / columns
        left, right = (_basis(table * np.sqrt(volumes), dimension) for dimension in (1, 2))
        core = np.tensordot(left.T @ table @ right, weights, (0, 0))
        self._left, self._right = left * rows, right.T * columns
        self._convolution = Convolution(stencils.mirrored(core, len(axes)), axes)
        spectrum = self._convolution.spectrum
        self._core = np.ascontiguousarray(spectrum.reshape(*core.shape[:2], -1).transpose(2, 0, 1))

    def __call__(self, values: Floats) -> Floats:
        space = self._convolution.shape
        leading = values.shape[: values.ndim - len(space) - len(self._sources)]
        reduced = self._right @ values.reshape(-1, self._right.shape[1], math.prod(space))
        waves = self._convolution.forward(reduced.reshape(*reduced.shape[:2], *space))
        # Real and imaginary parts go through the real core side by side.
        pairs = np.ascontiguousarray(waves.reshape(*reduced.shape[:2], -1).T).view(np.float64)
        mixed = (self._core @ pairs).view(np.complex128).T
        fields = self._convolution.backward(mixed.reshape(*mixed.shape[:2], *waves.shape[2:]))
        return (self._left @ fields.reshape(*fields.shape[:2], -1)).reshape(leading + self._targets + space)


def _basis(table: Floats, dimension: int) -> Floats:
    """Orthonormal columns that span the table along a dimension, to 3e-4."""
    lines = np.moveaxis(table, dimension, 0).reshape(table.shape[dimension], -1)
    squares, vectors = np.linalg.eigh(lines @ lines.T)
    return vectors[:, squares >= 1e-7 * squares[-1]]
