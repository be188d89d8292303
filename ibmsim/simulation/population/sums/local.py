"""Cached sums over neighbours, for nonlinear rates in the cell engine.

Where nothing in a kernel moves, each individual caches its own sum, and its cell holds the largest. Otherwise
`weights/lookup.py` bounds the sum from the counts of the cells around.
"""

from ibmsim.simulation.compiled.block import inlined
from ibmsim.simulation.population.planning.slots import CACHED, kernel
from ibmsim.simulation.population.storage.rows import row, shifted, squared_distance
from ibmsim.simulation.population.storage.state import COUNT
from ibmsim.simulation.population.sums.evaluate import add_up, collect
from ibmsim.simulation.population.sums.state import SumState
from ibmsim.simulation.population.weights.lookup import cover_local_bound


def cache_sums(s: SumState, species: int, bucket: int, i: int) -> None:
    """Work out the local sums of one individual from scratch."""
    for q in range(s.sums):
        if s.sum_local_index[q] >= 0 and s.sum_species[q] == species:
            total = s.rows[i + CACHED + s.sum_local_index[q]] = (
                add_up(s, q, i, collect(s, q, bucket), False) * s.K
            )
            at = bucket * s.local_sums + s.sum_local_index[q]
            s.local_bound[at] = max(s.local_bound[at], total)


def cache_all_sums(s: SumState) -> None:
    """Work out everyone's, after a layout."""
    for species in range(s.species):
        for bucket in range(s.first_bucket[species], s.first_bucket[species + 1]):
            for k in range(s.buckets[4 * bucket + COUNT]):
                cache_sums(s, species, bucket, row(s, bucket, k))


@inlined
def start_local_sums(s: SumState, species: int, bucket: int, i: int) -> None:
    """Give a newcomer its sums, and its cell the entries that they call for."""
    cache_sums(s, species, bucket, i)
    for k in range(s.local_sums):
        cover_local_bound(s, species, bucket, k)


def update_local_sums(s: SumState, source: int, cell: int, j: int, sign: int) -> None:
    """Row j has just joined (sign 1) or left (sign -1) this cell: change its neighbours' sums."""
    for q in range(s.sums):
        if s.sum_local_index[q] < 0 or s.sum_source[q] != source:
            continue
        species, crowd = s.sum_species[q], s.sum_local_index[q]
        for k in range(s.first_offset[q], s.first_offset[q + 1]):
            bucket, most = s.first_bucket[species] + shifted(s, cell, k), 0.0
            for member in range(s.buckets[4 * bucket + COUNT]):
                i = row(s, bucket, member)
                square = squared_distance(s, i, j)
                if (square <= s.sum_reach[q]) & (i != j):
                    s.rows[i + CACHED + crowd] += sign * kernel(s, q, i, j, square)
                most = max(most, s.rows[i + CACHED + crowd])
            s.local_bound[bucket * s.local_sums + crowd] = most
            s.pause -= s.buckets[4 * bucket + COUNT] // 4
            if sign > 0 and most > 0:
                cover_local_bound(s, species, bucket, crowd)
