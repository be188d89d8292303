"""Number a model's channels, sums and checks for the count engine, and fill its tables."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.formula.interval import Program
from ibmsim.formula.tree import ONE, ZERO, Expr, Number, names
from ibmsim.formula.written import Formula, Law
from ibmsim.model.compartments import Compartments
from ibmsim.model.events import Event, Threshold
from ibmsim.model.population import Interaction, PopulationModel
from ibmsim.model.terms import expand
from ibmsim.simulation.counts.agenda import fill_agenda
from ibmsim.simulation.counts.state import Counts
from ibmsim.simulation.environment.plan import EnvironmentPlan
from ibmsim.simulation.singular_rates import averaged_at_singularities
from ibmsim.simulation.size import population_limit


@dataclass(frozen=True)
class Channel:
    """An event that has a rate, with its actor in one compartment."""

    event: int
    actor: int | None
    rate: Expr  # of each actor, or of arrivals per unit of K
    timed: bool  # it changes between events, with t or with the environment
    change: dict[int, float] | None  # of counts and counters, if it is always the same


@dataclass(frozen=True)
class Check:
    """Something that the user wrote, whose value may turn out impossible."""

    kind: Literal["rate", "law", "count", "probability", "kernel", "release"]
    written: Formula | Law
    species: int


class Plan:
    """Channels with a fixed change come first, and those that depend on time last."""

    def __init__(self, model: PopulationModel) -> None:
        self.model, self.events, self.compartments = model, model.events, Compartments(model)
        self.size, self.environment = len(self.compartments.all), EnvironmentPlan(model)
        self.owners = [index for index, species in enumerate(model.species) for _ in species.events]
        counted = [e for e, event in enumerate(self.events) if event.counter]
        self.counters = {e: self.size + i for i, e in enumerate(counted)}
        self.most_traits = max(len(species.variables) for species in model.species)
        # This order of the rates fixes the path that a seed gives.
        rated = [e for e, event in enumerate(self.events) if isinstance(event.trigger, Formula)]
        rated.sort(key=lambda e: (self.owners[e], self.events[e].name == "death"))
        channels = [channel for e in rated for channel in self._channels(e)]
        self.channels = sorted(channels, key=lambda channel: (channel.timed, channel.change is None))
        self.checks = [Check("rate", self.events[c.event].rate, self.owners[c.event]) for c in self.channels]
        self.sums: list[tuple[int, Interaction]] = []  # with the species that has each
        self.partner_sums = [
            self.sum(event.actor or 0, self.compartments.drawn_from(event)) if event.partner else -1
            for event in self.events
        ]

    def check(self, one: Check) -> int:
        """The number by which compiled code reports it."""
        self.checks.append(one)
        return len(self.checks) - 1

    def sum(self, species: int, interaction: Interaction) -> int:
        """The number of an interaction that an effect uses."""
        if (species, interaction) not in self.sums:
            self.sums.append((species, interaction))
        return self.sums.index((species, interaction))

    def counter_columns(self) -> dict[str, int]:
        """The place in `counts` of each column that counts events."""
        names = [species.name for species in self.model.species]
        return {
            f"{names[self.owners[e]]}.{self.events[e].counter}.count": i for e, i in self.counters.items()
        }

    def _channels(self, e: int) -> list[Channel]:
        event, owner, compartments = self.events[e], self.owners[e], self.compartments
        rate = event.rate.expr
        divided = None in expand(rate, {one.name for one in self.model.species[owner].interactions}, 3)
        if "t" in names(rate):
            rate = averaged_at_singularities(self.model, owner, rate)
        found = []
        for actor in [None] if event.actor is None else compartments.of_species[event.actor]:
            if (each := compartments.seen_by(rate, actor, divided=divided)) != ZERO:
                timed = not names(each).isdisjoint(["t", *(one.name for one in self.model.environment)])
                found.append(Channel(e, actor, each, timed, None if timed else self._fixed_change(e, actor)))
        return found

    def _fixed_change(self, e: int, actor: int | None) -> dict[int, float] | None:
        event = self.events[e]
        if (
            event.partner
            or event.draws
            or event.releases
            or any(law.name != "fixed" for law in event.every_law())
        ):
            return None
        if any(p.mutation or _has_thresholds(self.model.species[p.species].events) for p in event.products):
            return None
        reaction = self.compartments.reaction(event, actor, None)
        change = dict.fromkeys(reaction.removed, -1.0) | ({self.counters[e]: 1.0} if event.counter else {})
        for litter in reaction.litters:
            count = litter.count.arguments[0]
            whole = isinstance(count, Number) and count.value >= 0 and count.value.is_integer()
            if not whole or list(litter.chances.values()) != [ONE]:
                return None
            (target,) = litter.chances
            change[target] = change.get(target, 0.0) + float(evaluate(count, {}))
        return change

    def tables(self, constants: Floats) -> Counts:
        """The block that paths begin as copies of. The source must have been generated."""
        s, model, members = Counts(), self.model, self.compartments.of_species
        s.constants, s.end, s.K, s.size = np.array(constants), model.end, model.K, self.size
        s.limit = population_limit(model, [0] * len(model.species), 2**53)
        s.traits = np.array(
            [c.values + (0,) * (self.most_traits - len(c.values)) for c in self.compartments.all]
        )
        s.channel_event = np.array([channel.event for channel in self.channels])
        s.channel_actor = np.array([-1 if c.actor is None else c.actor for c in self.channels])
        actors = [range(-1, -1) if event.actor is None else members[event.actor] for event in self.events]
        s.first_actor, s.last_actor = np.array([r.start for r in actors]), np.array([r.stop for r in actors])
        s.removes_actor = np.array([event.removes_actor for event in self.events])
        s.removes_partner = np.array([bool(event.partner and event.partner.removed) for event in self.events])
        s.partner_sum = np.array(self.partner_sums)
        s.counter = np.array([self.counters.get(e, -1) for e in range(len(self.events))])
        self._fill_sums(s)
        self._fill_bounds(s)
        fill_agenda(s, self.compartments)
        s.prepare_passages(model)
        s.before, s.added, s.chances, s.cumulated, s.actors = np.zeros((5, s.size))
        s.waiting = np.zeros(s.size << s.thresholds)
        s.next, s.window = -1.0, model.end
        return s

    def _fill_sums(self, s: Counts) -> None:
        compartments, starts = self.compartments, []
        kernels: list[float] = []
        sources = [compartments.of_species[one.source] for _, one in self.sums]
        for (species, one), source in zip(self.sums, sources, strict=True):
            actors = compartments.of_species[species]
            starts.append(len(kernels) - actors.start * len(source) - source.start)
            for actor in actors:
                row = compartments.kernels(one, actor)
                kernels += [float(evaluate(row.get(c, ZERO), self.model.parameters)) for c in source]
        s.kernels, s.kernel_start = np.array(kernels), np.array(starts)
        s.first_source, s.last_source = (
            np.array([r.start for r in sources]),
            np.array([r.stop for r in sources]),
        )
        s.skips_self = np.array([not one.include_self for _, one in self.sums])
        s.sum_check = np.array([self.check(Check("kernel", one.kernel, owner)) for owner, one in self.sums])

    def _fill_bounds(self, s: Counts) -> None:
        timed = [channel for channel in self.channels if channel.timed]
        scope = {"t": 0} | {c.name: 1 + i for i, c in enumerate(self.compartments.all)}
        scope |= {one.name: 1 + self.size + i for i, one in enumerate(self.model.environment)}
        program = Program(self.model.parameters, len(scope))
        s.handle = np.array([program.add(channel.rate, scope) for channel in timed])
        s.code, s.low, s.high = program.code, program.registers(), program.registers()
        s.first_timed, s.channels = len(self.channels) - len(timed), len(self.channels)
        used, actors = {name for c in timed for name in names(c.rate)}, {c.actor for c in timed}
        s.watched = np.array([i in actors or c.name in used for i, c in enumerate(self.compartments.all)])
        self.environment.fill(s, used)


def _has_thresholds(events: tuple[Event, ...]) -> bool:
    return any(isinstance(event.trigger, Threshold) for event in events)
