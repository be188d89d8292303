"""The entry into the code that is compiled for each model."""

from ibmsim.simulation.population.bins import propose_in_bins
from ibmsim.simulation.population.cells import propose_in_cells
from ibmsim.simulation.population.crowds import keep_all_sums
from ibmsim.simulation.population.direct import propose_directly, weigh_directly
from ibmsim.simulation.population.slots import BINS, CELLS, COUPLED, DIRECT, KEEPING, MOVING, OBSERVED
from ibmsim.simulation.population.state import State
from ibmsim.simulation.population.survey import audit_all, catch_all_up, end_step, observe

PROPOSE, CATCH_UP, END_STEP, OBSERVE, AUDIT, WEIGH_EACH, KEEP_SUMS = range(7)


def engine(s: State) -> int:
    if s.task == PROPOSE:
        if BINS:
            propose_in_bins(s)
        if CELLS:
            propose_in_cells(s)
        if DIRECT:
            propose_directly(s)
    if MOVING and s.task == CATCH_UP:
        catch_all_up(s)
    if COUPLED and s.task == END_STEP:
        end_step(s)
    if OBSERVED and s.task == OBSERVE:
        observe(s)
    if s.task == AUDIT:
        audit_all(s)
    if DIRECT and s.task == WEIGH_EACH:
        weigh_directly(s, True)
    if KEEPING and s.task == KEEP_SUMS:
        keep_all_sums(s)
    return s.status
