"""Passes over the whole population: advancing, indexing, observing and checking rates."""

from ibmsim.simulation.population.control import FAULT
from ibmsim.simulation.population.events.agenda import enlist_all
from ibmsim.simulation.population.events.checks import check_rates
from ibmsim.simulation.population.events.membership import add_to_tallies, remove_absorbed
from ibmsim.simulation.population.motion.advance import advance
from ibmsim.simulation.population.planning.slots import (
    ABSORBED,
    DUE,
    SPECIES,
    WATCHED,
    WHOLE_SUMS,
    WIDTH,
    value,
)
from ibmsim.simulation.population.state import State
from ibmsim.simulation.population.storage.rows import row
from ibmsim.simulation.population.storage.state import COUNT, DUMMY
from ibmsim.simulation.population.sums.evaluate import evaluate_needs


def advance_all(s: State) -> None:
    """Bring everyone to the present, and remove those that were absorbed."""
    for species in range(SPECIES):
        if s.first_motion[species] == s.first_motion[species + 1]:
            continue
        for bucket in range(s.first_bucket[species], s.first_bucket[species + 1]):
            for k in range(s.buckets[4 * bucket + COUNT] - 1, -1, -1):
                if not advance(s, species, row(s, bucket, k)) and ABSORBED and s.status != FAULT:
                    remove_absorbed(s, species, bucket, row(s, bucket, k))


def index_all(s: State) -> None:
    """Redo the tallies and the agenda. With `s.look_now`, everyone who is watched is due at once."""
    for k in range(s.tallies):
        s.tally[k] = 0
    for species in range(SPECIES):
        for bucket in range(s.first_bucket[species], s.first_bucket[species + 1]):
            for k in range(s.buckets[4 * bucket + COUNT] * s.stored[species]):
                add_to_tallies(s, species, row(s, bucket, k), 1)
                if WATCHED and s.look_now:
                    s.rows[row(s, bucket, k) + DUE] = s.time
    if WATCHED:
        enlist_all(s)


def observe(s: State) -> None:
    """Add up each `observe` formula into `s.result`."""
    for species in range(SPECIES):
        for o in range(s.first_observed[species], s.first_observed[species + 1]):
            total = 0.0
            for bucket in range(s.first_bucket[species], s.first_bucket[species + 1]):
                n = s.buckets[4 * bucket + COUNT]
                for k in range(n if s.stored[species] else min(n, 1)):
                    if WHOLE_SUMS:
                        evaluate_needs(s, s.observed[o], bucket, row(s, bucket, k))
                    total += value(s, s.observed[o], row(s, bucket, k)) * (1 if s.stored[species] else n)
            s.result[o] = total


def check_all_rates(s: State) -> None:
    """Check every rate that needs no whole sum, for everyone."""
    for species in range(SPECIES):
        check_rates(s, species, DUMMY * WIDTH, True)
        for bucket in range(s.first_bucket[species], s.first_bucket[species + 1]):
            n = s.buckets[4 * bucket + COUNT]
            for k in range(n if s.stored[species] else min(n, 1)):
                check_rates(s, species, row(s, bucket, k), False)
