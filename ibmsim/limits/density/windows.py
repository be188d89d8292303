"""Fit a grid to a solution on it: wider or narrower windows, and finer cells where mass piles up."""

import math
from dataclasses import replace

import numpy as np

from ibmsim.formula.interval import bounds
from ibmsim.formula.tree import names
from ibmsim.formula.written import Formula
from ibmsim.limits.density.cost import cost
from ibmsim.limits.density.grading import Focus
from ibmsim.limits.density.layout import Layout
from ibmsim.limits.density.occupancy import Occupancy
from ibmsim.limits.density.structure import Key, Window

_AFFORDABLE = 2e9  # the work of a thousand evaluations, on a grid that only serves to fit windows
_PILE = 0.25  # the share of a species that one cell may hold, on average over time


def widened(occupancy: Occupancy, windows: dict[Key, Window], same_step: bool) -> Layout:
    """On wider windows. Cells widen with them, unless the `same_step` is asked for or growth is steep.

    Wide cells give a lineage long jumps. If these lead to much faster growth, mass races to any edge.
    """
    old = occupancy.layout
    layout = old.with_windows(windows).with_enough_cells()
    for key in (key for key in windows if key in old.gridded and not old.settings(key).cells):
        steepness, kept = occupancy.steepness.get(key, 0), layout.gradings[key].cells_like(old.axes[key])
        wanted = kept * (1 if same_step else min(steepness / 0.4, 2))
        while wanted > layout.cells[key]:
            finer = layout.with_cells({key: round(wanted)})
            needs = cost(finer)
            if needs.memory < 2e9 and (same_step or (wanted < 2000 and needs.work(1000) < _AFFORDABLE)):
                layout = finer
                break
            wanted /= 1.5
    return layout


def narrowed(occupancy: Occupancy) -> Layout | None:
    """Without the parts of its windows that stay empty, if there are any to speak of."""
    if not (windows := occupancy.narrower()):
        return None
    layout = occupancy.layout.with_windows(windows).with_enough_cells()
    free = [key for key in windows if not layout.settings(key).cells]
    return layout.with_cells({key: layout.aligned(key, layout.cells[key]) for key in free})


def focused(occupancy: Occupancy) -> Layout | None:
    """With finer cells wherever much of the mass stays within one, if it does anywhere."""
    layout, crowds = occupancy.layout, {}
    for key, shares in occupancy.usual().items():
        axis, peak = layout.axes[key], int(shares.argmax())
        # A drift alone gathers mass at a point without end, and carries it there whatever the cells.
        if shares[peak] < max(_PILE, 6 / axis.cells) or not layout.gradable(key) or layout.flows(key):
            continue
        around = slice(max(peak - 1, 0), peak + 2)
        position = float(np.average(axis.centres[around], weights=shares[around]))
        if peak in (0, axis.cells - 1):
            position = float(axis.edges[-min(peak, 1)])
        if (width := axis.widths[peak] / 4) > 1e-9 * abs(position):
            others = [f for f in layout.crowds.get(key, ()) if abs(f.position - position) > 4 * f.width]
            crowds[key] = (*others, Focus(position, float(width)))
    return replace(layout, crowds=layout.crowds | crowds).with_enough_cells() if crowds else None


def promising(layout: Layout) -> dict[Key, Window]:
    """Windows three times as wide, where the rates allow much faster growth beyond the present ones.

    A tail that never shows at the edge could take over from there.
    """
    found = {}
    for key in (key for key in layout.gridded if not layout.settings(key).range):
        (low, high), variable = layout.windows[key], layout.variables[key]
        wider = (max(2 * low - high, variable.low), min(2 * high - low, variable.high))
        gain = _best_growth(layout, key, wider) - _best_growth(layout, key, (low, high))
        if gain * layout.model.end > 5:
            found[key] = wider
    return found


def _best_growth(layout: Layout, key: Key, window: Window) -> float:
    """The highest rates that add individuals, less the lowest that remove them, with interactions at 1."""
    total = 0.0
    for index, species in enumerate(layout.model.species):
        ranges = {k[1]: layout.windows[k] for k in layout.keys_of(index)}
        ranges |= {key[1]: window, "t": (0.0, layout.model.end)}
        for event in species.events if key in layout.keys_of(index) else ():
            if isinstance(event.trigger, Formula) and key[1] in event.rate.names:
                least, most = bounds(event.rate.expr, dict.fromkeys(names(event.rate.expr), 1.0) | ranges)
                best = most if len(event.products) > event.removes_actor else -max(least, 0)
                total += best if math.isfinite(best) else 0
    return total
