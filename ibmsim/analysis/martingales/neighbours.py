"""Interactions, summed pair by pair from one snapshot."""

import math
from typing import Any

import numpy as np

from ibmsim.formula.evaluate import Floats
from ibmsim.model.population import Interaction, PopulationModel
from ibmsim.simulation import semantics

_BLOCK = 1 << 16  # pairs at a time


class Neighbours:
    """One interaction of one species."""

    def __init__(self, model: PopulationModel, index: int, interaction: Interaction) -> None:
        self.model, self.species, self.interaction = model, model.species[index], interaction
        self.skips_self = interaction.source == index and not interaction.include_self
        used = set(interaction.kernel.names)
        if interaction.within < math.inf or "distance" in used:
            used |= {prefix + axis.name for axis in model.space for prefix in ("", "other.")}
        self.own = [i for i, name in enumerate(self.species.variable_names) if name in used]
        source = model.species[interaction.source]
        self.other = [i for i, name in enumerate(source.variable_names) if f"other.{name}" in used]
        if self.skips_self:
            self.own = self.other = sorted({*self.own, *self.other})
        self.share = math.prod(min(1.0, 2 * interaction.within / axis.length) for axis in model.space)

    @property
    def constant(self) -> bool:
        return not (self.own or self.other)

    def of_counts(self, counts: Floats) -> Floats:
        """For a constant kernel, given how many the source species has."""
        source = self.model.species[self.interaction.source]
        nobody = np.zeros((1, len(self.species.variables))), np.zeros((1, len(source.variables)))
        return self._kernel(*nobody) * (counts - self.skips_self)

    def cost(self, focal: float, others: Floats) -> float:
        """Roughly, in microseconds, for that many individuals."""
        if self.constant:
            return 0.0
        if self._is_sparse(focal, len(others)):
            return 300 + 0.3 * len(others) + 0.2 * focal * len(others) * self.share
        distinct = max((len(np.unique(others[:, i])) for i in self.other), default=1)
        return (
            150
            + 0.1 * len(others)
            + 0.03 * distinct * (min(focal, distinct) if self.own == self.other else focal)
        )

    def sums(self, states: Floats, chosen: Any, others: Floats) -> Floats:
        """The interaction of each of `states[chosen]`."""
        if not (len(chosen) and len(others)):
            return np.zeros(len(chosen))
        if self._is_sparse(len(chosen), len(others)):
            return self._over_near_pairs(states[chosen], chosen, others)
        # Individuals that the kernel cannot tell apart are summed once.
        kinds, kind_of, counts = _kinds(others, self.other)
        focal, focal_of, _ = _kinds(states[chosen], self.own)
        sums, rows = np.empty(len(focal)), max(1, _BLOCK // len(kinds))
        for first in range(0, len(focal), rows):
            block = chosen[focal[first : first + rows]]
            pairs = self._kernel(states[block, None], others[None, kinds])
            if self.skips_self:
                itself, many = (np.arange(len(block)), kind_of[block]), counts[kind_of[block]]
                pairs[itself] = np.where(many > 1, pairs[itself], 0.0) * (many - 1) / many
            sums[first : first + rows] = pairs @ counts
        return np.asarray(sums[focal_of])

    def _kernel(self, own: Floats, other: Floats) -> Floats:
        return semantics.kernel(self.model, self.species, self.interaction, own, other)

    def _is_sparse(self, focal: float, others: int) -> bool:
        return self.share < 0.15 and focal * others > 10_000

    def _over_near_pairs(self, focal: Floats, chosen: Any, others: Floats) -> Floats:
        from scipy.spatial import KDTree

        space = self.model.space
        low = np.array([axis.low for axis in space])
        # In a box three times too long, no image is ever the nearest.
        box = np.array([axis.length * (1 if axis.boundary == "periodic" else 3) for axis in space])
        own, other = (
            KDTree(
                (states[:, : len(space)] - low) % box, boxsize=box, balanced_tree=False, compact_nodes=False
            )
            for states in (focal, others)
        )
        pairs = own.sparse_distance_matrix(
            other, self.interaction.within + 1e-9 * box.max(), output_type="ndarray"
        )
        i, j = pairs["i"], pairs["j"]
        if self.skips_self:
            apart = chosen[i] != j
            i, j = i[apart], j[apart]
        return np.bincount(i, self._kernel(focal[i], others[j]), len(focal)).astype(float)


def _kinds(states: Floats, columns: list[int]) -> tuple[Any, Any, Floats]:
    """One member of each set of rows that agree in these columns, each row's set, and the sets' sizes."""
    keys = states[:, columns]
    order = np.lexsort(keys.T) if columns else np.arange(len(states))
    new = np.ones(len(states), dtype=bool)
    new[1:] = np.any(keys[order[1:]] != keys[order[:-1]], axis=1)
    kind_of = np.empty(len(states), dtype=np.intp)
    kind_of[order] = np.cumsum(new) - 1
    return order[new], kind_of, np.bincount(kind_of).astype(float)
