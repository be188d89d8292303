"""Proposals from each individual's own rates, for formulas that no box of states can bound.

A rate that divides by an interaction, or a kernel infinite at distance 0, is finite for the individuals
that are there but not for all that might be. An event here costs time in proportion to the population.
"""

import math

from ibmsim.simulation.compiled.draws import uniform
from ibmsim.simulation.population.bounds import bound_term
from ibmsim.simulation.population.events import decide, due
from ibmsim.simulation.population.kept import STALE
from ibmsim.simulation.population.rows import row
from ibmsim.simulation.population.slots import BOUND, KEPT, SPECIES, VARIABLES, WIDTH
from ibmsim.simulation.population.state import ARRIVAL, CLASSES, COUNT, OWN, REFRESH, SPARE, State, ask
from ibmsim.simulation.population.sums import measure

MARGIN = 1e-7  # for the rounding in a kept sum


def propose_directly(s: State) -> None:
    while due(s):
        position, events = uniform(s) * s.rate, s.events
        chosen, i, bound = -1, 0, 0.0
        for term in range(s.terms):
            species, arrival = s.term_species[term], s.term_kind[term] == ARRIVAL
            for k in range(1 if arrival else s.units[4 * species + COUNT]):
                if position >= 0:
                    chosen, i = term, SPARE * WIDTH if arrival else row(s, species, k)
                    bound = s.term_high[term * CLASSES] if arrival else s.rows[i + BOUND + term]
                    position -= bound * s.term_share[term]
        s.pause -= s.living
        if position < 0:
            decide(s, chosen, s.term_species[chosen], i, i, uniform(s) * bound, bound)
        if s.events != events:
            weigh_directly(s, False)
            if not s.rate < math.inf:
                ask(s, REFRESH)


def weigh_directly(s: State, afresh: bool) -> None:
    """Bound the rates of those whose sums have changed, or of all. The time's register is already set."""
    s.rate = 0.0
    for species in range(SPECIES):
        first, last = s.first_term[species], s.first_term[species + 1]
        for term in range(first, last):
            if s.term_kind[term] == ARRIVAL:
                bound_term(s, term, 0)
                s.rate += s.term_high[term * CLASSES] * s.term_share[term]
        for k in range(s.units[4 * species + COUNT]):
            i = row(s, species, k)
            if afresh or s.rows[i + WIDTH - 1] == STALE:
                _load(s, species, i, afresh)
                s.rows[i + WIDTH - 1] = 0.0
                for term in range(first, last):
                    if s.term_kind[term] != ARRIVAL:
                        doubt = s.doubt
                        bound_term(s, term, 0)
                        if s.doubt > doubt:
                            decide(s, term, species, i, i, math.inf, 1e308)  # only checks the rate
                        s.rows[i + BOUND + term] = s.term_high[term * CLASSES]
                        s.rows[i + WIDTH - 1] += s.term_high[term * CLASSES] * s.term_share[term]
            s.rate += s.rows[i + WIDTH - 1]
    s.gap = 1 / s.rate


def _load(s: State, species: int, i: int, afresh: bool) -> None:
    for c in range(VARIABLES):
        s.low[OWN + c] = s.high[OWN + c] = s.rows[i + c]
    for q in range(s.sums):
        if s.sum_species[q] == species and s.sum_in_rates[q]:
            if afresh:
                s.rows[i + KEPT + q] = measure(s, q, species, i, True)
            total = s.rows[i + KEPT + q]
            s.low[OWN + 2 * s.boxed + q] = total - MARGIN * abs(total)
            s.high[OWN + 2 * s.boxed + q] = total + MARGIN * abs(total)
