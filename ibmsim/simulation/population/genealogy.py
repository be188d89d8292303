"""Start, prune and hand over the genealogy that `lineage.py` keeps."""

import numpy as np

from ibmsim.formula.evaluate import Floats
from ibmsim.process import Arrays
from ibmsim.simulation.population.shape import Shape
from ibmsim.simulation.population.state import State

_FIELDS = ("serial", "parent", "species", "holders", "birth", "death", "state")


def found(s: State, shape: Shape, rows: Floats) -> None:
    n = s.nodes = s.born = len(rows)
    s.node_serial, s.node_parent, s.node_holders = np.arange(n), np.full(n, -1), np.ones(n, dtype=np.int64)
    s.node_species = np.repeat(np.arange(s.species), s.total[: s.species])
    s.node_birth, s.node_death = np.zeros(n), np.full(n, np.nan)
    own = np.arange(shape.VARIABLES) < s.variables[s.node_species, None]
    s.node_state = np.where(own, rows[:, : shape.VARIABLES], np.nan)
    rows[:, shape.NODE] = s.node_serial


def _kept(s: State, shape: Shape) -> Arrays:
    held = np.flatnonzero(s.node_holders[: s.nodes])
    arrays = {name: getattr(s, f"node_{name}") for name in _FIELDS}
    arrays["state"] = s.node_state[: s.nodes * shape.VARIABLES].reshape(s.nodes, shape.VARIABLES)
    return {name: values[held] for name, values in arrays.items()}


def prune(s: State, shape: Shape, rows: Floats) -> None:
    """Drop the nodes without living descendants, and leave room for as many again."""
    renumbered = np.append(np.cumsum(s.node_holders[: s.nodes] > 0) - 1, -1)
    kept = _kept(s, shape)
    kept["parent"] = renumbered[kept["parent"]]
    rows[:, shape.NODE] = renumbered[rows[:, shape.NODE].astype(np.int64)]
    s.nodes = len(kept["serial"])
    s.node_room = 2 * s.nodes + 4 * len(rows) + 10_000
    for name, values in kept.items():
        roomy = np.zeros((s.node_room, *values.shape[1:]), dtype=values.dtype)
        roomy[: s.nodes] = values
        setattr(s, f"node_{name}", roomy)


def records(s: State, shape: Shape) -> Arrays:
    kept = _kept(s, shape)
    kept["parent"] = np.append(s.node_serial[: s.nodes], -1)[kept["parent"]]
    kept["id"] = kept.pop("serial")
    return {f"genealogy.{name}": values for name, values in kept.items() if name != "holders"}
