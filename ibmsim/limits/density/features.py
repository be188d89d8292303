"""The narrow peaks, poles and ripples of a formula along one variable, which a grid could overlook.

Interval arithmetic finds where to look, so that nothing depends on where nodes happen to fall. The width is
then measured on a ladder of distances from each place.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from ibmsim.formula.breakpoints import breakpoints
from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.formula.tree import Call, Expr, Number, factors, names, product, substitute
from ibmsim.limits.density.grading import Focus
from ibmsim.limits.density.structure import Window

_BREAKPOINTS = 64  # a formula with more is sampled in a few places, and taken to ripple throughout
_RUNGS = 8  # of the ladder, per factor of ten


@dataclass
class Features:
    """Along one variable."""

    fixed: list[Focus] = field(default_factory=list)  # they keep their place, so cells can crowd there
    roaming: list[Focus] = field(default_factory=list)  # samples of those that move, or are too many to list
    poles: list[float] = field(default_factory=list)
    jumps: list[float] = field(default_factory=list)

    def extend(self, other: "Features") -> None:
        self.fixed += other.fixed
        self.roaming += other.roaming
        self.poles += other.poles
        self.jumps += other.jumps


def features(expr: Expr, name: str, windows: Sequence[Window], others: Mapping[str, Window]) -> Features:
    """Within each of the `windows`. Other names take three values of their range, or 1."""
    found = Features()
    if name not in names(expr):
        return found
    for window in windows:
        for part in _parts_alone(expr, name):
            found.extend(_scan(part, name, window))
        if names(expr) == {name} or "distance" in names(expr):
            continue
        ranges = {other: others.get(other, (1.0, 1.0)) for other in names(expr) - {name}}
        slices = [
            _scan(
                substitute(expr, {n: Number(a + s * (b - a)) for n, (a, b) in ranges.items()}), name, window
            )
            for s in (0.11, 0.47, 0.83)
        ]
        for focus in (focus for one in slices for focus in one.fixed):
            if not _among(focus, found.fixed, 4):
                stays = sum(_among(focus, one.fixed, 4) for one in slices) > 1
                (found.fixed if stays else found.roaming).append(focus)
        found.roaming += [focus for one in slices for focus in one.roaming]
        found.poles += set.intersection(*(set(one.poles) for one in slices))
    return found


def _among(focus: Focus, foci: list[Focus], slack: float) -> bool:
    """Whether one of the `foci` is at its place, and at most `slack` times as wide."""
    return any(abs(p - focus.position) <= focus.width and w <= slack * focus.width for p, w in foci)


def _parts_alone(expr: Expr, name: str) -> Iterator[Expr]:
    """The largest parts that read nothing else, which the rest of the formula may hide for a while."""
    if not isinstance(expr, Call) or name not in names(expr):
        return
    if names(expr) == {name}:
        yield expr
    elif expr.op in ("*", "/"):
        above, below = factors(expr)
        own = [[factor for factor in side if names(factor) == {name}] for side in (above, below)]
        yield from _parts_alone(product(own[0], own[1]), name)
        for factor in (factor for factor in above + below if names(factor) != {name}):
            yield from _parts_alone(factor, name)
    else:
        for argument in expr.args:
            yield from _parts_alone(argument, name)


@lru_cache(maxsize=1024)
def _scan(expr: Expr, name: str, window: Window) -> Features:
    """Of a formula of one name."""
    low, high = window
    marks = list(itertools.islice(breakpoints([expr], name, low, high, {}), _BREAKPOINTS))
    runs, crowded = [marks], len(marks) == _BREAKPOINTS
    if crowded:
        pieces = itertools.pairwise(np.linspace(low, high, 6)[1:].tolist())
        runs += [list(itertools.islice(breakpoints([expr], name, a, b, {}), 8)) for a, b in pieces]
    found, places = Features(), {low, high}
    for run in runs:
        before = [mark - max(2 * math.ulp(mark), 2e-18 * (high - low)) for mark in run]
        places |= {*run, *before, *((a + b) / 2 for a, b in itertools.pairwise(run))}
        sides = evaluate(expr, {name: np.array([before, run])})
        with np.errstate(all="ignore"):
            sudden = np.abs(sides[1] - sides[0]) > 1e-3 * np.abs(sides).max(axis=0, initial=0)
        found.jumps += [] if crowded else list(itertools.compress(run, sudden))
    foci = []
    for place in sorted(places):
        with np.errstate(all="ignore"):
            width, pole = _width(expr, name, place, window)
        foci += [Focus(place, width)] if width else []
        found.poles += [place] if pole else []
    for focus in sorted(foci, key=lambda focus: focus.width):
        kept = found.roaming if crowded else found.fixed
        if not _among(focus, kept, 1):
            kept.append(focus)
    return found


def _width(expr: Expr, name: str, place: float, window: Window) -> tuple[float, bool]:
    """The half width of the peak or trough at a place, or 0 if there is none, and whether it is a pole."""
    length = window[1] - window[0]
    decades = math.log10(length / 2 / max(8 * math.ulp(place), 1e-45 * length))
    if decades < 5:
        return 0.0, False
    ladder = length / 2 * 10 ** (np.arange(-int(decades * _RUNGS), 1) / _RUNGS)
    signs = [sign for sign, end in zip((-1, 1), window, strict=True) if place != end]
    values = evaluate(expr, {name: np.clip(place + np.outer(signs, ladder), *window)})
    centre = float(evaluate(expr, {name: place}))
    sizes = np.nan_to_num(np.abs(values), posinf=0).max(axis=0)
    if math.isinf(centre) or sizes[0] > 3 * sizes[4 * _RUNGS] > 0:
        # The core of a pole is what adds next to nothing to its integral.
        integral = ladder * sizes
        return float(ladder[np.argmax(integral >= 1e-4 * integral.max())]), True
    return _levelling(ladder, values - centre, np.maximum(sizes, abs(centre))), False


def _levelling(ladder: Floats, rises: Floats, sizes: Floats) -> float:
    """The distance at which a rise, or a fall, to both sides levels off. `rises` has a row for each side."""
    common = np.nan_to_num(np.maximum(rises.min(axis=0), -rises.max(axis=0)), posinf=0, neginf=0)
    height = np.maximum.accumulate(np.maximum(common, 0))
    ahead = _RUNGS // 2
    level = (height[ahead:] < 1.6 * height[:-ahead]) & (height > 1e-3 * sizes + 1e-12 * np.median(sizes))[
        :-ahead
    ]
    rung = int(level.argmax())
    # A power of the distance, or a test that fails at one point, has no width of its own.
    if rung < 2 * _RUNGS or height[rung - 2 * _RUNGS] > 0.1 * height[rung]:
        return 0.0
    return float(ladder[rung])
