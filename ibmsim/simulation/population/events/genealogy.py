"""The genealogy in compiled code: a node for each birth. `driver/ancestry.py` prunes it."""

import math

from ibmsim.simulation.population.control import RELAYOUT, request
from ibmsim.simulation.population.events.state import EventState
from ibmsim.simulation.population.planning.slots import NODE, VARIABLES


def add_node(s: EventState, species: int, parent: int, second_parent: int) -> None:
    """Give the row PRODUCT a node under the nodes of its parents."""
    node = s.nodes
    s.node_serial[node], s.node_species[node] = s.born, species
    s.node_parent[node], s.node_second_parent[node] = parent, second_parent
    s.node_birth[node], s.node_death[node] = s.time, math.nan
    for c in range(VARIABLES):
        s.node_state[node * VARIABLES + c] = s.rows[c] if c < s.variables[species] else math.nan
    s.rows[NODE] = node
    s.nodes += 1
    s.born += 1
    if s.nodes == s.node_room:
        request(s, RELAYOUT)


def mark_ancestors(s: EventState) -> None:
    """Extend `s.node_marked` to all ancestors of the nodes that it holds."""
    for node in range(s.nodes - 1, -1, -1):
        if s.node_marked[node]:
            s.node_marked[s.node_parent[node] if s.node_parent[node] >= 0 else node] = 1
            s.node_marked[s.node_second_parent[node] if s.node_second_parent[node] >= 0 else node] = 1
