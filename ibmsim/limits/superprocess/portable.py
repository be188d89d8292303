"""A superprocess's masses with the points at which they lie, so that another grid can take them over."""

import numpy as np

from ibmsim.formula.evaluate import Floats
from ibmsim.limits.density.axis import Axis
from ibmsim.limits.density.system import System
from ibmsim.process import Arrays


def export(system: System, mass: Floats) -> Arrays:
    """For each species the mass at each node, and the nodes along each variable."""
    arrays: Arrays = {}
    for one in system.populations:
        arrays[f"species/{one.species.name}/mass"] = one.on_grid(mass)
        arrays |= {f"species/{one.species.name}/nodes/{name}": axis.nodes for name, axis in one.axes.items()}
    return arrays


def load(system: System, portable: Arrays) -> Floats:
    """The masses on this system's grid. A node that it lacks is shared between its two neighbours."""
    state = np.zeros(len(system.initial))
    for one in system.populations:
        mass = portable[f"species/{one.species.name}/mass"]
        for dimension, (name, axis) in enumerate(one.axes.items()):
            nodes = portable[f"species/{one.species.name}/nodes/{name}"]
            mass = np.moveaxis(_moved(np.moveaxis(mass, dimension, -1), nodes, axis), -1, dimension)
        state[one.grid] = mass.ravel()
    return state


def _moved(mass: Floats, nodes: Floats, axis: Axis) -> Floats:
    """Along the last dimension, keeping the total and, within the axis, the mean."""
    if np.array_equal(nodes, axis.nodes):
        return mass
    moved, (left, right, weight) = np.zeros((*mass.shape[:-1], axis.size)), axis.locate(nodes)
    np.add.at(moved.T, left, (mass * (1 - weight)).T)
    np.add.at(moved.T, right, (mass * weight).T)
    return moved
