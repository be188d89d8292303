"""Point masses that a grid would smear. They follow their drift, and meet the grid by interpolation."""

import itertools
import math
from collections.abc import Mapping

import numpy as np

from ibmsim.formula.breakpoints import breakpoints
from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.limits.common.formulas import rate_formulas
from ibmsim.limits.density.axis import Axis, Ints
from ibmsim.limits.density.kernels import OTHER, distance
from ibmsim.model.population import Interaction, Species, Variable

States = Mapping[str, Floats]


class Placement:
    """The nodes around each of some points, with linear weights."""

    def __init__(self, axes: Mapping[str, Axis], states: States, count: int) -> None:
        self._shape = tuple(axis.size for axis in axes.values())
        self._nodes, self._weights = np.zeros((1, count), np.intp), np.ones((1, count))
        for name, axis in axes.items():
            left, right, weight = axis.locate(states[name])
            base = self._nodes * axis.size
            if weight.any():
                self._nodes = np.concatenate([base + left, base + right])
                self._weights = np.concatenate([self._weights * (1 - weight), self._weights * weight])
            else:
                self._nodes = base + left

    def deposit(self, mass: Floats) -> Floats:
        spread = np.bincount(self._nodes.ravel(), (self._weights * mass).ravel(), math.prod(self._shape))
        return np.asarray(spread, np.float64).reshape(self._shape)

    def interpolate(self, field: Floats) -> Floats:
        if field.size == 1:
            return np.full(self._nodes.shape[1], field.item())
        around = np.broadcast_to(field, self._shape)[np.unravel_index(self._nodes, self._shape)]
        return (around * self._weights).sum(axis=0)


class Pairs:
    """An interaction among point masses, summed pair by pair with no grid."""

    def __init__(
        self, interaction: Interaction, space: tuple[Variable, ...], pairs: tuple[Ints, Ints], still: bool
    ) -> None:
        self._interaction, self._distance, self._pairs, self._still = (
            interaction,
            distance(space),
            pairs,
            still,
        )
        self._weights: Floats | None = None

    @classmethod
    def among(
        cls,
        interaction: Interaction,
        space: tuple[Variable, ...],
        targets: States,
        sources: States,
        moving: set[str],
    ) -> "Pairs | None":
        """None if there are too many pairs. `moving` names the variables that change, on either side."""
        positions = {axis.name for axis in space}
        read = {name.removeprefix(OTHER) for name in interaction.kernel.names}
        ranged = math.isfinite(interaction.within) and bool(space)
        still = not moving & (read | positions if ranged or "distance" in read else read)
        most = 2_000_000 if still else 100_000
        counts = [len(next(iter(states.values()))) for states in (targets, sources)]
        if ranged and not moving & positions:
            from scipy.spatial import KDTree

            box = np.array([axis.length * (1 if axis.boundary == "periodic" else 3) for axis in space])
            points = [
                np.stack([states[a.name] - a.low for a in space], axis=1) % box
                for states in (targets, sources)
            ]
            first, second = (KDTree(each, boxsize=box) for each in points)
            radius = interaction.within * (1 + 1e-9)
            if first.count_neighbors(second, radius) > most:
                return None
            near = first.sparse_distance_matrix(second, radius, output_type="ndarray")
            return cls(interaction, space, (near["i"], near["j"]), still)
        if math.prod(counts) > most:
            return None
        rows, columns = np.indices(counts).reshape(2, -1)
        return cls(interaction, space, (rows, columns), still)

    def __call__(self, targets: States, sources: States, mass: Floats, count: int) -> Floats:
        rows, columns = self._pairs
        if self._weights is None or not self._still:
            at = {n: x[rows] for n, x in targets.items()} | {
                OTHER + n: x[columns] for n, x in sources.items()
            }
            at["distance"] = evaluate(self._distance, at)
            near = at["distance"] <= self._interaction.within
            self._weights = np.where(near, evaluate(self._interaction.kernel.expr, at), 0)
        return np.asarray(np.bincount(rows, self._weights * mass[columns], count), np.float64)


class Marks:
    """The values of a variable at which rates change abruptly, so that no cohort steps over them."""

    def __init__(self, species: Species, axes: Mapping[str, Axis], name: str) -> None:
        windows = {other: (axis.edges[0], axis.edges[-1]) for other, axis in axes.items()}
        found = breakpoints(rate_formulas(species), name, *windows[name], windows)
        self._marks = np.array([-math.inf, *itertools.islice(found, 1000), math.inf])
        self._axis = axes[name]
        self._crossings = 0

    def pace(self, x: Floats, speed: Floats) -> float:
        """One over the step that ends a hair short of a mark, or that then crosses it."""
        after, hair = np.searchsorted(self._marks, x), 1e-9 * self._axis.scale_at(x) + 1e-14 * np.abs(x)
        gap = np.where(speed > 0, self._marks[after] - x, x - self._marks[after - 1])
        close = (gap < 3 * hair) & (speed != 0)
        self._crossings = self._crossings + 1 if close.any() else 0
        if self._crossings > 20:
            # The drift points at this mark from both sides, and would hold every step to a hair.
            held = (np.abs(self._marks[:, None] - x[close]) < 3 * hair[close]).any(axis=1)
            self._marks, self._crossings = self._marks[~held], 0
        return float((np.abs(speed) / np.maximum(gap - hair, 2 * hair)).max())
