"""Immigration on a grid."""

from collections.abc import Mapping

import numpy as np

from ibmsim.formula.evaluate import Floats
from ibmsim.formula.written import Formula
from ibmsim.limits.density.coefficients import Coefficient
from ibmsim.limits.density.faults import Checked, Fault, single
from ibmsim.limits.density.population import Population
from ibmsim.limits.density.start import joint
from ibmsim.model.events import Event


class Arrivals:
    """Of one source."""

    def __init__(self, event: Event, population: Population) -> None:
        self.event, self._population, (self.batch,) = event, population, event.products
        self._changes = any(law.names - set(population.axes) for law in self.batch.laws.values())
        self._shares: Floats | None = None
        kept = self.batch.kept
        self._kept = kept and Checked(kept, Coefficient.on_grid(kept.expr, population.axes), "rate")

    def __call__(self, outside: Mapping[str, Floats]) -> Floats:
        """The rate times the mean size of a batch, shared among the nodes. At set times the rate is 1."""
        rate = single(self.event.formula, "rate", outside)
        if rate and (law := self.batch.count):
            rate *= single(Formula(self.batch.mean_count, law.text, law.place), "count", outside)
        return rate * self.shares(outside) if rate else np.zeros(())

    def shares(self, outside: Mapping[str, Floats]) -> Floats:
        """The chance that a newcomer arrives at each node."""
        if self._shares is None or self._changes:
            one = self._population
            self._shares = joint(self.batch.laws, one.axes, outside, one.species.name)
        if not self._kept:
            return self._shares
        faults: list[Fault] = []
        shares, one = self._shares * self._kept(outside, faults), self._population
        for fault in faults:
            if error := fault.error(self._shares, 1.0, {"t": outside["t"], **one.nodes}, one.species.name):
                raise error
        return shares
