"""The part of the state that holds the individuals."""

from ibmsim.formula.evaluate import Floats
from ibmsim.simulation.compiled.block import Ints, Shorts
from ibmsim.simulation.population.control import FAULT, ControlState, request

# A bucket has four numbers in `buckets`. In the cell engine the last counts its entries in the lookup table.
# Otherwise it is 0 for a species that is only counted, whose members all share the row DUMMY.
START, COUNT, ROOM, ENTRIES = range(4)
STRIDE = ENTRIES
# The first rows hold no individual: a product being drawn, a stage of a step, a copy of the row that met a
# fault, a row to stand for nobody, and an extrapolation of each of a pair.
PRODUCT, STAGE, FAULTY, DUMMY, EXTRAPOLATION, RESERVED = 0, 1, 2, 3, 4, 6

MOST_BINS = 256  # along one dimension; a power of two
LINE = 8  # numbers in a line of the processor's cache


class StorageState(ControlState):
    """The pool, its buckets and their grid."""

    living: int
    total: Ints  # by group
    rows: Floats  # the pool
    pool: int  # its size, in rows
    used: int  # rows given to buckets
    widest: int  # the most room of any bucket
    packed: Floats  # rows without gaps, on their way to or from Python
    buckets: Shorts
    first_bucket: Ints  # by group
    # By group × three dimensions.
    grid_column: Ints
    grid_cells: Ints
    grid_origin: Floats
    grid_scale: Floats
    edges: Floats  # between bins, which are uneven: MOST_BINS for each dimension, padded with infinity
    cells: int  # of each species; 0 outside the cell engine
    grid_inverse: Ints  # 2^64/cells, to divide by multiplying
    # The stencil of each sum: the cells within its range.
    first_offset: Ints  # by sum
    offset: Shorts  # three each, modulo the grid
    parts: int  # of a cell
    offset_gap: Floats  # by offset × part: the least distance from there
    skin: float  # how far two individuals may have closed in since they were sorted

    # The environment, as `planning/levels.py` lays it out. A key is a name that formulas read.
    level: Floats
    level_start: Ints  # by key
    level_cells: Ints  # by key × three dimensions
    level_scale: Floats  # likewise: cells per unit of length
    level_range: Floats  # by key: its two ends
    level_unit: Floats  # by key: how much an amount of 1 adds
    level_box: Floats  # by key: the two values between which the bounds of rates hold
    # For each entry of a variable, the entries that change with it: itself, the mean and gradients.
    first_tie: Ints
    tie_entry: Shorts
    tie_key: Shorts
    tie_weight: Floats
    withheld: Floats  # by entry: what the event at a set time that is under way has released so far


def fail(s: StorageState, fault: int, index: int, i: int, value: float) -> None:
    """Stop the run. The first fault is recorded, with a copy of row i, for `driver/faults.py` to explain."""
    if s.status != FAULT:
        s.fault, s.fault_index, s.fault_value = fault, index, value
        for c in range(s.width):
            s.rows[FAULTY * s.width + c] = s.rows[i + c]
    request(s, FAULT)
