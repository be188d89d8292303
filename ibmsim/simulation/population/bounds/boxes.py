"""The classes over which rates are bounded: their boxes of states and the ranges of their counts."""

import math

import numpy as np

from ibmsim.simulation.population.bounds.state import BoundState
from ibmsim.simulation.population.planning.slots import BINS
from ibmsim.simulation.population.planning.state import PERIODIC
from ibmsim.simulation.population.storage.state import MOST_BINS


def set_class_boxes(s: BoundState) -> None:
    """The box of each class: that of its species, cut down to its bin, and to whole numbers."""
    for species in range(s.species):
        for group in range(s.first_class[species], s.first_class[species + 1]):
            for c in range(s.boxed):
                s.class_low[group * s.boxed + c] = s.box_low[species * s.boxed + c]
                s.class_high[group * s.boxed + c] = s.box_high[species * s.boxed + c]
            rest = group - s.first_class[species]
            for back in range(3 if BINS else 0):
                g = 3 * species + 2 - back
                index, rest = rest % s.grid_cells[g], rest // s.grid_cells[g]
                if s.grid_cells[g] > 1:
                    _cut_to_bin(s, species, group, g, index)
            for c in range(s.boxed):
                if s.discrete[species * s.boxed + c]:
                    at = group * s.boxed + c
                    s.class_low[at], s.class_high[at] = (
                        -np.floor(-s.class_low[at]),
                        np.floor(s.class_high[at]),
                    )


def _cut_to_bin(s: BoundState, species: int, group: int, g: int, index: int) -> None:
    """Narrow a class's box along grid dimension g. Members may have moved since they entered the bin."""
    v, at = species * s.boxed + s.grid_column[g], group * s.boxed + s.grid_column[g]
    low = s.edges[g * MOST_BINS + index] - s.max_fall[v] if index > 0 else -math.inf
    high = s.edges[g * MOST_BINS + index + 1] + s.max_rise[v] if index < s.grid_cells[g] - 1 else math.inf
    if s.boundary[v] != PERIODIC or not s.changing[v] or (low > s.range_low[v] and high < s.range_high[v]):
        s.class_low[at], s.class_high[at] = max(s.class_low[at], low), min(s.class_high[at], high)


def load(s: BoundState, group: int, register: int) -> bool:
    """Put a class's box into the registers. Returns False if it is empty, and so holds nobody."""
    filled = True
    for c in range(s.boxed):
        s.low[register + c] = s.class_low[group * s.boxed + c]
        s.high[register + c] = s.class_high[group * s.boxed + c]
        filled &= s.low[register + c] <= s.high[register + c]
    return filled


def set_cap(s: BoundState, group: int, n: int, whole: int, slack: float) -> None:
    """Let a class of n, in a species of `whole`, change by this much before its bounds are redone."""
    spread = int(s.slack * min(slack, n / 2 + 2)) if whole else 0
    s.cap[group] = min(n + spread, 2**31 - 2)
    s.floor[group] = max(n - spread, 1 if 0 < n == whole else 0)
