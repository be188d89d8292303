"""A plain simulator to hold the engine against. It is slow, and uses no bounds, queue or thinning.

After every event, each predator draws afresh the wait for each of its rules, by inverting the rule's
cumulative rate at the present prey density. That is read from a table, which is good to about 1e-4.
"""

from functools import cache

import numpy as np

from ibmsim.formula.evaluate import Floats
from ibmsim.model import predator_rates
from ibmsim.model.predator_prey import PredatorPreyModel

_END, _BIRTH, _DEATH = range(3)


def simulate(model: PredatorPreyModel, rng: np.random.Generator, replicates: int) -> Floats:
    """The counts of prey, predators and searchers at the end: [replicate, count]."""
    fast = model.prey.scale / model.predator.scale
    statuses, end = list(model.predator.statuses.values()), model.end * fast
    grid = 1.01 * end * np.linspace(0, 1, 6001) ** 3
    middles = (grid[1:] + grid[:-1]) / 2

    @cache
    def table(r: int, rule: int, prey: int) -> Floats:
        status, density = statuses[r], prey / model.prey.scale
        if rule == _END:
            rates = predator_rates.hazard(model, status, middles, density)
        else:
            rates = (
                predator_rates.rate(model, (status.birth, status.death)[rule - 1], middles, density) / fast
            )
        return np.append(0, np.cumsum(np.minimum(rates * np.diff(grid), 1e3)))

    @cache
    def prey_rates(prey: int) -> list[float]:
        formulas, density = (model.prey.birth, model.prey.death), prey / model.prey.scale
        return [prey * float(predator_rates.rate(model, f, 0.0, density)) / fast for f in formulas]

    def first_wait(r: int, rule: int, prey: int, ages: Floats) -> tuple[float, int, int, int]:
        total = table(r, rule, prey if rule == _END else 1)
        reached = np.interp(ages, grid, total) + rng.exponential(size=len(ages))
        waits = np.interp(reached, total, grid, right=np.inf) - ages
        return waits.min(), r, rule, int(waits.argmin())

    def replicate() -> tuple[int, int, int]:
        time, prey = 0.0, round(model.prey.initial * model.prey.scale)
        entries = [[0.0] * round(model.predator.initial * model.predator.scale), []]
        while True:
            rates = prey_rates(prey) if prey else []
            options = [(rng.exponential() / rate, -1, 1 - 2 * i, 0) for i, rate in enumerate(rates) if rate]
            for r in range(len(statuses)):
                if entries[r]:
                    ages = time - np.array(entries[r])
                    options += [first_wait(r, rule, prey, ages) for rule in (_END, _BIRTH, _DEATH)]
            wait, r, rule, who = min(options, default=(np.inf, 0, 0, 0))
            if (time := time + wait) > end:
                return prey, len(entries[0]) + len(entries[1]), len(entries[0])
            if r < 0:
                prey += rule
            elif rule == _BIRTH:
                entries[len(statuses) - 1].append(time)
            else:
                del entries[r][who]
                if rule == _END:
                    prey -= r == 0
                    entries[(r + 1) % len(statuses)].append(time)

    return np.array([replicate() for _ in range(replicates)], dtype=np.float64)
