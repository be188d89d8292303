"""Start, prune, hand over and load the genealogy that `events/genealogy.py` records."""

from collections.abc import Callable

import numpy as np

from ibmsim.formula.evaluate import Floats
from ibmsim.process import Arrays
from ibmsim.simulation.population.engine import MARK_ANCESTORS
from ibmsim.simulation.population.planning.plan import Plan
from ibmsim.simulation.population.planning.shape import Shape
from ibmsim.simulation.population.state import State

_FIELDS = ("serial", "parent", "second_parent", "species", "birth", "death", "state")
_LINKS = {"parent": "genealogy.parent", "second_parent": "genealogy.partner"}


class Ancestry:
    """Keeps the nodes of the living and of their ancestors, through either parent."""

    def __init__(self, plan: Plan, shape: Shape, call: Callable[[State, int], None]) -> None:
        self._node, self._variables, self._call = shape.NODE, shape.VARIABLES, call
        self._sexual = any(product.has_second_parent for product in plan.products)

    def add_founders(self, s: State, rows: Floats) -> None:
        """Give each of the first individuals a node without parents."""
        n = s.nodes = s.born = len(rows)
        s.node_serial, (s.node_parent, s.node_second_parent) = np.arange(n), np.full((2, n), -1)
        s.node_species = np.repeat(np.arange(s.species), s.total[: s.species])
        s.node_birth, s.node_death = np.zeros(n), np.full(n, np.nan)
        own = np.arange(self._variables) < s.variables[s.node_species, None]
        s.node_state = np.where(own, rows[:, : self._variables], np.nan)
        rows[:, self._node] = s.node_serial

    def prune(self, s: State, rows: Floats) -> None:
        """Drop the nodes without living descendants, renumber the rest, and leave room for as many again."""
        staged = s.staged.reshape(-1, s.width)[s.inserted : s.staged_count]
        s.node_death[staged[:, self._node].astype(np.int64)] = np.nan
        kept = self._kept(s)
        renumbered = np.append(np.cumsum(kept) - 1, -1)
        for part in (rows, staged):
            part[:, self._node] = renumbered[part[:, self._node].astype(np.int64)]
        arrays = self._arrays(s, kept)
        arrays |= {name: renumbered[arrays[name]] for name in _LINKS}
        self._store(s, arrays, 2 * len(arrays["serial"]) + 4 * len(rows) + 10_000)

    def reserve(self, s: State, more: int) -> None:
        """Make room for so many more nodes, and renumber none."""
        if s.nodes + more > s.node_room:
            self._store(s, self._arrays(s, np.ones(s.nodes, dtype=bool)), 2 * s.nodes + more)

    def records(self, s: State) -> Arrays:
        """The pruned genealogy, with ids in place of nodes."""
        arrays, ids = self._arrays(s, self._kept(s)), np.append(s.node_serial[: s.nodes], -1)
        links = {key: ids[arrays.pop(name)] for name, key in _LINKS.items()}
        if not self._sexual:
            del links["genealogy.partner"]
        arrays["id"] = arrays.pop("serial")
        return links | {f"genealogy.{name}": values for name, values in arrays.items()}

    def load(self, s: State, portable: Arrays) -> None:
        """The inverse of `records`. Ids rise."""
        ids, s.born = portable["genealogy.id"], int(portable["genealogy.next_id"])
        arrays = {name: portable[f"genealogy.{name}"] for name in ("species", "birth", "death", "state")}
        for name, key in _LINKS.items():
            parents = portable.get(key, np.full(len(ids), -1))
            arrays[name] = np.where(parents < 0, -1, np.searchsorted(ids, parents))
        self._store(s, arrays | {"serial": ids}, len(ids))

    def _kept(self, s: State) -> np.ndarray:
        """Which nodes are of the living or of their ancestors."""
        s.node_marked = np.isnan(s.node_death[: s.nodes])
        self._call(s, MARK_ANCESTORS)
        kept, s.node_marked = s.node_marked > 0, np.empty(0, dtype=np.int32)
        return kept

    def _arrays(self, s: State, chosen: np.ndarray) -> Arrays:
        """A copy of each field, for the chosen nodes."""
        arrays = {name: getattr(s, f"node_{name}")[: s.nodes] for name in _FIELDS}
        arrays["state"] = s.node_state[: s.nodes * self._variables].reshape(s.nodes, self._variables)
        return {name: values[chosen] for name, values in arrays.items()}

    def _store(self, s: State, arrays: Arrays, room: int) -> None:
        """Put the nodes into new arrays with this much room."""
        s.nodes, s.node_room = len(arrays["serial"]), room
        for name, values in arrays.items():
            roomy = np.zeros((room, *values.shape[1:]), dtype=values.dtype)
            roomy[: s.nodes] = values
            setattr(s, f"node_{name}", roomy)
