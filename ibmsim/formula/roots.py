"""All the zeros of a system of formulas in a box, by interval arithmetic.

A box is dropped if a formula keeps its sign on it. Krawczyk's test shows that a box holds no zero or exactly
one, and any other box is halved. See Neumaier (1990), Interval methods for systems of equations, chapter 5.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ibmsim.formula.boxes import Enclosures, Mask
from ibmsim.formula.derivative import derivative
from ibmsim.formula.evaluate import Floats
from ibmsim.formula.tree import Expr

_NARROWEST = 1e-12  # of a box, relative to its place
_UNDERFLOW = 1e-250
_WORK = 12_000_000  # operations times boxes: a second or two
_ROUNDS = 600


@dataclass(frozen=True, eq=False)
class Zero:
    """A small box on which every formula may vanish."""

    low: Floats
    high: Floats
    simple: bool  # shown to hold exactly one zero; otherwise a multiple zero, a jump, a pole or nothing

    @property
    def point(self) -> Floats:
        """The middle, with exactly 0 where the box reaches it."""
        return np.where((self.low <= 0) & (self.high >= 0), 0, (self.low + self.high) / 2)


@dataclass(frozen=True, eq=False)
class Zeros:
    """What a search found."""

    found: list[Zero]
    undecided: Floats  # the middles [box, variable] of the boxes left when the work ran out
    flat: bool  # whether a formula vanishes throughout a box that was dropped for it

    @property
    def complete(self) -> bool:
        """Whether every isolated zero is in `found`."""
        return not len(self.undecided)


class System:
    """As many formulas as variables, and their Jacobian. Callers silence NumPy's warnings."""

    def __init__(self, exprs: Sequence[Expr], variables: Sequence[str]) -> None:
        self.size = len(variables)
        self.values = Enclosures(exprs, variables)
        self.slopes = Enclosures([derivative(expr, name) for expr in exprs for name in variables], variables)

    def zeros(self, low: Floats, high: Floats, effort: float = 1.0) -> Zeros:
        """Between two corners. A range may span any number of decades, and is then halved in logarithms."""
        lo, hi = low[:, None].astype(float), high[:, None].astype(float)
        least = 1e-40 * (hi - lo) * (lo <= 0)
        work = effort * _WORK / (self.slopes.size + 3 * self.values.size + 5 * self.size**2)
        found: list[Zero] = []
        stuck, flat = [np.zeros((2, self.size, 0))], False
        for _ in range(_ROUNDS):
            bounds = self.values.bounds(lo, hi)
            keep = ((bounds.low <= 0) & (bounds.high >= 0) & ~bounds.undefined).all(axis=0)
            level = (np.maximum(-bounds.low, bounds.high) < _UNDERFLOW).any(axis=0) & keep
            flat |= bool(level.any())
            keep &= ~level
            lo, hi = lo[:, keep], hi[:, keep]
            work -= lo.shape[1]
            if not lo.size or work < 0:
                break
            inner, outer, unique, effect, blurred = self._krawczyk(lo, hi, widen=0.1)
            found += self._polished(inner[:, unique], outer[:, unique])
            wide = hi - lo > np.maximum(_NARROWEST * np.maximum(-lo, hi), least)
            done = ~wide.any(axis=0) | blurred
            going = ~unique & ~((inner > hi) | (outer < lo)).any(axis=0)
            stuck.append(np.array([lo, hi])[..., going & done])
            going &= ~done
            lo, hi = _halved(lo[:, going], hi[:, going], effect[:, going], wide[:, going])
        found += _clusters(*np.concatenate(stuck, axis=2))
        distinct: list[Zero] = []
        for zero in found:
            inside = ((zero.high >= low) & (zero.low <= high)).all()
            if inside and not any(_touch(zero.low, zero.high, z.low, z.high) for z in distinct):
                distinct.append(zero)
        return Zeros(sorted(distinct, key=lambda zero: tuple(zero.point)), _middle(lo, hi).T, flat)

    def jacobian(self, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """The middle and the radius of its bounds, as [box, formula, variable]."""
        bounds = self.slopes.bounds(low, high)
        lo, hi = (end.T.reshape(-1, self.size, self.size) for end in bounds[:2])
        return (lo + hi) / 2, (hi - lo) / 2

    def _krawczyk(self, low: Floats, high: Floats, widen: float) -> tuple[Floats, Floats, Mask, Floats, Mask]:
        """Corners that hold every zero of each box, and whether there is exactly one.

        The box is widened, so that a zero on its face is caught. Also returns how much each variable moves
        the formulas, and whether all of them change by less than their rounding error.
        """
        middle, radius = (low + high) / 2, (high - low) * (0.5 + widen)
        slopes, spread = self.jacobian(middle - radius, middle + radius)
        centre = self.values.bounds(middle, middle)
        usable = self.values.bounds(middle - radius, middle + radius).continuous.all(axis=0)
        # In units of the box and of each formula's change over it.
        slopes, spread = slopes * radius.T[:, None], spread * radius.T[:, None]
        change = np.abs(slopes) + spread
        rows = np.maximum(change.max(axis=2, keepdims=True), 1e-300)
        blurred = usable & (centre.high - centre.low > change.sum(axis=2).T).all(axis=0)
        blurred &= np.isfinite(centre.high - centre.low).all(axis=0)
        slopes, spread = slopes / rows, spread / rows
        effect = np.where(usable, np.nan_to_num(change / rows, nan=1).max(axis=1).T, 1)
        usable &= np.isfinite(slopes + spread).all(axis=(1, 2))
        usable &= np.abs(np.linalg.det(np.where(usable[:, None, None], slopes, 0))) > 1e-200
        inverse = np.linalg.inv(np.where(usable[:, None, None], slopes, np.eye(self.size)))
        value, noise = ((centre.high + sign * centre.low).T[..., None] / 2 / rows for sign in (1, -1))
        step = -(inverse @ value)[..., 0].T
        reach = np.abs(np.eye(self.size) - inverse @ slopes) + np.abs(inverse) @ spread
        slack = (reach.sum(axis=2) + (np.abs(inverse) @ (noise + 1e-14 * np.abs(value)))[..., 0]).T
        usable &= np.isfinite(step + slack).all(axis=0)
        unique = usable & (np.abs(step) + slack < 1).all(axis=0) & (slack < 0.5).all(axis=0)
        pad = 4e-16 * np.abs(middle) + slack * radius
        inner = np.where(usable, middle + step * radius - pad, -np.inf)
        outer = np.where(usable, middle + step * radius + pad, np.inf)
        return inner, outer, unique, effect, blurred

    def _polished(self, low: Floats, high: Floats) -> list[Zero]:
        """Shrink boxes that hold one zero each, until rounding stops it."""
        least = 1e-30 * (high - low)
        for _ in range(40 if low.size else 0):
            before = high - low
            inner, outer, *_ = self._krawczyk(low - least, high + least, widen=0.0)
            low, high = np.clip(inner, low, high), np.clip(outer, low, high)
            if ((high - low >= 0.8 * before) | (high - low <= least)).all():
                break
        return [Zero(*ends, True) for ends in zip((low - least).T, (high + least).T, strict=True)]


def _middle(low: Floats, high: Floats) -> Floats:
    """Where to cut a range so that its decades are shared: at 0, or at the geometric mean."""
    near, far = np.minimum(np.abs(low), np.abs(high)), np.maximum(np.abs(low), np.abs(high))
    cut = np.where(near > 0, np.sqrt(near) * np.sqrt(far), far / 64)
    return np.where((low < 0) & (high > 0), 0, np.copysign(cut, low + high))


def _halved(low: Floats, high: Floats, effect: Floats, wide: Mask) -> tuple[Floats, Floats]:
    """Each box is cut along the variable that spans most decades, or else moves the formulas most.

    While boxes are few, they are cut several times over, since a round costs much the same.
    """
    effect = np.where(wide, effect + 1e-9, 0)
    for _ in range(6):
        far, near = np.maximum(-low, high), np.minimum(np.abs(low), np.abs(high))
        decades = np.where((low > 0) | (high < 0), np.log(far) - np.log(near), 2.0)
        # Without slopes every effect is 1, and the relative width decides.
        blind = (np.where(effect > 0, effect, 1) >= 1).all(axis=0)
        score = np.where(blind | (decades > 3), decades, effect) * (effect > 0)
        chosen = np.arange(len(low))[:, None] == score.argmax(axis=0)
        cut = _middle(low, high)
        low, high = np.c_[low, np.where(chosen, cut, low)], np.c_[np.where(chosen, cut, high), high]
        effect = np.tile(np.where(chosen & ~blind, effect / 2, effect), 2)
        if low.shape[1] > 64:
            break
    return low, high


def _touch(low: Floats, high: Floats, other_low: Floats, other_high: Floats) -> Mask:
    """Whether boxes, along the last axis, are within a few of their widths of each other."""
    margin = 4 * (high - low + other_high - other_low) + 1e-11 * np.maximum(-low, high)
    return np.asarray(((low <= other_high + margin) & (other_low <= high + margin)).all(axis=-1))


def _clusters(low: Floats, high: Floats) -> list[Zero]:
    """The hulls of neighbouring boxes that could not be decided."""
    low, high, found = low.T, high.T, []
    while len(low):
        least, most = low[0], high[0]
        while (near := _touch(low, high, least, most)).any():
            least, most = np.minimum(least, low[near].min(axis=0)), np.maximum(most, high[near].max(axis=0))
            low, high = low[~near], high[~near]
        found.append(Zero(least, most, False))
    return found
