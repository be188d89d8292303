"""Where the mass of a solution has been, so that its grid can be fitted to it and checked against it."""

import math

import numpy as np

from ibmsim.formula.evaluate import Floats
from ibmsim.formula.tree import names
from ibmsim.limits.density import influence, structure
from ibmsim.limits.density.axis import Mask
from ibmsim.limits.density.layout import Layout
from ibmsim.limits.density.recording import marginal
from ibmsim.limits.density.structure import Key, Window
from ibmsim.limits.density.system import Stage, System

BREACH = 1e-6  # the share of a species at an edge that calls for a wider window
TAIL = 2e-5  # and the share there of a variance, an observable or another weighted sum
_LOOKS = 16  # times at which the costlier checks are made
_EMPTY = 1e-9  # the share that may be left outside


class Occupancy:
    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        watched = [key for key, variable in layout.variables.items() if variable.boundary != "periodic"]
        watched = [key for key in watched if key in layout.gridded or any(layout.truncated(key))]
        # The largest share of any species, at any time, in each cell and at each truncated end.
        self.cells: dict[Key, Floats] = {key: np.zeros(len(layout.axes[key].edges) - 1) for key in watched}
        self.ends: dict[Key, Floats] = {key: np.zeros(2) for key in watched}
        # The same for weighted sums, and the sum over looks of each node's share.
        self._weighted: dict[Key, Floats] = {key: 0 * shares for key, shares in self.cells.items()}
        self._visits: dict[Key, Floats] = {key: np.zeros(layout.axes[key].cells) for key in layout.gridded}
        self._looks, self._next_look = 0, 0.0
        self._tied: dict[tuple[str, frozenset[Key]], list[float]] = {}
        self.steepness: dict[Key, float] = {}  # e-folds of growth gained in one cell, at the last time
        self._shelters = {key: structure.shelter(layout.model, key) for key in watched}
        self._keys = [
            [k for k in layout.keys_of(i) if k in self.cells] for i in range(len(layout.model.species))
        ]

    def observe(self, system: System, stage: Stage) -> None:
        each = zip(system.populations, stage.parts, self._keys, system.thresholds, strict=True)
        for one, parts, keys, thresholds in each:
            total = float(sum(part.mass.sum() for part in parts)) if keys else 0
            for key in keys if total > 1e-200 or thresholds.landed.any() else ():
                total = max(total, 1e-200)
                name, axis, window = key[1], one.axes[key[1]], self.layout.windows[key]
                nodes = marginal(parts[0].mass, one.nodes[name]).ravel() / total
                if name in thresholds.tested:
                    nodes = np.maximum(nodes, marginal(thresholds.landed, one.nodes[name]).ravel())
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

    def look(self, system: System, stage: Stage, last: bool = False) -> None:
        """The costlier observations, which are made only now and then."""
        if stage.t < self._next_look and not last:
            return
        self._looks, self._next_look = self._looks + (stage.t > 0), stage.t + system.model.end / _LOOKS
        for index, (one, parts) in enumerate(zip(system.populations, stage.parts, strict=True)):
            keys = [key for key in self.layout.keys_of(index) if key in self._visits]
            total = float(sum(part.mass.sum() for part in parts))
            if not keys or not 1e-200 < total < math.inf:
                continue
            with np.errstate(all="ignore"):
                for key in keys:
                    self._look_along(system, stage, index, key, total)
                for text, excess in influence.thresholds(one) if stage.t else ():
                    tested = frozenset(key for key in keys if key[1] in names(excess))
                    share = influence.mass_on_threshold(one, parts[0], excess) / total
                    self._tied.setdefault((text, tested), []).append(share)

    def _look_along(self, system: System, stage: Stage, index: int, key: Key, total: float) -> None:
        one, name = system.populations[index], key[1]
        mass, cells = stage.parts[index][0].mass, one.axes[name].cells

        def along(shares: Floats) -> Floats:
            return marginal(shares, one.nodes[name]).ravel()[:cells]

        self._visits[key] += along(mass) / total * (stage.t > 0)
        for shares in influence.weighted_masses(system, stage, index, name) if key in self._weighted else ():
            np.maximum(self._weighted[key], along(shares), out=self._weighted[key])
        steps = influence.growth_steps(system, stage, index, name) * stage.t
        lines = np.moveaxis(mass, list(one.axes).index(name), 0)[:cells]
        gains = [(np.abs(steps) * lines[1:]).sum() / total]
        for side, outward in ((0, -1), (-1, 1)):
            if key in self.ends and self.ends[key][side] > BREACH:
                gains.append((outward * steps[side] * lines[side]).sum() / lines[side].sum())
        self.steepness[key] = float(np.nan_to_num(gains).max())

    def usual(self) -> dict[Key, Floats]:
        """The share of a species at each node, on average over time."""
        return {key: visits / max(self._looks, 1) for key, visits in self._visits.items()}

    def ties(self) -> dict[str, frozenset[Key]]:
        """The formulas with a test on whose threshold mass keeps lying, and the variables that it reads."""
        return {
            text: keys
            for (text, keys), shares in self._tied.items()
            if np.count_nonzero(np.array(shares) > 1e-3) > len(shares) / 10
        }

    def breaches(self) -> dict[Key, Window]:
        """Wider windows for the variables that need one and whose range the scenario leaves open."""
        return {
            key: self._wider(key, shares > BREACH, 3 if self.layout.axes[key].graded else 1.5)
            for key, shares in self.ends.items()
            if shares.max() > BREACH and not self.layout.settings(key).range
        }

    def tails(self, share: float = TAIL) -> dict[Key, Window]:
        """Wider windows for the variables at whose edge lies more than this share of a weighted sum."""
        wider = {}
        for key in (key for key in self._weighted if key in self.layout.gridded):
            (low, high), axis = self.layout.windows[key], self.layout.axes[key]
            open_ended = np.array([low > self._shelters[key][0], high < self._shelters[key][1]])
            cut = (self._weighted[key][[0, -1]] > share) & self.layout.truncated(key) & open_ended
            if cut.any():
                # Graded cells reach far at little cost.
                wider[key] = self._wider(key, cut, min(max(axis.length / axis.scale, 1.5), 1e4))
        return wider

    def _wider(self, key: Key, sides: Mask, lengths: float) -> Window:
        (low, high), variable = self.layout.windows[key], self.layout.variables[key]
        below, above = lengths * (high - low) * sides
        return max(float(low - below), variable.low), min(float(high + above), variable.high)

    def narrower(self) -> dict[Key, Window]:
        """Windows that leave out a good part that is empty throughout."""
        windows = {}
        for key, shares in self.cells.items():
            settings, edges = self.layout.settings(key), self.layout.axes[key].edges
            fixed = settings.range or (settings.cells and math.isfinite(self.layout.variables[key].length))
            fixed = fixed or structure.field_cells(self.layout.model, key) > 1
            if fixed or key not in self.layout.gridded or shares.sum() < 0.5:
                continue
            shares = np.maximum(shares, 0.01 * self._weighted[key])
            first = int(np.searchsorted(np.cumsum(shares), _EMPTY))
            last = len(shares) - int(np.searchsorted(np.cumsum(shares[::-1]), _EMPTY))
            low, high = float(edges[max(first - 1, 0)]), float(edges[min(last + 1, len(shares))])
            if 1e-9 * abs(high) < high - low < 0.75 * (edges[-1] - edges[0]):
                windows[key] = (low, high)
        return windows
