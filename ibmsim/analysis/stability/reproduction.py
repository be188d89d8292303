"""The basic reproduction number R0 of what is absent from an equilibrium, by the next-generation matrix."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from ibmsim.analysis.stability.flow import Flow, Formulas
from ibmsim.analysis.stability.linearisation import slopes_at
from ibmsim.formula.evaluate import Floats
from ibmsim.formula.tree import ZERO, Expr, Number

REMOVAL = Number(-1.0)  # the amount in a change that takes an individual away


@dataclass(frozen=True)
class Invader:
    """Absent compartments that give rise to each other. They can invade if R0 is above 1."""

    compartments: list[str]
    R0: float | None  # None if they never die or leave


def invaders(flow: Flow, point: Floats, labels: list[str], individuals: int) -> list[Invader]:
    """R0 is the spectral radius of F V⁻¹, among the first `individuals`.

    F counts the newborn, and those who come from a compartment that is present, as in an infection.
    V holds every other change.
    """
    absent = [i for i in range(individuals) if point[i] == 0]
    new: list[Expr] = [ZERO] * flow.size
    for reaction in flow.reactions:
        for index, amount, origin in reaction.changes:
            if amount != REMOVAL and origin not in absent:
                new[index] = new[index] + reaction.rate * amount
    block = np.ix_(absent, absent)
    births, whole = (slopes_at(flow, f, point)[block] for f in (Formulas(new, flow.names), flow.change))
    if not (absent and np.isfinite(births + whole).all()):
        return []
    found, (count, groups) = [], connected_components(whole != 0, connection="strong")
    for members in (np.flatnonzero(groups == group) for group in range(count)):
        gains, losses = births[np.ix_(members, members)], (births - whole)[np.ix_(members, members)]
        if gains.any():
            mortal = np.linalg.eigvals(losses).real.min() > 1e-12 * np.abs(gains).max()
            radius = np.abs(np.linalg.eigvals(gains @ np.linalg.inv(losses))).max() if mortal else math.inf
            found.append(Invader([labels[absent[i]] for i in members], float(radius) if mortal else None))
    return found
