"""The values of interactions, and the caches that spare a pass over the population.

Between events each cache equals a fresh sum, up to rounding: a common sum whose kernel does not move, the
CACHED columns of every row, and the clones, which list the distinct states with their counts.
"""
