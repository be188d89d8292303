"""Draw the products of an event. Each is drawn in the row PRODUCT, which is the first, and then staged."""

import math

import numpy as np

from ibmsim.formula.discrete import WHOLE
from ibmsim.simulation.compiled.block import inlined
from ibmsim.simulation.compiled.discrete_draws import whole_count
from ibmsim.simulation.compiled.draws import normal, uniform
from ibmsim.simulation.population.control import (
    BAD_CHANCE,
    BAD_COUNT,
    BAD_DENSITY,
    BAD_DRAW,
    FAULT,
    NOT_WHOLE,
    OUT_OF_RANGE,
)
from ibmsim.simulation.population.events.checks import check_box
from ibmsim.simulation.population.events.genealogy import add_node
from ibmsim.simulation.population.events.state import EventState
from ibmsim.simulation.population.motion.walls import inside, wrap
from ibmsim.simulation.population.planning.slots import (
    ARMED,
    AXES,
    CHANCES,
    CLOCK,
    CLONE,
    CLONED,
    COUNT_ONLY,
    DISPERSAL,
    DRAWS,
    DUE,
    GENEALOGY,
    LEAST_WAIT,
    LITTERS,
    MOVING,
    NODE,
    PARTNERS,
    SPECIES,
    UNEVEN,
    VARIABLES,
    WATCHED,
    WHOLE_TRAITS,
    WIDTH,
    draw,
)
from ibmsim.simulation.population.planning.state import (
    ABSORBING,
    ALL_ARMED,
    CLOSED,
    DISPLACEMENT,
    HUGE,
    PERIODIC,
)
from ibmsim.simulation.population.storage.rows import copy_row
from ibmsim.simulation.population.storage.state import PRODUCT, STAGE, fail

TRIES = 1_000_000  # draws outside a closed range before the law is taken to miss it


def draw_litters(s: EventState, event: int, i: int) -> int:
    """Draw how many there are of each product. Returns the rows that they take, or -1 after a fault."""
    size = 0
    for product in range(s.first_product[event], s.first_product[event + 1]):
        k, count = s.product_count[product], 1.0
        if k >= 0:
            drawn = draw(s, k, i, s.partner)
            count = whole_count(drawn)
            if count != count:
                fail(s, BAD_COUNT if drawn == drawn else BAD_DRAW, k, i, drawn)
                return -1
        s.litter[product] = int(min(count, s.limit + 3.0))  # which is enough to end as capped
        size += s.litter[product] if s.stored[s.product_species[product]] else 1
    return size


@inlined
def stage_products(s: EventState, event: int, i: int) -> bool:
    """Draw every product of an event that has begun, and append it to `s.staged`. False after a fault."""
    for product in range(s.first_product[event], s.first_product[event + 1]):
        n, copies = s.litter[product] if LITTERS else 1, 1
        if LITTERS and COUNT_ONLY and not s.stored[s.product_species[product]]:
            n, copies = min(n, 1), n
        for _ in range(n):
            original = s.partner if PARTNERS and s.product_copies_partner[product] else i
            copy_row(s, original, PRODUCT)
            # The laws of an immigrant see the newcomer itself.
            if not DRAWS or _draw_state(s, product, i if s.event_has_actor[event] else PRODUCT):
                _stage(s, event, product, original, copies)
            elif s.status == FAULT:
                return False
    return True


@inlined
def _stage(s: EventState, event: int, product: int, original: int, copies: int) -> None:
    """Complete the row PRODUCT, which began as a copy of the row `original`, and append it to `s.staged`."""
    species, kind = s.product_species[product], s.event_species[event] if s.event_has_actor[event] else -1
    if PARTNERS and s.product_copies_partner[product]:
        kind = s.sum_source[s.event_partner[event]]
    identical = kind == species
    for c in range(VARIABLES):
        # An inherited value goes on from a path that the bounds already allow for.
        if (kind != species) | (s.rows[c] != s.rows[original + c]):
            identical = False
            check_box(s, species, c, s.rows[c])
    # A removal could empty the clone of the original before the product joins it.
    if CLONED and (not identical or s.event_removes_actor[event] or s.event_removes_partner[event]):
        s.rows[CLONE] = -1.0
    if MOVING:
        s.rows[CLOCK] = s.time
    if WATCHED:
        s.rows[DUE], s.rows[LEAST_WAIT] = s.time, 0.0
        if kind != species or not s.product_same[product]:
            s.rows[ARMED] = ALL_ARMED
    if GENEALOGY and not s.product_same[product]:
        second = int(s.rows[s.partner + NODE]) if s.product_has_second_parent[product] else -1
        add_node(s, species, int(s.rows[NODE]) if kind >= 0 else -1, second)
    k = s.staged_count
    for c in range(WIDTH):
        s.staged[k * WIDTH + c] = s.rows[c]
    s.staged_species[k], s.staged_count = species, k + 1
    if LITTERS and COUNT_ONLY:
        s.staged_copies[k] = copies


@inlined
def unstage(s: EventState, k: int) -> int:
    """Copy the k-th staged product to the row PRODUCT, and return its species."""
    for c in range(WIDTH):
        s.rows[c] = s.staged[k * WIDTH + c]
    return s.staged_species[k] if SPECIES > 1 else 0


@inlined
def _draw_state(s: EventState, product: int, i: int) -> bool:
    """Apply a product's laws to the row PRODUCT. Returns False if it is lost, or after a fault."""
    last = s.product_last_draw[product]
    if CHANCES and s.product_chance[product] >= 0:
        chance = draw(s, s.product_chance[product], i, s.partner)
        if not 0 <= chance <= 1:
            fail(s, BAD_CHANCE, s.product_chance[product], i, chance)
            return False
        if uniform(s) >= chance:
            last = s.product_mutant[product]
    variables = s.product_species[product] * s.boxed
    for k in range(s.product_first_draw[product], last):
        c, tries, outcome = s.draw_column[k], 0, CLOSED
        while outcome == CLOSED:
            x = draw(s, k, i, s.partner)
            tries += 1
            if not abs(x) < HUGE or tries > TRIES:
                fail(s, OUT_OF_RANGE if tries > TRIES else BAD_DRAW, k, i, x)
                return False
            if DISPERSAL and c == DISPLACEMENT:
                outcome = _disperse(s, variables, x)
                continue
            if WHOLE_TRAITS and s.discrete[variables + c]:
                near = np.floor(x + 0.5)
                if abs(x - near) > WHOLE * max(abs(x), 1.0):
                    fail(s, NOT_WHOLE, k, i, x)
                    return False
                x = near
            outcome = PERIODIC if inside(s, variables + c, x) else s.boundary[variables + c]
            s.rows[c] = x if inside(s, variables + c, x) else wrap(s, variables + c, x)
        if outcome == ABSORBING:
            return False
    if UNEVEN and s.product_kept[product] >= 0:
        chance = draw(s, s.product_kept[product], i, i)
        if not chance >= -1e-12:
            fail(s, BAD_DENSITY, s.product_kept[product], i, chance)
        return uniform(s) < chance
    return True


def _disperse(s: EventState, variables: int, distance: float) -> int:
    """Move the row PRODUCT in a uniform direction. Returns the boundary that stops it, or else PERIODIC."""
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
