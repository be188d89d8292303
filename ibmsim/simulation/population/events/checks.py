"""Checks on a newcomer: that the bounds cover it, and that its rates are valid."""

import math

from ibmsim.simulation.compiled.block import inlined
from ibmsim.simulation.population.control import BAD_RATE, RELAYOUT, request
from ibmsim.simulation.population.events.state import EventState
from ibmsim.simulation.population.planning.slots import value
from ibmsim.simulation.population.planning.state import ARRIVAL, SUMMED
from ibmsim.simulation.population.storage.state import fail

ROUNDING = 1e-12  # a rate no further below zero is zero, as in 0.3 - 3*0.1


@inlined
def check_box(s: EventState, species: int, c: int, x: float) -> None:
    """Ask for a new layout if x, in column c, lies outside the states that the bounds allow for."""
    v = species * s.boxed + c
    if (x < s.start_low[v]) | (x > s.start_high[v]):
        request(s, RELAYOUT)


def check_rates(s: EventState, species: int, i: int, arrivals: bool) -> None:
    """Check the rates of one individual, or those of arrival, without waiting for a proposal."""
    for term in range(s.first_term[species], s.first_term[species + 1]):
        if s.term_kind[term] != SUMMED and (s.term_kind[term] == ARRIVAL) == arrivals:
            rate = value(s, s.term_rule[term], i)
            if not -ROUNDING <= rate < math.inf:
                fail(s, BAD_RATE, term, i, rate)
