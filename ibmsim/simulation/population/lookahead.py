"""Draw proposals in advance, so that a large population's memory is fetched before it is needed.

The words are only queued. What they select is decided when their turn comes, so no path is biased.
"""

import numpy as np

from ibmsim.simulation.compiled.block import Word, inlined, prefetch
from ibmsim.simulation.compiled.draws import word
from ibmsim.simulation.population.slots import WIDTH
from ibmsim.simulation.population.state import AHEAD, LINE, QUEUED, State

NOTE = 3  # a proposal's place in `s.ring` holds three words, then two notes on what they are likely to select


@inlined
def queued(s: State, waited: int) -> int:
    """Where in `s.ring` the proposal lies that was drawn so many proposals ago."""
    return QUEUED * ((s.proposals - waited) & (AHEAD - 1))


@inlined
def next_words(s: State) -> tuple[Word, Word, Word]:
    """Three fresh words or, in a large population, the oldest in the queue, which those then replace."""
    first, second, third = word(s), word(s), word(s)
    if not s.large:
        return first, second, third
    at = queued(s, 0)
    oldest = Word(s.ring[at]), Word(s.ring[at + 1]), Word(s.ring[at + 2])
    s.ring[at], s.ring[at + 1], s.ring[at + 2] = np.int64(first), np.int64(second), np.int64(third)
    return oldest


@inlined
def fetch_row(s: State, i: int) -> None:
    prefetch(s.rows, i)
    if LINE % WIDTH:
        prefetch(s.rows, i + WIDTH - 1)
