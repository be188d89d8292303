"""Proposals for individuals with a range of interaction: from cells, weighed by their own occupancy.

Two cells with n and m occupants hold n m pairs, and n m <= a n² + m²/(4 a) for any a. So each cell
proposes its own side of that sum, without knowing its neighbours, and the excess is rejected.
"""

from ibmsim.simulation.compiled.block import Word, below, inlined, pick, prefetch
from ibmsim.simulation.compiled.draws import fraction, uniform
from ibmsim.simulation.population.planning.slots import (
    ARRIVALS,
    CELL_MOTION,
    CHANNELS,
    DISTANT,
    PAIR_CHANNELS,
    PAIRS,
    SPECIES,
    WIDTH,
)
from ibmsim.simulation.population.planning.state import ARRIVAL, CLASSES, RINGS
from ibmsim.simulation.population.proposals.lookahead import HINT, fetch_row, next_words, queued
from ibmsim.simulation.population.proposals.state import AHEAD, ProposalState
from ibmsim.simulation.population.proposals.thinning import next_proposal, thin
from ibmsim.simulation.population.storage.rows import part_of, row, shifted, squared_distance
from ibmsim.simulation.population.storage.state import COUNT, DUMMY, ENTRIES
from ibmsim.simulation.population.weights.lookup import (
    entries_needed,
    level_of,
    random_individual,
    reset_span,
    species_of_cell,
)
from ibmsim.simulation.population.weights.state import MAX_WEIGHT


def propose_in_cells(s: ProposalState) -> None:
    """Propose until `s.stop`, or until Python is needed."""
    while next_proposal(s):
        first, second, third = next_words(s)
        if s.large:
            _prefetch(s)
        at = below(first, s.lookup_span)
        bucket = s.lookup[at]
        species, other = species_of_cell(s, bucket), bucket
        n, held, level = (
            s.buckets[4 * bucket + COUNT],
            s.buckets[4 * bucket + ENTRIES],
            level_of(s, species, bucket),
        )
        # A cell's entries cover the channels that need no neighbour, then those that do, then nothing.
        channels, bases = species * CHANNELS, (level * SPECIES + species) * CHANNELS
        position, alone = (
            fraction(first * Word(s.lookup_span)) * held,
            n * s.channel_base[bases + CHANNELS - 1],
        )
        if ARRIVALS and uniform(s) * (s.lookup_span + s.arrival_weight) >= s.lookup_span:
            term, i, j = _arrival(s), DUMMY * WIDTH, DUMMY * WIDTH
            bound = s.term_high[term * CLASSES]
            threshold = uniform(s) * bound
        elif position < alone:
            channel = channels
            for m in range(CHANNELS - 1):
                channel += position >= n * s.channel_base[bases + m]
            term, i = s.channel_term[channel], row(s, bucket, below(third, n))
            j, bound = i, s.term_high[term * CLASSES + level]
            if DISTANT and s.term_sum[term] >= 0:
                other, j = random_individual(s, s.sum_source[s.term_sum[term]])
                if j < 0 or (j == i and s.term_alone[term]):
                    continue
                bound *= s.kernel_high[s.first_pair[s.term_sum[term]]]
            threshold = fraction(second) * bound
            if threshold < s.term_low[term * CLASSES + level] and not (DISTANT and s.term_sum[term] >= 0):
                threshold = -1.0
        else:
            _drop_entry(s, species, bucket, at, held)
            if not PAIRS:
                continue
            # An idle entry goes the way of a pair: a jump here would be guessed wrong too often.
            idle, channel = (
                position - alone >= n * n * s.channel_slope[channels + CHANNELS - 1],
                channels + CHANNELS - PAIR_CHANNELS,
            )
            for m in range(CHANNELS - PAIR_CHANNELS, CHANNELS - 1):
                channel += position - alone >= n * n * s.channel_slope[channels + m]
            term, q = s.channel_term[channel], s.channel_sum[channel]
            i = row(s, bucket, below(third, n))
            weight, other = _neighbour(s, channel, bucket - species * s.cells, i, second)
            others = s.buckets[4 * other + COUNT]
            j = row(s, other, below(second * Word(s.offset_lookup_size[q]), others))
            most = weight * s.kernel_per_weight[q]
            pairs = s.channel_balance[2 * channel] * (n * n) + s.channel_balance[2 * channel + 1] * (
                others * others
            )
            threshold = fraction(third * Word(n)) * most * pairs
            if not CELL_MOTION:
                # The bound on the partner's ring turns most pairs down before any formula is evaluated.
                ring = squared_distance(s, i, j) * s.sum_rings[q]
                most = s.ring_bound[q * (RINGS + 2) + int(pick(ring < RINGS + 1, ring, RINGS + 1.0))]
            most_pairs = pick(idle | ((i == j) & (s.sum_skips_self[q] > 0)), 0.0, most * (n * others))
            if not threshold < most_pairs:
                continue
            bound = s.term_high[term * CLASSES] * most
            threshold *= s.term_high[term * CLASSES] / (n * others)
            forward = s.channel_side[channel] > 0
            bucket, other = pick(forward, bucket, other), pick(forward, other, bucket)
            i, j = pick(forward, i, j), pick(forward, j, i)
        thin(s, term, bucket, i, other, j, threshold, bound)


