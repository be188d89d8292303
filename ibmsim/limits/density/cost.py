"""The memory and the work that a grid will take, from its structure alone.

Work is in rough nanoseconds. It is never measured, so the grid chosen is the same on every machine.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from ibmsim.errors import InputError
from ibmsim.formula.tree import names, walk
from ibmsim.limits.common.formulas import names_read, rate_formulas
from ibmsim.limits.density.draws import node_count
from ibmsim.limits.density.interactions import SHELLS
from ibmsim.limits.density.kernels import OTHER, split
from ibmsim.limits.density.layout import FEWEST_CELLS, Layout
from ibmsim.machine import usable_memory
from ibmsim.model.events import PARTNER, Event, Product
from ibmsim.model.population import Census, Interaction


@dataclass
class Cost:
    memory: float = 0.0  # bytes
    setup: float = 2e7
    evaluation: float = 0.0

    def work(self, evaluations: float) -> float:
        return self.setup + evaluations * self.evaluation


def cost(layout: Layout) -> Cost:
    total, model = Cost(), layout.model
    for index, species in enumerate(model.species):
        sizes = _sizes(layout, index)
        nodes, felt = math.prod(sizes.values()), names_read(species)
        changing = [expr for expr in rate_formulas(species) if names(expr) - set(sizes)]
        mobile = sum(sizes[name] > 1 for name in species.dynamics)
        total.memory += 8 * nodes * (40 + 20 * mobile + 3 * len(model.snapshot_times))
        total.setup += nodes * 10 * len(model.times)
        total.evaluation += 1e5 * (1 + mobile) + nodes * (
            15 + 30 * mobile + sum(len(list(walk(e))) for e in changing) / 2
        )
        counted = sum(len(entry.states) for entry in species.initial if isinstance(entry, Census))
        total.evaluation += (2e3 if mobile else 100) * counted
        for interaction in species.interactions:
            if interaction.name in felt:
                _add_interaction(total, layout, sizes, interaction)
        for event in species.actions:
            if event.partner:
                for _ in range(2):
                    _add_interaction(total, layout, sizes, species.interaction(event.partner.interaction))
            for product in event.products:
                _add_product(total, layout, _mesh(total, layout, event, product), product)
        total.evaluation += len(species.thresholds) * (2e5 + 100 * nodes) * (1 + mobile)
    total.evaluation += sum(2e5 + 100 * math.prod(variable.cells) for variable in model.environment)
    return total


def _sizes(layout: Layout, species: int) -> dict[str, int]:
    return {key[1]: layout.size(key) for key in layout.keys_of(species)}


def _entries(read: Iterable[str], sizes: dict[str, int]) -> int:
    return math.prod(sizes.get(name, 1) for name in set(read))


def _add_table(total: Cost, entries: int, batch: float, each: float) -> None:
    """A table that takes `each` per entry to fill, and multiplies `batch` vectors at a time."""
    total.memory += 40 * entries
    total.setup += each * entries
    total.evaluation += 2e4 + entries * (0.4 + 0.06 * batch)


def _add_interaction(total: Cost, layout: Layout, target: dict[str, int], interaction: Interaction) -> None:
    source = {OTHER + name: size for name, size in _sizes(layout, interaction.source).items()}
    sizes, positions = target | source, _entries((axis.name for axis in layout.model.space), target)
    for term in split(interaction, layout.model.space):
        for coupling in term.couplings:
            batch = math.prod(source.values()) / _entries(names(coupling), source)
            _add_table(total, _entries(names(coupling), sizes), batch, 100)
        if term.radial is not None:
            entries = _entries(names(term.radial), sizes)
            _add_table(total, entries * SHELLS, 0, 60)
            rank = min(math.sqrt(entries), 24)
            lines = max(rank, _entries({n for c in term.couplings for n in names(c)}, source))
            if positions > 1 and not layout.local:
                total.memory += 8 * positions * (12 * rank**2 + 3 * SHELLS)
                total.setup += 1e8 + 100 * positions * rank**2
                total.evaluation += 5e4 + positions * (60 * lines + 2 * rank**2)


def _mesh(total: Cost, layout: Layout, event: Event, product: Product) -> dict[str, int]:
    """The nodes over which a product is worked out, as in `effects.Mesh`."""
    assert event.actor is not None
    own, read = _sizes(layout, event.actor), frozenset().union(*(law.names for law in product.every_law()))
    other = (
        {PARTNER + n: size for n, size in _sizes(layout, event.partner.species).items()}
        if event.partner
        else {}
    )
    if product.copies == "partner":
        own, other = other, own
    sizes = own | {name: size for name, size in other.items() if name in read}
    drawn = read & event.draws.keys()
    sizes |= dict.fromkeys(drawn, node_count(math.prod(sizes.values()), len(drawn), 1))
    if len(sizes) > len(own):
        total.memory += 100 * math.prod(sizes.values())
        total.evaluation += 1e5 + 12 * math.prod(sizes.values())
    return sizes


def _add_product(total: Cost, layout: Layout, parent: dict[str, int], product: Product) -> None:
    child, nodes = _sizes(layout, product.species), math.prod(parent.values())
    for name, law in product.state_laws():
        rows = nodes if law.names - {"t", *parent} else _entries(law.names, parent)
        entries = rows * child[name]
        if entries > 50_000 and law.name == "fixed":
            entries = 2 * rows
        elif sum(bool(names(argument)) for argument in law.arguments) < 2:
            entries = min(entries, 2 * rows + 8 * child[name] ** 2)
        _add_table(total, entries, nodes / rows if law.names else 1, 300)
        if law.names - set(parent):
            total.evaluation += 3e5 + 300 * entries
    space = [axis.name for axis in layout.model.space]
    if product.dispersal and (positions := _entries(space, child)) > 1:
        laws = 40 if product.dispersal.names else 1
        lines = _entries(set(child) - set(product.laws), child) / positions
        total.memory += laws * positions * (400 + 16 * min(positions, 1024) * (len(space) == 1))
        total.setup += 2e4 * positions * laws
        total.evaluation += laws * (5e4 + 3 * nodes) + 100 * positions * max(lines, laws)


def require_memory(layout: Layout) -> None:
    """Refuse the grid that the scenario asks for if it cannot fit."""
    free, needed = 0.8 * usable_memory().available, cost(layout).memory
    if needed <= free:
        return
    asked = [key for key in layout.gridded if layout.settings(key).cells] or layout.gridded
    smaller = layout
    while cost(smaller).memory > free and any(smaller.cells[key] > FEWEST_CELLS for key in asked):
        largest = max(smaller.cells[key] for key in asked)
        smaller = smaller.with_cells({key: min(smaller.cells[key], int(0.9 * largest)) for key in asked})
    fitting = ", ".join({f"{smaller.cells[key]} cells for {key[1]}": None for key in asked})
    raise InputError(
        f"this grid needs about {needed / 1e9:.3g} GB of memory, and {free / 1e9:.3g} GB can be used",
        f"{fitting} would fit. Without `cells` the grid is chosen for you."
        if cost(smaller).memory <= free
        else "No grid fits so many variables: simulate the model instead.",
        layout.model.scenario.place(("limit", "grid")),
    )
