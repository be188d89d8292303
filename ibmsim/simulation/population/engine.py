"""The entry into the code that is compiled for each model."""

from ibmsim.simulation.population.coupling.correction import end_step
from ibmsim.simulation.population.events.genealogy import mark_ancestors
from ibmsim.simulation.population.events.transaction import commit, insert_staged
from ibmsim.simulation.population.passes import advance_all, check_all_rates, observe
from ibmsim.simulation.population.planning.slots import (
    BINS,
    CACHED_SUMS,
    CELLS,
    COUPLED,
    DIRECT,
    GENEALOGY,
    MOVING,
    OBSERVED,
    SEVERAL,
)
from ibmsim.simulation.population.proposals.bins import propose_in_bins
from ibmsim.simulation.population.proposals.cells import propose_in_cells
from ibmsim.simulation.population.proposals.direct import propose_directly, weigh_directly
from ibmsim.simulation.population.state import State
from ibmsim.simulation.population.sums.local import cache_all_sums

PROPOSE, ADVANCE, END_STEP, OBSERVE, CHECK_RATES, WEIGH_EACH, RECACHE = range(7)
COMMIT, INSERT_STAGED, MARK_ANCESTORS = range(7, 10)


def engine(s: State) -> int:
    """Do `s.task`, and return the status."""
    if s.task == PROPOSE:
        if BINS:
            propose_in_bins(s)
        if CELLS:
            propose_in_cells(s)
        if DIRECT:
            propose_directly(s)
    if MOVING and s.task == ADVANCE:
        advance_all(s)
    if COUPLED and s.task == END_STEP:
        end_step(s)
    if OBSERVED and s.task == OBSERVE:
        observe(s)
    if s.task == CHECK_RATES:
        check_all_rates(s)
    if DIRECT and s.task == WEIGH_EACH:
        weigh_directly(s, True)
    if CACHED_SUMS and s.task == RECACHE:
        cache_all_sums(s)
    if SEVERAL and s.task == COMMIT:
        commit(s, s.event, s.actor_bucket, s.actor)
    if SEVERAL and s.task == INSERT_STAGED:
        insert_staged(s)
    if GENEALOGY and s.task == MARK_ANCESTORS:
        mark_ancestors(s)
    return s.status
