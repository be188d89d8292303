"""Draw proposals in advance, so that a large population's memory is fetched before it is needed.

The words are only queued. What they select is decided when their turn comes, so no path is biased.
"""

import numpy as np

from ibmsim.simulation.compiled.block import Word, inlined
from ibmsim.simulation.population.state import AHEAD, State

NOTES = 2 * AHEAD  # from a proposal's words in `s.ring` to the notes on it


@inlined
def queued(s: State, waited: int) -> int:
    """Where in `s.ring` the proposal lies that was drawn so many proposals ago."""
    return 2 * ((s.proposals - waited) & (AHEAD - 1))


@inlined
def exchange(s: State, first: Word, second: Word) -> tuple[Word, Word]:
    """Queue two fresh words and take the oldest."""
    here = queued(s, 0)
    oldest = Word(s.ring[here]), Word(s.ring[here + 1])
    s.ring[here], s.ring[here + 1] = np.int64(first), np.int64(second)
    return oldest
