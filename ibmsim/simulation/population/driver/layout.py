"""Lay the population out anew: the boxes it spans, the bins or cells, and the memory that they need."""

import itertools
import math
from collections.abc import Callable

import numpy as np

from ibmsim.formula.evaluate import Floats
from ibmsim.simulation.population.planning.plan import Plan
from ibmsim.simulation.population.planning.shape import Shape
from ibmsim.simulation.population.planning.state import CLASSES
from ibmsim.simulation.population.proposals.lookahead import HINT
from ibmsim.simulation.population.proposals.state import AHEAD, QUEUED
from ibmsim.simulation.population.state import State
from ibmsim.simulation.population.storage.pool import COUNT_ROWS, GATHER, PLACE
from ibmsim.simulation.population.storage.state import COUNT, DUMMY, LINE, MOST_BINS, ROOM, START
from ibmsim.simulation.population.storage.stencils import stencils
from ibmsim.simulation.population.weights.state import MAX_WEIGHT

LARGE = 2**20  # bytes of cells and rows, beyond which they no longer fit the processor's nearer caches


class Layout:
    """Moves rows between the pool and plain arrays, and chooses the grid."""

    def __init__(self, plan: Plan, shape: Shape, arrange: Callable[[int], int]) -> None:
        self.plan, self.shape, self._arrange = plan, shape, arrange
        self.ranges = tuple(one.interaction.within for one in plan.sums)
        self.lengths = tuple(axis.length for axis in plan.model.space)

    def arrange(self, s: State, task: int) -> None:
        """Run one task of `storage/pool.py`."""
        s.task = task
        self._arrange(s.address)

    def gather(self, s: State) -> Floats:
        """A copy of every row, species by species."""
        return self.gather_with_clones(s)[: int(s.total[: s.species] @ s.stored[: s.species])]

    def gather_with_clones(self, s: State) -> Floats:
        """A copy of every row, followed by those of the clones."""
        s.packed = rows = np.empty((int(s.total @ s.stored[: s.groups]), s.width))
        self.arrange(s, GATHER)
        s.packed = np.empty(0)
        return rows

    def split(self, s: State, rows: Floats) -> list[Floats]:
        """The part of `rows` that belongs to each species."""
        ends = [0, *itertools.accumulate((s.total[: s.species] * s.stored[: s.species]).tolist())]
        return [rows[start:end] for start, end in itertools.pairwise(ends)]

    def lay_out(self, s: State, rows: Floats) -> None:
        """Choose boxes and a grid for these rows, `s.total` of each species, and sort them into it."""
        parts = self.split(s, rows)
        self._span_boxes(s, parts)
        grid = [(0, 1, 0.0, 0.0)] * (3 * s.groups)  # column, cells, origin, cells per unit of length
        if self.shape.CELLS:
            grid = self._cells(s) * s.species
        elif self.shape.BINS:
            s.edges = np.full(3 * s.groups * MOST_BINS, math.inf)
            for species in range(s.species):
                bins = self._bins(s, species, parts[species])
                grid[3 * species : 3 * species + len(bins)] = bins
        s.grid_column, s.grid_cells, s.grid_origin, s.grid_scale = map(np.array, zip(*grid, strict=True))
        sizes = [math.prod(cells for _, cells, _, _ in grid[g : g + 3]) for g in range(0, len(grid), 3)]
        s.first_bucket = np.array([0, *itertools.accumulate(sizes)])
        self._allocate(s, [1] * s.species if self.shape.CELLS else sizes[: s.species], sum(sizes))
        self.store(s, self._with_clones(s, parts, rows) if self.shape.CLONED else rows)
        if self.shape.summing:
            whole = s.total[s.species :].sum() / 3 if self.shape.CLONED else len(rows)
            bins = s.first_bucket[s.species]
            s.sampling = int(self.shape.TANGENTS and whole > 2 + bins / 4)
            s.sum_cost = min(whole, 2 + bins / 8 + whole / 200) if s.sampling else whole

    def store(self, s: State, rows: Floats) -> None:
        """Sort rows into the present grid."""
        s.rows, s.packed = np.empty(0), rows
        s.buckets = buckets = np.zeros((s.first_bucket[-1] + 1, 4), dtype=np.int32)
        # The bucket after the last stands for nobody: one individual among bins, none among cells.
        buckets[-1, START], buckets[-1, COUNT], buckets[-1, ROOM] = DUMMY, not self.shape.CELLS, 1
        self.arrange(s, COUNT_ROWS)
        s.large = int(buckets.nbytes + 8 * s.width * s.used > LARGE)
        s.queue.reshape(AHEAD, QUEUED)[:, HINT:] = 0
        s.pool = min(s.used + 2 * len(rows) + 2 * s.widest + 64, 2**31 - 1)
        self.fill_pool(s, PLACE)

    def fill_pool(self, s: State, task: int) -> None:
        """Allocate the pool, and fill it from `s.packed`: by sorting (PLACE) or as it was (REFILL)."""
        pool = np.zeros(s.pool * s.width + LINE)  # pages that are never touched take no memory
        s.rows = pool[-pool.ctypes.data // 8 % LINE :]  # so that fewer rows lie across two lines
        self.arrange(s, task)
        s.packed = np.empty(0)
        if self.shape.WHOLE_SUMS:
            s.near, s.close = np.empty((2, s.pool + 4), dtype=np.int64)
            s.squares = np.empty(s.pool + 4)

    def _span_boxes(self, s: State, parts: list[Floats]) -> None:
        """Set the boxes around the states present. A newcomer beyond them asks for a new layout."""
        low, high = s.range_low.tolist(), s.range_high.tolist()
        for v in np.flatnonzero(s.relevance).tolist():
            states = parts[v // s.boxed][:, v % s.boxed]
            least, most = (float(states.min()), float(states.max())) if len(states) else (math.inf, -math.inf)
            # A few individuals soon spread beyond their span.
            pad = s.padding * (1 + 75 / (25 + len(states))) * (most - least) if len(states) else 0.0
            low[v], high[v] = max(least - pad, low[v]), min(most + pad, high[v])
        s.start_low, s.box_low = np.array([low, low])
        s.start_high, s.box_high = np.array([high, high])
        s.max_fall, s.max_rise = np.zeros((2, len(low)))

    def _bins(self, s: State, species: int, rows: Floats) -> list[tuple[int, int, float, float]]:
        """The grid of one species. A discrete trait with few values gets a bin for each."""
        edges: dict[int, Floats] = {}
        spans, used = [], 1
        for c, v in enumerate(range(species * s.boxed, (species + 1) * s.boxed)):
            low, high = float(s.start_low[v]), float(s.start_high[v])
            binned = s.relevance[v] == 2 and (self.shape.summing or not s.changing[v])
            if not (binned and 1e-9 * abs(low) + 1e-200 < high - low < math.inf):
                continue
            values = math.floor(high) - math.ceil(low) + 1
            if s.discrete[v] and used * values <= 48 and len(edges) < 3:
                edges[c], used = np.arange(values, dtype=np.float64) + (math.ceil(low) - 0.5), used * values
            else:
                spans.append((c, low, high))
        if len(rows) >= 64 and (chosen := spans[: 3 - len(edges)]):
            bins, root = self._bin_count(rows, [c for c, _, _ in spans]) / used, 1 / len(chosen)
            cells = max(min(int(bins**root + 0.3), int((CLASSES / used) ** root + 1e-9)), 1)
            edges |= {c: _edges(rows[:, c], low, high, cells) for c, low, high in chosen}
        for g, own in enumerate(edges.values(), 3 * species):
            s.edges[g * MOST_BINS :][: len(own)] = own
        return [(c, len(own), 0.0, 0.0) for c, own in edges.items()]

    def _bin_count(self, rows: Floats, columns: list[int]) -> float:
        """More bins tighten the bounds, but their pairs make each refresh cost more."""
        costly = self.shape.summing
        if self.shape.CLONED:  # a sum over a few clones is cheap
            costly = len(np.unique(rows[:: 1 + len(rows) // 200, columns], axis=0)) > 30
        return min(2.5 * len(rows) ** (1 / 3), MOST_BINS) if costly else min(1.2 * len(rows) ** (1 / 3), 64)

    def _cells(self, s: State) -> list[tuple[int, int, float, float]]:
        """The grid of space, and the stencil of each sum on it."""
        cells = self.cell_counts(s)
        s.cells = math.prod(cells)
        s.grid_inverse = np.array([(2**64 - 1) // n for n in (*cells, 1, 1)], dtype=np.uint64).view(np.int64)
        s.parts = self.shape.PARTS**s.axes
        s.first_offset, s.offset, s.offset_gap = stencils(
            self.ranges, self.lengths, cells, s.skin, self.shape.PARTS
        )
        s.offset_weight = np.ones(s.first_offset[-1], dtype=np.int32)
        s.offset_lookup, s.offset_lookup_weight = np.zeros(
            (2, MAX_WEIGHT * len(s.offset_gap)), dtype=np.int32
        )
        s.local_bound = np.zeros((s.species * s.cells + 1) * s.local_sums)
        axes = zip(self.plan.model.space, cells, strict=True)
        return [(d, n, a.low, n / a.length) for d, (a, n) in enumerate(axes)] + [(0, 1, 0.0, 0.0)] * (
            3 - s.axes
        )

    def cell_counts(self, s: State) -> tuple[int, ...]:
        """About one individual to a cell, if that keeps both the neighbourhoods and the grid small."""
        shape, living = self.shape, max(s.living, 1)
        ranges = [within + s.skin for within in self.ranges if math.isfinite(within)]
        visited = shape.WHOLE_SUMS or shape.CELL_MOTION
        spacing = (math.prod(self.lengths) / living) ** (1 / s.axes)
        if shape.PARTS > 1:  # a range need not end on the edge of a cell to waste few proposals
            width = min(max(1.15 * spacing, min(ranges) / 4), min(ranges))
        else:
            width = min(ranges) / min(max(round(min(ranges) / spacing), 1), 2 if visited else 4)
        longest = min(max(ranges), max(self.lengths))
        width = max(
            width, longest / ((8, 4, 2) if shape.LOCAL_SUMS else (32, 12, 4))[s.axes - 1], spacing * 1e-4
        )
        while True:
            # Slightly too wide, so that the range never ends exactly on the edge of a cell.
            cells = [max(int(length / width / (1 + 1e-6)), 1) for length in self.lengths]
            if shape.CELL_MOTION:
                cells = [
                    n if length > 3 * min(ranges) else 1
                    for n, length in zip(cells, self.lengths, strict=True)
                ]
            if math.prod(cells) <= max(4 * living, 256 if shape.MOVING else 2**14):
                return tuple(cells)
            width *= 1.1

    def _allocate(self, s: State, classes: list[int], buckets: int) -> None:
        """The arrays whose sizes depend on the number of classes of each species."""
        plan = self.plan
        s.first_class = np.array([0, *itertools.accumulate(classes)])
        s.class_low, s.class_high = np.zeros((2, sum(classes) * s.boxed))
        pairs = [classes[one.species] * classes[one.interaction.source] for one in plan.sums]
        s.first_pair = np.array([0, *itertools.accumulate(pairs)])
        s.kernel_low, s.kernel_high = np.zeros((2, sum(pairs)))
        s.cap = np.full(buckets + 1 if self.shape.BINS else s.species, 1 if self.shape.BINS else 2**62)
        s.floor = np.zeros_like(s.cap)
        if self.shape.BINS:
            most = 1 + sum(
                pairs[t.partners[0]] if t.partners else classes[plan.species_of(t)] for t in plan.terms
            )
            s.entry_cut, s.entry_squeeze, s.entry_bound = np.zeros((3, most))
            s.entry_alias, s.entry_term, s.entry_bucket, s.entry_partner, s.entry_work = np.zeros(
                (5, most), np.int32
            )

    def _with_clones(self, s: State, parts: list[Floats], rows: Floats) -> Floats:
        """Number each row's clone, and append a row for each clone."""
        clones, s.free_clone = [], np.zeros(s.species, dtype=np.int64)
        for species, part in enumerate(parts):
            states = part[:, : s.variables[species]] if s.variables[species] else np.zeros((len(part), 1))
            # np.unique is several times slower on rows.
            order = np.lexsort(states.T) if states.shape[1] > 1 else states[:, 0].argsort()
            new = np.diff(states[order], axis=0, prepend=np.nan).any(axis=1)
            part[order, self.shape.CLONE] = new.cumsum() - 1
            clones.append(part[order[new]])
            clones[-1][:, self.shape.CLONE] = np.diff(np.flatnonzero(new), append=len(part))
            s.total[s.species + species] = len(clones[-1])
        return np.concatenate([rows, *clones])


def _edges(states: Floats, low: float, high: float, bins: int) -> Floats:
    """The lower edge of each bin. Widths that go as 1/sqrt(density) leave the fewest proposals undecided."""
    fine = 4 * bins
    counts = np.bincount(
        ((states[:: 1 + len(states) // 20_000] - low) * (fine / (high - low))).astype(int), minlength=fine + 1
    )
    weight = np.sqrt(counts[:fine] + 0.003 * counts.mean())
    cumulated = np.append(0, weight.cumsum())
    return np.interp(np.arange(bins) * (cumulated[-1] / bins), cumulated, np.linspace(low, high, fine + 1))
