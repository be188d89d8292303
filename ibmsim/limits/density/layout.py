"""The grid of each variable: the window that it covers, and its cells and atoms."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ibmsim.errors import InputError
from ibmsim.formula.evaluate import evaluate
from ibmsim.limits.density import structure
from ibmsim.limits.density.axis import Axis
from ibmsim.limits.density.grading import Focus, Grading
from ibmsim.limits.density.structure import SPACE, Key, Values, Window
from ibmsim.limits.density.survey import Needs, Survey
from ibmsim.model.base import GridSettings
from ibmsim.model.population import Group, PopulationModel, Variable

FEWEST_CELLS = 4
_REMOTE = 30  # an end this many windows from the mass counts as infinite
_FIRST_CELLS = (64, 64, 24, 12, 8)  # by the number of gridded variables of a species


@dataclass(frozen=True, eq=False)
class Layout:
    """`model` has its parameters filled in. Keys that are not in `gridded` ignore their `cells`."""

    model: PopulationModel
    local: bool
    uniform: frozenset[Key]
    windows: dict[Key, Window]
    cells: dict[Key, int]
    even: bool = False  # no cells may be graded
    crowds: dict[Key, tuple[Focus, ...]] = field(default_factory=dict)  # where a solution has piled up
    leans: dict[Key, int] = field(default_factory=dict)  # see `Axis.lean`
    quadrature: float = 1.0  # scales the number of nodes of each draw
    _surveys: dict[object, dict[Key, Needs]] = field(default_factory=dict, repr=False)  # shared by all copies

    @classmethod
    def first(
        cls, model: PopulationModel, local: bool = False, drop_uniform: bool = True, even: bool = False
    ) -> Layout:
        """A coarse grid over the ranges, or over a guess at the occupied part of those without an end."""
        variables = structure.variables(model)
        uniform = frozenset(k for k in variables if drop_uniform and structure.stays_uniform(model, k, local))
        seen = structure.supports(model, 1e-8)
        windows = {
            key: _first_window(model, key, variable, seen, even) for key, variable in variables.items()
        }
        layout = cls(model, local, uniform, windows, {}, even)
        cells: dict[Key, int] = {}
        for index in range(len(model.species)):
            gridded = [key for key in layout.keys_of(index) if key in layout.gridded]
            count = _FIRST_CELLS[min(len(gridded), 4)]
            sides = {key: variables[key].length for key in gridded if key[0] == SPACE}
            side = math.prod(sides.values()) ** (1 / max(len(sides), 1))
            for key in gridded:
                cells[key] = min(
                    cells.get(key, 10**9), max(8, round(count * min(sides.get(key, side) / side, 8)))
                )
        cells = {key: layout.aligned(key, layout.gradings[key].cells(count)) for key, count in cells.items()}
        return replace(layout, cells=dict.fromkeys(variables, _FIRST_CELLS[0]) | cells)

    def keys_of(self, species: int) -> list[Key]:
        return [
            structure.key_of(self.model, species, name) for name in self.model.species[species].variable_names
        ]

    def settings(self, key: Key) -> GridSettings:
        return self.model.limit.grid.get(key[1], GridSettings())

    def with_cells(self, cells: Mapping[Key, int]) -> Layout:
        return replace(
            self, cells=self.cells | {key: max(count, FEWEST_CELLS) for key, count in cells.items()}
        )

    def with_windows(self, windows: Mapping[Key, Window]) -> Layout:
        return replace(self, windows={**self.windows, **windows})

    def with_enough_cells(self) -> Layout:
        """For the grading, which changes with the windows."""
        first = _FIRST_CELLS[min(self.dimensions, 4)]
        graded = [key for key in self.gridded if self.gradings[key].foci and not self.settings(key).cells]
        return self.with_cells({key: max(self.cells[key], self.gradings[key].cells(first)) for key in graded})

    def aligned(self, key: Key, count: int) -> int:
        """A few more cells than `count`, or none, so that founders at a point fall nearest to a node."""
        species = [one for i, one in enumerate(self.model.species) if key in self.keys_of(i)]
        groups = [group for one in species for group in one.initial if isinstance(group, Group)]
        if (unit := structure.field_cells(self.model, key)) > 1:
            return unit * -(-count // unit)
        points = [x for group in groups if (x := structure.point_of(group, key[1])) is not None]
        if self.variables[key].boundary == "periodic" and key[0] == SPACE:
            from scipy.fft import next_fast_len

            counts = np.array(
                [n for n in range(count, count + 2 + count // 8) if next_fast_len(n) == n] or [count]
            )
        else:
            counts = np.arange(count, count + 2 + count // 8)
        if self.flows(key) or not points or key not in self.gridded:
            return int(counts[0])
        before, after = (0.0 if on_end else 0.5 for on_end in self._on_ends(key))
        offsets = (np.outer(counts - 1 + before + after, self.gradings[key].rank(points)) - before) % 1
        return int(counts[np.round((offsets * (1 - offsets)).sum(axis=1), 2).argmin()])

    def as_asked(self) -> Layout:
        """With the numbers of cells that the scenario sets."""
        return self.with_cells({key: count for key in self.cells if (count := self.settings(key).cells)})

    @cached_property
    def variables(self) -> dict[Key, Variable]:
        return structure.variables(self.model)

    @cached_property
    def values(self) -> dict[Key, Values]:
        return structure.reachable(self.model, self.windows)

    @cached_property
    def gridded(self) -> list[Key]:
        return [key for key, values in self.values.items() if values.continuous and key not in self.uniform]

    @cached_property
    def needs(self) -> dict[Key, Needs]:
        """Of each gridded variable."""
        windows = tuple(self.windows.values())
        if windows not in self._surveys:
            self._surveys[windows] = {k: Survey(self.model, k, self.windows).needs() for k in self.gridded}
        return self._surveys[windows]

    @cached_property
    def gradings(self) -> dict[Key, Grading]:
        """Of each gridded variable."""
        return {
            key: Grading(
                *self.windows[key],
                (*self.needs[key].foci, *self.crowds.get(key, ())) if self.gradable(key) else (),
                self.variables[key].boundary == "periodic",
            )
            for key in self.gridded
        }

    def gradable(self, key: Key) -> bool:
        return not self.even and not self._convolved(key)

    def _convolved(self, key: Key) -> bool:
        """Whether this is an axis along which dispersal or a kernel of distance needs equal cells."""
        return key[0] == SPACE and structure.convolves(self.model)

    def _on_ends(self, key: Key) -> tuple[bool, bool]:
        """Whether the first and the last node lie on the ends: where a flow starts or mass comes to rest."""
        if self.flows(key) and self.variables[key].boundary != "periodic":
            return True, True
        if key not in self.gridded or self._convolved(key):
            return False, False
        needs = self.needs[key]
        return needs.degenerate[0] or needs.sticky[0], needs.degenerate[1] or needs.sticky[1]

    def _gridded_axis(self, key: Key) -> Axis:
        variable, needs, grading = self.variables[key], self.needs[key], self.gradings[key]
        on_ends = self._on_ends(key)
        axis = Axis.even(variable, *self.windows[key], self.cells[key], on_ends[0])
        walls = needs.walls if self.gradable(key) else ()
        if grading.foci or walls or on_ends[0] != on_ends[1]:
            edges, nodes = grading.mesh(self.cells[key], on_ends, needs.jumps if grading.foci else walls)
            for end, inner in ((0, 1), (-1, -2)):
                if nodes[end] in needs.poles:
                    nodes[end] = (edges[end] + edges[inner]) / 2
            axis = Axis(variable, edges, nodes, graded=True)
        return replace(axis, atoms=self.values[key].atoms, sticky=needs.sticky, lean=self.leans.get(key, 0))

    def size(self, key: Key) -> int:
        """The number of nodes, without building them."""
        return max(1, len(self.values[key].atoms) + (self.cells[key] if key in self.gridded else 0))

    @property
    def nodes(self) -> list[int]:
        """How many each species has."""
        return [math.prod(map(self.size, self.keys_of(i))) for i in range(len(self.model.species))]

    @property
    def dimensions(self) -> int:
        """The most gridded variables that a species has."""
        return max(len(set(self.keys_of(i)) & set(self.gridded)) for i in range(len(self.model.species)))

    def flows(self, key: Key) -> bool:
        """Whether this is a trait that drifts without noise."""
        motion = None if key[0] == SPACE else self.model.species[key[0]].dynamics.get(key[1])
        return motion is not None and motion.noise is None

    def truncated(self, key: Key) -> tuple[bool, bool]:
        """Whether the variable can go on below the window, and above it."""
        (low, high), variable = self.windows[key], self.variables[key]
        return (low > variable.low, high < variable.high) if key in self.gridded else self.values[key].cut

    @cached_property
    def axes(self) -> dict[Key, Axis]:
        axes = {}
        for key, variable in self.variables.items():
            if key in self.gridded:
                axes[key] = self._gridded_axis(key)
                continue
            (low, high), atoms = self.windows[key], self.values[key].atoms
            if variable.discrete:
                axes[key] = Axis(variable, np.r_[atoms, atoms[-1] + 1] - 0.5, np.empty(0), atoms)
                continue
            cells = 1 if key in self.uniform else self.cells[key]
            if not self.values[key].continuous:
                # These cells only serve snapshots.
                crowded = len(self.keys_of(key[0])) > 2 and not self.settings(key).cells
                cells = min(cells, max(2 * len(atoms), 2) if crowded else 4096)
            axis = Axis.even(variable, low, high, cells)
            if self.values[key].continuous:
                axes[key] = replace(axis, atoms=atoms)
            else:
                axes[key] = replace(axis, centres=np.empty(0), atoms=atoms if atoms.size else np.array([low]))
        return axes

    def axes_of(self, species: int) -> dict[str, Axis]:
        return {key[1]: self.axes[key] for key in self.keys_of(species)}


def _first_window(
    model: PopulationModel, key: Key, variable: Variable, seen: Mapping[Key, Window], whole: bool
) -> Window:
    """`whole` keeps every finite end, however far it is from the mass."""
    if variable.boundary == "periodic" or variable.values or structure.field_cells(model, key) > 1:
        return variable.low, variable.high
    settings = model.limit.grid.get(key[1], GridSettings())
    if settings.range:
        low, high = max(settings.range[0], variable.low), min(settings.range[1], variable.high)
        if not (low < high and math.isfinite(high - low)):
            raise InputError(
                f"the grid's range must be finite and overlap that of {key[1]}",
                place=model.scenario.place(("limit", "grid", key[1], "range")),
            )
        return low, high
    if settings.cells and math.isfinite(variable.length):
        return variable.low, variable.high
    anchor = min(max(0.0, variable.low), variable.high)
    least, most = seen.get(key, (anchor, anchor))
    survey = Survey(model, key, {k: w for k, w in seen.items() if math.isfinite(w[1] - w[0])})
    below, above = (
        max(survey.reach(x, outward), (most - least) / 2) for x, outward in ((least, -1), (most, 1))
    )
    known = below + above > 0
    margin = (below + above) / 20 or abs(most) / 2 or 1.0
    low, high = least - max(below, margin), most + max(above, margin)
    if variable.whole:
        return max(math.floor(low) - 8, variable.low), min(math.ceil(high) + 8, variable.high)
    remote = (
        math.inf
        if whole or not known or (key[0] == SPACE and structure.convolves(model))
        else _REMOTE * (high - low)
    )
    low = variable.low if low - variable.low < remote else low
    high = variable.high if variable.high - high < remote else high
    # Where all are born on one side and drift inwards, the first node goes exactly there.
    floor, ceiling = structure.shelter(model, key)
    if math.isfinite(floor) or math.isfinite(ceiling):
        drift = model.species[key[0]].dynamics[key[1]].drift
        assert drift is not None
        at = structure.mesh_over(drift.names, model, key[0], seen)
        if floor < high and math.isfinite(floor) and (evaluate(drift.expr, {**at, key[1]: floor}) >= 0).all():
            low = floor
        elif (
            ceiling > low
            and math.isfinite(ceiling)
            and (evaluate(drift.expr, {**at, key[1]: ceiling}) <= 0).all()
        ):
            high = ceiling
    return low, high
