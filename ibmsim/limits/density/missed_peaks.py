"""Keeps time steps from passing over a window or a peak that a formula has in an interaction."""

from collections.abc import Callable, Iterator

import numpy as np

from ibmsim.formula.evaluate import Floats
from ibmsim.formula.peaks import PeakSearch
from ibmsim.formula.tree import Expr, names
from ibmsim.formula.written import Formula
from ibmsim.limits.density.population import Population
from ibmsim.limits.density.system import Stage, System
from ibmsim.model.terms import expand

_THIN = 1e-9  # a node with a smaller share of its species is not searched


class MissedPeaks:
    """Polynomials of low degree have no narrow features, so most models have nothing to search."""

    def __init__(self, system: System, tolerance: float) -> None:
        self._system, self._tolerance = system, tolerance
        self._searches: list[tuple[int, PeakSearch, float, float]] = []
        self._wanted: list[frozenset[str]] = []
        for index, one in enumerate(system.populations):
            interactions = frozenset(interaction.name for interaction in one.species.interactions)
            interactions |= system.environment.levels(system.initial).keys()
            self._wanted.append(interactions)
            for expr, size, power in _formulas(one):
                known = names(expr) <= {"t", *interactions, *one.axes}  # not of a partner or a draw
                if known and (rest := expand(expr, interactions, 2).get(None)):
                    self._searches.append((index, PeakSearch(rest), size, power))
        self.possible = bool(self._searches)

    def earlier_end(self, first: Stage, last: Stage, state_at: Callable[[float], Floats]) -> float | None:
        """The time at which the step between two stages should have ended, if it passed over a peak."""
        dt = last.t - first.t
        if not self._searches or dt <= 1e-13 * last.t:
            return None
        middle = self._system.parts(first.t + dt / 2, state_at(first.t + dt / 2), list(self._wanted))
        shares = []
        for index, search, size, power in self._searches:
            for path in zip(first.parts[index], middle[index], last.parts[index], strict=False):
                mass = np.maximum(path[0].mass, path[2].mass)
                allowed = np.where(mass > _THIN * mass.sum(), self._tolerance * size / dt**power, np.inf)
                shares.append(search.missed([part.values for part in path], allowed))
        return min((first.t + share * dt for share in shares if share is not None), default=None)


def _formulas(one: Population) -> Iterator[tuple[Expr, float, float]]:
    """Each formula, with the size and power of time that make (value × time^power / size) a pure number."""
    lengths = {name: axis.length or 1.0 for name, axis in one.axes.items()}
    for event in (event for event in one.species.actions if isinstance(event.trigger, Formula)):
        yield event.rate.expr, 1.0, 1
        for product in event.products:
            if product.mutation:
                yield event.rate.expr * product.mutation.probability.expr, 1.0, 1
            if product.count:
                yield event.rate.expr * product.mean_count, 1.0, 1
        yield from ((event.rate.expr * amount.expr, 1.0, 1) for amount in event.releases.values())
        for law in event.every_law():
            yield from ((argument, min(lengths.values(), default=1.0), 0) for argument in law.arguments)
    for name, dynamics in one.species.dynamics.items():
        if dynamics.drift:
            yield dynamics.drift.expr, 0.1 * lengths[name], 1
        if dynamics.noise:
            yield dynamics.noise.expr**2, (0.1 * lengths[name]) ** 2, 1
