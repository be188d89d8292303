"""A slow simulator that follows the generator literally. The tests hold the compiled engines against it.

Before each event it computes every rate of every individual from scratch, as in Gillespie's algorithm.
That is exact unless something depends on time or moves. It then freezes the rates for at most `step`,
moves individuals and the environment by Euler's scheme, and acts on thresholds when the step ends, so its
error is of first order in `step`.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ibmsim.errors import RunError
from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.formula.written import Formula
from ibmsim.model import features
from ibmsim.model.environment import EnvironmentVariable, Jump
from ibmsim.model.events import PARTNER, Event, Schedule, Threshold
from ibmsim.model.population import Census, Interaction, PopulationModel, Species
from ibmsim.model.scaling import at_size
from ibmsim.simulation import environment_semantics as environment
from ibmsim.simulation import semantics

FEATURES = features.EVENTS | features.ENVIRONMENTS
_ROUNDS = 1000  # of thresholds that trigger each other at one instant


def simulate(model: PopulationModel, rng: np.random.Generator, step: float = np.inf) -> Floats:
    """One replicate: the model's columns at each of its times."""
    population = Population(model, rng, step)
    return np.array([population.row(time) for time in population.visit(model.times)])


class Population:
    """One path. `states` holds an array for each species, with a row per individual."""

    def __init__(self, model: PopulationModel, rng: np.random.Generator, step: float = np.inf) -> None:
        features.require(model, FEATURES, "the reference simulator", "Leave that part out.")
        self.model, self.rng, self.step = at_size(model), rng, step
        self.place(
            [self._founders(species) for species in self.model.species], environment.start(model, rng), 0.0
        )
        for held in self.held:
            held[:] = False
        self.settle()

    def place(self, states: list[Floats], levels: environment.Levels, time: float) -> None:
        """Take this state, in which all thresholds have had their effect, and forget the past."""
        self.states, self.levels, self.time, self.events = states, dict(levels), time, 0
        self.counters: Counter[str] = Counter()  # by column
        self.passed: dict[str, float] = {}
        # [individual, threshold] for each species: whether the condition has held since it last acted.
        self.held = [self._conditions(index, them) for index, them in enumerate(states)]

    def visit(self, times: Iterable[float]) -> Iterator[float]:
        """Stop at each of these times."""
        instants = self.model.instants
        for time in times:
            while self.time < time and not self.stopped:
                instant = next((instant for instant in instants if instant > self.time), np.inf)
                self.advance(min(time, self.time + self.step, instant))
            yield time

    @property
    def stopped(self) -> bool:
        return any(passage.stop and passage.name in self.passed for passage in self.model.passages)

    def row(self, time: float) -> list[float]:
        """The model's columns at this time, which is now unless the path has stopped."""
        columns = {f"passage.{name}": time for name, time in self.passed.items()}
        if time == self.time:
            columns |= self._counts() | self._statistics()
        return [columns.get(name, np.nan) for name in self.model.columns]

    def advance(self, limit: float, rates: bool = True) -> None:
        """To the next event that has a rate, or to `limit` if that comes first or `rates` is off."""
        values = [self._values(index) for index in range(len(self.states))]
        events = [event for event in self.model.events if rates and isinstance(event.trigger, Formula)]
        each = [self._rates(event, values) for event in events]
        jumps = [
            (variable, jump, self._jump_rate(variable, jump.trigger))
            for variable in self.model.environment
            for jump in variable.jumps
            if rates and isinstance(jump.trigger, Formula)
        ]
        totals = np.array([rate.sum() for rate in each] + [rate for *_, rate in jumps])
        due = self.time + self.rng.exponential(1 / totals.sum()) if totals.any() else np.inf

        duration = min(due, limit) - self.time
        self.levels = environment.euler(self.model, self.levels, self.states, self.time, duration, self.rng)
        self.time = min(due, limit)
        moves = [
            semantics.euler(species, states, seen, duration, self.rng)
            for species, states, seen in zip(self.model.species, self.states, values, strict=True)
        ]
        self.states = [move.states for move in moves]
        alive = [move.alive for move in moves]
        # A noisy path may have crossed a threshold and come back.
        touched = [
            np.any([self._conditions(index, states) for states in (move.states, *move.extremes)], axis=0)
            & ~self.held[index]
            for index, move in enumerate(moves)
        ]
        self.events += sum(int(np.sum(~kept)) for kept in alive)
        chosen = self._choose(totals) if due <= limit else len(totals)
        if chosen < len(events):
            event, actor = events[chosen], self._choose(each[chosen])
            self._happen(event, np.array([actor]), alive, values[event.actor or 0])
        else:
            self._replace(alive, [])
            if due <= limit:
                self._jump(*jumps[chosen - len(events)][:2])
        for index, kept in enumerate(alive):
            newcomers = np.zeros((len(self.states[index]) - kept.sum(), touched[index].shape[1]), dtype=bool)
            touched[index] = np.concatenate([touched[index][kept], newcomers])
        self.settle(touched)

    def settle(self, touched: list[Any] | None = None) -> None:
        """Let all that is due at this instant happen, then look at the passages."""
        self._fire_thresholds(touched)
        for event in self.model.scheduled:
            assert isinstance(event.trigger, Schedule)
            if self.time in event.trigger.times:
                size = 1 if event.actor is None else len(self.states[event.actor])
                values = self._values(event.actor)
                chance = semantics.probability(event.trigger.probability, values, size)
                actors = self.rng.permutation(np.flatnonzero(self.rng.random(size) < chance))
                self._happen(event, actors, self._everyone(), values)
                self._fire_thresholds()
        for variable in self.model.environment:
            for jump in variable.jumps:
                if isinstance(jump.trigger, Schedule) and self.time in jump.trigger.times:
                    self._jump(variable, jump)
                    self._fire_thresholds()
        for passage in self.model.passages:
            if evaluate(passage.condition.expr, self._values(None) | self._counts()):
                self.passed.setdefault(passage.name, self.time)

    def sums(self, index: int, interaction: Interaction) -> Floats:
        """An interaction, for every individual of a species."""
        return self._kernels(index, interaction, np.arange(len(self.states[index]))).sum(axis=1)

    def _kernels(self, index: int, interaction: Interaction, rows: Any) -> Floats:
        """[individual of `rows`, other]."""
        own, others = self.states[index][rows], self.states[interaction.source]
        pairs = semantics.kernel(self.model, self.model.species[index], interaction, own[:, None], others)
        if interaction.source == index and not interaction.include_self:
            pairs[np.arange(len(rows)), rows] = 0.0
        return pairs

    def _founders(self, species: Species) -> Floats:
        values = {**self.model.parameters, "t": 0.0}
        groups = [
            g.states if isinstance(g, Census) else semantics.founders(species, g, values, self.rng)
            for g in species.initial
        ]
        states = np.concatenate(groups)
        return states[semantics.inside(species, states)]

    def _values(self, index: int | None) -> dict[str, Any]:
        """All that the formulas of a species see, or those of an arrival."""
        values = self._surroundings(None if index is None else self.states[index])
        if index is not None:
            species = self.model.species[index]
            values |= semantics.named(species, self.states[index])
            values |= {
                interaction.name: self.sums(index, interaction) for interaction in species.interactions
            }
        return values

    def _surroundings(self, states: Floats | None) -> dict[str, Any]:
        """The parameters, the time, and the environment where these individuals are."""
        local = environment.read(self.model, self.levels, None if states is None else states.T)
        return {**self.model.parameters, "t": self.time, **local}

    def _jump_rate(self, variable: EnvironmentVariable, formula: Formula) -> float:
        values = environment.own_values(self.model, variable, self.levels, self.states, self.time)
        return float(semantics.rate(formula, values | self._surroundings(None), 1)[0])

    def _jump(self, variable: EnvironmentVariable, jump: Jump) -> None:
        values = environment.own_values(self.model, variable, self.levels, self.states, self.time)
        self.levels[variable.name] = environment.draw(variable, jump.to, values, self.rng)

    def _release(self, event: Event, values: dict[str, Any], size: int) -> None:
        for variable in self.model.environment:
            if amount := event.releases.get(variable.name):
                added = (
                    np.ones(size)
                    * evaluate(amount.expr, values)
                    * environment.per_individual(self.model, variable)
                )
                level = np.array(self.levels[variable.name])
                if variable.cells:
                    positions = [values[axis.name] for axis in self.model.space]
                    np.add.at(level, environment.cell_of(self.model, variable, positions), added)
                else:
                    level += added.sum()
                self.levels[variable.name] = np.clip(level, variable.low, variable.high)

    def _counts(self) -> dict[str, float]:
        """The columns that a passage may use."""
        found = {one.column: float(np.mean(self.levels[one.name])) for one in self.model.environment}
        for species, states in zip(self.model.species, self.states, strict=True):
            own = {"count": len(states), "density": len(states) / (self.model.K * self.model.volume)}
            for variable, column in zip(species.variables, states.T, strict=True):
                own |= {f"{variable.name}.{v}": np.sum(column == i) for i, v in enumerate(variable.values)}
            for counter in filter(None, (event.counter for event in species.events)):
                own[f"{counter}.count"] = self.counters[f"{species.name}.{counter}.count"]
            found |= {f"{species.name}.{name}": value for name, value in own.items()}
        return found

    def _statistics(self) -> dict[str, float]:
        """Means, standard deviations and observables."""
        found: dict[str, float] = {}
        for index, (species, states) in enumerate(zip(self.model.species, self.states, strict=True)):
            for variable, column in zip(species.variables, states.T, strict=True):
                if len(states) and not variable.values:
                    stem = f"{species.name}.{variable.name}"
                    found |= {f"{stem}.mean": column.mean(), f"{stem}.sd": column.std()}
            values = self._values(index) if species.observe else {}
            for name, formula in species.observe.items():
                total = np.sum(np.ones(len(states)) * evaluate(formula.expr, values))
                found[f"{species.name}.{name}"] = total / (self.model.K * self.model.volume)
        return found

    def _rates(self, event: Event, values: list[dict[str, Any]]) -> Floats:
        if event.actor is None:
            return self.model.K * self.model.volume * semantics.rate(event.rate, self._values(None), 1)
        return semantics.rate(event.rate, values[event.actor], len(self.states[event.actor]))

    def _choose(self, weights: Floats) -> int:
        """An index, with chances in proportion to the weights."""
        running = np.cumsum(weights)
        return int(np.searchsorted(running, self.rng.random() * running[-1], side="right"))

    def _everyone(self) -> list[Any]:
        return [np.ones(len(states), dtype=bool) for states in self.states]

    def _conditions(self, index: int, states: Floats) -> Any:
        return semantics.conditions(self.model.species[index], states, self._surroundings(states))

    def _fire_thresholds(self, touched: list[Any] | None = None) -> None:
        """Until none is due. `touched` marks conditions that held at some time during the last step."""
        for _ in range(_ROUNDS):
            for index, species in enumerate(self.model.species):
                now = self._conditions(index, self.states[index])
                self.held[index] &= now
                due = (now | touched[index] if touched else now) & ~self.held[index]
                if due.any():
                    k = int(np.argmax(due.any(axis=0)))
                    event = [event for event in species.events if isinstance(event.trigger, Threshold)][k]
                    actors, alive = self.rng.permutation(np.flatnonzero(due[:, k])), self._everyone()
                    self.held[index][actors, k] = True
                    self._happen(event, actors, alive, self._values(index))
                    if touched:
                        touched[index][actors, k] = False
                        touched = [
                            np.concatenate([marked[kept], np.zeros_like(held[kept.sum() :])])
                            for marked, kept, held in zip(touched, alive, self.held, strict=True)
                        ]
                    break
            else:
                return
        raise RunError("events trigger each other for ever", "Let one of them make its condition false.")

    def _happen(self, event: Event, actors: Any, alive: list[Any], values: dict[str, Any]) -> None:
        """Let these actors act, in this order. Those that it removes are marked in `alive`."""
        origins: dict[str, tuple[int | None, Any]] = {"actor": (None, actors)}
        if event.actor is None:
            values = self._values(None)
        else:
            actors = actors[alive[event.actor][actors]]  # not absorbed during the step
            if event.partner:
                actors, partners = self._pair(event, actors, alive)
            alive[event.actor][actors] &= not event.removes_actor
            moved = semantics.named(self.model.species[event.actor], self.states[event.actor])
            values = semantics.subset(values | moved | self._surroundings(self.states[event.actor]), actors)
            origins["actor"] = (event.actor, actors)
            if event.partner:
                source = event.partner.species
                values |= semantics.named(self.model.species[source], self.states[source][partners], PARTNER)
                origins["partner"] = (source, partners)
        values = semantics.with_draws(event, values, len(actors), self.rng)
        self._release(event, values, len(actors))
        added = []
        for product in event.products:
            rows, states = semantics.litters(self.model, event, product, values, len(actors), self.rng)
            held = np.zeros((len(rows), self.held[product.species].shape[1]), dtype=bool)
            origin, copied = origins[product.copies]
            if product.same and product.species == origin:
                held = self.held[product.species][copied[rows]]
            added.append((product.species, states, held))
        if event.counter and event.actor is not None:
            self.counters[f"{self.model.species[event.actor].name}.{event.counter}.count"] += len(actors)
        if event.counter or event.removes_actor or any(len(states) for _, states, _ in added):
            self.events += len(actors)
        self._replace(alive, added)

    def _pair(self, event: Event, actors: Any, alive: list[Any]) -> tuple[Any, Any]:
        """Those of the actors that find a partner, and their partners."""
        assert event.actor is not None and event.partner
        interaction = self.model.species[event.actor].interaction(event.partner.interaction)
        own, others, pairs = alive[event.actor], alive[interaction.source], []
        for actor in actors:
            weights = semantics.weights(interaction, self._kernels(event.actor, interaction, [actor])[0])
            weights[~others] = 0.0
            if interaction.source == event.actor:
                weights[actor] = 0.0
            if own[actor] and weights.any():
                pairs.append((actor, partner := self._choose(weights)))
                own[actor] &= not event.removes_actor
                others[partner] &= not event.partner.removed
        paired, partners = np.array(pairs, dtype=np.intp).reshape(-1, 2).T
        return paired, partners

    def _replace(self, alive: list[Any], added: list[tuple[int, Floats, Any]]) -> None:
        """Keep the living in their order, and put the new ones after them."""
        self.states = [states[kept] for states, kept in zip(self.states, alive, strict=True)]
        self.held = [held[kept] for held, kept in zip(self.held, alive, strict=True)]
        for index, states, held in added:
            self.states[index] = np.concatenate([self.states[index], states])
            self.held[index] = np.concatenate([self.held[index], held])
