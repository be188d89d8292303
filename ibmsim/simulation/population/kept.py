"""In the direct engine each individual keeps its sums, which follow every birth and death."""

from ibmsim.simulation.population.rows import row, squared_distance
from ibmsim.simulation.population.slots import KEPT, WIDTH, kernel
from ibmsim.simulation.population.state import COUNT, State
from ibmsim.simulation.population.sums import measure

STALE = -1.0  # in a row's last column: its bounds must be worked out again


def update_kept(s: State, source: int, j: int, sign: int) -> None:
    """Row j has just joined or left the species `source`."""
    for q in range(s.sums):
        species = s.sum_species[q]
        if not s.sum_in_rates[q]:
            continue
        for k in range(s.units[4 * species + COUNT] if s.sum_source[q] == source else 0):
            i = row(s, species, k)
            square = squared_distance(s, i, j)
            part = kernel(s, q, i, j, square) / s.K if square <= s.sum_reach[q] and i != j else 0.0
            if part != 0:
                s.rows[i + KEPT + q] += sign * part
                s.rows[i + WIDTH - 1] = STALE
                # What is left after cancellation is mostly rounding, and zero must be exactly zero.
                if not abs(s.rows[i + KEPT + q]) > abs(part):
                    s.rows[i + KEPT + q] = measure(s, q, species, i, True)
        if sign > 0 and species == source:
            s.rows[j + KEPT + q] = measure(s, q, species, j, True)
    s.rows[j + WIDTH - 1] = STALE
