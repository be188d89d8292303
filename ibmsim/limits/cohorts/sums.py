"""Interactions among cohorts."""

from collections.abc import Sequence

import numpy as np

from ibmsim.formula.boxes import Mask
from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.formula.peaks import PeakSearch
from ibmsim.formula.tree import walk
from ibmsim.limits.cohorts.plan import Life, Plan, Sum, has_jumps
from ibmsim.limits.cohorts.population import Cohorts
from ibmsim.limits.cohorts.work import Unsolved, Work
from ibmsim.limits.density.kernels import OTHER

_MOST_PAIRS = 20_000_000
_BLOCK = 30_000  # pairs evaluated at once, so that they stay in the processor's cache
_MOST_POINT_PAIRS = 2500  # that are searched for a brief meeting


def spread_of(life: Life, cohorts: Cohorts) -> Mask:
    """As `Cohorts.spread`, except that mass which has gathered at a wall is a point mass there."""
    walls = np.array([(v.low, v.high) for v in life.species.variables]).reshape(-1, 2)
    return cohorts.spread & (cohorts.states > walls[:, 0]) & (cohorts.states < walls[:, 1])


class Sums:
    """The value of each `Sum` in a population."""

    def __init__(self, plan: Plan, work: Work) -> None:
        self._plan, self._work = plan, work
        self._tables: dict[tuple[str, bool], tuple[Floats, Floats, Floats]] = {}
        self._searches = {one.name: PeakSearch(one.kernel.expr) for one in plan.paired}

    def terms(self, one: Sum, sources: Cohorts) -> Floats:
        """What each cohort adds to a sum that pairs nobody."""
        values = evaluate(one.kernel.expr, sources.values(self._plan.lives[one.species].names, OTHER))
        return sources.mass * np.where(np.isfinite(values), values, 0)  # the cohort's own steps report these

    def paired(self, one: Sum, life: Life, targets: Cohorts, sources: Cohorts) -> Floats:
        """At each target. The table of the kernel is kept for as long as no state changes."""
        key, pairs = (one.name, len(targets.mass) < len(sources.mass)), len(targets.mass) * len(sources.mass)
        kept = self._tables.get(key)
        if not (kept and np.array_equal(kept[0], targets.states) and np.array_equal(kept[1], sources.states)):
            if pairs > _MOST_PAIRS:
                raise Unsolved("too many cohorts interact pair by pair")
            self._work.add(
                100 + pairs * 0.002 * len(list(walk(one.kernel.expr))) * (1 + has_jumps(one.kernel.expr))
            )
            kept = self._tables[key] = (
                targets.states,
                sources.states,
                self._table(one, life, targets, sources),
            )
        self._work.add(20 + pairs * 0.001)
        return kept[2] @ sources.mass

    def _table(self, one: Sum, life: Life, targets: Cohorts, sources: Cohorts) -> Floats:
        """Of a cohort that stands for a spread, half lies above its own node and half below."""
        source, table = self._plan.lives[one.species], np.zeros((len(targets.mass), len(sources.mass)))
        sides = [sources.states]
        if has_jumps(one.kernel.expr):
            nudge = 1e-12 * np.abs(sources.states) * spread_of(source, sources)
            sides = [sources.states - nudge, sources.states + nudge]
        block = max(_BLOCK // max(len(sources.mass), 1), 1)
        for side in sides:
            others = {OTHER + name: np.ascontiguousarray(side[:, i]) for i, name in enumerate(source.names)}
            for start in range(0, len(table), block):
                own = {
                    name: targets.states[start : start + block, i, None] for i, name in enumerate(life.names)
                }
                table[start : start + block] += evaluate(one.kernel.expr, own | others)
        if not np.isfinite(table).all():
            raise Unsolved("a kernel is not finite for some pair of cohorts")
        return table / len(sides)

    def passed_unseen(
        self, one: Sum, life: Life, targets: Sequence[Cohorts], sources: Sequence[Cohorts], allowed: float
    ) -> bool:
        """Whether two point masses met only between the two ends of a step, at which each is given."""
        own, other = (~pair[0].spread.any(axis=1) for pair in (targets, sources))
        if not 0 < own.sum() * other.sum() <= _MOST_POINT_PAIRS:
            return False
        names = self._plan.lives[one.species].names
        first, last = (
            {name: x[own, None] for name, x in a.values(life.names).items()}
            | {name: x[other] for name, x in b.values(names, OTHER).items()}
            for a, b in zip(targets, sources, strict=True)
        )
        middle = {name: (first[name] + last[name]) / 2 for name in first}
        self._work.add(500)
        return (
            self._searches[one.name].missed([first, middle, last], allowed / sources[0].mass[other])
            is not None
        )
