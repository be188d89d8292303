"""Between the engine's rows and the portable state of `simulation/portable.py`."""

import numpy as np

from ibmsim.formula.evaluate import Floats
from ibmsim.process import Arrays
from ibmsim.simulation.population import genealogy
from ibmsim.simulation.population.layout import Layout
from ibmsim.simulation.population.state import State
from ibmsim.simulation.portable import Individuals, population_arrays, population_of


def export(s: State, layout: Layout, rows: Floats) -> Arrays:
    """The individuals in `rows`, which were gathered from `s`, and their genealogy."""
    shape, model, everyone = layout.shape, layout.plan.model, []
    for index, part in enumerate(layout.split(s, rows)):
        one = Individuals(int(s.total[index]), [part[:, c] for c in range(s.variables[index])])
        if shape.GENEALOGY:
            one.ids = s.node_serial[part[:, shape.NODE].astype(np.int64)]
        if model.species[index].dynamics:
            one.absorbed = part[:, shape.CLOCK] < 0
            one.clock = np.where(one.absorbed, -1 - part[:, shape.CLOCK], part[:, shape.CLOCK])
        if columns := _sum_columns(layout, index):
            one.sums, one.since = {name: part[:, c] for name, c in columns.items()}, part[:, shape.SINCE]
        if shape.COUPLED and s.begun:
            one.count_at_step = int(s.step_total[index])
        everyone.append(one)
    arrays = population_arrays(model, everyone)
    if shape.GENEALOGY:
        arrays |= genealogy.records(s, shape) | {"genealogy.next_id": np.array(s.born)}
    return arrays


def load(s: State, layout: Layout, portable: Arrays) -> Floats:
    """Put the counts and the genealogy into a blank state, and return the rows to lay out."""
    shape, everyone = layout.shape, population_of(layout.plan.model, portable)
    s.total[: s.species] = [one.count for one in everyone]
    s.living = int(s.total.sum())
    if shape.COUPLED:
        s.step_total = np.array([one.count_at_step or 0 for one in everyone])
    rows = np.zeros((int(s.total @ s.stored[: s.groups]), s.width))
    for index, (part, one) in enumerate(zip(layout.split(s, rows), everyone, strict=True)):
        for c, values in enumerate(one.states):
            part[:, c] = values
        if one.ids is not None:
            part[:, shape.NODE] = np.searchsorted(portable["genealogy.id"], one.ids)
        if one.clock is not None and one.absorbed is not None:
            part[:, shape.CLOCK] = np.where(one.absorbed, -1 - one.clock, one.clock)
        for name, c in _sum_columns(layout, index).items():
            part[:, c], part[:, shape.SINCE] = one.sums[name], one.since
    if shape.GENEALOGY:
        _load_genealogy(s, portable, rows[:, shape.NODE].astype(np.int64))
    return rows


def _sum_columns(layout: Layout, species: int) -> dict[str, int]:
    """Where a row keeps each interaction that the species' motion depends on."""
    plan = layout.plan
    return {plan.sums[q].interaction.name: c for c, q in enumerate(plan.frozen(species), layout.shape.FROZEN)}


def _load_genealogy(s: State, portable: Arrays, living: np.ndarray) -> None:
    """Every entry is alive or has living descendants, so each holds on to its parent. Ids rise."""
    ids, parents = portable["genealogy.id"], portable["genealogy.parent"]
    s.nodes, s.born, s.node_serial = len(ids), int(portable["genealogy.next_id"]), ids
    s.node_parent = np.where(parents < 0, -1, np.searchsorted(ids, parents))
    s.node_holders = np.bincount(np.r_[living, s.node_parent[parents >= 0]], minlength=len(ids))
    for name in ("species", "birth", "death", "state"):
        setattr(s, f"node_{name}", portable[f"genealogy.{name}"])
