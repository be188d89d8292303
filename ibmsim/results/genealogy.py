"""The ancestry of the living, as arrays, as a table and as Newick."""

from __future__ import annotations

import csv
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ibmsim.formula.evaluate import Floats
from ibmsim.model.population import PopulationModel
from ibmsim.process import Arrays

TABLE, TREES = "genealogy.csv", "genealogy.nwk"
Ints = NDArray[np.int64]


@dataclass(frozen=True, eq=False)
class Genealogy:
    """The individuals alive at the end of one replicate, and their ancestors. Parents precede children.

    An individual that an event changes keeps its one entry, with the species and the state of its birth.
    """

    id: Ints
    parent: Ints  # an id; -1 for founders and immigrants
    species: NDArray[np.str_]
    birth: Floats
    death: Floats  # NaN for the living
    state: dict[str, NDArray[Any]]  # by variable, at birth; NaN, or "" among names, if the species lacks it
    end: float
    partner: Ints | None = None  # the id of a second parent, or -1; None if the model has no such births

    @classmethod
    def of(cls, model: PopulationModel, records: Arrays, end: float | None = None) -> Genealogy:
        """From the arrays that a finished replicate recorded. `end` is when a passage stopped it."""
        ids, parent, kind, birth, death, packed = (
            records[f"genealogy.{key}"] for key in ("id", "parent", "species", "birth", "death", "state")
        )
        state = {name: _state(model, name, kind, packed) for name in _variables(model)}
        names = np.array([species.name for species in model.species])
        end = model.end if end is None else end
        return cls(ids, parent, names[kind], birth, death, state, end, records.get("genealogy.partner"))

    def __len__(self) -> int:
        return len(self.id)

    @property
    def alive(self) -> NDArray[np.bool_]:
        """Which individuals live at the end."""
        return np.isnan(self.death)

    @cached_property
    def parent_row(self) -> Ints:
        """Where each parent stands in these arrays, or -1."""
        order = np.argsort(self.id)
        return np.where(self.parent < 0, -1, order[np.searchsorted(self.id, self.parent, sorter=order)])

    def newick(self) -> str:
        """The tree of the living, labelled by id, or "" if there are none.

        Branch lengths are times, and each fork is a birth. Lines that descend from different founders or
        immigrants meet in a root at time 0.
        """
        times, forks, roots = self._tree()
        if not roots:
            return ""
        ids, pieces = self.id.tolist(), []
        # A stack of text and of (node, time of the node above), since lineages are too deep for recursion.
        stack: list[Any] = [(roots[0], 0.0)] if len(roots) == 1 else _bracketed(roots, 0.0, "")
        while stack:
            item = stack.pop()
            if isinstance(item, str):
                pieces.append(item)
                continue
            node, above = item
            length = f":{times[node] - above!r}"
            if node < len(ids):
                pieces.append(f"{ids[node]}{length}")
            else:
                stack += _bracketed(forks[node - len(ids)], times[node], length)
        return "".join(pieces) + ";"

    def _tree(self) -> tuple[list[float], list[tuple[int, int]], list[int]]:
        """The time of each node, the two nodes below each fork, and the topmost nodes.

        Node i is the tip of the individual in row i, and forks are numbered on from there.
        """
        times, births, parents = [self.end] * len(self), self.birth.tolist(), self.parent_row.tolist()
        top = np.where(self.alive, np.arange(len(self)), -1).tolist()  # of each life, going back in time
        forks: list[tuple[int, int]] = []
        roots = []
        for child in np.argsort(self.birth, kind="stable")[::-1].tolist():
            parent = parents[child]
            if top[child] < 0:
                continue
            if parent < 0:
                roots.append(top[child])
            elif top[parent] < 0:
                top[parent] = top[child]
            else:
                forks.append((top[parent], top[child]))
                top[parent] = len(times)
                times.append(births[child])
        return times, forks, roots[::-1]


def export(model: PopulationModel, replicates: Iterable[Genealogy], folder: Path) -> None:
    """Write the table of all replicates, and a line of Newick for each that has survivors."""
    with (
        open(folder / TABLE, "w", encoding="utf-8", newline="") as table_file,
        open(folder / TREES, "w", encoding="utf-8", newline="") as trees,
    ):
        table = csv.writer(table_file, lineterminator="\n")
        for replicate, genealogy in enumerate(replicates):
            if replicate == 0:
                parents = ["parent"] if genealogy.partner is None else ["parent", "partner"]
                states = [f"state.{name}" for name in _variables(model)]
                table.writerow(["replicate", "id", *parents, "species", "birth", "death", *states])
            table.writerows(_rows(replicate, genealogy))
            if tree := genealogy.newick():
                trees.write(f"[replicate {replicate}] [&R] {tree}\n")


def _rows(replicate: int, genealogy: Genealogy) -> Iterator[tuple[Any, ...]]:
    """The rows of `genealogy.csv` for one replicate."""

    def blanked(column: NDArray[Any], missing: NDArray[np.bool_]) -> list[Any]:
        cells = column.astype(object)
        cells[missing] = ""
        return list(cells)

    values = (genealogy.birth, genealogy.death, *genealogy.state.values())
    return zip(
        [replicate] * len(genealogy),
        genealogy.id.tolist(),
        *(blanked(ids, ids < 0) for ids in (genealogy.parent, genealogy.partner) if ids is not None),
        genealogy.species.tolist(),
        *(blanked(column, column != column) for column in values),
        strict=True,
    )


def _state(model: PopulationModel, name: str, kind: Ints, packed: Floats) -> NDArray[Any]:
    """One variable of everyone: numbers, or text if it is categorical in any species."""
    owners = [
        (kind == index, column, variable)
        for index, species in enumerate(model.species)
        for column, variable in enumerate(species.variables)
        if variable.name == name
    ]
    is_text = any(variable.values for _, _, variable in owners)
    state = np.full(len(kind), "", dtype=object) if is_text else np.full(len(kind), np.nan)
    for own, column, variable in owners:
        values = packed[own, column]
        state[own] = np.array(variable.values)[values.astype(np.int64)] if variable.values else values
    return state.astype(str) if is_text else state


def _variables(model: PopulationModel) -> list[str]:
    """The names of all species' variables, each once."""
    return list(dict.fromkeys(name for species in model.species for name in species.variable_names))


def _bracketed(nodes: Iterable[int], time: float, suffix: str) -> list[Any]:
    """The items of `(a,b,...)suffix` for the stack of `newick`, so the last to be written is first."""
    items: list[Any] = [piece for node in nodes for piece in (",", (node, time))]
    return [")" + suffix, *items[:0:-1], "("]
