"""In the direct engine each individual caches its sums, which follow every insertion and removal."""

from ibmsim.simulation.population.planning.slots import CACHED, WIDTH, kernel
from ibmsim.simulation.population.storage.rows import row, squared_distance
from ibmsim.simulation.population.storage.state import COUNT
from ibmsim.simulation.population.sums.evaluate import evaluate_sum
from ibmsim.simulation.population.sums.state import SumState

STALE = -1.0  # in a row's last column: its bounds must be worked out again


def update_direct_sums(s: SumState, source: int, j: int, sign: int) -> None:
    """Row j has just joined (sign 1) or left (sign -1) the species `source`."""
    for q in range(s.sums):
        species = s.sum_species[q]
        if not s.sum_in_rates[q]:
            continue
        for k in range(s.buckets[4 * species + COUNT] if s.sum_source[q] == source else 0):
            i = row(s, species, k)
            square = squared_distance(s, i, j)
            part = kernel(s, q, i, j, square) / s.K if square <= s.sum_reach[q] and i != j else 0.0
            if part != 0:
                s.rows[i + CACHED + q] += sign * part
                s.rows[i + WIDTH - 1] = STALE
                # What is left after cancellation is mostly rounding, and zero must be exactly zero.
                if not abs(s.rows[i + CACHED + q]) > abs(part):
                    s.rows[i + CACHED + q] = evaluate_sum(s, q, species, i, True)
        if sign > 0 and species == source:
            s.rows[j + CACHED + q] = evaluate_sum(s, q, species, j, True)
    s.rows[j + WIDTH - 1] = STALE
