"""Choose a cell in proportion to its rate of proposals in constant time, by table lookup.

Each cell has enough entries in one table to cover its rate. An insertion adds entries at once. Those that a
removal leaves over are dropped when they are next drawn.
"""

from ibmsim.simulation.compiled.block import Word, below, inlined
from ibmsim.simulation.compiled.draws import word
from ibmsim.simulation.population.control import REFRESH, request
from ibmsim.simulation.population.planning.slots import DISTANT, LOCAL_SUMS, SPECIES
from ibmsim.simulation.population.storage.rows import row, shifted
from ibmsim.simulation.population.storage.state import COUNT, ENTRIES
from ibmsim.simulation.population.weights.state import WeightState


@inlined
def level_of(s: WeightState, species: int, bucket: int) -> int:
    """A cell's bounds on its local sums, rounded up to an index into the bounds on nonlinear rates."""
    level = 0
    if LOCAL_SUMS:
        for k in range(s.local_sums):
            grade = int(s.local_bound[bucket * s.local_sums + k] * s.level_scale[species * s.local_sums + k])
            level = level * s.levels + min(grade, s.levels - 1)
    return level


@inlined
def entries_needed(s: WeightState, species: int, bucket: int) -> float:
    """By a cell. If partners are drawn from the table too, each member needs at least one."""
    n, last = s.buckets[4 * bucket + COUNT], (species + 1) * s.channels - 1
    each = (
        s.channel_base[level_of(s, species, bucket) * s.species * s.channels + last]
        + n * s.channel_slope[last]
    )
    return n * max(each, 1.0) if DISTANT else n * each


@inlined
def add_entries(s: WeightState, species: int, bucket: int) -> None:
    """Give a cell the entries that it needs, or ask for a new table if this one is full."""
    wanted = entries_needed(s, species, bucket)
    while s.buckets[4 * bucket + ENTRIES] < wanted:
        if s.lookup_used == s.lookup_size:
            request(s, REFRESH)
            break
        s.lookup[s.lookup_used] = bucket
        s.lookup_used += 1
        s.buckets[4 * bucket + ENTRIES] += 1
    if s.lookup_used > s.lookup_span:
        reset_span(s)


def reset_span(s: WeightState) -> None:
    """Let draws range over a few blank entries too, so that the range seldom changes and can be foreseen."""
    s.lookup_span = min(s.lookup_used + s.lookup_used // 64 + 1, s.lookup_size)
    s.mean_wait = 1 / ((s.lookup_span + s.arrival_weight) * s.lookup_rate)


@inlined
def cover_local_bound(s: WeightState, species: int, bucket: int, k: int) -> None:
    """A cell's bound on its k-th local sum has grown: it may need more entries, or new levels."""
    if s.local_bound[bucket * s.local_sums + k] * s.level_scale[species * s.local_sums + k] >= s.levels:
        request(s, REFRESH)
    add_entries(s, species, bucket)


def count_neighbour(s: WeightState, source: int, cell: int, sign: int) -> None:
    """Count an individual in or out of the bounds of the cells around it. Sign 0 counts in all of `cell`."""
    for q in range(s.sums):
        if s.sum_local_index[q] < 0 or s.sum_source[q] != source:
            continue
        species = s.sum_species[q]
        change = s.kernel_per_weight[q] * (
            sign if sign else s.buckets[4 * (s.first_bucket[source] + cell) + COUNT]
        )
        for k in range(s.first_offset[q], s.first_offset[q + 1]):
            bucket = s.first_bucket[species] + shifted(s, cell, k)
            s.local_bound[bucket * s.local_sums + s.sum_local_index[q]] += change * s.offset_weight[k]
            if sign > 0:
                cover_local_bound(s, species, bucket, s.sum_local_index[q])


@inlined
def species_of_cell(s: WeightState, bucket: int) -> int:
    """The species whose cell a bucket is. Blank entries name an empty bucket after the last."""
    species = 0
    for later in range(1, SPECIES):
        species += bucket >= later * s.cells
    return species


def random_individual(s: WeightState, species: int) -> tuple[int, int]:
    """The bucket and row of each individual of a species with chance 1/`lookup_size`. Else the row is -1."""
    bits = word(s)
    bucket = s.lookup[below(bits, s.lookup_size)]
    k = below(bits * Word(s.lookup_size), s.buckets[4 * bucket + ENTRIES])
    found = species_of_cell(s, bucket) == species and k < s.buckets[4 * bucket + COUNT]
    return bucket, row(s, bucket, k) if found else -1
