"""The memory of the engines that follow individuals."""

from ibmsim.formula.evaluate import Floats
from ibmsim.simulation.compiled.block import Ints, Shorts
from ibmsim.simulation.compiled.draws import RandomBlock

# What compiled code asks of Python, in rising order of urgency.
FINE, REFRESH, REGRID, CAPPED, FAULT = range(5)
# What went wrong.
BAD_RATE, OVER_BOUND, BAD_CHANCE, BAD_DRAW, NO_ROOM, BAD_MOTION = range(6)
CLOSED, PERIODIC, ABSORBING = range(3)
ALONE, PAIR, SUMMED, ARRIVAL = range(4)  # as in plan.Kind

# A unit is the individuals of one species in one bin or cell, stored together. It has four numbers in
# `units`. The last is its tickets in the cell engine; otherwise it is 0 if its individuals share a row.
START, COUNT, ROOM, TICKETS = range(4)
STRIDE = TICKETS
# The first rows hold no individual: a newcomer being drawn, a stage of a step, a fault, a spare,
# and a glimpse of each individual of a pair.
CHILD, STAGE, CULPRIT, SPARE, GLIMPSE, RESERVED = 0, 1, 2, 3, 4, 6
# The first registers of the interval machine. Own columns, the partner's and the sums follow.
TIME, DISTANCE, OWN = range(3)

MOST_BINS = 256  # along one dimension; a power of two
HUGE = 1e300  # stands for infinity in the hot path, where the true test takes many more instructions
CLASSES = 256  # the most bins of a species, and the most levels of crowding
SHELLS = 64  # rings in which a kernel is bounded
SHARES = 32  # the highest weight of a neighbouring cell
AHEAD = 32  # proposals drawn in advance so that their memory can be fetched
QUEUED = 5  # numbers kept for each
THRESHOLD, WINDOW = 1, 2  # kinds of feature in a formula: one jump, or a narrow window or peak
SLOPES = 8  # numbers kept per motion during a step
LINE = 8  # numbers in a line of the processor's cache


class Tables(RandomBlock):
    """The plan as numbers, shared by all replicates. A `first` array has one more entry, for the end."""

    constants: Floats
    K: float
    end: float
    species: int
    groups: int  # the species, then their clones if those are kept
    axes: int
    width: int  # of a row
    boxed: int  # its columns that have bounds
    limit: int  # max_individuals
    period: Floats  # of each axis; infinite unless periodic
    stored: Ints  # by group: whether individuals have rows
    variables: Ints
    absorbed: Ints
    # By species × boxed column.
    range_low: Floats
    range_high: Floats
    boundary: Ints
    watched: Ints  # 2 if a rate depends on it, 1 if only motion does
    changing: Ints

    sums: int
    sum_species: Ints
    sum_source: Ints
    sum_reach: Floats  # `within`, squared
    sum_rings: Floats  # shells per squared distance
    sum_skips_self: Ints
    sum_counted: Ints
    sum_common: Ints
    sum_steady: Ints  # its kernel uses nothing that moves
    sum_in_rates: Ints
    sum_in_rules: Ints  # and not merely as a partner
    sum_crowd: Ints  # its place among its species' crowds, or -1

    rules: int
    counting: int  # whether a rate depends on a sum without `within`
    code: Ints
    handle: Ints  # of each rule, then of each kernel, then of a rule's derivative by each need
    repeated: Ints  # two per handle: registers that occur twice, and so are worth cutting up; else DISTANCE
    reads: Ints  # by handle × input register: whether the formula uses it
    first_need: Ints  # by rule
    need: Ints

    terms: int
    first_term: Ints  # by species
    term_kind: Ints
    term_species: Ints
    term_rule: Ints
    term_sum: Ints  # the first partner's, or -1
    term_event: Ints
    term_share: Floats
    term_step: Ints  # -1 for a death, 1 for a birth that merely copies a row, else 0
    term_alone: Ints  # an individual cannot be its own partner
    first_factor: Ints  # by term: the further partners' sums
    factor: Ints

    event_child: Ints
    event_chance: Ints
    event_mutant: Ints
    first_draw: Ints
    draw_column: Ints

    first_motion: Ints  # by species
    motion_column: Ints
    motion_drift: Ints
    motion_noise: Ints
    motion_length: Floats  # the distance over which its surroundings change
    stepped: Ints  # by species: 0 for exact steps, 1 for an ODE, 2 for an SDE
    narrow_rule: Ints  # by rule: whether a drift or noise can have a narrow feature in the state
    coupled_feature: Ints  # by rule, then by sum: THRESHOLD, WINDOW or 0, for the steps of coupled motion
    square_root_wall: Ints  # by motion × end of its range: whether the noise vanishes so there
    first_frozen: Ints
    frozen: Ints
    felt: Ints  # by species: whether someone's motion depends on it
    longest_step: float
    sudden: Floats  # the times at which every step must end, then infinity
    suddens: int
    adaptive: int
    tolerance: float

    first_observed: Ints
    observed: Ints

    moves: int  # per species; those with a neighbour come last
    move_term: Ints
    move_side: Ints
    move_sum: Ints
    move_partner: Ints  # species
    crowds: int  # the most of any species
    levels: int  # of each crowd


