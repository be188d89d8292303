"""What the engine knows. Times and rates are on the fast clock; `r` is a status, 0 search and 1 handling."""

from ibmsim.formula.evaluate import Floats
from ibmsim.simulation.compiled.block import Ints
from ibmsim.simulation.compiled.draws import RandomBlock

# Why an epoch ended: it has not; bounds must be redone; time or prey left its window; too many proposals
# were rejected; the slots ran out.
RUNNING, RESTART, EXPIRED, PREY_MOVED, REJECTING, FULL = range(6)
# Why a path cannot go on.
CAPPED, BAD_PREY_RATE, BAD_RATE, UNBOUNDED, STEEP, ABOVE_BOUND = range(1, 7)

MOST_SLICES = 1024  # of each status
MOST_PIECES = 1100  # enough to halve an age from 1e30 to 1e-300
COLUMNS = 5
# A greater rate counts as infinite, so that no sum over individuals can overflow.
HUGE = 1e280


class State(RandomBlock):
    """One path, with the bounds of its present epoch."""

    constants: Floats
    prey_scale: float
    predator_scale: float
    slow: float  # K2/K1, which turns a slow rate into a fast one
    most: int  # individuals
    kinds: Ints

    clock: float  # of the last step
    wait: float  # an exponential draw, made ahead so that stopping to record changes nothing
    prey: int
    founders: int  # predators yet to be placed
    events: int
    proposals: int
    limits: Floats  # three for each status: the hazard, plus birth, plus death
    fault: int
    fault_status: int
    fault_age: float

    # Status r has the slots from r × capacity on. Unless it is memoryless they are in order of entry,
    # and so of age, and whoever leaves is marked by the sign of its entry, which makes a hole.
    capacity: int
    entered: Floats
    first: Ints
    end: Ints
    count: Ints
    fixed: Floats  # the duration of a fixed status
    due: Floats  # by slot: the age at which a drawn spell ends, or at which a newcomer is next tried
    queue_time: Floats  # a binary heap for each status, laid out as the slots are
    queue_slot: Ints
    queued: Ints
    moved: Ints  # whether the slots have changed under the queue

    # An epoch lasts while the clock and the prey stay in their windows.
    reason: int
    renewed: int
    expiry: float
    fewest_prey: int
    most_prey: int
    span: float  # the length of the window of time
    spread: float  # the relative half-width of the window of prey
    follows_prey: int
    rejected: int  # proposals that were rejected
    allowance: int  # of those, and of holes, before the epoch ends
    events_before: int
    holes: int  # hit in this epoch
    holes_since_packing: Ints  # holes hit since the slots were last packed
    poles_passed: int  # epochs in a row that stepped over a pole
    forced: int  # the slot of a predator whose hazard is infinite, or -1
    forced_status: int
    at_pole: int  # whether its hazard is still finite, within rounding of a pole that nobody passes

    # Those present when the epoch began are cut into slices of age, each with a bound on all its rates.
    slices: Ints
    slice_start: Ints
    slice_size: Ints
    slice_bound: Floats
    slice_sum: Floats  # running total of size × bound
    slice_total: Floats  # the whole of it
    next_slot: Ints  # the slot of the next proposal among them, chosen early so that memory can fetch it
    next_bound: Floats
    # Newcomers, who entered during the epoch, share one bound. A hazard that falls steeply from age 0 has
    # an envelope instead: a bound that is piecewise constant in age.
    first_new: Ints  # their first slot
    new_bound: Floats
    unbounded: Ints  # whether the status is empty and has no bound, so that an arrival ends the epoch
    pieces: Ints
    piece_age: Floats  # falling; piece k lies between entries k + 1 and k
    piece_bound: Floats
    envelope_mass: Floats

    # Interval arithmetic: register 0 is the age and 1 the prey density.
    code: Ints
    low: Floats
    high: Floats
    handles: Ints  # four for each status: birth, death, then the hazard or the law's first and last argument
    laws: Ints  # an index of hazards.LAWS, or -1 for a formula
    maybe_invalid: int  # whether the last bound may cover a negative or undefined rate
    least: float  # about the lowest rate that it covers

    budget: int  # steps before returning to Python
    stops: Floats
    rows: Floats
    wanted: int
    filled: int
    recorded: float  # the time of the last row
