"""Draw proposals in advance, so that a large population's memory is fetched before it is needed.

The words are only queued. What they select is decided when their turn comes, so no path is biased.
"""

import numpy as np

from ibmsim.simulation.compiled.block import Word, inlined, prefetch
from ibmsim.simulation.compiled.draws import word
from ibmsim.simulation.population.planning.slots import WIDTH
from ibmsim.simulation.population.proposals.state import AHEAD, QUEUED, ProposalState
from ibmsim.simulation.population.storage.state import LINE

# A proposal's place in `s.queue` holds three words, then two hints at what they are likely to select.
HINT = 3


@inlined
def queued(s: ProposalState, waited: int) -> int:
    """Where in `s.queue` the proposal lies that was drawn so many proposals ago."""
    return QUEUED * ((s.proposals - waited) & (AHEAD - 1))


@inlined
def next_words(s: ProposalState) -> tuple[Word, Word, Word]:
    """Three fresh words or, in a large population, the oldest in the queue, which those then replace."""
    first, second, third = word(s), word(s), word(s)
    if not s.large:
        return first, second, third
    at = queued(s, 0)
    oldest = Word(s.queue[at]), Word(s.queue[at + 1]), Word(s.queue[at + 2])
    s.queue[at], s.queue[at + 1], s.queue[at + 2] = np.int64(first), np.int64(second), np.int64(third)
    return oldest


@inlined
def fetch_row(s: ProposalState, i: int) -> None:
    """Start to fetch a row, which may lie across two lines of the cache."""
    prefetch(s.rows, i)
    if LINE % WIDTH:
        prefetch(s.rows, i + WIDTH - 1)
