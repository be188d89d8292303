"""An event at a set time, as one transaction of all its actors.

Everyone has been advanced to the present. Actors go in random order and stage their products. Those whom they
remove are only marked, so that every formula sees the population as it was, and are taken out at the end.
"""

from ibmsim.simulation.compiled.block import below
from ibmsim.simulation.compiled.draws import uniform, word
from ibmsim.simulation.population.control import BAD_TRIGGER, FAULT
from ibmsim.simulation.population.events.checks import ROUNDING
from ibmsim.simulation.population.events.membership import remove
from ibmsim.simulation.population.events.products import stage_products
from ibmsim.simulation.population.events.state import EventState
from ibmsim.simulation.population.events.transaction import begin, count_event, draw_releases, reserve
from ibmsim.simulation.population.planning.slots import (
    PARTNERS,
    RELEASES,
    REMOVED,
    SPECIES,
    WHOLE_SUMS,
    WIDTH,
    value,
)
from ibmsim.simulation.population.storage.levels import level_at
from ibmsim.simulation.population.storage.rows import row
from ibmsim.simulation.population.storage.state import COUNT, DUMMY, fail
from ibmsim.simulation.population.sums.evaluate import evaluate_needs


def choose_actors(s: EventState) -> None:
    """List those who take part in `s.event`, shuffled."""
    event, species = s.event, s.event_species[s.event]
    s.turn, s.turns, rule = 0, 1 - s.event_has_actor[event], s.event_trigger[event]
    s.turn_row[0], s.turn_bucket[0] = DUMMY * WIDTH, 0
    if PARTNERS and s.event_partner[event] >= 0:
        s.partners_left = s.total[s.sum_source[s.event_partner[event]]]
    for bucket in range(s.first_bucket[species], s.first_bucket[species + 1]):
        for k in range(s.buckets[4 * bucket + COUNT] * s.event_has_actor[event]):
            i = row(s, bucket, k)
            if WHOLE_SUMS:
                evaluate_needs(s, rule, bucket, i)
            chance = value(s, rule, i)
            if not -ROUNDING <= chance <= 1 + ROUNDING:
                fail(s, BAD_TRIGGER, event, i, chance)
                return
            if uniform(s) < chance:
                at = below(word(s), s.turns + 1)
                s.turn_row[s.turns], s.turn_bucket[s.turns] = s.turn_row[at], s.turn_bucket[at]
                s.turn_row[at], s.turn_bucket[at] = i, bucket
                s.turns += 1


def take_turns(s: EventState, begun: bool) -> None:
    """Go on to the last actor, or until room is needed. `begun` says that the next has waited for it."""
    event = s.event
    paired = PARTNERS and s.event_partner[event] >= 0
    while s.turn < s.turns and s.status != FAULT:
        i, size = s.turn_row[s.turn], 0
        if not begun:
            s.partner = -1
            absent = s.rows[i + REMOVED] > 0 or (paired and s.partners_left == 0)
            size = -1 if absent else begin(s, event, s.turn_bucket[s.turn], i)
            if size > 0 and not reserve(s, size):
                return
        if size >= 0 and stage_products(s, event, i) and (not RELEASES or draw_releases(s, event, i)):
            if RELEASES:
                for k in range(s.event_first_release[event], s.event_last_release[event]):
                    s.withheld[level_at(s, s.draw_level[k], i)] += s.drawn[k]
            count_event(s, event, 1)
            if s.event_removes_actor[event]:
                s.rows[i + REMOVED] = 1.0
                s.partners_left -= paired and s.sum_source[s.event_partner[event]] == s.event_species[event]
            if PARTNERS and s.event_removes_partner[event]:
                s.rows[s.partner + REMOVED] = 1.0
                s.partners_left -= 1
        s.turn, begun = s.turn + 1, False
    if s.status != FAULT:
        _remove_marked(s)


def _remove_marked(s: EventState) -> None:
    for species in range(SPECIES):
        for bucket in range(s.first_bucket[species], s.first_bucket[species + 1]):
            for k in range(s.buckets[4 * bucket + COUNT] * s.stored[species] - 1, -1, -1):
                if s.rows[row(s, bucket, k) + REMOVED] > 0:
                    remove(s, species, bucket, row(s, bucket, k))
