"""The entry into the code that is compiled for each model."""

from ibmsim.simulation.compiled.block import inlined
from ibmsim.simulation.population.coupling.correction import end_step
from ibmsim.simulation.population.events.agenda import first_due, resolution
from ibmsim.simulation.population.events.genealogy import mark_ancestors
from ibmsim.simulation.population.events.schedules import choose_actors, take_turns
from ibmsim.simulation.population.events.transaction import commit, insert_staged
from ibmsim.simulation.population.passes import advance_all, check_all_rates, index_all, observe
from ibmsim.simulation.population.planning.slots import (
    BINS,
    CACHED_SUMS,
    CELLS,
    COUPLED,
    DIRECT,
    GENEALOGY,
    MOVING,
    OBSERVED,
    PASSAGES,
    SCHEDULES,
    SEVERAL,
    TALLIES,
    WATCHED,
    note_passages,
)
from ibmsim.simulation.population.proposals.bins import propose_in_bins
from ibmsim.simulation.population.proposals.cells import propose_in_cells
from ibmsim.simulation.population.proposals.direct import propose_directly, weigh_directly
from ibmsim.simulation.population.proposals.thresholds import look_at_first
from ibmsim.simulation.population.state import State
from ibmsim.simulation.population.sums.local import cache_all_sums

PROPOSE, ADVANCE, END_STEP, OBSERVE, CHECK_RATES, WEIGH_EACH, RECACHE = range(7)
COMMIT, INSERT_STAGED, MARK_ANCESTORS = range(7, 10)
CHOOSE_ACTORS, TAKE_TURNS, RESUME_TURNS, INDEX, JUDGE_PASSAGES = range(10, 15)


def engine(s: State) -> int:
    """Do `s.task`, and return the status."""
    if s.task == PROPOSE:
        _run(s)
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
    if SCHEDULES and s.task == CHOOSE_ACTORS:
        choose_actors(s)
    if SCHEDULES and TAKE_TURNS <= s.task <= RESUME_TURNS:
        take_turns(s, s.task == RESUME_TURNS)
    if (WATCHED or TALLIES) and s.task == INDEX:
        index_all(s)
    if PASSAGES and s.task == JUDGE_PASSAGES:
        note_passages(s, s.time)
    return s.status


@inlined
def _run(s: State) -> None:
    """Make the proposals up to `s.stop`, and between them the looks that are due."""
    last, s.behind = s.stop, 0
    while True:
        if WATCHED:
            s.stop = min(last, max(first_due(s), s.time))
        if BINS:
            propose_in_bins(s)
        if CELLS:
            propose_in_cells(s)
        if DIRECT:
            propose_directly(s)
        if not WATCHED or s.status or not s.waiting or first_due(s) > last + resolution(s, last):
            break
        s.time = max(s.time, min(first_due(s), last))
        look_at_first(s)
        s.pause -= 2
        if s.proposals >= s.pause:
            s.behind = 1
            break
    s.stop = last
