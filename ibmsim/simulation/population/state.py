"""The whole state of a replicate.

Each folder's `state.py` extends that of the folder below it, and its functions are annotated with its own
class. So the type checker lets a folder use only its own fields and those of the folders that it builds on.
"""

from ibmsim.simulation.population.proposals.state import ProposalState


class State(ProposalState):
    """Adds what only `driver/` uses."""

    begun: int
    window: float  # the length to try for the next window of rates that depend on time
    motion_until: float  # the boxes hold up to this time
    motion_window: float
    unproven_checked: int  # the value of `unproven` at which everyone's rates were last checked
    next_layout: int  # at this many proposals
    laid_out: int  # individuals at the last layout
