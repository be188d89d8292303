"""The block of the count engine, and the functions that are generated for each model."""

from collections.abc import Callable

from ibmsim.formula.evaluate import Floats
from ibmsim.simulation.compiled.block import Ints, slot
from ibmsim.simulation.environment.state import EnvironmentBlock

# A positive fault is the number, from 1, of one of the plan's checks.
CAPPED, ENDLESS, OVER_BOUND = -1, -2, -3


class Counts(EnvironmentBlock):
    """A channel is an event with its actor in one compartment. Counts are floats, exact up to 2^53."""

    constants: Floats
    limit: float
    end: float
    K: float
    size: int  # the number of compartments
    traits: Floats  # [compartment, trait]
    channel_event: Ints
    channel_actor: Ints  # -1 for an arrival
    # By event:
    first_actor: Ints  # compartments; -1 for an arrival
    last_actor: Ints  # one past them
    removes_actor: Ints
    removes_partner: Ints
    partner_sum: Ints  # or -1
    counter: Ints  # its place in `counts`, or -1
    # By interaction that an effect uses:
    first_source: Ints
    last_source: Ints
    skips_self: Ints
    sum_check: Ints
    kernel_start: Ints  # kernels[kernel_start + actor × sources + source]
    kernels: Floats
    # All that happens at set times, in order. The last time is infinite.
    agenda_time: Floats
    agenda_event: Ints  # -1 where only the truth of conditions changes
    agenda_truth: Ints  # where the row of `truth` begins that holds until this entry
    truth: Ints  # [row, compartment]: a bit for each `when` of the species whose condition holds
    thresholds: int  # the most in any species
    threshold_event: Ints  # [compartment, bit]
    # The channels that depend on time, for the interval machine. Registers hold t, counts, then levels.
    first_timed: int
    channels: int
    code: Ints
    handle: Ints
    watched: Ints  # whether one of them depends on a compartment
    low: Floats
    high: Floats

    # The state of one path
    counts: Floats  # of compartments, then of events
    time: float
    next: float  # of the next proposal, or negative if it is still to be drawn
    pause: float  # the next time at which something else is due
    due: int  # the next entry of the agenda
    events: int
    proposals: int
    fault: int
    fault_value: float
    fault_actor: int
    # Until then, while counts keep between `fewest` and `most`, the timed rates add up to under `ceiling`.
    until: float
    fewest: Floats
    most: Floats
    ceiling: float
    window: float  # the length of the last such stretch
    doubt: int  # whether a rate may be negative or undefined in it

    # Working space, which holds nothing between calls
    unbounded: int  # the last channel found to have no bound
    before: Floats  # the counts that an event's formulas see
    added: Floats  # its products, who take no part in it
    chances: Floats
    cumulated: Floats
    actors: Floats  # who are still to act
    waiting: Floats  # [compartment, set of bits]: who have these `when` events still to fire

    times: Floats
    rows: Floats
    wanted: int
    filled: int


PATH = (
    "random_a", "random_b", "random_c", "random_count", "passed", "passage_due", "stopped", "counts", "time",
    "next", "pause", "due", "events", "proposals", "fault", "fault_value", "fault_actor", "until", "fewest",
    "most", "ceiling", "window", "doubt",
)  # fmt: skip

# What the model has. Code for the rest is not compiled.
EFFECTS: bool = slot()  # channels that do more than add fixed numbers to counts, or depend on time
PARTNERS: bool = slot()
TIMED: bool = slot()
SCHEDULES: bool = slot()
THRESHOLDS: bool = slot()
PASSAGES: bool = slot()
TIMED_PASSAGES: bool = slot()
PAUSES: bool = slot()  # anything that is due at a time

# Each event waits for the last one's counts, which tuples keep in registers.
Numbers = tuple[float, ...]
load: Callable[[Counts], Numbers] = slot()
# The cumulated rates of channels that ignore time, the total of those with a fixed change, and of all.
weigh: Callable[[Counts, Numbers], tuple[Numbers, float, float]] = slot()
change: Callable[[Counts, Numbers, Numbers, float], tuple[Numbers, float]] = slot()  # new counts, the living
thin: Callable[[Counts, float, float], int] = slot()  # at a time, the timed channel under a point
probability: Callable[[Counts, int, int], float] = slot()  # of an event at a set time, for an actor
# The products of an event, for: actor, partner, how many such pairs, the actor's thresholds that have fired.
produce: Callable[[Counts, int, int, int, float, int], None] = slot()
load_sums: Callable[[Counts], None] = slot()  # the interactions of the environment
record: Callable[[Counts, int, float], None] = slot()  # a row, at a time
note_passages: Callable[[Counts, float], None] = slot()
next_passage: Callable[[Counts, float, float], float] = slot()


def fail(s: Counts, check: int, value: float) -> float:
    """Keep the first fault. Returns 0, which is harmless as a rate, a chance or a count."""
    if not s.fault:
        s.fault, s.fault_value = check + 1, value
    return 0.0
