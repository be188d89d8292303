"""An event as a transaction, whatever has triggered it.

1. `begin` draws the partner, the event's `draw` and the size of each litter. Room is reserved for that many.
2. `stage_products` draws each product into `s.staged`. So far nobody has changed.
3. `remove_participants` takes out the actor and the partner, if the event removes or changes them.
4. `insert_staged` puts the products in.
"""

from ibmsim.simulation.compiled.block import inlined
from ibmsim.simulation.population.control import BAD_DRAW, CAPPED, RELAYOUT, request
from ibmsim.simulation.population.events.checks import check_rates
from ibmsim.simulation.population.events.membership import insert, remove
from ibmsim.simulation.population.events.partners import choose_partner
from ibmsim.simulation.population.events.products import draw_litters, stage_products, unstage
from ibmsim.simulation.population.events.state import EventState
from ibmsim.simulation.population.planning.slots import (
    BINS,
    CLONED,
    COUNT_ONLY,
    COUNTERS,
    DRAWS,
    GENEALOGY,
    LITTERS,
    PARTNERS,
    RELEASES,
    SEVERAL,
    SHARED_DRAWS,
    WHOLE_SUMS,
    draw,
)
from ibmsim.simulation.population.planning.state import HUGE
from ibmsim.simulation.population.storage.levels import level_at, release
from ibmsim.simulation.population.storage.pool import has_room, relocate
from ibmsim.simulation.population.storage.rows import bucket_of, row
from ibmsim.simulation.population.storage.state import COUNT, PRODUCT, ROOM, fail
from ibmsim.simulation.population.sums.evaluate import evaluate_needs


@inlined
def carry_out(s: EventState, event: int, bucket: int, i: int) -> None:
    """The whole transaction, for the actor in row i of `bucket`, which has been advanced to the present.

    An arrival has the row DUMMY. `s.partner` is -1, or a partner already drawn with the right chances.
    """
    size = begin(s, event, bucket, i)
    if SEVERAL and size > 0 and not reserve(s, size):
        s.event, s.actor_bucket, s.actor = event, bucket, i
    elif size >= 0:
        commit(s, event, bucket, i)


@inlined
def begin(s: EventState, event: int, bucket: int, i: int) -> int:
    """Draw what all products share. Returns the rows to stage, or -1 if the event does not happen."""
    if PARTNERS and s.event_partner[event] >= 0 and not choose_partner(s, event, bucket, i):
        return -1
    if DRAWS and WHOLE_SUMS and s.event_reads_actor[event]:
        evaluate_needs(s, s.event_rule[event], bucket, i)
    if SHARED_DRAWS:
        for k in range(s.event_first_draw[event], s.event_last_draw[event]):
            s.drawn[k] = draw(s, k, i, s.partner)
            if not abs(s.drawn[k]) < HUGE:
                fail(s, BAD_DRAW, k, i, s.drawn[k])
                return -1
    return draw_litters(s, event, i) if LITTERS else s.first_product[event + 1] - s.first_product[event]


@inlined
def reserve(s: EventState, size: int) -> bool:
    """Whether so many more products can be staged. If not, Python is asked to make room."""
    if s.staged_count + size <= s.staged_room and (not GENEALOGY or s.nodes + size <= s.node_room):
        return True
    s.needed = size
    request(s, CAPPED if s.staged_count + size > s.limit + 2 else RELAYOUT)
    return False


@inlined
def commit(s: EventState, event: int, bucket: int, i: int) -> None:
    """The rest of the transaction, once there is room."""
    if stage_products(s, event, i) and (not RELEASES or draw_releases(s, event, i)):
        if RELEASES:
            for k in range(s.event_first_release[event], s.event_last_release[event]):
                release(s, s.draw_level[k], level_at(s, s.draw_level[k], i), s.drawn[k])
        # A child or an immigrant that is lost changes nothing, unless the event has a column.
        if not DRAWS or s.staged_count or s.event_removes_actor[event] or s.event_named[event]:
            count_event(s, event, 1)
        remove_participants(s, event, bucket, i)
        insert_staged(s)


@inlined
def draw_releases(s: EventState, event: int, i: int) -> bool:
    """Put each amount in `s.drawn`. Returns False after a fault."""
    for k in range(s.event_first_release[event], s.event_last_release[event]):
        s.drawn[k] = draw(s, k, i, s.partner)
        if not abs(s.drawn[k]) < HUGE:
            fail(s, BAD_DRAW, k, i, s.drawn[k])
            return False
    return True


@inlined
def count_event(s: EventState, event: int, times: int) -> None:
    """Add to the number of all events, and to the event's own column."""
    s.events += times
    if COUNTERS:
        s.counters[s.event_counter[event]] += times


@inlined
def remove_participants(s: EventState, event: int, bucket: int, i: int) -> None:
    """Remove the actor and the partner, if the event does."""
    if s.event_removes_actor[event]:
        if PARTNERS and s.partner == row(s, bucket, s.buckets[4 * bucket + COUNT] - 1):
            s.partner = i  # the last of a bucket fills the gap
        remove(s, s.event_species[event], bucket, i)
    if PARTNERS and s.event_removes_partner[event]:
        remove(s, s.sum_source[s.event_partner[event]], s.partner_bucket, s.partner)


@inlined
def insert_staged(s: EventState) -> None:
    """Insert what is staged. If the pool fills up, Python lays it out anew and calls again for the rest."""
    while s.inserted < s.staged_count:
        if SEVERAL and (s.status > RELAYOUT or not has_room(s)):
            return
        species = unstage(s, s.inserted)
        bucket = bucket_of(s, species, PRODUCT)
        # A bin always has room for one.
        if (SEVERAL or not BINS) and s.buckets[4 * bucket + COUNT] == s.buckets[4 * bucket + ROOM]:
            relocate(s, bucket)
            if CLONED:
                continue  # the clones may need room too
        insert(s, species, bucket, s.staged_copies[s.inserted] if LITTERS and COUNT_ONLY else 1)
        s.inserted += 1
    # Only now are the counts those that rates will see.
    for k in range(s.staged_count if s.unproven else 0):
        check_rates(s, unstage(s, k), PRODUCT, False)
    s.staged_count = s.inserted = 0