@inlined
def _neighbour(s: ProposalState, channel: int, cell: int, i: int, bits: Word) -> tuple[int, int]:
    """Draw a cell, weighed by the kernel's bound over it from row i. Returns its weight and bucket."""
    q = s.channel_sum[channel]
    size = s.offset_lookup_size[q]
    at = s.first_offset[q] * MAX_WEIGHT * s.parts + part_of(s, i) * size + below(bits, size)
    return s.offset_lookup_weight[at], s.channel_partner[channel] * s.cells + shifted(
        s, cell, s.offset_lookup[at]
    )


@inlined
def _drop_entry(s: ProposalState, species: int, bucket: int, at: int, held: int) -> None:
    """Take the entry that was drawn out of the lookup table, if its cell can spare it."""
    spare, last = (
        held - 1 >= entries_needed(s, species, bucket),
        pick(s.lookup_used > 0, s.lookup_used - 1, 0),
    )
    newest = s.lookup[last]
    s.lookup[at] = pick(spare, newest, bucket)
    s.lookup[last] = pick(spare, SPECIES * s.cells, newest)
    s.buckets[4 * bucket + ENTRIES] = held - spare
    s.lookup_used -= spare
    if s.lookup_span - s.lookup_used > s.lookup_span // 32 + 4:
        reset_span(s)


@inlined
def _prefetch(s: ProposalState) -> None:
    """Fetch in stages, each through the last: an entry, its cell, a row, the partner's cell and row."""
    prefetch(s.lookup, below(Word(s.queue[queued(s, 0)]), s.lookup_span))
    at = queued(s, AHEAD // 5)
    bucket = s.queue[at + HINT] = s.lookup[below(Word(s.queue[at]), s.lookup_span)]
    prefetch(s.buckets, 4 * bucket)
    at = queued(s, 2 * AHEAD // 5)
    bucket = s.queue[at + HINT]
    i = s.queue[at + HINT + 1] = row(s, bucket, below(Word(s.queue[at + 2]), s.buckets[4 * bucket + COUNT]))
    fetch_row(s, i)
    if PAIRS:
        at = queued(s, 3 * AHEAD // 5)
        bucket, i = s.queue[at + HINT], s.queue[at + HINT + 1]
        species = species_of_cell(s, bucket)
        channel = (species + 1) * CHANNELS - 1
        _, other = _neighbour(s, channel, bucket - species * s.cells, i, Word(s.queue[at + 1]))
        s.queue[at + HINT], s.queue[at + HINT + 1] = other, s.offset_lookup_size[s.channel_sum[channel]]
        prefetch(s.buckets, 4 * other)
        at = queued(s, 4 * AHEAD // 5)
        other, bits = s.queue[at + HINT], Word(s.queue[at + 1]) * Word(s.queue[at + HINT + 1])
        fetch_row(s, row(s, other, below(bits, s.buckets[4 * other + COUNT])))


def _arrival(s: ProposalState) -> int:
    """Draw one of the terms of arrival, in proportion to its bound."""
    position, chosen = uniform(s) * s.arrival_weight * s.lookup_rate, 0
    for term in range(s.terms):
        if s.term_kind[term] == ARRIVAL and position >= 0:
            position -= s.term_high[term * CLASSES] * s.term_share[term]
            chosen = term
    return chosen
