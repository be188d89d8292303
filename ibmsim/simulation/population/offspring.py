"""Draw the state of a newcomer into the row CHILD."""

import math

from ibmsim.simulation.compiled.block import inlined
from ibmsim.simulation.compiled.draws import normal, uniform
from ibmsim.simulation.population.slots import AXES, CHANCES, DISPERSAL, WIDTH, draw, value
from ibmsim.simulation.population.state import (
    ABSORBING,
    BAD_CHANCE,
    BAD_DRAW,
    CLOSED,
    HUGE,
    NO_ROOM,
    PERIODIC,
    STAGE,
    State,
    fail,
)
from ibmsim.simulation.population.walls import inside, wrap

TRIES = 1_000_000  # draws outside a closed range before the law is taken to miss it


@inlined
def conceive(s: State, event: int, parent: int) -> bool:
    """The row CHILD, which is the first, starts as a copy of the parent. Returns False if it is lost."""
    last = s.first_draw[event + 1]
    if CHANCES and s.event_mutant[event] < last:
        chance = value(s, s.event_chance[event], parent)
        if not 0 <= chance <= 1:
            fail(s, BAD_CHANCE, s.event_chance[event], parent, chance)
            return False
        if uniform(s) >= chance:
            last = s.event_mutant[event]
    variables = s.event_child[event] * s.boxed
    for k in range(s.first_draw[event], last):
        c, tries, outcome = s.draw_column[k], 0, CLOSED
        while outcome == CLOSED:
            x = draw(s, k, parent)
            tries += 1
            if not abs(x) < HUGE or tries > TRIES:
                fail(s, NO_ROOM if tries > TRIES else BAD_DRAW, k, parent, x)
                return False
            if DISPERSAL and c < 0:
                outcome = _disperse(s, variables, x)
            else:
                outcome = PERIODIC if inside(s, variables + c, x) else s.boundary[variables + c]
                s.rows[c] = x if inside(s, variables + c, x) else wrap(s, variables + c, x)
        if outcome == ABSORBING:
            return False
    return True


def _disperse(s: State, variables: int, distance: float) -> int:
    """Returns the boundary that rejects the landing place, or PERIODIC if the child has moved there."""
    stage, square, outcome = STAGE * WIDTH, 0.0, PERIODIC
    while square == 0:
        for d in range(AXES):
            s.rows[stage + d] = normal(s)
            square += s.rows[stage + d] * s.rows[stage + d]
    for d in range(AXES):
        x = s.rows[d] + distance * s.rows[stage + d] / math.sqrt(square)
        if not inside(s, variables + d, x):
            if s.boundary[variables + d] == CLOSED:
                return CLOSED
            if s.boundary[variables + d] == ABSORBING:
                outcome = ABSORBING
            x = wrap(s, variables + d, x)
        s.rows[stage + d] = x
    for d in range(AXES):
        s.rows[d] = s.rows[stage + d]
    return outcome
