"""Between the engine's rows and the portable state of `simulation/portable.py`."""

import numpy as np

from ibmsim.formula.evaluate import Floats
from ibmsim.process import Arrays
from ibmsim.simulation.population.driver.layout import Layout
from ibmsim.simulation.population.driver.windows import Windows
from ibmsim.simulation.population.state import State
from ibmsim.simulation.portable import Individuals, population_arrays, population_of


def export_state(s: State, windows: Windows, rows: Floats) -> Arrays:
    """The individuals in `rows`, which were gathered from `s`, their genealogy and the counters."""
    shape, layout, model, everyone = windows.shape, windows.layout, windows.plan.model, []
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
    arrays |= {f"counter/{name}": np.array(s.counters[k]) for k, name in enumerate(windows.plan.counters)}
    arrays |= s.portable_passages(model) | {"scheduled_done": np.array(s.instants_done)}
    for species, part in zip(model.species, layout.split(s, rows), strict=True):
        for bit, event in enumerate(species.thresholds):
            arrays[f"armed/{species.name}.{event.counter}"] = (
                part[:, shape.ARMED].astype(np.int64) >> bit & 1 > 0
            )
    if shape.GENEALOGY:
        arrays |= windows.ancestry.records(s) | {"genealogy.next_id": np.array(s.born)}
    return arrays


def load_state(s: State, windows: Windows, portable: Arrays) -> Floats:
    """Put the counts and the genealogy into a blank state, and return the rows to lay out."""
    shape, layout, everyone = windows.shape, windows.layout, population_of(windows.plan.model, portable)
    s.counters[:-1] = [portable[f"counter/{name}"] for name in windows.plan.counters]
    model, (instants, _) = windows.plan.model, windows.plan.agenda
    s.restart_passages(model, portable)
    s.instants_done = int(portable.get("scheduled_done", np.searchsorted(instants, s.time, "right")))
    s.total[: s.species] = [one.count for one in everyone]
    s.living = int(s.total.sum())
    if shape.COUPLED:
        s.step_total = np.array([one.count_at_step or 0 for one in everyone])
    rows = np.zeros((int(s.total @ s.stored[: s.groups]), s.width))
    for index, (part, one) in enumerate(zip(layout.split(s, rows), everyone, strict=True)):
        for c, values in enumerate(one.states):
            part[:, c] = values
        for bit, event in enumerate(model.species[index].thresholds):
            part[:, shape.ARMED] += portable[f"armed/{model.species[index].name}.{event.counter}"] * 2.0**bit
        if one.ids is not None:
            part[:, shape.NODE] = np.searchsorted(portable["genealogy.id"], one.ids)
        if one.clock is not None and one.absorbed is not None:
            part[:, shape.CLOCK] = np.where(one.absorbed, -1 - one.clock, one.clock)
        for name, c in _sum_columns(layout, index).items():
            # Without them a step has just ended, and the sums are frozen anew.
            part[:, c], part[:, shape.SINCE] = (one.sums[name], one.since) if one.sums else (0.0, s.time)
    if shape.GENEALOGY:
        windows.ancestry.load(s, portable)
    return rows


def _sum_columns(layout: Layout, species: int) -> dict[str, int]:
    """Where a row keeps each interaction and variable of the environment that it holds over a step."""
    return {name: c for c, name in enumerate(layout.plan.held(species), layout.shape.FROZEN)}
