"""Interactions and partners, found pair by pair in one snapshot."""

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
        self.own_species = interaction.source == index
        self.skips_self = self.own_species and not interaction.include_self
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
            i, j = self._near_pairs(states[chosen], chosen, others, self.skips_self)
            return np.bincount(i, self._kernel(states[chosen][i], others[j]), len(chosen)).astype(float)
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

    def partners(
        self, states: Floats, chosen: Any, others: Floats, among_them: bool, rng: np.random.Generator
    ) -> Any:
        """For each of `states[chosen]`, the row in `others` of a partner, or −1 if there is nobody to draw.

        If the actors are `among_them`, `states` is `others`.
        """
        found = np.full(len(chosen), -1)
        if not (len(chosen) and len(others)):
            return found
        if self._is_sparse(len(chosen), len(others)):
            i, j = self._near_pairs(states[chosen], chosen, others, among_them)
            weights = semantics.weights(self.interaction, self._kernel(states[chosen][i], others[j]))
            # Of exponential clocks with these rates, each is the first to ring with the right chance.
            i, j, weights = i[weights > 0], j[weights > 0], weights[weights > 0]
            order = np.lexsort((rng.exponential(1 / weights), i))
            actors, firsts = np.unique(i[order], return_index=True)
            found[actors] = j[order[firsts]]
            return found
        kinds, kind_of, counts = _kinds(others, self.other)
        members, starts = np.argsort(kind_of, kind="stable"), (np.cumsum(counts) - counts).astype(np.intp)
        rows = max(1, _BLOCK // len(kinds))
        for first in range(0, len(chosen), rows):
            block = chosen[first : first + rows]
            sizes, each = np.tile(counts, (len(block), 1)), np.arange(len(block))
            if among_them:
                sizes[each, kind_of[block]] -= 1
            pairs = np.where(sizes > 0, self._kernel(states[block, None], others[None, kinds]), 0.0)
            running = np.cumsum(semantics.weights(self.interaction, pairs) * sizes, axis=1)
            kind = np.argmax(running > rng.random((len(block), 1)) * running[:, -1:], axis=1)
            place = starts[kind] + (rng.random(len(block)) * sizes[each, kind]).astype(np.intp)
            drawn = members[place]
            if among_them:  # the last of its kind stands in for the actor
                drawn = np.where(
                    drawn == block, members[starts[kind] + counts[kind].astype(np.intp) - 1], drawn
                )
            found[first : first + rows] = np.where(running[:, -1] > 0, drawn, -1)
        return found

    def _kernel(self, own: Floats, other: Floats) -> Floats:
        return semantics.kernel(self.model, self.species, self.interaction, own, other)

    def _is_sparse(self, focal: float, others: int) -> bool:
        return self.share < 0.15 and focal * others > 10_000

    def _near_pairs(self, focal: Floats, chosen: Any, others: Floats, skip_self: bool) -> tuple[Any, Any]:
        """The rows in `focal` and in `others` of all pairs within range."""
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
        apart = chosen[i] != j if skip_self else slice(None)
        return i[apart], j[apart]


def _kinds(states: Floats, columns: list[int]) -> tuple[Any, Any, Floats]:
    """One member of each set of rows that agree in these columns, each row's set, and the sets' sizes."""
    keys = states[:, columns]
    order = np.lexsort(keys.T) if columns else np.arange(len(states))
    new = np.ones(len(states), dtype=bool)
    new[1:] = np.any(keys[order[1:]] != keys[order[:-1]], axis=1)
    kind_of = np.empty(len(states), dtype=np.intp)
    kind_of[order] = np.cumsum(new) - 1
    return order[new], kind_of, np.bincount(kind_of).astype(float)
