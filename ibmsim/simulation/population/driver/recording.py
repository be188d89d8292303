"""The columns of the series, from the state."""

import numpy as np

from ibmsim.simulation.population.driver.layout import Layout
from ibmsim.simulation.population.driver.windows import Windows
from ibmsim.simulation.population.engine import OBSERVE
from ibmsim.simulation.population.state import State
from ibmsim.simulation.population.storage.pool import MOMENTS


def columns(s: State, windows: Windows) -> list[float]:
    """Those of every species, in the model's order. Everyone has been advanced to the present."""
    plan, layout = windows.plan, windows.layout
    size, values = plan.model.K * plan.model.volume, []
    if windows.shape.OBSERVED:
        windows.call(s, OBSERVE)
    observed, counters = iter((s.result[: len(plan.observed)] / size).tolist()), iter(s.counters.tolist())
    layout.arrange(s, MOMENTS)
    moments, categories = s.result.tolist(), category_counts(s, layout)
    for index, (species, count) in enumerate(zip(plan.model.species, s.total.tolist(), strict=False)):
        values += [count, count / size]
        for v in range(index * s.boxed, index * s.boxed + len(species.variables)):
            values += categories.get(v) or moments[2 * v : 2 * v + 2]
        values += [next(observed) for _ in species.observe]
        values += [next(counters) for event in species.events if event.counter]
    return values


def category_counts(s: State, layout: Layout) -> dict[int, list[int]]:
    """How many have each value, for each categorical trait (by species × boxed column)."""
    everyone = enumerate(layout.plan.model.species)
    traits = [(i, c, len(v.values)) for i, one in everyone for c, v in enumerate(one.variables) if v.values]
    parts = layout.split(s, layout.gather(s)) if traits else []
    return {
        i * s.boxed + c: np.bincount(parts[i][:, c].astype(int), minlength=n).tolist() for i, c, n in traits
    }
