"""Clones: the distinct states of a species with their counts, over which a sum is cheaper."""

from ibmsim.simulation.population.events.state import EventState
from ibmsim.simulation.population.planning.slots import CLONE, SPECIES
from ibmsim.simulation.population.storage.pool import relocate
from ibmsim.simulation.population.storage.rows import copy_row, row
from ibmsim.simulation.population.storage.state import COUNT, ROOM

SEARCHED = 64  # clones that a mutant is compared with; any other twins are merged at the next layout


def join_clone(s: EventState, species: int) -> None:
    """Count the row PRODUCT in its clone. If its CLONE is -1, that is searched for or made."""
    bucket = s.first_bucket[SPECIES + species]
    n, clone = s.buckets[4 * bucket + COUNT], int(s.rows[CLONE])
    for k in range(0 if clone >= 0 else min(n, SEARCHED)):
        same = s.rows[row(s, bucket, k) + CLONE] > 0
        for c in range(s.variables[species]):
            same &= s.rows[row(s, bucket, k) + c] == s.rows[c]
        clone = k if same else clone
    if clone < 0:
        clone = s.free_clone[species] - 1
        if clone >= 0:
            s.free_clone[species] = -int(s.rows[row(s, bucket, clone) + CLONE])
        else:
            if n == s.buckets[4 * bucket + ROOM]:
                relocate(s, bucket)
            clone = n
            s.total[SPECIES + species] = s.buckets[4 * bucket + COUNT] = n + 1
        copy_row(s, 0, row(s, bucket, clone))
        s.rows[row(s, bucket, clone) + CLONE] = 0.0
    s.rows[row(s, bucket, clone) + CLONE] += 1
    s.rows[CLONE] = clone


def leave_clone(s: EventState, species: int, i: int) -> None:
    """Count row i out of its clone. An empty clone holds, negated, the link to the one emptied before it."""
    clone = int(s.rows[i + CLONE])
    at = row(s, s.first_bucket[SPECIES + species], clone) + CLONE
    s.rows[at] -= 1
    if s.rows[at] == 0:
        s.rows[at], s.free_clone[species] = -s.free_clone[species], clone + 1
