"""The part of the state that holds coming proposals."""

from ibmsim.simulation.compiled.block import Ints
from ibmsim.simulation.population.events.state import EventState

AHEAD = 32  # proposals drawn in advance so that their memory can be fetched
QUEUED = 5  # numbers in the queue for each


class ProposalState(EventState):
    """The time of the next proposal, and the random words of those after it."""

    next: float  # the time of the next one, if `waiting`
    waiting: int
    deferring: int  # an event is scheduled at the present time, so passages are not yet judged
    behind: int  # it has returned before `stop` for a pause, though the next proposal lies beyond
    cascade_time: float  # the time of the last event on a threshold
    cascade: int  # how many have happened then
    large: int  # the population is too large for the processor's nearer caches, so the queue is used
    queue: Ints
