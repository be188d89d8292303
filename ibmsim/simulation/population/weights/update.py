"""The entry into the code that redoes bounds and weights. It holds no formula, so models share it."""

import math

from ibmsim.simulation.population.bounds.boxes import set_class_boxes
from ibmsim.simulation.population.bounds.reach import span_start_boxes, widen_boxes
from ibmsim.simulation.population.bounds.terms import bound_pairs
from ibmsim.simulation.population.planning.slots import BINS, CACHED_SUMS, CELLS, LOCAL_SUMS, MOVING
from ibmsim.simulation.population.planning.state import TIME
from ibmsim.simulation.population.weights.bins import build_alias, cap_bins, weigh_bins
from ibmsim.simulation.population.weights.cells import (
    bound_rings,
    cap_cells,
    count_all_neighbours,
    fill_lookup,
    weigh_cells,
)
from ibmsim.simulation.population.weights.state import WeightState

# Steps, taken in this order, that may be combined in one call.
HULLS, WIDEN, KERNELS, CHANGING_KERNELS, CAPS, WEIGH, TABULATE = (1 << k for k in range(7))
UPDATE_SLOTS = ("BINS", "CELLS", "LOCAL_SUMS", "DISTANT", "CACHED_SUMS", "MOVING", "TANGENTS")


def update_weights(s: WeightState) -> int:
    """Take the steps in `s.task`, for the window of time up to `s.until`."""
    s.low[TIME], s.high[TIME] = s.time, s.until
    if MOVING and s.task & HULLS:
        span_start_boxes(s)
    if MOVING and s.task & WIDEN:
        widen_boxes(s)
    if s.task & (KERNELS | CHANGING_KERNELS):
        set_class_boxes(s)
        for q in range(s.sums):
            if s.sum_in_rates[q] and (s.task & KERNELS or not s.sum_steady[q]):
                if s.sum_reach[q] == math.inf:
                    bound_pairs(s, q)
                elif CELLS:
                    bound_rings(s, q)
        if LOCAL_SUMS and not CACHED_SUMS:
            count_all_neighbours(s)
    if s.task & CAPS:
        if BINS:
            cap_bins(s)
        if CELLS:
            cap_cells(s)
    if s.task & WEIGH:
        s.unproven = 0
        if BINS:
            weigh_bins(s)
        if CELLS:
            weigh_cells(s)
    if s.task & TABULATE and s.rate < math.inf:
        if BINS:
            build_alias(s)
        if CELLS:
            fill_lookup(s)
    return s.status
