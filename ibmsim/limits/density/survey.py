"""What the formulas and laws ask of the grid of one variable, before anything is solved."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from ibmsim.formula import laws
from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.formula.tree import COMPARISONS, ZERO, Call, Expr, names, walk
from ibmsim.limits.common.formulas import drawn_laws, rate_formulas
from ibmsim.limits.density import structure
from ibmsim.limits.density.features import Features, features
from ibmsim.limits.density.grading import Focus
from ibmsim.limits.density.kernels import OTHER
from ibmsim.limits.density.structure import SPACE, Key, Window
from ibmsim.model.population import PopulationModel

_NARROW = 1 / 40  # the share of a window below which a feature gets cells of its own
_MOST_FOCI = 12
_SKEW = 40  # interquartile ranges from its median at which a law with a heavy tail still has 1e-8 to go
_LADDER = np.geomspace(1e-40, 1e40, 961)


@dataclass(frozen=True)
class Needs:
    """Of one variable. The pairs are for the lower and the upper end."""

    foci: tuple[Focus, ...] = ()
    features: tuple[Focus, ...] = ()  # every peak and ripple: cells must be narrower than each
    jumps: tuple[float, ...] = ()
    poles: tuple[float, ...] = ()
    degenerate: tuple[bool, bool] = (False, False)  # the noise vanishes there
    sticky: tuple[bool, bool] = (False, False)  # mass can rest exactly there, and a test tells it apart
    walls: tuple[float, ...] = ()  # the jumps of a `when`, which edges of cells should follow


class Survey:
    """Of one variable, while the others lie in their `windows`."""

    def __init__(self, model: PopulationModel, key: Key, windows: Mapping[Key, Window]) -> None:
        self._model, self._key, self._name, self._windows = model, key, key[1], windows
        self._variable = structure.variables(model)[key]
        self._owners = list(range(len(model.species))) if key[0] == SPACE else [key[0]]

    def needs(self) -> Needs:
        low, high = window = self._windows[self._key]
        tails = list(self._heavy_tails())
        windows = [window]
        for position, width in tails[:1]:
            # A window of many orders of magnitude is searched a few of them at a time.
            reaches = 100 * width * 1e6 ** np.arange(math.log10((high - low) / width / 1e3) / 6)
            nested = [(max(position - r, low), min(position + r, high)) for r in reaches.tolist()]
            windows += [(a, b) for a, b in nested if a < b]
        found = Features()
        for expr, name, others in self._formulas():
            own = features(expr, name, windows, others)
            if OTHER + self._name in names(expr) and len(own.roaming) <= 6:
                own.roaming = []  # the one peak of a kernel, whose width `scales` measures
            found.extend(own)
        narrow = sorted({focus for focus in found.fixed if focus.width < _NARROW * (high - low)})
        distinct = [f for i, f in enumerate(narrow) if not i or f.position - narrow[i - 1].position > f.width]
        degenerate, sticky = zip(self._end(0), self._end(1), strict=True)
        foci = [*(narrow if len(distinct) <= _MOST_FOCI else ()), *tails, *self._slow_starts()]
        foci += [Focus(end, (high - low) / 300) for end, held in zip(window, sticky, strict=True) if held]
        return Needs(
            tuple(focus for focus in foci if focus.width < _NARROW * (high - low)),
            (*found.fixed, *found.roaming),
            tuple(found.jumps),
            tuple(found.poles),
            degenerate,
            sticky,
            tuple(
                x
                for test, others in self._conditions()
                for x in features(test, self._name, windows, others).jumps
            ),
        )

    def reach(self, start: float, outward: int) -> float:
        """Roughly how far from `start` motion can carry mass by the end, or 0 if there is no telling."""
        room = (self._variable.high - start) if outward > 0 else (start - self._variable.low)
        gaps, furthest = _LADDER[(room > _LADDER) & (1e-12 * abs(start) < _LADDER)], 0.0
        for drift, noise in self._motions(start + outward * gaps) if len(gaps) else ():
            with np.errstate(all="ignore"):
                speed = np.nan_to_num(outward * drift + 14 * noise**2 / gaps[:, None]).max(axis=1)
                times = np.cumsum(np.diff(gaps, prepend=0) / np.maximum(speed, 0))
            beyond = gaps[~(times < self._model.end)]
            furthest = max(furthest, beyond[0] * (speed[0] > 0) if len(beyond) else room)
        return float(furthest) if math.isfinite(furthest) else 0.0

    def _ranges(self, species: int) -> dict[str, Window]:
        variables = self._model.species[species].variable_names
        keys = {name: structure.key_of(self._model, species, name) for name in variables}
        return {"t": (0.0, self._model.end)} | {
            n: self._windows[k] for n, k in keys.items() if k in self._windows
        }

    def _formulas(self) -> Iterator[tuple[Expr, str, dict[str, Window]]]:
        """Each that may read the variable, the name under which it does, and the ranges of the others."""
        for index, species in enumerate(self._model.species):
            ranges = self._ranges(index)
            if index in self._owners:
                exprs = [*rate_formulas(species), *(observed.expr for observed in species.observe.values())]
                exprs += structure.densities(species)
                exprs += [argument for law in drawn_laws(species) for argument in law.arguments]
                yield from ((expr, self._name, ranges) for expr in exprs)
            for interaction in species.interactions:
                both = ranges | {OTHER + n: window for n, window in self._ranges(interaction.source).items()}
                for owner, name in ((index, self._name), (interaction.source, OTHER + self._name)):
                    if owner in self._owners:
                        yield interaction.kernel.expr, name, both

    def _conditions(self) -> Iterator[tuple[Expr, dict[str, Window]]]:
        """Each test in a `when` that reads the variable alone, and the ranges of other names."""
        for index in self._owners:
            for event in self._model.species[index].thresholds:
                tests = (
                    node
                    for node in walk(event.formula.expr)
                    if isinstance(node, Call) and node.op in COMPARISONS
                )
                yield from ((test, self._ranges(index)) for test in tests if names(test) == {self._name})

    def _at(self, expr: Expr, name: str, x: Floats, ranges: Mapping[str, Window]) -> Floats:
        """A row for each x, and a column for each of a few scattered values of the other names."""
        at = {}
        for other in names(expr):
            shares = np.random.default_rng(list(other.encode())).permutation(np.linspace(0, 1, 16))
            low, high = ranges.get(other, (math.nan, math.nan))
            at[other] = low + (high - low) * shares if other in ranges else 10 ** (6 * shares - 4)
        return evaluate(expr, at | {name: x[:, None]}) + np.zeros((len(x), 16))

    def _motions(self, x: Floats) -> Iterator[tuple[Floats, Floats]]:
        """The drift and the size of the noise, for each species that moves along the variable."""
        for index in self._owners:
            if motion := self._model.species[index].dynamics.get(self._name):
                drift, noise = (
                    self._at(part.expr if part else ZERO, self._name, x, self._ranges(index))
                    for part in (motion.drift, motion.noise)
                )
                yield drift, np.abs(noise)

    def _quantiles(self, levels: list[float]) -> Iterator[Floats]:
        """Of each law that gives the variable a value afresh, rather than near the parent's."""
        for source in structure.sources(self._model):
            if source.key == self._key and self._name not in source.law.names:
                middle = {n: (a + b) / 2 for n, (a, b) in self._ranges(source.reader).items()}
                args = laws.arguments(source.law, dict.fromkeys(source.law.names, 1.0) | middle)
                if laws.valid(source.law.name, args):
                    found = laws.quantile(source.law.name, args, levels)
                    yield np.clip(found, self._variable.low, self._variable.high)

    def _heavy_tails(self) -> Iterator[Focus]:
        """The bulk of each law that is small beside its tail."""
        for lower, median, upper, far in self._quantiles([0.25, 0.5, 0.75, 1 - 1e-8]):
            if 0 < _SKEW * (upper - lower) < far - median and self._variable.boundary != "periodic":
                yield Focus(float(median), float(median - lower or upper - lower))

    def _slow_starts(self) -> Iterator[Focus]:
        """Starting values near which the pace of change doubles, as it does in growth from an egg."""
        (low, high), end = self._windows[self._key], self._model.end
        starts = [x for found in self._quantiles([0.05, 0.5, 0.95]) for x in found]
        for key, column in structure.censuses(self._model):
            starts += [column.min()] if key == self._key else []
        steps = [
            s for s in structure.sources(self._model) if s.key == self._key and self._name in s.law.names
        ]
        gaps = np.r_[0, (high - low) * _LADDER[_LADDER < _NARROW]]
        for start in {float(x) for x in starts if low <= x <= high}:
            x = np.clip(start + np.r_[gaps, -gaps], low, high)
            pace = np.zeros((len(x), 16))
            for drift, noise in self._motions(x):
                pace += np.abs(drift) * end + noise * math.sqrt(end)
            for step in steps:
                args = [self._at(a, self._name, x, self._ranges(step.reader)) for a in step.law.arguments]
                pace += np.sqrt(np.abs(laws.variance(step.law.name, args)))
            pace = np.nan_to_num(pace / 16).sum(axis=1)
            doubled = np.r_[gaps, gaps][pace > 2 * pace[0]]
            if pace[0] > 0 and len(doubled) and doubled.min() > 1e-10 * abs(start):
                yield Focus(start, float(doubled.min()))

    def _end(self, side: int) -> tuple[bool, bool]:
        """Whether an end is degenerate, and whether it is sticky."""
        (low, high), outward = self._windows[self._key], 2 * side - 1
        end = (low, high)[side]
        if self._variable.boundary == "periodic" or end != (self._variable.low, self._variable.high)[side]:
            return False, False
        hair = max(1e-12 * (high - low), 100 * math.ulp(end))
        x = end - outward * hair * np.array([0, 1, 1e6])
        if any(np.ptp(evaluate(test, {self._name: x[:2]})) for test, _ in self._conditions()):
            return False, True
        if self._variable.boundary != "closed":
            return False, False

        def arrives(speed: Floats) -> Floats:
            """A speed that fades no faster than a root of the distance gets there in a finite time."""
            return (speed[1] > 0) & (speed[1] > 3e-6 * speed[2])

        degenerate = rests = False
        for drift, noise in self._motions(x):
            quiet = ~(noise[0] > 1e-3 * noise[2])
            degenerate |= bool((quiet & (noise[2] > 0)).any())
            rests |= bool(
                (quiet & (arrives(outward * drift) | (arrives(noise) & (outward * drift[0] >= 0)))).any()
            )
        return degenerate, rests and self._tested(x[:2])

    def _tested(self, x: Floats) -> bool:
        """Whether a test tells two values apart, also when the other individual is at the first."""
        for expr, name, ranges in self._formulas():
            ranges = ranges | dict.fromkeys((self._name, OTHER + self._name), (x[0], x[0]))
            for node in walk(expr):
                if isinstance(node, Call) and node.op in (*COMPARISONS, "floor") and name in names(node):
                    first, second = self._at(node, name, x, ranges)
                    if (np.abs(first - second) > 0).any():
                        return True
        return False
