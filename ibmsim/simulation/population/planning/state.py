"""The part of the state that holds the plan."""

from ibmsim.formula.evaluate import Floats
from ibmsim.simulation.compiled.block import Ints
from ibmsim.simulation.passages import PassageBlock

CLOSED, PERIODIC, ABSORBING = range(3)
ALONE, PAIR, SUMMED, ARRIVAL = range(4)  # as in plan.Kind
# The first registers of the interval machine. Own columns, the partner's the sums and the environment follow.
TIME, DISTANCE, OWN = range(3)
# In `draw_column`: a distance to move in a uniform direction, and a number that sets no variable.
DISPLACEMENT, NO_COLUMN = -1, -2

THRESHOLD, WINDOW = 1, 2  # kinds of feature in a formula: one jump, or a narrow window or peak

HUGE = 1e300  # stands for infinity in the hot path, where the true test takes many more instructions
CLASSES = 256  # the most bins of a species, and the most levels of its local sums
MOST_THRESHOLDS = 50  # of a species: a row holds a bit for each, in one number
ALL_ARMED = 2.0**MOST_THRESHOLDS - 1
RINGS = 64  # in which a kernel with `within` is bounded


class Tables(PassageBlock):
    """The plan as numbers. A `first` array has one more entry, for the end."""

    constants: Floats
    K: float
    volume: float
    end: float
    species: int
    groups: int  # the species, then their clones if there are any
    axes: int
    width: int  # of a row
    boxed: int  # its columns that have bounds: the variables and the frozen sums
    limit: int  # max_individuals
    period: Floats  # of each axis; infinite unless periodic
    stored: Ints  # by group: whether individuals have rows, or are only counted
    variables: Ints
    absorbed: Ints
    # By species × boxed column.
    range_low: Floats
    range_high: Floats
    boundary: Ints
    discrete: Ints  # it holds whole numbers
    relevance: Ints  # 2 if a rate depends on it, 1 if only motion does
    changing: Ints  # between events

    sums: int
    sum_species: Ints
    sum_source: Ints
    sum_reach: Floats  # `within`, squared
    sum_rings: Floats  # per squared distance
    sum_skips_self: Ints
    sum_counted: Ints
    sum_common: Ints
    sum_steady: Ints  # its kernel uses nothing that moves
    sum_in_rates: Ints  # its kernel needs bounds
    sum_in_rules: Ints  # and so does the sum itself
    sum_local_index: Ints  # its place among the sums over neighbours that its species' rates need, or -1

    rules: int
    counting: int  # whether a rate depends on a sum without `within`
    code: Ints  # of the interval machine
    registers: Floats  # its first values
    handle: Ints  # into it: of each rule, then of each kernel, then of a rule's derivative by each need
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
    term_step: Ints  # -1 if it only removes the actor, 1 if it only copies its row, else 0
    term_alone: Ints  # an individual cannot be its own partner
    first_factor: Ints  # by term: the further partners' sums
    factor: Ints

    # See PlannedEvent, PlannedProduct and Draw in plan.py.
    event_species: Ints
    event_has_actor: Ints
    event_reads_actor: Ints  # its effect depends on the actor's state
    event_rule: Ints
    event_removes_actor: Ints
    event_partner: Ints
    event_partner_weight: Ints
    event_removes_partner: Ints
    event_first_draw: Ints
    event_last_draw: Ints
    event_named: Ints
    event_counter: Ints
    event_first_release: Ints
    event_last_release: Ints
    draw_level: Ints  # the variable to which the draw of an amount goes, as numbered in `levels.py`
    first_felt: Ints  # by species
    felt: Ints
    event_trigger: Ints
    first_threshold: Ints  # by species
    threshold_event: Ints
    watched: Ints  # by species
    tallies: int  # the counts of categories that passages read
    tally_species: Ints
    tally_column: Ints
    tally_value: Ints
    first_product: Ints  # by event
    product_species: Ints
    product_copies_partner: Ints
    product_same: Ints
    product_has_second_parent: Ints
    product_count: Ints
    product_chance: Ints
    product_kept: Ints
    product_first_draw: Ints
    product_mutant: Ints
    product_last_draw: Ints
    draw_column: Ints

    first_motion: Ints  # by species
    motion_column: Ints
    motion_drift: Ints
    motion_growth: Floats  # the slope of a drift that is linear in its own variable, else NaN
    motion_noise: Ints
    motion_length: Floats  # the distance over which its surroundings change
    stepped: Ints  # by species: 0 for exact steps, 1 for an ODE, 2 for an SDE
    narrow_rule: Ints  # by rule: whether a drift or noise can have a narrow feature in the state
    coupled_feature: Ints  # by rule, then by sum: THRESHOLD, WINDOW or 0, for the steps of coupled motion
    square_root_wall: Ints  # by motion × end of its range: whether the noise vanishes so there
    first_frozen: Ints
    frozen: Ints
    drives_motion: Ints  # by species: whether someone's motion depends on it
    longest_step: float
    break_times: Floats  # the times at which every step must end, then infinity
    breakpoint_count: int
    adaptive: int
    tolerance: float

    first_observed: Ints
    observed: Ints

    # The kinds of proposal that a cell makes; those of pairs come last.
    channels: int  # per species
    channel_term: Ints
    channel_side: Ints
    channel_sum: Ints
    channel_partner: Ints  # species
    local_sums: int  # the most of any species
    levels: int  # into which each of them is graded
