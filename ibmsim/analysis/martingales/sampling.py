"""Choose the windows in which to observe paths.

Each window is chosen from the past alone and probed at a uniform random time, so its length times the
drift there is an unbiased estimate of the compensator. The choices below bear on power, and on how soon
the scores are normal, but cannot shift their mean.
"""

import bisect
import math
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from ibmsim.analysis.martingales.generator import Generator, Instant, State, Window
from ibmsim.formula.interval import bounds
from ibmsim.formula.tree import Call, Expr, names
from ibmsim.model import Model
from ibmsim.process import Path, Process

_BUDGET = 5e6  # microseconds of evaluation at effort 1, by a fixed estimate so that a seed repeats
_FEWEST_WINDOWS = 400  # however large the population, and more for an effort above 1
_LONGEST = 1 / 20  # of the run
_NEGLIGIBLE = 1e-7  # of the run
_REVIEW = 20  # windows between two estimates of the speed of relaxation
_MOST_BREAKS = 1000
_MARGIN = 1e-9  # of the run, on each side of a scheduled time
_COSTLIEST_INSTANT = 2e6  # microseconds


class Sampler:
    """Spends a budget of evaluation, in proportion to `effort`, on as many replicates as that covers.

    If one replicate is too much, its windows are spread over the whole run, with gaps between them.
    """

    def __init__(
        self,
        model: Model,
        process: Process,
        generator: Generator,
        seed: np.random.SeedSequence,
        effort: float,
    ) -> None:
        self.model, self.process, self.generator, self.seed = model, process, generator, seed
        self.budget, self.spent, self.replicates = effort * _BUDGET, 0.0, 0
        self.rng = np.random.default_rng(seed.spawn(1)[0])
        # What is due at the very end, on a schedule or on a threshold, has no time after it to be seen in.
        self.margin = _MARGIN * model.end
        self.end = model.end - 3 * self.margin * bool(generator.instants or generator.thresholds)
        self.instants = [time for time in generator.instants if 0 < time < self.end - self.margin]
        breaks = time_breaks(generator.timed, model.parameters, self.end)
        self.breaks = sorted({*breaks, *(time - self.margin for time in self.instants)})
        self.skipped = False  # whether a scheduled time was too costly to test
        self.waiting: Callable[[], None] = lambda: None  # called while the simulation works

    def windows(self) -> Iterator[tuple[Window, float]]:
        """Each window with its cost."""
        first = self._first_length()
        while self.spent < 0.9 * self.budget:
            self.replicates += 1
            yield from self._follow(self._start(), first)

    def _follow(self, path: Path, length: float) -> Iterator[tuple[Window, float]]:
        end, start = self.end, self._state_at(path, 0.0)
        events = duration = 0.0  # over the last few windows
        taken, relaxation = 0, 0.0
        while start.time < end:
            if (instant := self._next_instant(start.time)) - self.margin <= start.time:
                after, cost = self._state_at(path, instant + self.margin), self.generator.instant_cost(start)
                if cost > _COSTLIEST_INSTANT:
                    self.skipped = True
                elif self.spent < self.budget:
                    self.spent += cost
                    yield Instant(start, start, after), cost
                start = after
                continue
            if taken % _REVIEW == 0:
                # A probe would nearly always miss a transient much shorter than its window.
                relaxation = self.generator.relaxation(start, self.rng)
            taken += 1
            wanted, cost = self.generator.pace(start)
            if duration:
                length = min(4 * length, wanted * duration / max(events, 0.1))
            length = max(min(length, 1 / (relaxation + 1 / (_LONGEST * end))), 1e-12 * end)
            finish = min(start.time + length, self.breaks[bisect.bisect_right(self.breaks, start.time)])
            probe = self._state_at(path, min(finish, self.rng.uniform(start.time, finish)))
            window = Window(start, probe, self._state_at(path, finish))
            yield window, cost
            events = 0.7 * events + window.end.events - start.events
            duration = 0.7 * duration + finish - start.time
            cost = min(cost, min(self.budget, _BUDGET) / _FEWEST_WINDOWS)
            due = start.time + (end - start.time) * cost / max(self.budget - self.spent, cost)
            self.spent += cost
            due = min(due, instant - self.margin) if self.spent < self.budget else due
            if due >= end or (self.replicates > 1 and self.spent > 0.9 * self.budget):
                return
            start = self._state_at(path, due) if due > finish and self.replicates == 1 else window.end

    def _next_instant(self, time: float) -> float:
        index = bisect.bisect_right(self.instants, time)
        return self.instants[index] if index < len(self.instants) else math.inf

    def _first_length(self) -> float:
        """From a path of its own, which is not tested."""
        path, length = self._start(), 1e-9 * self.model.end
        wanted, _ = self.generator.pace(self._state_at(path, 0.0))
        while length < _LONGEST * self.model.end and self._state_at(path, length).events < wanted / 2:
            length *= 2
        return length

    def _start(self) -> Path:
        return self.process.start(self.seed.spawn(1)[0])

    def _state_at(self, path: Path, time: float) -> State:
        """Advance the path to that time."""
        times, rows = np.array([time]), np.empty((1, len(self.model.columns)))
        while not path.advance(times, rows):
            self.waiting()
        return State(time, rows[0], path.snapshot(), path.events)


def time_breaks(formulas: Sequence[Expr], parameters: Mapping[str, float], end: float) -> list[float]:
    """Times that no window may cross, the last being `end`.

    A probe would nearly always miss a brief pulse inside a long window. Between two breaks, no part of
    a formula that depends on time alone changes by more than a factor of two, unless it is negligible.
    """
    parts = {part for formula in formulas for part in _parts_of_time(formula, {"t", *parameters})}

    def ranges(start: float, stop: float) -> list[tuple[float, float]]:
        return [bounds(part, {**parameters, "t": (start, stop)}) for part in parts]

    sizes = [max(-a, b) if math.isfinite(b - a) else 1.0 for a, b in ranges(0.0, end)]

    def steady(start: float, stop: float) -> bool:
        return all(
            b - a <= max(0.5 * max(-a, b), _NEGLIGIBLE * size * end / (stop - start)) < math.inf
            for (a, b), size in zip(ranges(start, stop), sizes, strict=True)
        )

    breaks = [0.0]
    while len(breaks) < _MOST_BREAKS and breaks[-1] < end and not steady(breaks[-1], end):
        good, bad = breaks[-1], end
        while bad - good > max(_NEGLIGIBLE * end / 2, (good - breaks[-1]) / 8):
            middle = (good + bad) / 2
            good, bad = (middle, bad) if steady(breaks[-1], middle) else (good, middle)
        breaks.append(bad if good == breaks[-1] else good)
    return [*(time for time in breaks[1:] if time < end), end]


def _parts_of_time(expr: Expr, known: set[str]) -> Iterator[Expr]:
    if isinstance(expr, Call) and "t" in names(expr):
        if names(expr) <= known:
            yield expr
        else:
            for argument in expr.args:
                yield from _parts_of_time(argument, known)
