"""Work out what the cell engine draws from: rings, neighbouring cells, channels and the lookup table."""

import math

from ibmsim.simulation.population.bounds.boxes import load, set_cap
from ibmsim.simulation.population.bounds.intervals import MARGIN, PIECES, bound
from ibmsim.simulation.population.bounds.terms import bound_term, load_sums
from ibmsim.simulation.population.planning.slots import CACHED_SUMS, DISTANT, LOCAL_SUMS
from ibmsim.simulation.population.planning.state import ARRIVAL, CLASSES, DISTANCE, OWN, RINGS, SUMMED
from ibmsim.simulation.population.storage.state import COUNT, ENTRIES
from ibmsim.simulation.population.weights.lookup import add_entries, count_neighbour, level_of, reset_span
from ibmsim.simulation.population.weights.state import MAX_WEIGHT, WeightState

ENTRIES_PER_CELL = 2  # per occupied cell, on average: fewer waste draws on rounding up, more on leftovers


def bound_rings(s: WeightState, q: int) -> None:
    """The size of a kernel in rings of equal area, and from those the weight of each neighbouring cell."""
    rings, filled = (
        q * (RINGS + 2),
        load(s, s.sum_species[q], OWN) & load(s, s.sum_source[q], OWN + s.boxed),
    )
    s.sum_lowest[2 * q] = peak = 0.0
    for m in range(RINGS + 1):
        s.high[DISTANCE] = math.sqrt(min((m + 1) / s.sum_rings[q] * (1 + MARGIN), s.sum_reach[q]))
        s.low[DISTANCE] = min(math.sqrt(m / s.sum_rings[q]) * (1 - MARGIN), s.high[DISTANCE])
        low, high, _ = bound(s, s.rules + q, PIECES) if filled else (0.0, 0.0, True)
        s.ring_bound[rings + m] = max(-low, high) * (1 + MARGIN)
        s.sum_lowest[2 * q] = min(s.sum_lowest[2 * q], low)
        if m == 0:
            s.sum_lowest[2 * q + 1] = low * (1 - MARGIN)
        peak = max(peak, s.ring_bound[rings + m])
    s.kernel_per_weight[q] = peak / MAX_WEIGHT
    _fill_offset_lookups(s, q, peak)


def _fill_offset_lookups(s: WeightState, q: int, peak: float) -> None:
    """For each part of a cell, list each offset as often as its weight from there.

    The lists have one length. The first offset, which is the cell itself, fills them up.
    """
    first, last, size = s.first_offset[q], s.first_offset[q + 1], 0
    for k in range(first, last):
        s.offset_weight[k] = 0
    for filling in range(2):
        for part in range(s.parts):
            start, filled = first * MAX_WEIGHT * s.parts + part * size, 0
            for k in range(last - 1, first - 1, -1):
                weight = _weight(s, q, s.offset_gap[k * s.parts + part], peak)
                s.offset_weight[k] = max(s.offset_weight[k], weight)
                if filling:
                    weight = weight if k > first else size - filled
                    for at in range(start + filled, start + filled + weight):
                        s.offset_lookup[at], s.offset_lookup_weight[at] = k, weight
                filled += weight
            size = max(size, filled)
    s.offset_lookup_size[q] = size


def _weight(s: WeightState, q: int, gap: float, peak: float) -> int:
    """The kernel's bound beyond the distance `gap`, as a whole number up to MAX_WEIGHT."""
    if gap * gap > s.sum_reach[q]:
        return 0
    most = 0.0
    for m in range(min(int(gap * gap * s.sum_rings[q]), RINGS), RINGS + 1):
        most = max(most, s.ring_bound[q * (RINGS + 2) + m])
    return math.ceil(most / peak * MAX_WEIGHT) if 0 < peak < math.inf else 1


def count_all_neighbours(s: WeightState) -> None:
    """Set each cell's bounds on its local sums from the counts of the cells around it."""
    for at in range(s.species * s.cells * s.local_sums):
        s.local_bound[at] = 0.0
    for source in range(s.species):
        for cell in range(s.cells):
            if s.buckets[4 * (source * s.cells + cell) + COUNT]:
                count_neighbour(s, source, cell, 0)


def cap_cells(s: WeightState) -> None:
    """Set the floor and cap of each species, the scale of the levels, and the size of the lookup table."""
    s.occupied, s.cost = 0, 60 + s.living / 2 + s.cells * s.species / 8
    for species in range(s.species):
        squares = 1.0
        for bucket in range(species * s.cells, (species + 1) * s.cells):
            n = s.buckets[4 * bucket + COUNT]
            squares += n * n
            s.occupied += n > 0
        s.squares_of[species], n = squares, s.total[species]
        set_cap(s, species, n, n, 2 + (0.1 if s.counting else 0.5) * n + 4 * math.sqrt(n))
    for q in range(s.sums if LOCAL_SUMS else 0):
        species, k, fullest = s.sum_species[q], s.sum_local_index[q], 1e-300
        if k >= 0:
            for bucket in range(species * s.cells, (species + 1) * s.cells):
                fullest = max(fullest, s.local_bound[bucket * s.local_sums + k])
            s.level_scale[species * s.local_sums + k] = s.levels / (
                1.3 * fullest + 2 * MAX_WEIGHT * s.kernel_per_weight[q]
            )
    s.lookup_size = 3 * ((ENTRIES_PER_CELL + 1) * s.occupied + 64 + (s.living if DISTANT else 0)) // 2


