"""The whole state of a replicate.

Each folder's `state.py` extends that of the folder below it, and its functions are annotated with its own
class. So the type checker lets a folder use only its own fields and those of the folders that it builds on.
"""

from ibmsim.formula.evaluate import Floats
from ibmsim.simulation.population.proposals.state import ProposalState


class State(ProposalState):
    """Adds what only `driver/` uses."""

    level_turn: float  # when the environment takes its turn in this step, or infinity once it has
    level_step: float  # the longest step that its pace allows
    level_after: Floats  # `level` after its last turn
    begun: int
    instants_done: int  # of the times at which events are scheduled
    look_now: int  # for `passes.index_all`
    window: float  # the length to try for the next window of rates that depend on time
    motion_until: float  # the boxes hold up to this time
    motion_window: float
    unproven_checked: int  # the value of `unproven` at which everyone's rates were last checked
    next_layout: int  # at this many proposals
    laid_out: int  # individuals at the last layout
