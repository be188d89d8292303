"""Which part of each window ever holds mass, so that windows can be widened or narrowed to fit."""

import math

import numpy as np

from ibmsim.formula.evaluate import Floats
from ibmsim.limits.density import structure
from ibmsim.limits.density.layout import Layout
from ibmsim.limits.density.recording import marginal
from ibmsim.limits.density.structure import Key, Window
from ibmsim.limits.density.system import Stage, System

BREACH = 1e-6  # the share of a species at an edge that calls for a wider window
_EMPTY = 1e-9  # the share that may be left outside


class Occupancy:
    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        watched = [key for key, variable in layout.variables.items() if variable.boundary != "periodic"]
        watched = [key for key in watched if key in layout.gridded or any(layout.truncated(key))]
        # The largest share of any species, at any time, in each cell and at each truncated end.
        self.cells: dict[Key, Floats] = {key: np.zeros(len(layout.axes[key].edges) - 1) for key in watched}
        self.ends: dict[Key, Floats] = {key: np.zeros(2) for key in watched}
        self._shelters = {key: structure.shelter(layout.model, key) for key in watched}
        self._keys = [
            [k for k in layout.keys_of(i) if k in self.cells] for i in range(len(layout.model.species))
        ]

    def observe(self, system: System, stage: Stage) -> None:
        for one, parts, keys in zip(system.populations, stage.parts, self._keys, strict=True):
            total = float(sum(part.mass.sum() for part in parts)) if keys else 0
            for key in keys if total > 1e-200 else ():
                name, axis, window = key[1], one.axes[key[1]], self.layout.windows[key]
                nodes = marginal(parts[0].mass, one.nodes[name]).ravel() / total
                cells = np.zeros(len(axis.edges) - 1)
                cells[: axis.cells] = nodes[: axis.cells]
                if len(axis.atoms):
                    np.add.at(cells, axis.cell_of(axis.atoms), nodes[axis.cells :])
                for part in parts[1:]:
                    np.add.at(cells, axis.cell_of(part.values[name]), part.mass / total)
                np.maximum(self.cells[key], cells, out=self.cells[key])
                for side, outward in ((0, -1), (-1, 1)):
                    if not self.layout.truncated(key)[side]:
                        continue
                    share = cells[side] if axis.cells else nodes[side]
                    if axis.cells and outward * (window[side] - self._shelters[key][side]) >= 0:
                        # Mass belongs on this edge, unless it is pushed against it.
                        edge = one.nodes[name] == axis.nodes[side]
                        share = (parts[0].mass * (edge & (outward * parts[0].drift[name] > 0))).sum() / total
                        share += (
                            sum(
                                p.mass[outward * (p.values[name] - window[side]) > 0].sum() for p in parts[1:]
                            )
                            / total
                        )
                    self.ends[key][side] = max(self.ends[key][side], share)

    def breaches(self) -> dict[Key, Window]:
        """Wider windows for the variables that need one and whose range the scenario leaves open."""
        wider = {}
        for key, shares in self.ends.items():
            if shares.max() > BREACH and not self.layout.settings(key).range:
                (low, high), variable = self.layout.windows[key], self.layout.variables[key]
                below, above = (1.5 * (high - low) * (share > BREACH) for share in shares)
                wider[key] = (max(float(low - below), variable.low), min(float(high + above), variable.high))
        return wider

    def narrower(self) -> dict[Key, Window]:
        """Windows that leave out a good part that is empty throughout."""
        windows = {}
        for key, shares in self.cells.items():
            settings, edges = self.layout.settings(key), self.layout.axes[key].edges
            fixed = settings.range or (settings.cells and math.isfinite(self.layout.variables[key].length))
            if fixed or key not in self.layout.gridded or shares.sum() < 0.5:
                continue
            first = int(np.searchsorted(np.cumsum(shares), _EMPTY))
            last = len(shares) - int(np.searchsorted(np.cumsum(shares[::-1]), _EMPTY))
            low, high = float(edges[max(first - 1, 0)]), float(edges[min(last + 1, len(shares))])
            if 1e-9 * abs(high) < high - low < 0.75 * (edges[-1] - edges[0]):
                windows[key] = (low, high)
        return windows
