"""Hold the engine's bookkeeping against a recount. The interpreted mode does so whenever the engine returns.

Each folder's `__init__.py` states the invariants. Sums are recounted here from the model's formulas, with
none of the engine's code.
"""

from typing import Any

import numpy as np

from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.simulation.compiled.block import Ints
from ibmsim.simulation.population.control import FINE, RELAYOUT
from ibmsim.simulation.population.driver.layout import Layout
from ibmsim.simulation.population.planning.plan import Sum
from ibmsim.simulation.population.state import State
from ibmsim.simulation.population.storage.state import COUNT, ENTRIES, MOST_BINS, RESERVED, ROOM, START

SAMPLE = 40  # individuals of each species whose sums are recounted


def check_invariants(s: State, layout: Layout) -> None:
    """Raise AssertionError, with the name of the first invariant that is broken."""
    if s.status <= RELAYOUT:
        _Checker(s, layout).check()


def _require(holds: Any, invariant: str) -> None:
    """Unlike `assert`, this is never optimised away."""
    if not np.all(holds):
        raise AssertionError(f"the engine's state is corrupt: it is not true that {invariant}")


class _Checker:
    """A view of the state as plain arrays: `rows[g]` holds a group's rows, and `homes[g]` their buckets."""

    def __init__(self, s: State, layout: Layout) -> None:
        self.s, self.plan, self.shape = s, layout.plan, layout.shape
        self.buckets = s.buckets.reshape(-1, 4)[:-1].astype(np.int64)
        self.rows: list[Floats] = []
        self.homes: list[Ints] = []

    def check(self) -> None:
        """Storage first, since the rest reads through it. Bounds may have lapsed if that was reported."""
        self._storage()
        for species in range(self.s.species):
            self._states(species)
            if self.shape.CLONED and self.s.stored[species]:
                self._clones(species)
        for q in range(self.s.sums):
            self._sum(q)
        if self.shape.GENEALOGY:
            nodes = np.concatenate([rows[:, self.shape.NODE] for rows in self.rows[: self.s.species]])
            alive = np.flatnonzero(np.isnan(self.s.node_death[: self.s.nodes]))
            _require(np.array_equal(np.sort(nodes), alive), "the living are the nodes without a death")
        if self.s.status == FINE and not self.shape.DIRECT:
            self._bounds()
            (self._alias_table if self.shape.BINS else self._lookup_table)()

    def _storage(self) -> None:
        """Counts add up, and buckets lie apart within the pool."""
        s, (start, count, room) = self.s, self.buckets[:, [START, COUNT, ROOM]].T
        _require((count >= 0) & (count <= room), "a bucket's count fits its room")
        _require(np.add.reduceat(count, s.first_bucket[:-1]) == s.total, "buckets add up to the totals")
        _require(s.living == s.total[: s.species].sum(), "the totals add up to the living")
        stored = np.repeat(s.stored[: s.groups], np.diff(s.first_bucket)) > 0
        ends = np.r_[
            RESERVED, np.c_[start, start + room][stored][start[stored].argsort()].ravel(), s.used, s.pool
        ]
        _require(np.diff(ends) >= 0, "buckets lie apart within the pool")
        _require(not (s.staged_count or s.needed), "no event is unfinished")
        pool = s.rows[: s.pool * s.width].reshape(-1, s.width)
        for g in range(s.groups):
            own = np.arange(s.first_bucket[g], s.first_bucket[g + 1])
            homes = own.repeat(count[own] * s.stored[g])
            self.homes.append(homes)
            self.rows.append(pool[start[homes] + np.arange(len(homes)) - homes.searchsorted(homes)])

    def _states(self, species: int) -> None:
        """Variables lie in their ranges and, along those that do not move, in their bin or cell."""
        s, rows, first = self.s, self.rows[species], species * self.s.boxed
        for c, v in enumerate(self.plan.model.species[species].variables):
            _require((v.low <= rows[:, c]) & (rows[:, c] <= v.high), f"{v.name} lies in its range")
            _require(not v.discrete or rows[:, c] % 1 == 0, f"{v.name} is a whole number")
        sizes = s.grid_cells[3 * species : 3 * species + 3]
        for g, index in enumerate(
            np.unravel_index(self.homes[species] - s.first_bucket[species], sizes), 3 * species
        ):
            if s.grid_cells[g] > 1 and not s.changing[first + s.grid_column[g]]:
                x = rows[:, s.grid_column[g]]
                if self.shape.CELLS:
                    due = np.minimum((x - s.grid_origin[g]) * s.grid_scale[g] // 1, s.grid_cells[g] - 1)
                else:
                    due = s.edges[g * MOST_BINS :][1 : s.grid_cells[g]].searchsorted(x, side="right")
                _require(due == index, "each row lies in its bin or cell")

    def _clones(self, species: int) -> None:
        """Each clone has the state of its members, and their number."""
        rows, clones, n = self.rows[species], self.rows[self.s.species + species], self.s.variables[species]
        own, counts = rows[:, self.shape.CLONE].astype(int), np.maximum(clones[:, self.shape.CLONE], 0)
        _require(
            np.array_equal(np.bincount(own, minlength=len(clones)), counts), "clones count their members"
        )
        _require(clones[own, :n] == rows[:, :n], "a clone has the state of its members")

    def _sum(self, q: int) -> None:
        """Each cached sum, and each bound on a local sum, against a recount."""
        s, shape, one, k = self.s, self.shape, self.plan.sums[q], self.s.sum_local_index[q]
        rows, homes = self.rows[one.species], self.homes[one.species]
        common = one.common and s.sum_steady[q] and s.common[4 * q + 3] >= 0
        direct = shape.DIRECT and s.sum_in_rates[q] and s.status == FINE
        if not (common or direct or k >= 0):
            return
        for i in range(0, len(rows), 1 + len(rows) // SAMPLE):
            parts = self._kernels(one, rows[i])
            slack = 1e-7 * (1 + np.abs(parts[np.isfinite(parts)]).sum())
            if common:
                cached = s.common[4 * q] + s.common[4 * q + 1]
                _require(not abs(cached - parts.sum()) > slack, "a common sum equals a recount")
            total = (np.delete(parts, i) if one.skips_self else parts).sum()
            if direct or (k >= 0 and shape.CACHED_SUMS):
                cached = rows[i, shape.CACHED + q] * s.K if direct else rows[i, shape.CACHED + k]
                _require(not abs(cached - total) > slack, "a cached sum equals a recount")
            if k >= 0 and s.status == FINE:
                bound = s.local_bound[homes[i] * s.local_sums + k]
                _require(not abs(total) > bound + slack, "a cell's bound covers the sums of its members")

    def _kernels(self, one: Sum, own: Floats) -> Floats:
        """The part of each individual of the source in the sum of the row `own`."""
        model, others = self.plan.model, self.rows[one.interaction.source]
        values: dict[str, Any] = dict(zip(model.species[one.species].variable_names, own, strict=False))
        theirs = zip(model.species[one.interaction.source].variable_names, others.T, strict=False)
        gaps = np.abs(others[:, : len(model.space)] - own[: len(model.space)])
        distance = np.sqrt((np.minimum(gaps, self.s.period[: len(model.space)] - gaps) ** 2).sum(axis=1))
        values |= {f"other.{name}": x for name, x in theirs} | ({"distance": distance} if model.space else {})
        counts = distance <= one.interaction.within
        if self.shape.ABSORBED:
            counts &= others[:, self.shape.CLOCK] >= 0
        return np.where(counts, evaluate(one.kernel, {**model.parameters, **values}), 0.0)

    def _bounds(self) -> None:
        """Counts keep their floor and cap, and states the box of their class."""
        s = self.s
        classes = s.first_class[s.species]
        counts = self.buckets[:classes, COUNT] if self.shape.BINS else s.total
        _require((s.floor[:classes] <= counts) & (counts <= s.cap[:classes]), "counts keep floor and cap")
        for species, (rows, homes) in enumerate(zip(self.rows[: s.species], self.homes, strict=False)):
            for c in np.flatnonzero(s.relevance[species * s.boxed :][: s.boxed] == 2):
                at, x = (homes if self.shape.BINS else species) * s.boxed + c, rows[:, c]
                slack = 1e-9 * np.abs(x)
                _require(
                    (s.class_low[at] <= x + slack) & (x - slack <= s.class_high[at]), "states keep their box"
                )

    def _alias_table(self) -> None:
        """Each entry is drawn at the rate of its bound, for full bins."""
        s, n = self.s, self.s.entries
        term, cut = s.entry_term[:n], np.minimum(s.entry_cut[:n], 1)
        pairs = np.where(s.term_sum[term] >= 0, s.cap[s.entry_partner[:n]] / s.K, 1.0)
        rates = s.term_share[term] * s.cap[s.entry_bucket[:n]] * pairs * s.entry_bound[:n]
        drawn = (cut + np.bincount(s.entry_alias[:n], 1 - cut, n)) / max(n, 1) / s.mean_wait
        _require(np.abs(drawn - rates) <= 1e-9 * rates.sum(), "the alias table draws each entry at its rate")

    def _lookup_table(self) -> None:
        """Each cell occurs as often as it says, and often enough for its channels."""
        s, (count, entries) = self.s, self.buckets[:, [COUNT, ENTRIES]].T
        listed = np.bincount(s.lookup[: s.lookup_size], minlength=len(entries))[: len(entries)]
        _require(listed == entries, "a cell occurs in the lookup table as often as it says")
        _require(entries.sum() == s.lookup_used <= s.lookup_span, "a draw can hit every entry")
        species, level = np.arange(len(count)) // s.cells, 0
        for k in range(s.local_sums):
            grade = s.local_bound[k :: s.local_sums][: len(count)] * s.level_scale[species * s.local_sums + k]
            level = level * s.levels + np.minimum(grade.astype(int), s.levels - 1)
        last = (species + 1) * s.channels - 1
        each = s.channel_base[level * s.species * s.channels + last] + count * s.channel_slope[last]
        _require(entries >= count * each * (1 - 1e-9), "a cell has the entries that its rate needs")
