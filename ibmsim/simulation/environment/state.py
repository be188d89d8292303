"""The environment's part of an engine's block, and the functions that are generated for it."""

from collections.abc import Callable

from ibmsim.formula.evaluate import Floats
from ibmsim.simulation.compiled.block import Ints, slot
from ibmsim.simulation.passages import PassageBlock

# The rows of `level`, each of `components` numbers. Only the first holds anything between calls.
NOW, SLOPE, TRIAL, MIDDLE_SLOPE, END_SLOPE, STAGE_1, STAGE_2, STAGE_3, TIME_SLOPE, ROWS = range(10)
# Values of `environment_fault`; `environment_culprit` is then a component or a jump.
BAD_DRIFT, BAD_NOISE, BAD_JUMP = 1, 2, 3
REFILL = -1  # a `request` for random numbers. A positive one is the number, from 1, of a jump to draw.


class EnvironmentBlock(PassageBlock):
    """The components of the ODE are the variables, then the integral of the rate of each random jump."""

    variables: int
    components: int
    level_floor: Floats  # the range of each component
    level_ceiling: Floats
    level_watched: Ints  # whether a rate or a passage reads the variable
    environment_span: float  # the length of the run
    # The slopes, for the interval machine. Registers hold t, the components, then the sums.
    slope_code: Ints
    slope_handle: Ints
    slope_low: Floats
    slope_high: Floats
    sum_count: int
    # Jumps at set times and kicks of noise, in order. The last time is infinite.
    jump_time: Floats
    jump_index: Ints  # -1 for a kick
    kick_step: Floats
    jump_variable: Ints  # by jump
    jump_stream: Ints  # by jump: its stream of draws, 0 for none, or -1 if Python must draw it
    rated_jump: Ints  # by component
    noise_stream: Ints  # by variable: that of its normal numbers, before its exponential ones, or 0
    threshold_stream: Ints  # by component

    # The state of one path
    level: Floats
    level_time: float
    level_step: float  # the next step to try
    level_peak: Floats  # the largest size that each component has had
    short_steps: int  # in succession
    box_low: Floats  # rates are bounded while each variable keeps in here
    box_high: Floats  # of a jump, its threshold
    box_width: Floats
    box_resolution: float  # the narrowest box, relative to the level
    jump_due: int
    jump_count: Ints
    streams: Floats  # [stream, BLOCK]
    stream_used: Ints
    request: int
    stiffness: Floats  # by variable: the integral over time of the step of noise times |∂drift/∂E|
    environment_fault: int
    environment_culprit: int

    # Working space
    environment_sums: Floats  # the interactions of every variable, in order; the engine fills it
    released: Floats
    jacobian: Floats
    factors: Floats
    pivots: Ints


PATH = (
    "level", "level_time", "level_step", "level_peak", "short_steps", "box_low", "box_high", "box_width",
    "box_resolution", "jump_due", "jump_count", "streams", "stream_used", "request", "stiffness",
    "environment_fault", "environment_culprit",
)  # fmt: skip

ENVIRONMENT: bool = slot()
DRIFTS: bool = slot()  # some component changes between events
NONLINEAR: bool = slot()  # so a step could pass over a peak of a slope
ABRUPT: bool = slot()  # a slope jumps or uses t, so even a short step could
KICKS: bool = slot()
JUMPS: bool = slot()
WATCHED_PASSAGES: bool = slot()  # some read the environment

slopes: Callable[[EnvironmentBlock, float, int, int], None] = slot()  # at a time, from one row into another
linearise: Callable[[EnvironmentBlock, float], None] = slot()  # fills `jacobian` and TIME_SLOPE
noise_at: Callable[[EnvironmentBlock, int, float, float], float] = slot()  # variable, time, its own value
jump_value: Callable[[EnvironmentBlock, int, float, float], float] = slot()  # jump, time, its draw
# Whether a passage may happen between two times, within the box.
passage_near: Callable[[EnvironmentBlock, float, float], bool] = slot()
