"""Proposals for individuals that all meet: from one alias table of terms and pairs of bins."""

from ibmsim.simulation.compiled.block import Word, below, inlined, pick
from ibmsim.simulation.compiled.draws import fraction
from ibmsim.simulation.population.events.membership import change_count
from ibmsim.simulation.population.events.transaction import count_event
from ibmsim.simulation.population.planning.slots import (
    CLONE,
    CLONED,
    COUNT_ONLY,
    FAST_PATH,
    PAIRS,
    SPECIES,
    SUM_PRODUCTS,
    WIDTH,
)
from ibmsim.simulation.population.proposals.lookahead import HINT, fetch_row, next_words, queued
from ibmsim.simulation.population.proposals.state import AHEAD, ProposalState
from ibmsim.simulation.population.proposals.thinning import next_proposal, thin
from ibmsim.simulation.population.storage.rows import copy_row, row
from ibmsim.simulation.population.storage.state import COUNT, DUMMY


def propose_in_bins(s: ProposalState) -> None:
    """Propose until `s.stop`, or until Python is needed."""
    while next_proposal(s):
        first, bits, third = next_words(s)
        if s.large:
            _prefetch(s)
        e = _entry(s, first)
        term, bucket = s.entry_term[e], s.entry_bucket[e]
        # The table counts a bin at its cap; a draw beyond the real count finds nobody.
        n = s.buckets[4 * bucket + COUNT]
        k = below(bits, s.cap[bucket])
        bits *= Word(s.cap[bucket])
        real, i = k < n, row(s, bucket, k)
        other, j = bucket, i
        if PAIRS:
            bits, other = third, s.entry_partner[e]
            k = below(bits, s.cap[other])
            bits *= Word(s.cap[other])
            j = row(s, other, k)
            real &= (k < s.buckets[4 * other + COUNT]) & ((j != i) | (s.term_alone[term] == 0))
        u = fraction(bits)
        sure = u < s.entry_squeeze[e]
        step = s.term_step[term]
        if FAST_PATH and (sure & (step != 0)) | (not real):
            # Most proposals end here, with no formula evaluated and no jump for the processor to guess.
            step = pick(real, step, 0)
            last = row(s, bucket, n - 1)
            dummy, after = DUMMY * WIDTH, row(s, bucket, n) if COUNT_ONLY else last + WIDTH
            copy_row(s, pick(step < 0, last, i), pick(step < 0, i, pick(real, after, dummy)))
            change_count(s, s.term_species[term], bucket, step)
            count_event(s, s.term_event[term], abs(step))
        elif real:
            thin(s, term, bucket, i, other, j, -1.0 if sure else u * s.entry_bound[e], s.entry_bound[e])


@inlined
def _entry(s: ProposalState, bits: Word) -> int:
    """Draw an entry of the alias table."""
    e = below(bits, s.entries)
    return pick(fraction(bits * Word(s.entries)) < s.entry_cut[e], e, s.entry_alias[e])


@inlined
def _prefetch(s: ProposalState) -> None:
    """For a proposal in the queue, fetch the individual's row, and later that of its clone."""
    here, soon = queued(s, 0), queued(s, AHEAD // 2) + HINT
    e = _entry(s, Word(s.queue[here]))
    i = row(s, s.entry_bucket[e], below(Word(s.queue[here + 1]), s.cap[s.entry_bucket[e]]))
    fetch_row(s, i)
    if SUM_PRODUCTS:  # none of these proposals is sure without its partner
        fetch_row(s, row(s, s.entry_partner[e], below(Word(s.queue[here + 2]), s.cap[s.entry_partner[e]])))
    if CLONED:
        s.queue[here + HINT], s.queue[here + HINT + 1] = i, s.term_species[s.entry_term[e]]
        fetch_row(s, row(s, s.first_bucket[SPECIES + s.queue[soon + 1]], int(s.rows[s.queue[soon] + CLONE])))
