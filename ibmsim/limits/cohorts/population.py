"""The cohorts of one species: point masses, each of which may stand for a narrow spread of states."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ibmsim.formula.boxes import Mask
from ibmsim.formula.evaluate import Floats
from ibmsim.limits.cohorts.characteristics import Ints

ALL_ARMED = -1


class Cohorts(NamedTuple):
    """Every field has a row for each cohort."""

    mass: Floats
    states: Floats  # [cohort, variable]
    spread: Mask  # [cohort, variable]: a node of a continuous distribution, and not a true point mass
    armed: Ints  # see `characteristics.Batch`
    born: Floats  # the time at which it appeared
    first_mass: Floats

    @classmethod
    def points(cls, mass: Floats, states: Floats) -> Cohorts:
        """True point masses at time 0."""
        armed = np.full(len(mass), ALL_ARMED, np.int64)
        return cls(mass, states, np.zeros(states.shape, bool), armed, np.zeros(len(mass)), mass)

    @classmethod
    def none(cls, variables: int) -> Cohorts:
        """An empty population."""
        return cls.points(np.zeros(0), np.zeros((0, variables)))

    def take(self, rows: Any) -> Cohorts:
        """Those picked by an index."""
        return Cohorts(*(field[rows] for field in self))

    def values(self, names: Sequence[str], prefix: str = "") -> dict[str, Floats]:
        """The states by name, for formulas."""
        return {prefix + name: self.states[:, i] for i, name in enumerate(names)}

    def merged(self) -> Cohorts:
        """With one cohort for each state."""
        first, group = groups([*self.states.T, *self.spread.T, self.armed])
        return self.take(first)._replace(mass=np.bincount(group, self.mass, len(first)).astype(float))


def joined(parts: Sequence[Cohorts]) -> Cohorts:
    """One after another."""
    return parts[0] if len(parts) == 1 else Cohorts(*map(np.concatenate, zip(*parts, strict=True)))


def groups(keys: Sequence[Any]) -> tuple[Ints, Ints]:
    """The first of each set of rows that agree in all keys, and the set to which each row belongs."""
    order = np.lexsort(keys)
    new = np.zeros(len(order), bool)
    new[:1] = True
    for key in keys:
        ordered = key[order]
        new[1:] |= ordered[1:] != ordered[:-1]
    group = np.empty(len(order), np.int64)
    group[order] = np.cumsum(new) - 1
    return order[new], group


def rounded(x: Floats, digits: int) -> Floats:
    """To significant digits, so that a sum of many steps equals the decimal number that it should."""
    exponent = digits - 1 - np.floor(np.log10(np.clip(np.abs(x), 1e-280, 1e280)))
    up, down = 10 ** np.maximum(exponent, 0), 10 ** np.maximum(-exponent, 0)
    return np.round(x * up / down) / up * down


def extents(x: Floats, spread: Mask) -> tuple[Floats, Floats]:
    """The interval that each cohort stands for: halfway to its neighbours, but not across a gap."""
    low, high = x.copy(), x.copy()
    values, place = np.unique(x[spread], return_inverse=True)
    if len(values) > 1:
        gaps = np.diff(values) / 2
        below, above = np.r_[gaps[0], gaps], np.r_[gaps, gaps[-1]]
        usual = 8 * np.minimum(np.r_[0, gaps[0], gaps[:-1]] + above, np.r_[gaps[1:], gaps[-1], 0] + below)
        below, above = np.minimum(below, usual), np.minimum(above, usual)
        low[spread], high[spread] = (values - below)[place], (values + above)[place]
    return low, high
