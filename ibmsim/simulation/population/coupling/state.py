"""The part of the state that describes the common step."""

from ibmsim.formula.evaluate import Floats
from ibmsim.simulation.compiled.block import Ints
from ibmsim.simulation.population.sums.state import SumState


class CouplingState(SumState):
    """The step under way, and what earlier steps have shown."""

    step_start: float
    step_end: float
    step: float
    step_changes: int  # insertions and removals within it
    step_total: Ints  # by group, at its start
    abrupt: int  # it ends at a change that has only just happened, so there is nothing to correct
    step_statistics: Floats  # by motion: what was corrected, moved and travelled
    turnover: Ints  # by species: insertions and removals in this step
    turnover_rate: Floats  # and per unit of time, of late
    turnover_memory: Floats  # the recent turnover of each species, then the time that it took
    sum_pace: Floats  # by sum: how fast motion has changed it of late
