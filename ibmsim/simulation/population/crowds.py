"""Keep up, for each cell, a bound on the sums over neighbours that its members' rates need whole.

Where nothing in a kernel moves, each individual keeps its own sum and the cell the largest. Otherwise
each cell counts the individuals around it, weighed by the kernel's bound over their cell.
"""

from ibmsim.simulation.compiled.block import inlined
from ibmsim.simulation.population.rows import row, shifted, squared_distance
from ibmsim.simulation.population.slots import KEPT, kernel
from ibmsim.simulation.population.state import COUNT, State
from ibmsim.simulation.population.sums import add_up, collect
from ibmsim.simulation.population.tickets import raise_crowd


def keep_sums(s: State, species: int, unit: int, i: int) -> None:
    """Work out the sums of one individual from scratch."""
    for q in range(s.sums):
        if s.sum_crowd[q] >= 0 and s.sum_species[q] == species:
            total = s.rows[i + KEPT + s.sum_crowd[q]] = add_up(s, q, i, collect(s, q, unit), False) * s.K
            at = unit * s.crowds + s.sum_crowd[q]
            s.crowd[at] = max(s.crowd[at], total)


def keep_all_sums(s: State) -> None:
    for species in range(s.species):
        for unit in range(s.first_unit[species], s.first_unit[species + 1]):
            for k in range(s.units[4 * unit + COUNT]):
                keep_sums(s, species, unit, row(s, unit, k))


@inlined
def welcome(s: State, species: int, unit: int, i: int) -> None:
    keep_sums(s, species, unit, i)
    for k in range(s.crowds):
        raise_crowd(s, species, unit, k)


def tell_neighbours(s: State, source: int, cell: int, j: int, sign: int) -> None:
    """Row j has just joined or left this cell."""
    for q in range(s.sums):
        if s.sum_crowd[q] < 0 or s.sum_source[q] != source:
            continue
        species, crowd = s.sum_species[q], s.sum_crowd[q]
        for k in range(s.first_offset[q], s.first_offset[q + 1]):
            unit, most = s.first_unit[species] + shifted(s, cell, k), 0.0
            for member in range(s.units[4 * unit + COUNT]):
                i = row(s, unit, member)
                square = squared_distance(s, i, j)
                if (square <= s.sum_reach[q]) & (i != j):
                    s.rows[i + KEPT + crowd] += sign * kernel(s, q, i, j, square)
                most = max(most, s.rows[i + KEPT + crowd])
            s.crowd[unit * s.crowds + crowd] = most
            s.pause -= s.units[4 * unit + COUNT] // 4
            if sign > 0 and most > 0:
                raise_crowd(s, species, unit, crowd)
