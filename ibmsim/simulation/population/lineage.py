"""Bookkeeping on related individuals: the genealogy, and clones that share one state."""

import math

from ibmsim.simulation.population.rows import copy_row, row
from ibmsim.simulation.population.slots import CLONE, NODE, SPECIES, VARIABLES
from ibmsim.simulation.population.state import COUNT, REGRID, ROOM, State, ask
from ibmsim.simulation.population.storage import relocate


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
    n = s.units[4 * unit + COUNT]
    clone = int(s.rows[CLONE]) if faithful else n
    for k in range(0 if faithful else n):
        same = True
        for c in range(s.variables[species]):
            same &= s.rows[row(s, unit, k) + c] == s.rows[c]
        if same or (clone == n and s.rows[row(s, unit, k) + CLONE] == 0):
            clone = k
        if same:
            break
    if clone == s.units[4 * unit + ROOM]:
        relocate(s, unit)
    members = s.rows[row(s, unit, clone) + CLONE] if clone < n else 0.0
    s.total[SPECIES + species] = s.units[4 * unit + COUNT] = max(n, clone + 1)
    copy_row(s, 0, row(s, unit, clone))
    s.rows[row(s, unit, clone) + CLONE] = members + 1
    s.rows[CLONE] = clone


def leave_clone(s: State, species: int, i: int) -> None:
    s.rows[row(s, s.first_unit[SPECIES + species], int(s.rows[i + CLONE])) + CLONE] -= 1
