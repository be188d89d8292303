"""How Python and compiled code hand over to each other.

Python sets `task` and calls. Compiled code cannot allocate or raise, so it leaves a request in `status` and
returns. While the status is not FINE, no proposal may be made.
"""

from ibmsim.formula.evaluate import Floats
from ibmsim.simulation.population.planning.state import Tables

# What compiled code asks of Python, in rising order of urgency.
FINE, REFRESH, RELAYOUT, CAPPED, FAULT = range(5)
# What went wrong.
BAD_RATE, OVER_BOUND, BAD_CHANCE, BAD_DRAW, OUT_OF_RANGE, BAD_MOTION = range(6)
BAD_COUNT, NOT_WHOLE, BAD_KERNEL, BAD_TRIGGER, ENDLESS, BAD_DENSITY = range(6, 12)


class ControlState(Tables):
    """The task, the clock and the answer."""

    task: int
    status: int
    time: float
    proposals: int
    pause: int  # return to Python at this many proposals; other work counts by lowering it
    fault: int
    fault_index: int  # of the term, draw, motion or event
    fault_value: float
    result: Floats  # of a pass over the population


def request(s: ControlState, status: int) -> None:
    """Return to Python after this proposal."""
    s.status = max(s.status, status)
    s.pause = 0
