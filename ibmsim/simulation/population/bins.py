"""Proposals for individuals that all meet: from one table of terms and pairs of bins."""

from ibmsim.simulation.compiled.block import Word, below, inlined, pick
from ibmsim.simulation.compiled.draws import fraction
from ibmsim.simulation.population.events import decide, due, recount
from ibmsim.simulation.population.lookahead import NOTE, fetch_row, next_words, queued
from ibmsim.simulation.population.rows import copy_row, row
from ibmsim.simulation.population.slots import BARE, CLONE, CLONED, PAIRS, PRODUCTS, QUICK, SPECIES, WIDTH
from ibmsim.simulation.population.state import AHEAD, COUNT, SPARE, State


def propose_in_bins(s: State) -> None:
    while due(s):
        first, bits, third = next_words(s)
        if s.large:
            _foresee(s)
        e = _entry(s, first)
        term, unit = s.entry_term[e], s.entry_unit[e]
        # The table counts a bin at its cap; a draw beyond the real count finds nobody.
        n = s.units[4 * unit + COUNT]
        k = below(bits, s.cap[unit])
        bits *= Word(s.cap[unit])
        real, i = k < n, row(s, unit, k)
        j = i
        if PAIRS:
            bits, other = third, s.entry_partner[e]
            k = below(bits, s.cap[other])
            bits *= Word(s.cap[other])
            j = row(s, other, k)
            real &= (k < s.units[4 * other + COUNT]) & ((j != i) | (s.term_alone[term] == 0))
        u = fraction(bits)
        sure = u < s.entry_sure[e]
        step = s.term_step[term]
        if QUICK and (sure & (step != 0)) | (not real):
            # Most proposals end here, with no formula evaluated and no jump for the processor to guess.
            step = pick(real, step, 0)
            last = row(s, unit, n - 1)
            spare, after = SPARE * WIDTH, row(s, unit, n) if BARE else last + WIDTH
            copy_row(s, pick(step < 0, last, i), pick(step < 0, i, pick(real, after, spare)))
            recount(s, s.term_species[term], unit, step)
        elif real:
            decide(s, term, unit, i, j, -1.0 if sure else u * s.entry_bound[e], s.entry_bound[e])


@inlined
def _entry(s: State, bits: Word) -> int:
    e = below(bits, s.entries)
    return pick(fraction(bits * Word(s.entries)) < s.entry_cut[e], e, s.entry_alias[e])


@inlined
def _foresee(s: State) -> None:
    """Fetch an individual's row, and later that of its clone."""
    here, soon = queued(s, 0), queued(s, AHEAD // 2) + NOTE
    e = _entry(s, Word(s.ring[here]))
    i = row(s, s.entry_unit[e], below(Word(s.ring[here + 1]), s.cap[s.entry_unit[e]]))
    fetch_row(s, i)
    if PRODUCTS:  # none of these proposals is sure without its partner
        fetch_row(s, row(s, s.entry_partner[e], below(Word(s.ring[here + 2]), s.cap[s.entry_partner[e]])))
    if CLONED:
        s.ring[here + NOTE], s.ring[here + NOTE + 1] = i, s.term_species[s.entry_term[e]]
        fetch_row(s, row(s, s.first_unit[SPECIES + s.ring[soon + 1]], int(s.rows[s.ring[soon] + CLONE])))
