"""Lengths that a grid must resolve before two grids that agree can be believed."""

import math
from collections.abc import Iterator

import numpy as np

from ibmsim.formula import laws
from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.formula.tree import Expr, names
from ibmsim.formula.written import Law
from ibmsim.limits.common.formulas import names_read
from ibmsim.limits.density import structure
from ibmsim.limits.density.kernels import OTHER, split
from ibmsim.limits.density.layout import Layout
from ibmsim.limits.density.structure import SPACE, Key


def unresolved(layout: Layout) -> dict[Key, str]:
    """Variables whose cells are too wide, and for what.

    A kernel narrower than a cell acts as a local one on every such grid, and a step narrower than a cell
    never crosses an absorbing edge.
    """
    found = {}
    for key, length, cause in _lengths(layout):
        if key in layout.gridded and 0 < 2 * length < np.median(np.diff(layout.axes[key].edges)):
            found[key] = cause
    return found | overlooked(layout)


def overlooked(layout: Layout) -> dict[Key, str]:
    """Variables whose cells are wider than a peak or a ripple of a formula, of which they see an average."""
    found = {}
    for key in layout.gridded:
        axis = layout.axes[key]
        for position, width in layout.needs[key].features:
            # Cells cannot be much finer than the digits of their place.
            if axis.widths[axis.cell_of(np.array(position))] > max(width, 1e-9 * abs(position)):
                found[key] = f"a peak or ripple of a formula near {key[1]} = {position:.4g}"
    return found


def _lengths(layout: Layout) -> Iterator[tuple[Key, float, str]]:
    model = layout.model
    for index, species in enumerate(model.species):
        for interaction in species.interactions:
            if interaction.name not in names_read(species):
                continue
            at = _middle(layout, index) | {
                OTHER + n: x for n, x in _middle(layout, interaction.source).items()
            }
            cause = f"the range of the interaction {interaction.name}"
            for term in split(interaction, model.space):
                if term.radial is not None and not layout.local:
                    furthest = min(interaction.within, math.hypot(*(axis.length for axis in model.space)))
                    length = _mean_gap(term.radial, at, "distance", 0, furthest)
                    yield from (((SPACE, axis.name), length, cause) for axis in model.space)
                for coupling in term.couplings:
                    for key in layout.keys_of(interaction.source):
                        if {key[1], OTHER + key[1]} <= names(coupling):
                            span = float(np.ptp(layout.windows[key])) / 2
                            gaps = [
                                _mean_gap(coupling, at, OTHER + key[1], at[key[1]], s) for s in (span, -span)
                            ]
                            yield key, max(gaps), cause
        for product in (product for event in species.actions for product in event.products):
            steps = [(name, law) for name, law in product.state_laws() if name in law.names]
            for name, law in steps + [(a.name, product.dispersal) for a in model.space if product.dispersal]:
                key = structure.key_of(model, product.species, name)
                if layout.variables[key].boundary == "absorbing":
                    spread = _spread(law, _middle(layout, index), law is product.dispersal)
                    yield key, spread, f"the step {law.text}"


def _middle(layout: Layout, species: int) -> dict[str, float]:
    return {key[1]: sum(layout.windows[key]) / 2 for key in layout.keys_of(species)}


def _mean_gap(kernel: Expr, at: dict[str, float], name: str, origin: float, furthest: float) -> float:
    """The mean distance from `origin` along a name, weighted by the kernel."""
    gaps: Floats = np.geomspace(1e-9, 1, 400)
    weights = np.abs(np.nan_to_num(evaluate(kernel, {**at, name: origin + furthest * gaps}), posinf=0)) * gaps
    return abs(furthest) * float(weights @ gaps / weights.sum()) if weights.any() else 0.0


def _spread(law: Law, at: dict[str, float], about_zero: bool) -> float:
    args = laws.arguments(law, dict.fromkeys(law.names, 1.0) | at)
    return math.sqrt(abs(laws.variance(law.name, args) + about_zero * laws.mean(law.name, args) ** 2)) / 2
