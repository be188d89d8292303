"""The names that the module generated from a model gives to the engine (see `shape.py`, `source.py`)."""

from collections.abc import Callable

from ibmsim.simulation.compiled.block import slot
from ibmsim.simulation.population.planning.state import Tables

# The formulas. `i` and `j` are where two rows start in `s.rows`.
value: Callable[[Tables, int, int], float] = slot()  # (s, rule, i)
motion: Callable[[Tables, int, int], float] = slot()  # (s, rule, i), at the row's own clock
kernel: Callable[[Tables, int, int, int, float], float] = slot()  # (s, sum, i, j, squared distance)
touches: Callable[[Tables, int, int, int, float], bool] = slot()  # False only where `kernel` is 0
draw: Callable[[Tables, int, int, int], float] = slot()  # (s, draw, actor, partner)
note_passages: Callable[[Tables, float], None] = slot()  # see `simulation/passages.py`
next_passage: Callable[[Tables, float, float], float] = slot()

AXES: int = slot()
SPECIES: int = slot()
PARTS: int = slot()  # into which a cell is cut along each axis, to bound kernels from there
CHANNELS: int = slot()  # the most kinds of proposal that a cell makes
PAIR_CHANNELS: int = slot()  # the most of those that need a neighbour; at least 1

# A row holds one individual: its VARIABLES, then the columns below that the model needs.
VARIABLES: int = slot()
FROZEN: int = slot()  # the sums, then the environment, that its motion sees during this step
FRESH: int = slot()  # the same sums at the end of the step; with STEP_LIMITED, then how much they changed
SLOPE: int = slot()  # its drifts at the start of the step
SINCE: int = slot()  # when its step began
CLOCK: int = slot()  # when it was last advanced; -1 - t if it was absorbed at t
NODE: int = slot()  # its place in the genealogy
ARMED: int = slot()  # a bit for each `when` of its species that was false when last looked at
DUE: int = slot()  # when it is next looked at
LEAST_WAIT: int = slot()  # between two looks, which grows while bounds cannot decide a condition
REMOVED: int = slot()  # 1 once the event at a set time that is under way has removed it
CLONE: int = slot()  # its clone; in a clone's row, the number of members
CACHED: int = slot()  # the sums that it caches
BOUND: int = slot()  # in the direct engine, the bound on each term and their total
WIDTH: int = slot()

# Which engine proposes.
BINS: bool = slot()
CELLS: bool = slot()
DIRECT: bool = slot()

# What the model has. The code for the rest is not compiled.
COUNT_ONLY: bool = slot()  # a species without variables, which is only a count
ARRIVALS: bool = slot()
PAIRS: bool = slot()  # a term linear in a sum
SUM_PRODUCTS: bool = slot()  # a term that multiplies several sums
DISTANT: bool = slot()  # a partner is drawn from among everyone, in the cell engine
DRAWS: bool = slot()
DISPERSAL: bool = slot()
UNEVEN: bool = slot()  # immigration whose rate varies over space
WHOLE_TRAITS: bool = slot()
SHARED_DRAWS: bool = slot()  # an event with `draw`
PARTNERS: bool = slot()  # an event with `partner`
LITTERS: bool = slot()  # a product with `count`
SEVERAL: bool = slot()  # more than one product can be staged
REPLACING: bool = slot()  # a product that is the same individual as one that is removed
COUNTERS: bool = slot()
SCHEDULES: bool = slot()  # an event with `at`
WATCHED: bool = slot()  # a species that is looked at unasked, as for a `when`
ENVIRONMENT: bool = slot()
RELEASES: bool = slot()
PASSAGES: bool = slot()
TIMED_PASSAGES: bool = slot()  # one that uses `t`
TALLIES: bool = slot()  # one that reads the count of a category
CHANCES: bool = slot()  # a mutation probability that varies
WHOLE_SUMS: bool = slot()  # a formula that needs a whole sum
COMMON_SUMS: bool = slot()  # such a sum that is common to all
LOCAL_SUMS: bool = slot()  # such a sum over neighbours, in a rate
CACHED_SUMS: bool = slot()  # and individuals cache those sums themselves
CLONED: bool = slot()  # such a sum over distinct states
TANGENTS: bool = slot()  # such a sum over everyone, in a rate that has no jump in it
FAST_PATH: bool = slot()  # deaths and identical births need no bookkeeping
OBSERVED: bool = slot()
GENEALOGY: bool = slot()
MOVING: bool = slot()
CELL_MOTION: bool = slot()  # motion from cell to cell
EXACT_MOTION: bool = slot()  # motion with constant coefficients
ODE: bool = slot()  # other motion, without noise
SDE: bool = slot()  # other motion, with noise
BRIDGES: bool = slot()  # noise that meets a boundary with drift, or is absorbed there
ABSORBED: bool = slot()
EXTRAPOLATED: bool = slot()  # pairs are judged on a straight line through the step
COUPLED: bool = slot()  # common steps, for motion that depends on sums, or for an environment
NARROW: bool = slot()  # a drift or noise that can have a narrow feature in the state
STEP_LIMITED: bool = slot()  # or in a sum, so that steps of coupled motion are judged beforehand
SQUARE_ROOT: bool = slot()  # noise that vanishes like a square root at a wall
