"""The part of the state from which proposals are drawn."""

from ibmsim.formula.evaluate import Floats
from ibmsim.simulation.compiled.block import Ints, Shorts
from ibmsim.simulation.population.bounds.state import BoundState

MAX_WEIGHT = 32  # of a neighbouring cell


class WeightState(BoundState):
    """The alias table of the bin engine, and the lookup tables of the cell engine."""

    rate: float  # of proposals
    mean_wait: float  # between them
    cost: float  # of a refresh, in proposals
    sum_cost: float  # of a whole sum, likewise

    entries: int
    entry_cut: Floats
    entry_alias: Shorts
    entry_term: Shorts
    entry_bucket: Shorts
    entry_partner: Shorts  # bucket
    entry_bound: Floats
    entry_squeeze: Floats  # the lower bound over the upper: below it a proposal is accepted unseen
    entry_work: Shorts

    lookup: Shorts  # buckets
    lookup_used: int
    lookup_span: int  # the entries that a draw can hit
    lookup_size: int
    lookup_rate: float  # of proposals, per entry
    arrival_weight: float  # in entries
    occupied: int  # cells
    squares_of: Floats  # by species: the sum of squared occupancies
    channel_base: Floats  # by level × channel, cumulative: entries per individual
    channel_slope: Floats  # and per individual and occupant
    channel_balance: Floats  # a and 1/(4 a) of proposals/cells.py

    ring_bound: Floats  # by sum × ring: on the size of the kernel
    sum_lowest: Floats  # by sum: of the kernel, anywhere and at distance 0
    kernel_per_weight: Floats  # by sum
    offset_weight: Shorts  # the kernel's bound over that cell, from anywhere in this one
    offset_lookup: Shorts  # by sum × part: offsets, each as often as its weight from there
    offset_lookup_weight: Shorts
    offset_lookup_size: Ints  # by sum
    local_bound: Floats  # by bucket × local sum: no member's sum of kernels is larger
    level_scale: Floats  # by species × local sum: levels per unit of it
