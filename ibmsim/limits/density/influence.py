"""Where in a solution the grid may matter more than the mass there suggests."""

from collections.abc import Iterator, Mapping

import numpy as np

from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.formula.tree import Call, Expr, names, walk
from ibmsim.limits.density.coefficients import along
from ibmsim.limits.density.kernels import OTHER, split
from ibmsim.limits.density.population import Part, Population
from ibmsim.limits.density.system import Stage, System


def weighted_masses(system: System, stage: Stage, index: int, name: str) -> Iterator[Floats]:
    """The share that each node of a species' grid has in each sum that a tail in one variable could dominate.

    These are the variance, the mean, the births, the observables and what others feel through interactions.
    """
    one, parts = system.populations[index], stage.parts[index]
    total = sum(part.mass.sum() for part in parts)
    mean = sum((part.mass * part.values[name]).sum() for part in parts) / total
    weights = [[(part.values[name] - mean) ** 2 + (1e-4 * mean) ** 2 for part in parts]]
    weights += [[channel.rate(part) for part in parts] for channel in system.channels[index]]
    exprs = [observed.expr for observed in one.species.observe.values()]
    for field in (field for fields in system.fields for field in fields.values()):
        if field.interaction.source == index:
            exprs += [term.source for term in split(field.interaction, system.model.space)]
    for expr in exprs:
        read = {n: n.removeprefix(OTHER) for n in names(expr)}
        if name in read.values():
            weights.append(
                [evaluate(expr, {n: p.values.get(own, 1.0) for n, own in read.items()}) for p in parts]
            )
    for weight in weights:
        terms = [
            part.mass * np.nan_to_num(np.abs(w), posinf=0) for part, w in zip(parts, weight, strict=True)
        ]
        if 0 < (whole := sum(term.sum() for term in terms)) < np.inf:
            yield terms[0] / whole


def growth_steps(system: System, stage: Stage, index: int, name: str) -> Floats:
    """How much faster a lineage grows at each node than at the one before it along a variable."""
    one, grid = system.populations[index], stage.parts[index][0]
    kin = [channel for channel in system.channels[index] if channel.nearby and not channel.clonal]
    growth = sum((channel.rate(grid) for channel in kin), stage.own[index][0]) + np.zeros(one.shape)
    lines = np.moveaxis(growth, list(one.axes).index(name), 0)[: one.axes[name].cells]
    return np.diff(lines, axis=0)


def thresholds(one: Population) -> Iterator[tuple[str, Expr]]:
    """Each test of order on a gridded variable: its formula's text, and the difference of its two sides."""
    gridded = {name for name, axis in one.axes.items() if axis.cells > 1}
    conditions = [event.formula for event in one.species.thresholds]
    for formula in (
        f for f in (*one.species.formulas(), *one.species.observe.values()) if f not in conditions
    ):
        for node in walk(formula.expr):
            if isinstance(node, Call) and node.op in ("<", "<=", ">", ">=") and names(node) & gridded:
                yield formula.text, node.args[0] - node.args[1]


def mass_on_threshold(one: Population, grid: Part, excess: Expr) -> float:
    """The mass within a cell or so of where `excess` is zero, if it is far more than lies just beside.

    Such mass may be on a point or a line, where the outcome of a test is not the average over a cell.
    """
    if not names(excess) <= grid.values.keys():
        return 0.0
    middle, squares, ends = evaluate(excess, grid.values), np.zeros(one.shape), []
    for dimension, (name, axis) in enumerate(one.axes.items()):
        if name in names(excess) and axis.cells > 1:
            sides: list[Mapping[str, Floats]] = [
                {name: along(x, dimension, len(one.axes))} for x in axis.extents
            ]
            ends += [evaluate(excess, {**grid.values, **side}) for side in sides]
            squares = squares + (ends[-1] - ends[-2]) ** 2
    if not (any((end < 0).any() for end in ends) and any((end > 0).any() for end in ends)):
        return 0.0
    cells = np.abs(middle) / np.sqrt(squares)
    on, beside = grid.mass[cells <= 1.5], grid.mass[(cells > 1.5) & (cells <= 3.2)]
    surplus = on.sum() - len(on) * beside.sum() / max(len(beside), 1)
    return float(surplus) if surplus > 0.7 * on.sum() else 0.0
