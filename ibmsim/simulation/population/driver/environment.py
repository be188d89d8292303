"""The environment of one replicate: its turn in each common step, and the array that compiled code reads."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.model.environment_equation import cell_of
from ibmsim.model.environment_noise import EnvironmentNoise
from ibmsim.process import Arrays
from ibmsim.simulation.environment.pace import Pace
from ibmsim.simulation.environment.stepped import Levels, SteppedEnvironment, SteppedPath, Sums
from ibmsim.simulation.population.driver.layout import Layout
from ibmsim.simulation.population.planning.state import OWN
from ibmsim.simulation.population.state import State

PADDING = 0.1  # around the levels that events can change, as a share of their size


class EnvironmentTables:
    """What all replicates share."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.map, model = layout, layout.plan.levels, layout.plan.model
        self.stepped = SteppedEnvironment(model)
        self.equations, starts = self.stepped.equations, self.map.starts
        self.keys = [self.map.keys[one.name] for one in model.environment]
        self.released = {self.map.keys[name] for event in model.events for name in event.releases}
        blocks, cells = [], np.ones((len(self.map.keys), 3), np.int64)
        for name, key in self.map.keys.items():
            one = self.equations[self.map.owners[key]]
            size, cells[key, : len(one.written.cells)] = math.prod(one.written.cells), one.written.cells
            own = one.gradients.get(name, sparse.eye_array(size, format="csr"))
            own = sparse.vstack([own, sparse.csr_array(own.mean(axis=0)[None])]) if one.written.cells else own
            blocks.append(own @ sparse.eye_array(size, starts[-1], k=starts[self.keys[self.map.owners[key]]]))
        self.ties = sparse.csc_array(sparse.vstack(blocks))  # from the variables' own entries to all
        self.ties.eliminate_zeros()
        variables = [model.environment[owner] for owner in self.map.owners]
        lengths = [axis.length for axis in model.space] + [1.0] * (3 - len(model.space))
        self.arrays: dict[str, Any] = {
            "level_start": np.array(starts),
            "level_cells": cells,
            "level_scale": cells / lengths,
            "level_range": np.array([(one.low, one.high) for one in variables]),
            "level_unit": np.array([math.prod(v.cells) / model.volume if v.cells else 1 for v in variables])
            / model.K,
            "first_tie": self.ties.indptr.astype(np.int64),
            "tie_entry": self.ties.indices.astype(np.int32),
            "tie_key": (np.searchsorted(starts, self.ties.indices, "right") - 1).astype(np.int32),
            "tie_weight": self.ties.data,
        }
        self.pace = Pace(
            model, [self.arrays["level_unit"][key] * (key in self.released) for key in self.keys]
        )

    def levels(self, s: State, of: Floats | None = None) -> Levels:
        """A copy of each variable, from `s.level` or an array like it."""
        values, cells = s.level if of is None else of, (one.written.cells for one in self.equations)
        return [
            values[self.map.starts[key] :][: math.prod(shape)].reshape(shape).copy()
            for key, shape in zip(self.keys, cells, strict=True)
        ]

    def store(self, s: State, levels: Levels) -> None:
        """Set the variables, with their means and gradients."""
        for key, level in zip(self.keys, levels, strict=True):
            s.level[self.map.starts[key] :][: level.size] = level.ravel()
        s.level[:] = self.ties @ s.level

    def bound(self, s: State) -> None:
        """Put the span of each name in its register, with room for what events release."""
        starts, first = self.map.starts[:-1], OWN + 2 * s.boxed + s.sums
        spans = zip(
            np.minimum.reduceat(s.level, starts).tolist(),
            np.maximum.reduceat(s.level, starts).tolist(),
            strict=True,
        )
        for (name, key), (low, high) in zip(self.map.keys.items(), spans, strict=True):
            own = self.keys[self.map.owners[key]]
            pad = (
                PADDING * s.slack * (max(-low, high) + 10 * s.level_unit[own])
                if own in self.released
                else 0.0
            )
            least, most = (
                (s.level_range[2 * key], s.level_range[2 * key + 1]) if key == own else (-math.inf, math.inf)
            )
            # A rate in proportion to it then keeps its sign.
            low = max(low - pad, least, low / 2 if low >= 0 and key == own else -math.inf)
            s.low[first + key], s.high[first + key] = low, min(high + pad, most)
            box = (low, min(high + pad, most)) if name in self.map.read else (-math.inf, math.inf)
            s.level_box[2 * key : 2 * key + 2] = box

    def sums(self, s: State) -> Sums:
        """The interactions of each variable. Everyone has been advanced to the present."""
        model, found = self.layout.plan.model, []
        plain = all(
            not (one.written.cells or any(k.names - model.parameters.keys() for k in one.kernels))
            or not one.kernels
            for one in self.equations
        )
        parts = [] if plain else self.layout.split(s, self.layout.gather(s))
        for one, key in zip(self.equations, self.keys, strict=True):
            own, cells = {}, one.written.cells
            for interaction, kernel in zip(one.written.interactions, one.kernels, strict=True):
                names, count = model.species[interaction.source].variable_names, s.total[interaction.source]
                states = dict(zip(names, parts[interaction.source].T, strict=False)) if parts else {}
                terms = evaluate(kernel.expr, {**model.parameters, **states})
                if cells:
                    places = np.ravel_multi_index(cell_of(model.space, cells, states), cells)
                    total = np.bincount(places, np.broadcast_to(terms, count), math.prod(cells)).reshape(
                        cells
                    )
                else:
                    total = terms.sum() if terms.ndim else terms * count
                own[interaction.name] = total * s.level_unit[key]
            found.append(own)
        return found


