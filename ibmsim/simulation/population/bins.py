"""Proposals for individuals that all meet: from one table of terms and pairs of bins."""

from ibmsim.simulation.compiled.block import Word, below, inlined, pick, prefetch
from ibmsim.simulation.compiled.draws import fraction, word
from ibmsim.simulation.population.events import decide, due, recount
from ibmsim.simulation.population.lookahead import NOTES, exchange, queued
from ibmsim.simulation.population.rows import copy_row, row
from ibmsim.simulation.population.slots import BARE, CLONE, CLONED, PAIRS, QUICK, SPECIES, WIDTH
from ibmsim.simulation.population.state import AHEAD, COUNT, SPARE, State


def propose_in_bins(s: State) -> None:
    while due(s):
        first, bits = word(s), word(s)
        if s.large:
            _foresee(s, first, bits)
            first, bits = exchange(s, first, bits)
        e = _entry(s, first)
        term, unit = s.entry_term[e], s.entry_unit[e]
        # The table counts a bin at its cap; a draw beyond the real count finds nobody.
        n = s.units[4 * unit + COUNT]
        k = below(bits, s.cap[unit])
        bits *= Word(s.cap[unit])
        real, i = k < n, row(s, unit, k)
        j = i
        if PAIRS:
            bits, other = word(s), s.entry_partner[e]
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
def _foresee(s: State, first: Word, second: Word) -> None:
    """Fetch an individual's row, and later that of its clone."""
    unit = s.entry_unit[_entry(s, first)]
    i = row(s, unit, below(second, s.cap[unit]))
    prefetch(s.rows, i)
    if CLONED:
        here, soon = NOTES + queued(s, 0), NOTES + queued(s, AHEAD // 2)
        s.ring[here], s.ring[here + 1] = i, s.term_species[s.entry_term[_entry(s, first)]]
        clones = s.first_unit[SPECIES + s.ring[soon + 1]]
        prefetch(s.rows, row(s, clones, int(s.rows[s.ring[soon] + CLONE])))
