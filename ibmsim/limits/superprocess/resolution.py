"""The grid and the time step of a superprocess, chosen from the equation without its noise."""

import contextlib

import numpy as np

from ibmsim.errors import RunError
from ibmsim.formula.evaluate import Floats
from ibmsim.limits.common.formulas import names_read
from ibmsim.limits.density.accuracy import PROMISED, difference
from ibmsim.limits.density.cost import require_memory
from ibmsim.limits.density.layout import Layout
from ibmsim.limits.density.numbers import with_numbers
from ibmsim.limits.density.regimes import limit_rules
from ibmsim.limits.density.scales import unresolved
from ibmsim.limits.density.stepping import StalledError
from ibmsim.limits.density.structure import point_of
from ibmsim.limits.density.system import Stage, System
from ibmsim.limits.density.trial import attempt, march, stops
from ibmsim.model.population import Group, PopulationModel

SHARE = 0.15  # of the mean time between an individual's ordinary births and deaths, that a step may take
_NODES = (512, 5000, 20_000)  # of an automatic grid, by the number of gridded variables
_TOLERANCE = 1e-3


def choose_layout(model: PopulationModel) -> tuple[Layout, float]:
    """The grid, and how far recorded values move without noise when it is refined."""
    # Its steps are explicit, and graded cells would make them tiny.
    layout = Layout.first(with_numbers(limit_rules(model)), drop_uniform=False, even=True).as_asked()
    require_memory(layout)
    if not layout.gridded:
        return layout, 0.0
    layout = _aligned(_widened(layout))
    free = [key for key in layout.gridded if not layout.settings(key).cells]
    axes = layout.dimensions
    ratio, trial = 2 if axes == 1 else 1.5, attempt(layout, _TOLERANCE, lambda _: None)
    while True:
        finer = _aligned(layout.with_cells({key: round(layout.cells[key] * ratio) for key in free}))
        if not free or max(finer.nodes) > _NODES[min(axes, 3) - 1]:
            coarser = layout.with_cells({key: round(layout.cells[key] / ratio) for key in layout.gridded})
            return layout, difference(attempt(_aligned(coarser), _TOLERANCE, lambda _: None), trial) / (
                ratio**2 - 1
            )
        better = attempt(finer, _TOLERANCE, lambda _: None)
        error = difference(trial, better) / (1 - ratio**-2)
        if error < PROMISED and not unresolved(layout).keys() & set(free):
            return layout, error
        layout, trial = finer, better


def _aligned(layout: Layout) -> Layout:
    """With slightly fewer cells, if that puts a node on the point where founders start."""
    cells = {}
    for index, species in enumerate(layout.model.species):
        groups = [group for group in species.initial if isinstance(group, Group)]
        for key in layout.keys_of(index):
            points = [x for group in groups if (x := point_of(group, key[1])) is not None]
            if points and key in layout.gridded and not layout.settings(key).cells:
                counts = np.arange(layout.cells[key], 0.85 * layout.cells[key], -1)
                gaps = []
                for count in counts:
                    axis = layout.with_cells({key: int(count)}).axes[key]
                    gaps.append(np.abs(axis.nodes[:, None] - points).min(axis=0).sum() / axis.step)
                cells[key] = int(counts[np.round(gaps, 2).argmin()])
    return layout.with_cells(cells)


def _widened(layout: Layout) -> Layout:
    """Unbounded variables get the window that the mean needs. Its rim holds a millionth of the mass."""
    if not any(any(layout.truncated(key)) for key in layout.gridded):
        return layout
    for _ in range(30):
        wider = attempt(layout, _TOLERANCE, lambda _: None, give_up_at_edge=True).occupancy.breaches()
        if not wider:
            break
        layout = layout.with_windows(wider)
    return layout


def choose_step(system: System, turnover: Floats) -> float:
    """Short beside the rates along the solution without noise, even once a step has added its own mass."""
    model, states = system.model, [(0.0, system.initial)]
    if model.limit.step:
        return model.limit.step
    with contextlib.suppress(RunError, StalledError):
        for taken in march(system, _TOLERANCE):
            states.append((taken.end, taken.stage.state))
            if taken.stage.state.max() > 1e100:
                break
    states = states[:: 1 + len(states) // 50]
    step = model.end / 20
    for time, state in (entry for entry in states if entry[1].any()):
        lump = float(turnover @ state) / state.sum() ** 2 / SHARE
        for _ in range(200):
            stage = system.evaluate(time, state * (1 + lump * step))
            stiffness = max(sum(motion.stiffness for motion in motions.values()) for motions in stage.motions)
            if step * activity(system, stage) <= SHARE and step * stiffness <= 1:
                break
            step /= 1.2
    return step


def choose_stops(model: PopulationModel, layout: Layout) -> Floats:
    """Where steps must end: at what is recorded, and all along each rise or fall of a rate with time."""
    marks = np.r_[0, list(stops(layout))]
    if any("t" in names_read(species) for species in layout.model.species):
        marks = np.r_[np.linspace(marks[:-1], marks[1:], 12, endpoint=False).ravel(), marks]
    return np.unique(np.r_[marks, model.times, model.snapshot_times])


def activity(system: System, stage: Stage) -> float:
    """The largest, over species, of the mean rate of births and deaths, turnover aside."""
    rates = [0.0]
    for (part,) in stage.parts:
        if (total := part.mass.sum()) > 0:
            rate = sum(part.rates)
            rates.append(float((rate * part.mass).sum() / total))
    return max(rates)