class State(Tables):
    task: int
    status: int
    begun: int
    time: float
    next: float  # of the next proposal, if `waiting`
    waiting: int
    stop: float
    gap: float  # mean time between proposals
    proposals: int
    pause: int  # return to Python at this many proposals
    events: int
    living: int
    total: Ints  # by group
    fault: int
    fault_index: int
    fault_value: float
    result: Floats
    measured: Floats  # by sum
    sampled: Floats  # by sum: an estimate from one partner

    # Storage.
    rows: Floats
    used: int
    pool: int
    widest: int
    staged: Floats
    units: Shorts
    first_unit: Ints  # by group
    # By group × three dimensions.
    grid_column: Ints
    grid_cells: Ints
    grid_origin: Floats
    grid_scale: Floats
    edges: Floats  # between bins, which are uneven: MOST_BINS for each dimension, padded with infinity
    large: int  # too large for the processor's nearer caches
    ring: Ints  # the proposals drawn in advance
    vacant: Ints  # by species: the clone that was last emptied, from 1
    near: Ints  # rows within reach
    close: Ints
    squares: Floats
    tally: Floats  # by sum: a common sum in two parts, its contributors, and when it was true

    # Bounds hold while newcomers lie in `start_`, classes within floor and cap, and time before `until`.
    low: Floats  # registers
    high: Floats
    start_low: Floats
    start_high: Floats
    box_low: Floats  # where motion can take them before `motion_until`
    box_high: Floats
    fall: Floats  # how far that is
    rise: Floats
    first_class: Ints  # by species; a class is a bin, or a whole species in the cell engine
    class_low: Floats
    class_high: Floats
    cap: Ints
    floor: Ints
    first_pair: Ints  # by sum
    kernel_low: Floats
    kernel_high: Floats
    term_low: Floats  # by term × CLASSES
    term_high: Floats
    doubt: int  # how many of those may be negative or undefined
    doubt_seen: int
    rate: float  # of proposals
    cost: float  # of a refresh, in proposals
    sum_cost: float  # of a whole sum, likewise
    sampling: int  # whole sums are dear enough to try a tangent first
    slope: Floats  # by need × CLASSES: of the rule along that sum
    bend: Floats  # how far the true slope can be from it; infinite where there is no tangent
    until: float
    window: float
    motion_until: float
    motion_window: float
    covered: int  # the boxes hold wherever motion leads
    padding: float
    slack: float
    review: int  # lay out the population anew at this many proposals
    laid_out: int  # individuals at the last layout

    # The bin engine's alias table.
    entries: int
    entry_cut: Floats
    entry_alias: Shorts
    entry_term: Shorts
    entry_unit: Shorts
    entry_partner: Shorts
    entry_sure: Floats
    entry_bound: Floats
    entry_work: Shorts

    # The cell engine.
    cells: int
    grid_inverse: Ints  # 2^64/cells, to divide by multiplying
    tickets: Shorts
    issued: int
    span: int  # of the tickets that a draw can hit
    capacity: int
    ticket_rate: float
    arrivals: float  # in tickets
    first_offset: Ints  # by sum
    offset: Shorts  # three each, modulo the grid
    parts: int  # of a cell
    offset_gap: Floats  # by offset × part: the least distance from there
    offset_weight: Shorts  # the kernel's bound from anywhere in the cell
    urn: Shorts  # by sum × part: offsets, each as often as its weight from there
    urn_weight: Shorts
    sum_urn_size: Ints
    sum_unit: Floats  # the kernel's value per unit of weight
    shell: Floats
    sum_lowest: Floats  # of the kernel, anywhere and at distance 0
    squares_of: Floats  # by species: the sum of squared occupancies
    move_base: Floats  # by level × move, cumulative: tickets per individual
    move_slope: Floats  # and per individual and occupant
    move_balance: Floats
    occupied: int
    crowd: Floats  # by unit × crowd: no member's sum of kernels is larger
    crowd_scale: Floats  # by species × crowd: levels per unit of it
    skin: float
    speed: float
    shake: float

    # Motion.
    slopes: Floats
    step_start: float
    step_end: float
    step: float
    step_events: int
    step_total: Ints  # at its start
    abrupt: int  # it ends at a change that has only just happened, so there is nothing to correct
    strain: Floats  # what the last steps corrected, moved and travelled
    # Narrow features.
    box: Floats  # the input registers' ends, while a formula is examined
    velocity: Floats  # three numbers per motion; see resolution.py
    span_of_step: Floats  # the start and end of the step that is judged
    turnover: Ints  # by species: births and deaths in this step of coupled motion
    turnover_rate: Floats  # and per unit of time, of late
    turnover_memory: Floats  # the recent events of each species, then the time that they took
    sum_pace: Floats  # by sum: how fast motion has changed it of late

    nodes: int
    node_room: int
    node_serial: Ints
    node_parent: Ints
    node_species: Ints
    node_holders: Ints  # 1 while alive, plus the children that have living descendants
    node_birth: Floats
    node_death: Floats
    node_state: Floats
    born: int


def ask(s: State, status: int) -> None:
    """Return to Python after this proposal."""
    s.status = max(s.status, status)
    s.pause = 0


def fail(s: State, fault: int, index: int, i: int, value: float) -> None:
    if s.status != FAULT:
        s.fault, s.fault_index, s.fault_value = fault, index, value
        for c in range(s.width):
            s.rows[CULPRIT * s.width + c] = s.rows[i + c]
    ask(s, FAULT)