def weigh_cells(s: WeightState) -> None:
    """Bound every term at every level, and add up the rate of proposals."""
    levels, channels = s.levels**s.local_sums, s.species * s.channels
    s.arrival_weight = 0.0
    for species in range(s.species):
        filled = load(s, species, OWN) and s.cap[species] > 0
        load_sums(s, species, species)
        for level in range(levels):
            if LOCAL_SUMS:
                _load_local_sums(s, species, level)
            for term in range(s.first_term[species], s.first_term[species + 1]):
                at = term * CLASSES + level
                if level and s.term_kind[term] != SUMMED:
                    s.term_low[at], s.term_high[at] = s.term_low[at - 1], s.term_high[at - 1]
                elif filled or s.term_kind[term] == ARRIVAL:
                    bound_term(s, term, level)
                    s.arrival_weight += (
                        s.term_high[at] * s.term_share[term] if s.term_kind[term] == ARRIVAL else 0.0
                    )
                else:
                    s.term_low[at] = s.term_high[at] = 0.0
    for species in range(s.species):
        for level in range(levels):
            _weigh_channels(s, species, level)
    s.rate = s.arrival_weight
    for species in range(s.species):
        last = (species + 1) * s.channels - 1
        s.rate += s.squares_of[species] * s.channel_slope[last]
        if LOCAL_SUMS:
            for bucket in range(species * s.cells, (species + 1) * s.cells):
                s.rate += (
                    s.buckets[4 * bucket + COUNT]
                    * s.channel_base[level_of(s, species, bucket) * channels + last]
                )
            s.rate += (
                0 * s.channel_base[(levels - 1) * channels + last]
            )  # undefined if some level has no bound
        else:
            s.rate += s.total[species] * s.channel_base[last]


def _load_local_sums(s: WeightState, species: int, level: int) -> None:
    """Put in the registers the range of each local sum at this level."""
    for q in range(s.sums):
        k = s.sum_local_index[q]
        if k >= 0 and s.sum_species[q] == species:
            grade = level // s.levels ** (s.local_sums - 1 - k) % s.levels
            crowd = (grade + 1) / s.level_scale[species * s.local_sums + k] * (1 + MARGIN)
            most = (
                max(
                    crowd - (0 if CACHED_SUMS else MAX_WEIGHT * s.kernel_per_weight[q] * s.sum_skips_self[q]),
                    0.0,
                )
                / s.K
            )
            own = (
                s.sum_lowest[2 * q + 1] / s.K
                if s.sum_source[q] == species and not s.sum_skips_self[q]
                else 0.0
            )
            s.low[OWN + 2 * s.boxed + q] = -most if s.sum_lowest[2 * q] < 0 else own
            s.high[OWN + 2 * s.boxed + q] = max(most, own)


def _weigh_channels(s: WeightState, species: int, level: int) -> None:
    """The cumulative rates of a species' channels: a cell of n proposes at n × base + n² × slope."""
    base = slope = 0.0
    for channel in range(species * s.channels, (species + 1) * s.channels):
        term = s.channel_term[channel]
        rate = s.term_share[term] * s.term_high[term * CLASSES + level] if term >= 0 else 0.0
        if s.channel_side[channel]:
            # This balance between the two sides makes the fewest proposals in all.
            q, own = (
                s.channel_sum[channel],
                math.sqrt(s.squares_of[s.channel_partner[channel]] / s.squares_of[species]) / 2,
            )
            s.channel_balance[2 * channel], s.channel_balance[2 * channel + 1] = own, 1 / (4 * own)
            if s.cap[species] and s.cap[s.channel_partner[channel]]:
                slope += own * rate * s.kernel_per_weight[q] * s.offset_lookup_size[q] / s.K
        elif DISTANT and term >= 0 and s.term_sum[term] >= 0:
            base += rate * s.kernel_high[s.first_pair[s.term_sum[term]]] * s.lookup_size / s.K
        else:
            base += rate
        s.channel_base[level * s.species * s.channels + channel], s.channel_slope[channel] = base, slope


def fill_lookup(s: WeightState) -> None:
    """Give each cell its entries. From here on the channels' rates are counted in entries."""
    s.lookup_rate = s.rate / (ENTRIES_PER_CELL * s.occupied + 60)
    per_entry, channels = 1 / s.lookup_rate if s.rate > 0 else 0.0, s.species * s.channels
    s.arrival_weight *= per_entry
    for channel in range(channels):
        s.channel_slope[channel] *= per_entry
    for at in range(channels * s.levels**s.local_sums):
        s.channel_base[at] *= per_entry
    for at in range(s.lookup_size):
        s.lookup[at] = s.species * s.cells
    s.lookup_used, s.lookup_span = 0, s.lookup_size
    for species in range(s.species):
        for bucket in range(species * s.cells, (species + 1) * s.cells):
            s.buckets[4 * bucket + ENTRIES] = 0
            add_entries(s, species, bucket)
    reset_span(s)
