"""Insert or remove one individual, with all the bookkeeping that follows."""

import math

from ibmsim.simulation.compiled.block import inlined
from ibmsim.simulation.population.control import CAPPED, REFRESH, request
from ibmsim.simulation.population.events.agenda import enlist
from ibmsim.simulation.population.events.checks import check_box
from ibmsim.simulation.population.events.clones import join_clone, leave_clone
from ibmsim.simulation.population.events.state import EventState
from ibmsim.simulation.population.planning.slots import (
    ABSORBED,
    BINS,
    CACHED_SUMS,
    CELLS,
    CLOCK,
    CLONED,
    COMMON_SUMS,
    COUPLED,
    DIRECT,
    ENVIRONMENT,
    EXTRAPOLATED,
    FROZEN,
    GENEALOGY,
    LITTERS,
    LOCAL_SUMS,
    NODE,
    REPLACING,
    SINCE,
    SLOPE,
    STEP_LIMITED,
    TALLIES,
    WATCHED,
    WIDTH,
    motion,
)
from ibmsim.simulation.population.storage.levels import level_at
from ibmsim.simulation.population.storage.rows import copy_row, row
from ibmsim.simulation.population.storage.state import COUNT, PRODUCT
from ibmsim.simulation.population.sums.common import update_common_sums
from ibmsim.simulation.population.sums.direct import update_direct_sums
from ibmsim.simulation.population.sums.evaluate import evaluate_sum
from ibmsim.simulation.population.sums.local import start_local_sums, update_local_sums
from ibmsim.simulation.population.weights.lookup import add_entries, count_neighbour


@inlined
def insert(s: EventState, species: int, bucket: int, copies: int) -> None:
    """Put the row PRODUCT into a bucket that has room. Only a species without rows takes several copies."""
    if GENEALOGY and REPLACING:
        s.node_death[int(s.rows[NODE])] = math.nan  # a changed individual has just been removed
    if CLONED and s.stored[species]:
        join_clone(s, species)
    i, cell = row(s, bucket, s.buckets[4 * bucket + COUNT]), bucket - s.first_bucket[species]
    copy_row(s, PRODUCT, i)
    change_count(s, species, bucket, min(copies, s.limit + 1 - s.living) if LITTERS else 1)
    if TALLIES:
        add_to_tallies(s, species, i, 1)
    if WATCHED and s.watched[species]:
        enlist(s, bucket, s.buckets[4 * bucket + COUNT] - 1)
    if CELLS:
        add_entries(s, species, bucket)
    if CACHED_SUMS:
        start_local_sums(s, species, bucket, i)
    _update_sums(s, species, cell, i, 1)
    if COUPLED:
        _join_step(s, species, bucket, i)
    if EXTRAPOLATED:
        for m in range(s.first_motion[species], s.first_motion[species + 1]):
            s.rows[i + SLOPE + m - s.first_motion[species]] = motion(s, s.motion_drift[m], i)


@inlined
def remove(s: EventState, species: int, bucket: int, i: int) -> None:
    """Take row i out of its bucket, whose last row fills the gap."""
    if GENEALOGY:
        absorbed = ABSORBED and s.rows[i + CLOCK] < 0
        s.node_death[int(s.rows[i + NODE])] = -1 - s.rows[i + CLOCK] if absorbed else s.time
    if CLONED and s.stored[species]:
        leave_clone(s, species, i)
    if COMMON_SUMS or CACHED_SUMS or DIRECT:
        copy_row(s, i, PRODUCT)
    if TALLIES:
        add_to_tallies(s, species, i, -1)
    copy_row(s, row(s, bucket, s.buckets[4 * bucket + COUNT] - 1), i)
    change_count(s, species, bucket, -1)
    if WATCHED and s.watched[species] and i < row(s, bucket, s.buckets[4 * bucket + COUNT]):
        enlist(s, bucket, (i - row(s, bucket, 0)) // WIDTH)
    _update_sums(s, species, bucket - s.first_bucket[species], PRODUCT, -1)


def remove_absorbed(s: EventState, species: int, bucket: int, i: int) -> None:
    """Remove an individual that was found beyond an absorbing boundary."""
    s.events += 1
    remove(s, species, bucket, i)


@inlined
def change_count(s: EventState, species: int, bucket: int, change: int) -> None:
    """Change the counts, and ask for new bounds if they leave their floor or cap."""
    s.buckets[4 * bucket + COUNT] += change
    s.total[species] += change
    s.living += change
    if COUPLED:
        s.step_changes += abs(change)
    if STEP_LIMITED:
        s.turnover[species] += abs(change)
    group, n = (bucket, s.buckets[4 * bucket + COUNT]) if BINS else (species, s.total[species])
    if (n > s.cap[group]) | (n < s.floor[group]) | (s.living > s.limit):
        request(s, CAPPED if s.living > s.limit else REFRESH)


@inlined
def add_to_tallies(s: EventState, species: int, i: int, sign: int) -> None:
    """Count row i in (sign 1) or out of (sign -1) the categories that passages read."""
    for k in range(s.tallies):
        if s.tally_species[k] == species and s.rows[i + s.tally_column[k]] == s.tally_value[k]:
            s.tally[k] += sign


@inlined
def _update_sums(s: EventState, species: int, cell: int, i: int, sign: int) -> None:
    """Row i has just joined (sign 1) or left (sign -1): update the others' sums, or their bounds."""
    if CACHED_SUMS:
        update_local_sums(s, species, cell, i, sign)
    elif LOCAL_SUMS:
        count_neighbour(s, species, cell, sign)
    if COMMON_SUMS:
        update_common_sums(s, species, i, sign)
    if DIRECT:
        update_direct_sums(s, species, i, sign)


@inlined
def _join_step(s: EventState, species: int, bucket: int, i: int) -> None:
    """Freeze the sums with which a newcomer moves for the rest of the step."""
    s.rows[i + SINCE] = s.time
    for k in range(s.first_frozen[species + 1] - s.first_frozen[species]):
        s.rows[i + FROZEN + k] = evaluate_sum(s, s.frozen[s.first_frozen[species] + k], bucket, i, False)
        check_box(s, species, FROZEN + k, s.rows[i + FROZEN + k])
    if ENVIRONMENT:
        for k in range(s.first_felt[species + 1] - s.first_felt[species]):
            c = FROZEN + s.first_frozen[species + 1] - s.first_frozen[species] + k
            s.rows[i + c] = s.level[level_at(s, s.felt[s.first_felt[species] + k], i)]
            check_box(s, species, c, s.rows[i + c])
