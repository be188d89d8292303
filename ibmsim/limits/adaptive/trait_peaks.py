"""Keeps the canonical equation from stepping over a narrow feature of a formula, or a cliff of fitness."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ibmsim.formula.derivative import derivative, fold, on_diagonal
from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.formula.tree import COMPARISONS, Call, Expr, Name, names, walk
from ibmsim.limits.adaptive.community import UNSEEN, Community
from ibmsim.limits.adaptive.rates import NarrowPeaks, SpeciesRates, may_peak
from ibmsim.model.population import PopulationModel


class TraitPeaks:
    """Searches the formulas of one species and their derivatives: a steep ramp is a peak of selection."""

    def __init__(self, model: PopulationModel, index: int, rates: SpeciesRates) -> None:
        self.index, self.rates = index, rates
        events = rates.species.actions
        own = [f.expr for event in events for f in event.formulas()]
        own += [argument for event in events for law in event.every_law() for argument in law.arguments]
        own = [fold(expr, model.parameters) for expr in own]
        self._own = _searches([*own, *self._slopes(rates.growth.written)])
        self._pairs: list[tuple[int, list[tuple[Expr, NarrowPeaks]]]] = []
        itself = {f"other.{trait}": Name(trait) for trait in rates.traits}
        for name, kernel in rates.kernel_exprs.items():
            exprs = [kernel, *self._slopes(kernel)]
            self._pairs.append((rates.sources[name], _searches(exprs)))
            if rates.sources[name] == index:
                self._own += _searches(on_diagonal(expr, itself) for expr in exprs)
        self._tests = [
            node
            for node in walk(rates.growth.written)
            if isinstance(node, Call)
            and node.op in (*COMPARISONS, "floor")
            and names(node) <= set(rates.traits)
        ]

    @property
    def idle(self) -> bool:
        """Whether there is nothing to search."""
        return not (self._own or any(searches for _, searches in self._pairs))

    def missed(self, path: Sequence[tuple[Community, Floats]]) -> Iterator[float]:
        """Shares of a step at which it passed over a peak, given the states at its start, middle and end."""
        yield from _missed(self._own, [community.values(self.index, mass) for community, mass in path])
        for source, searches in self._pairs:
            pairs = np.ones([len(path[0][0].traits[s]) for s in (self.index, source)], bool)
            if source == self.index:
                np.fill_diagonal(pairs, False)
            rows, columns = np.nonzero(pairs)
            others = [f"other.{trait}" for trait in path[0][0].rates[source].traits]
            values = [
                dict(zip(self.rates.traits, community.traits[self.index][rows].T, strict=True))
                | dict(zip(others, community.traits[source][columns].T, strict=True))
                for community, _ in path
            ]
            yield from _missed(searches if len(rows) else [], values)

    def cliff(self, community: Community, mass: Floats, after: Floats) -> tuple[int, Floats] | None:
        """The first strain whose fitness jumps down on the way to the traits `after`, and where."""
        for strain, (near, far) in enumerate(zip(community.traits[self.index], after, strict=True)):
            while self._sides(near) != self._sides(far):
                beyond, side = far, self._sides(near)
                for _ in range(60):
                    middle = (near + beyond) / 2
                    near, beyond = (middle, beyond) if self._sides(middle) == side else (near, middle)
                drop = -np.diff(community.fitness(self.index, mass, np.array([near, beyond])))[0]
                if drop > 1e-7 * community.turnovers(mass)[community.slices[self.index]][strain]:
                    return strain, near
                near = beyond
        return None

    def _sides(self, traits: Floats) -> list[float]:
        """The value of each test that the growth rate makes of the traits."""
        values = dict(zip(self.rates.traits, traits, strict=True))
        return [float(np.nan_to_num(evaluate(test, values))) for test in self._tests]

    def _slopes(self, expr: Expr) -> list[Expr]:
        """The derivative in each trait."""
        return [derivative(expr, trait) for trait in self.rates.traits]


def _searches(exprs: Iterable[Expr]) -> list[tuple[Expr, NarrowPeaks]]:
    """For those formulas that may have a narrow feature."""
    return [(expr, NarrowPeaks(expr)) for expr in dict.fromkeys(exprs) if may_peak(expr, names(expr))]


def _missed(searches: list[tuple[Expr, NarrowPeaks]], path: list[dict[str, Floats]]) -> Iterator[float]:
    """What each search finds, with each formula on its own scale."""
    for expr, search in searches:
        size = np.abs(evaluate(expr, path[0])) + np.abs(evaluate(expr, path[-1]))
        if share := search.missed(path, UNSEEN * size + 1e-300):
            yield share
