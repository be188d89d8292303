"""A slow simulator that follows the generator literally. The tests hold the compiled engines against it.

Before each event it computes every rate of every individual from scratch, as in Gillespie's algorithm.
That is exact unless something depends on time or moves. It then freezes the rates for at most `step`,
and moves individuals by Euler's scheme, so its error is of first order in `step`.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.model.population import Birth, Census, Immigration, PopulationModel, Species
from ibmsim.model.scaling import at_size
from ibmsim.simulation import rules


def simulate(model: PopulationModel, rng: np.random.Generator, step: float = np.inf) -> Floats:
    """One replicate: the model's columns at each of its times."""
    population = Population(model, rng, step)
    return np.array([population.row() for _ in population.visit(model.times)])


class Population:
    def __init__(self, model: PopulationModel, rng: np.random.Generator, step: float = np.inf) -> None:
        self.model, self.rng, self.step = at_size(model), rng, step
        self.time, self.events = 0.0, 0
        self.states = [self._founders(species) for species in self.model.species]

    def visit(self, times: Iterable[float]) -> Iterator[None]:
        """Stop at each of these times."""
        for time in times:
            while self.time < time:
                self._go_on(min(time, self.time + self.step))
            yield

    def row(self) -> list[float]:
        row, unit = [], self.model.K * self.model.volume
        for index, (species, states) in enumerate(zip(self.model.species, self.states, strict=True)):
            row += [len(states), len(states) / unit]
            for column in states.T:
                row += [column.mean(), column.std()] if len(states) else [np.nan, np.nan]
            values = self._values(index) if species.observe else {}
            row += [
                np.sum(np.ones(len(states)) * evaluate(f.expr, values)) / unit
                for f in species.observe.values()
            ]
        return row

    def _founders(self, species: Species) -> Floats:
        values = {**self.model.parameters, "t": 0.0}
        groups = [
            g.states
            if isinstance(g, Census)
            else rules.newcomers(species, g.state, values, g.count, self.rng)
            for g in species.initial
        ]
        states = np.concatenate(groups)
        return states[rules.inside(species, states)]

    def _values(self, index: int) -> dict[str, Any]:
        """All that the formulas of a species see."""
        species, states = self.model.species[index], self.states[index]
        values = {**self.model.parameters, "t": self.time, **rules.named(species, states)}
        for interaction in species.interactions:
            others = self.states[interaction.source]
            pairs = rules.kernel(self.model, species, interaction, states[:, None], others[None, :])
            if interaction.source == index and not interaction.include_self:
                np.fill_diagonal(pairs, 0.0)
            values[interaction.name] = pairs.sum(axis=1)
        return values

    def _go_on(self, limit: float) -> None:
        """To the next event, or to `limit` if that comes first."""
        values = [self._values(index) for index in range(len(self.states))]
        kinds: list[tuple[int, Birth | Immigration | None]] = []  # None is death
        rates = []
        for index, species in enumerate(self.model.species):
            size, unit = len(self.states[index]), self.model.K * self.model.volume
            kinds += [(index, rule) for rule in (None, *species.births, *species.immigration)]
            rates.append(rules.rate(species.death, values[index], size))
            rates += [rules.rate(birth.rate, values[index], size) for birth in species.births]
            rates += [unit * rules.rate(source.rate, values[index], 1) for source in species.immigration]
        totals = np.array([rate.sum() for rate in rates])
        arrival = self.time + self.rng.exponential(1 / totals.sum()) if totals.any() else np.inf

        duration, self.time = min(arrival, limit) - self.time, min(arrival, limit)
        alive = [self._move(index, values[index], duration) for index in range(len(self.states))]
        born = None
        if arrival <= limit:
            chosen = self._choose(totals)
            (index, rule), who = kinds[chosen], self._choose(rates[chosen])
            if isinstance(rule, Immigration):
                species, now = self.model.species[index], {**self.model.parameters, "t": self.time}
                born = index, rules.newcomers(species, rule.state, now, 1, self.rng)
            elif rule is None:
                alive[index][who] = False
            elif alive[index][who]:
                moved = values[index] | rules.named(self.model.species[index], self.states[index])
                born = (
                    rule.species,
                    self._child(rule, {k: v[who] if np.ndim(v) else v for k, v in moved.items()}),
                )
        self.events += sum(int(np.sum(~kept)) for kept in alive)
        self.states = [states[kept] for states, kept in zip(self.states, alive, strict=True)]
        if born:
            index, states = born
            states = states[rules.inside(self.model.species[index], states)]
            self.states[index] = np.concatenate([self.states[index], states])
            self.events += len(states)

    def _choose(self, weights: Floats) -> int:
        running = np.cumsum(weights)
        return int(np.searchsorted(running, self.rng.random() * running[-1], side="right"))

    def _child(self, birth: Birth, parent: dict[str, Any]) -> Floats:
        child, kept = rules.children(self.model, birth, parent, 1, self.rng)
        if (
            kept[0]
            and birth.mutation
            and self.rng.random() < rules.rate(birth.mutation.probability, parent, 1)[0]
        ):
            child = rules.mutants(self.model.species[birth.species], birth.mutation, parent, child, self.rng)
        return child[kept]

    def _move(self, index: int, values: dict[str, Any], duration: float) -> Any:
        """One Euler step. Returns who was not absorbed."""
        species, states = self.model.species[index], self.states[index].copy()
        alive = np.ones(len(states), dtype=bool)
        for name, dynamics in species.dynamics.items():
            i = species.variable_names.index(name)
            variable, before = species.variables[i], values[name]
            drift, noise = (evaluate(f.expr, values) if f else 0.0 for f in (dynamics.drift, dynamics.noise))
            after = before + drift * duration + noise * np.sqrt(duration) * self.rng.normal(size=len(states))
            if variable.boundary != "periodic":
                # The Brownian bridge between the two points may touch a wall that neither is beyond.
                for side, wall in ((-1, variable.low), (1, variable.high)):
                    spread = 2 * noise**2 * duration * self.rng.exponential(size=len(states))
                    farthest = (side * (before + after) + np.sqrt((after - before) ** 2 + spread)) / 2
                    excess = np.maximum(farthest - side * wall, 0)
                    alive &= (excess == 0) | (variable.boundary == "closed")
                    after = after - side * excess
            states[:, i] = np.clip(rules.wrapped(variable, after), variable.low, variable.high)
        self.states[index] = states
        return alive
