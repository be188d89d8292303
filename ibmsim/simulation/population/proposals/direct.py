"""Proposals from each individual's own rates, for formulas that no box of states can bound.

A rate that divides by an interaction, or a kernel infinite at distance 0, is finite for the individuals
that are there but not for all that might be. An event here costs time in proportion to the population.
"""

import math

from ibmsim.simulation.compiled.draws import uniform
from ibmsim.simulation.population.bounds.terms import bound_term
from ibmsim.simulation.population.control import REFRESH, request
from ibmsim.simulation.population.planning.slots import BOUND, CACHED, SPECIES, VARIABLES, WIDTH
from ibmsim.simulation.population.planning.state import ARRIVAL, CLASSES, OWN
from ibmsim.simulation.population.proposals.state import ProposalState
from ibmsim.simulation.population.proposals.thinning import next_proposal, thin
from ibmsim.simulation.population.storage.rows import row
from ibmsim.simulation.population.storage.state import COUNT, DUMMY
from ibmsim.simulation.population.sums.direct import STALE
from ibmsim.simulation.population.sums.evaluate import evaluate_sum

MARGIN = 1e-7  # for the rounding in a cached sum


def propose_directly(s: ProposalState) -> None:
    """Propose until `s.stop`, or until Python is needed, by linear search through the individuals' bounds."""
    while next_proposal(s):
        position, events = uniform(s) * s.rate, s.events
        chosen, i, bound = -1, 0, 0.0
        for term in range(s.terms):
            species, arrival = s.term_species[term], s.term_kind[term] == ARRIVAL
            for k in range(1 if arrival else s.buckets[4 * species + COUNT]):
                if position >= 0:
                    chosen, i = term, DUMMY * WIDTH if arrival else row(s, species, k)
                    bound = s.term_high[term * CLASSES] if arrival else s.rows[i + BOUND + term]
                    position -= bound * s.term_share[term]
        s.pause -= s.living
        if position < 0:
            thin(s, chosen, s.term_species[chosen], i, 0, i, uniform(s) * bound, bound)
        if s.events != events and not s.staged_count:
            weigh_directly(s, False)
            if not s.rate < math.inf:
                request(s, REFRESH)


def weigh_directly(s: ProposalState, afresh: bool) -> None:
    """Bound the rates of those whose sums have changed, or of all. The time's register is already set."""
    s.rate = 0.0
    for species in range(SPECIES):
        first, last = s.first_term[species], s.first_term[species + 1]
        for term in range(first, last):
            if s.term_kind[term] == ARRIVAL:
                bound_term(s, term, 0)
                s.rate += s.term_high[term * CLASSES] * s.term_share[term]
        for k in range(s.buckets[4 * species + COUNT]):
            i = row(s, species, k)
            if afresh or s.rows[i + WIDTH - 1] == STALE:
                _load(s, species, i, afresh)
                s.rows[i + WIDTH - 1] = 0.0
                for term in range(first, last):
                    if s.term_kind[term] != ARRIVAL:
                        unproven = s.unproven
                        bound_term(s, term, 0)
                        if s.unproven > unproven:
                            thin(s, term, species, i, 0, i, math.inf, 1e308)  # only checks the rate
                        s.rows[i + BOUND + term] = s.term_high[term * CLASSES]
                        s.rows[i + WIDTH - 1] += s.term_high[term * CLASSES] * s.term_share[term]
            s.rate += s.rows[i + WIDTH - 1]
    s.mean_wait = 1 / s.rate


def _load(s: ProposalState, species: int, i: int, afresh: bool) -> None:
    """Put in the registers the state of row i and its cached sums, which are first redone if `afresh`."""
    for c in range(VARIABLES):
        s.low[OWN + c] = s.high[OWN + c] = s.rows[i + c]
    for q in range(s.sums):
        if s.sum_species[q] == species and s.sum_in_rates[q]:
            if afresh:
                s.rows[i + CACHED + q] = evaluate_sum(s, q, species, i, True)
            total = s.rows[i + CACHED + q]
            s.low[OWN + 2 * s.boxed + q] = total - MARGIN * abs(total)
            s.high[OWN + 2 * s.boxed + q] = total + MARGIN * abs(total)
