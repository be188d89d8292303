"""Bookkeeping on related individuals: the genealogy, and clones that share one state."""

import math

from ibmsim.simulation.population.rows import copy_row, row
from ibmsim.simulation.population.slots import CLONE, NODE, SPECIES, VARIABLES
from ibmsim.simulation.population.state import COUNT, REGRID, ROOM, State, ask
from ibmsim.simulation.population.storage import relocate

SEARCHED = 64  # clones that a mutant is compared with; any other twins are merged at the next layout


def enrol(s: State, species: int, parent: int) -> None:
    """Give the newcomer in the first row a node under the node `parent`."""
    node = s.nodes
    s.node_serial[node], s.node_parent[node], s.node_species[node] = s.born, parent, species
    s.node_birth[node], s.node_death[node], s.node_holders[node] = s.time, math.nan, 1
    for c in range(VARIABLES):
        s.node_state[node * VARIABLES + c] = s.rows[c] if c < s.variables[species] else math.nan
    if parent >= 0:
        s.node_holders[parent] += 1
    s.rows[NODE] = node
    s.nodes += 1
    s.born += 1
    if s.nodes == s.node_room:
        ask(s, REGRID)


def release(s: State, i: int, time: float) -> None:
    """Record a death, and let go of the ancestors that are left without living descendants."""
    node = int(s.rows[i + NODE])
    s.node_death[node] = time
    while node >= 0:
        s.node_holders[node] -= 1
        node = -1 if s.node_holders[node] else s.node_parent[node]


def join_clone(s: State, species: int, faithful: bool) -> None:
    """Count the newcomer in the first row among those of its state. Clones are rows of one more unit."""
    unit = s.first_unit[SPECIES + species]
    n, clone = s.units[4 * unit + COUNT], int(s.rows[CLONE]) if faithful else -1
    for k in range(0 if faithful else min(n, SEARCHED)):
        same = s.rows[row(s, unit, k) + CLONE] > 0
        for c in range(s.variables[species]):
            same &= s.rows[row(s, unit, k) + c] == s.rows[c]
        clone = k if same else clone
    if clone < 0:
        clone = s.vacant[species] - 1
        if clone >= 0:
            s.vacant[species] = -int(s.rows[row(s, unit, clone) + CLONE])
        else:
            if n == s.units[4 * unit + ROOM]:
                relocate(s, unit)
            clone = n
            s.total[SPECIES + species] = s.units[4 * unit + COUNT] = n + 1
        copy_row(s, 0, row(s, unit, clone))
        s.rows[row(s, unit, clone) + CLONE] = 0.0
    s.rows[row(s, unit, clone) + CLONE] += 1
    s.rows[CLONE] = clone


def leave_clone(s: State, species: int, i: int) -> None:
    """An empty clone holds, as a negative number, the link to the one that was emptied before it."""
    clone = int(s.rows[i + CLONE])
    at = row(s, s.first_unit[SPECIES + species], clone) + CLONE
    s.rows[at] -= 1
    if s.rows[at] == 0:
        s.rows[at], s.vacant[species] = -s.vacant[species], clone + 1