class Surroundings:
    """Of one replicate."""

    def __init__(
        self, tables: EnvironmentTables, s: State, noise: EnvironmentNoise, saved: Arrays | None = None
    ) -> None:
        """`saved` is what `save` gave, and `s` is then restored already."""
        self.tables, self._state = tables, s
        own = saved and {
            key.removeprefix("outside/"): x for key, x in saved.items() if key.startswith("outside/")
        }
        self.path = SteppedPath(tables.stepped, noise, own)
        self._memory = {
            key.removeprefix("pace/"): np.array(x)
            for key, x in (saved or {}).items()
            if key.startswith("pace/")
        }
        for name, values in tables.arrays.items():
            setattr(s, name, values)
        s.withheld = np.zeros(tables.map.starts[-1])
        if saved is None:
            s.level, s.level_box = np.zeros(tables.map.starts[-1]), np.zeros(2 * len(tables.map.keys))
            tables.store(s, [noise.start(index) for index in range(len(tables.equations))])
            s.level_turn, s.level_after, s.level_step = math.inf, s.level.copy(), math.inf

    @property
    def time(self) -> float:
        """Up to which it has taken its turn."""
        return float(self.path.state["time"])

    def take_turn(self, until: float) -> None:
        """Follow the environment alone, and judge from its change how long the next step may be."""
        s, tables, elapsed = self._state, self.tables, until - self.time
        before = tables.levels(s)
        after = self.path.follow(before, tables.sums(s), until)
        if elapsed > 0:
            last, peaks = tables.levels(s, s.level_after), self.path.state["peaks"]
            self._memory = self._memory or tables.pace.blank(before)
            s.level_step = tables.pace.next_step(self._memory, elapsed, last, before, after, peaks)
        tables.store(s, after)
        s.level_after[:] = s.level

    def jump(self) -> None:
        """Make the jumps that are set for the present time."""
        s, tables = self._state, self.tables
        tables.store(s, self.path.scheduled(s.time, tables.levels(s), tables.sums(s)))
        s.level_after[:] = s.level

    def add_withheld(self) -> None:
        """Add what an event at a set time has released."""
        s, tables, levels = self._state, self.tables, []
        for one, key, level, amount in zip(
            tables.equations, tables.keys, tables.levels(s), tables.levels(s, s.withheld), strict=True
        ):
            levels.append(np.clip(level + amount * s.level_unit[key], one.written.low, one.written.high))
        tables.store(s, levels)
        s.withheld[:], s.level_after[:] = 0, s.level

    def means(self) -> list[float]:
        """The columns of the series."""
        return [float(level.mean()) for level in self.tables.levels(self._state)]

    def snapshot(self) -> Arrays:
        """Each variable, in the shape of its cells."""
        levels = self.tables.levels(self._state)
        return {one.written.column: level for one, level in zip(self.tables.equations, levels, strict=True)}

    def save(self) -> Arrays:
        """What the state of the engine does not hold."""
        own = {f"outside/{name}": x.copy() for name, x in self.path.state.items()}
        own |= {f"pace/{name}": x.copy() for name, x in self._memory.items()}
        return own | {"environment_key": self.path.noise.key}

    def portable(self) -> Arrays:
        """The levels, which hold at a time of their own. The hazards of jumps have no memory."""
        levels = {key.replace(".", "/", 1): level for key, level in self.snapshot().items()}
        return levels | {"environment_time": np.array(self.time)}

    def restart(self, portable: Arrays) -> None:
        """The inverse of `portable`."""
        s, tables = self._state, self.tables
        tables.store(s, [portable[f"environment/{one.written.name}"] for one in tables.equations])
        self.path.state["time"][...], s.level_after[:] = portable.get("environment_time", s.time), s.level
