"""The entry into the code that keeps bounds up to date. It holds no formula, so models share it."""

import math

from ibmsim.simulation.population.bin_weights import build_alias, cap_bins, weigh_bins
from ibmsim.simulation.population.bounds import bound_pairs, outline_classes
from ibmsim.simulation.population.cell_weights import (
    bound_rings,
    cap_cells,
    count_crowds,
    issue_tickets,
    weigh_cells,
)
from ibmsim.simulation.population.reach import take_hulls, widen_boxes
from ibmsim.simulation.population.slots import BINS, CELLS, CROWDED, KEEPING, MOVING
from ibmsim.simulation.population.state import TIME, State

# Steps, taken in this order, that may be combined in one call.
HULLS, WIDEN, KERNELS, CHANGING_KERNELS, CAPS, WEIGH, ISSUE = (1 << k for k in range(7))
SLOTS = ("BINS", "CELLS", "CROWDED", "DISTANT", "KEEPING", "MOVING", "TANGENTS")


def upkeep(s: State) -> int:
    s.low[TIME], s.high[TIME] = s.time, s.until
    if MOVING and s.task & HULLS:
        take_hulls(s)
    if MOVING and s.task & WIDEN:
        widen_boxes(s)
    if s.task & (KERNELS | CHANGING_KERNELS):
        outline_classes(s)
        for q in range(s.sums):
            if s.sum_in_rates[q] and (s.task & KERNELS or not s.sum_steady[q]):
                if s.sum_reach[q] == math.inf:
                    bound_pairs(s, q)
                elif CELLS:
                    bound_rings(s, q)
        if CROWDED and not KEEPING:
            count_crowds(s)
    if s.task & CAPS:
        if BINS:
            cap_bins(s)
        if CELLS:
            cap_cells(s)
    if s.task & WEIGH:
        s.doubt = 0
        if BINS:
            weigh_bins(s)
        if CELLS:
            weigh_cells(s)
    if s.task & ISSUE and s.rate < math.inf:
        if BINS:
            build_alias(s)
        if CELLS:
            issue_tickets(s)
    return s.status
