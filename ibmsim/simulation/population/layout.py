"""Lay the population out anew: the boxes it spans, the bins or cells, and the memory that they need."""

import itertools
import math
from collections.abc import Callable

import numpy as np

from ibmsim.formula.evaluate import Floats
from ibmsim.simulation.population.lookahead import NOTE
from ibmsim.simulation.population.plan import Plan
from ibmsim.simulation.population.shape import Shape
from ibmsim.simulation.population.state import (
    AHEAD,
    COUNT,
    LINE,
    MOST_BINS,
    QUEUED,
    ROOM,
    SHARES,
    SPARE,
    START,
    State,
)
from ibmsim.simulation.population.stencils import stencils
from ibmsim.simulation.population.storage import GATHER, PLACE, TALLY

LARGE = 2**20  # bytes of cells and rows, beyond which they no longer fit the processor's nearer caches


class Layout:
    def __init__(self, plan: Plan, shape: Shape, arrange: Callable[[int], int]) -> None:
        self.plan, self.shape, self._arrange = plan, shape, arrange
        self.ranges = tuple(one.interaction.within for one in plan.sums)
        self.lengths = tuple(axis.length for axis in plan.model.space)

    def arrange(self, s: State, task: int) -> None:
        s.task = task
        self._arrange(s.address)

    def gather(self, s: State) -> Floats:
        """A copy of every row, species by species."""
        return self.gather_with_clones(s)[: int(s.total[: s.species] @ s.stored[: s.species])]

    def gather_with_clones(self, s: State) -> Floats:
        s.staged = rows = np.empty((int(s.total @ s.stored[: s.groups]), s.width))
        self.arrange(s, GATHER)
        s.staged = np.empty(0)
        return rows

    def split(self, s: State, rows: Floats) -> list[Floats]:
        ends = [0, *itertools.accumulate((s.total[: s.species] * s.stored[: s.species]).tolist())]
        return [rows[start:end] for start, end in itertools.pairwise(ends)]

    def lay_out(self, s: State, rows: Floats) -> None:
        """`rows` holds `s.total` individuals of each species."""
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
        s.first_unit = np.array([0, *itertools.accumulate(sizes)])
        self._allocate(s, [1] * s.species if self.shape.CELLS else sizes[: s.species], sum(sizes))
        self.store(s, self._with_clones(s, parts, rows) if self.shape.CLONED else rows)
        if self.shape.summing:
            whole = s.total[s.species :].sum() / 3 if self.shape.CLONED else len(rows)
            bins = s.first_unit[s.species]
            s.sampling = int(self.shape.TANGENTS and whole > 2 + bins / 4)
            s.sum_cost = min(whole, 2 + bins / 8 + whole / 200) if s.sampling else whole

    def store(self, s: State, rows: Floats) -> None:
        """Sort rows into the present grid."""
        s.rows, s.staged = np.empty(0), rows
        s.units = units = np.zeros((s.first_unit[-1] + 1, 4), dtype=np.int32)
        # The unit after the last stands for nobody: one individual among bins, none among cells.
        units[-1, START], units[-1, COUNT], units[-1, ROOM] = SPARE, not self.shape.CELLS, 1
        self.arrange(s, TALLY)
        s.large = int(units.nbytes + 8 * s.width * s.used > LARGE)
        s.ring.reshape(AHEAD, QUEUED)[:, NOTE:] = 0
        s.pool = min(s.used + 2 * len(rows) + 2 * s.widest + 64, 2**31 - 1)
        self.fill_pool(s, PLACE)

    def fill_pool(self, s: State, task: int) -> None:
        """From `s.staged`, by sorting it or as it was gathered."""
        pool = np.zeros(s.pool * s.width + LINE)  # pages that are never touched take no memory
        s.rows = pool[-pool.ctypes.data // 8 % LINE :]  # so that fewer rows lie across two lines
        self.arrange(s, task)
        s.staged = np.empty(0)
        if self.shape.MEASURED:
            s.near, s.close = np.empty((2, s.pool + 4), dtype=np.int64)
            s.squares = np.empty(s.pool + 4)

    def _span_boxes(self, s: State, parts: list[Floats]) -> None:
        """Bounds need hold only around the states present. A newcomer beyond them asks for a new layout."""
        low, high = s.range_low.tolist(), s.range_high.tolist()
        for v in np.flatnonzero(s.watched).tolist():
            states = parts[v // s.boxed][:, v % s.boxed]
            least, most = (float(states.min()), float(states.max())) if len(states) else (math.inf, -math.inf)
            # A few individuals soon spread beyond their span.
            pad = s.padding * (1 + 75 / (25 + len(states))) * (most - least) if len(states) else 0.0
            low[v], high[v] = max(least - pad, low[v]), min(most + pad, high[v])
        s.start_low, s.box_low = np.array([low, low])
        s.start_high, s.box_high = np.array([high, high])
        s.fall, s.rise = np.zeros((2, len(low)))

    def _bins(self, s: State, species: int, rows: Floats) -> list[tuple[int, int, float, float]]:
        """More bins tighten the bounds, but their pairs make each refresh dearer."""
        spans = []
        for c, v in enumerate(range(species * s.boxed, (species + 1) * s.boxed)):
            low, high = float(s.start_low[v]), float(s.start_high[v])
            binned = s.watched[v] == 2 and (self.shape.summing or not s.changing[v])
            if binned and 1e-9 * abs(low) + 1e-200 < high - low < math.inf:
                spans.append((c, low, high))
        if len(rows) < 64 or not spans:
            return []
        dear = self.shape.summing
        if self.shape.CLONED:  # a sum over a few clones is cheap
            sample = rows[:: 1 + len(rows) // 200, [c for c, _, _ in spans]]
            dear = len(np.unique(sample, axis=0)) > 30
        bins = min(2.5 * len(rows) ** (1 / 3), MOST_BINS) if dear else min(1.2 * len(rows) ** (1 / 3), 64)
        cells = max(int(bins ** (1 / max(len(spans[:3]), 1)) + 0.3), 1)
        for g, (c, low, high) in enumerate(spans[:3], 3 * species):
            s.edges[g * MOST_BINS :][:cells] = _edges(rows[:, c], low, high, cells)
        return [(c, cells, 0.0, 0.0) for c, _, _ in spans[:3]]

    def _cells(self, s: State) -> list[tuple[int, int, float, float]]:
        cells = self.cell_counts(s)
        s.cells = math.prod(cells)
        s.grid_inverse = np.array([(2**64 - 1) // n for n in (*cells, 1, 1)], dtype=np.uint64).view(np.int64)
        s.parts = self.shape.PARTS**s.axes
        s.first_offset, s.offset, s.offset_gap = stencils(
            self.ranges, self.lengths, cells, s.skin, self.shape.PARTS
        )
        s.offset_weight = np.ones(s.first_offset[-1], dtype=np.int32)
        s.urn, s.urn_weight = np.zeros((2, SHARES * len(s.offset_gap)), dtype=np.int32)
        s.crowd = np.zeros((s.species * s.cells + 1) * s.crowds)
        axes = zip(self.plan.model.space, cells, strict=True)
        return [(d, n, a.low, n / a.length) for d, (a, n) in enumerate(axes)] + [(0, 1, 0.0, 0.0)] * (
            3 - s.axes
        )

    def cell_counts(self, s: State) -> tuple[int, ...]:
        """About one individual to a cell, if that keeps both the neighbourhoods and the grid small."""
        shape, living = self.shape, max(s.living, 1)
        ranges = [within + s.skin for within in self.ranges if math.isfinite(within)]
        visited = shape.MEASURED or shape.ROAMING
        spacing = (math.prod(self.lengths) / living) ** (1 / s.axes)
        if shape.PARTS > 1:  # a range need not end on the edge of a cell to waste few proposals
            width = min(max(1.15 * spacing, min(ranges) / 4), min(ranges))
        else:
            width = min(ranges) / min(max(round(min(ranges) / spacing), 1), 2 if visited else 4)
        longest = min(max(ranges), max(self.lengths))
        width = max(
            width, longest / ((8, 4, 2) if shape.CROWDED else (32, 12, 4))[s.axes - 1], spacing * 1e-4
        )
        while True:
            # Slightly too wide, so that the range never ends exactly on the edge of a cell.
            cells = [max(int(length / width / (1 + 1e-6)), 1) for length in self.lengths]
            if shape.ROAMING:
                cells = [
                    n if length > 3 * min(ranges) else 1
                    for n, length in zip(cells, self.lengths, strict=True)
                ]
            if math.prod(cells) <= max(4 * living, 256 if shape.MOVING else 2**14):
                return tuple(cells)
            width *= 1.1

    def _allocate(self, s: State, classes: list[int], units: int) -> None:
        plan = self.plan
        s.first_class = np.array([0, *itertools.accumulate(classes)])
        s.class_low, s.class_high = np.zeros((2, sum(classes) * s.boxed))
        pairs = [classes[one.species] * classes[one.interaction.source] for one in plan.sums]
        s.first_pair = np.array([0, *itertools.accumulate(pairs)])
        s.kernel_low, s.kernel_high = np.zeros((2, sum(pairs)))
        s.cap = np.full(units + 1 if self.shape.BINS else s.species, 1 if self.shape.BINS else 2**62)
        s.floor = np.zeros_like(s.cap)
        if self.shape.BINS:
            most = 1 + sum(
                pairs[t.partners[0]] if t.partners else classes[plan.species_of(t)] for t in plan.terms
            )
            s.entry_cut, s.entry_sure, s.entry_bound = np.zeros((3, most))
            s.entry_alias, s.entry_term, s.entry_unit, s.entry_partner, s.entry_work = np.zeros(
                (5, most), np.int32
            )

    def _with_clones(self, s: State, parts: list[Floats], rows: Floats) -> Floats:
        clones, s.vacant = [], np.zeros(s.species, dtype=np.int64)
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
    """The lower edge of each bin. Widths that go as 1/sqrt(density) leave the fewest proposals in doubt."""
    fine = 4 * bins
    counts = np.bincount(
        ((states[:: 1 + len(states) // 20_000] - low) * (fine / (high - low))).astype(int), minlength=fine + 1
    )
    weight = np.sqrt(counts[:fine] + 0.003 * counts.mean())
    cumulated = np.append(0, weight.cumsum())
    return np.interp(np.arange(bins) * (cumulated[-1] / bins), cumulated, np.linspace(low, high, fine + 1))
