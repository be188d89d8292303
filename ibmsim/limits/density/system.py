"""The limit equation on a fixed grid: one ordinary differential equation for a vector of masses."""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from ibmsim.errors import RunError
from ibmsim.formula.derivative import fold
from ibmsim.formula.evaluate import Floats
from ibmsim.formula.tree import Call, Expr, Number, names, walk
from ibmsim.formula.written import Formula
from ibmsim.limits.common.formulas import names_read, rate_formulas
from ibmsim.limits.density.arrivals import Arrivals
from ibmsim.limits.density.cohorts import Pairs
from ibmsim.limits.density.effects import Effect
from ibmsim.limits.density.environment import Environment
from ibmsim.limits.density.faults import NEGLIGIBLE, require_finite_self_interaction, single
from ibmsim.limits.density.interactions import Field
from ibmsim.limits.density.layout import Layout
from ibmsim.limits.density.motion import Motion
from ibmsim.limits.density.population import NONE, Part, Population
from ibmsim.limits.density.thresholds import Thresholds
from ibmsim.limits.density.transfer import Transfer
from ibmsim.model.environment_noise import EnvironmentNoise
from ibmsim.model.population import Interaction


@dataclass(eq=False)
class Stage:
    """The equation evaluated at one time and state. The lists run over species."""

    t: float
    state: Floats
    slope: Floats
    parts: list[list[Part]]
    transfer: Transfer
    motions: list[dict[str, Motion]] = field(default_factory=list)
    own: list[list[Floats]] = field(default_factory=list)  # per part: clonal births less removals


class System:
    """The state holds each species, the counts of events, the hazards of random jumps, and the environment.

    Masses and counts are individuals / K. With births and deaths alone and no cohorts, a state may have
    leading dimensions: a batch.
    """

    def __init__(self, layout: Layout, cohorts: bool = True, noise: EnvironmentNoise | None = None) -> None:
        self.layout, self.model = layout, layout.model
        model, self.noise = layout.model, noise or EnvironmentNoise(layout.model, [0, 0])
        paired = {i for event in model.events if event.partner for i in (event.actor, event.partner.species)}
        self.populations: list[Population] = []
        offset = 0
        for index, species in enumerate(model.species):
            followed = cohorts and index not in paired and not species.thresholds
            self.populations.append(Population(species, layout.axes_of(index), model.K, offset, followed))
            offset += len(self.populations[-1].initial)
        counted = [(i, e.counter) for i, one in enumerate(model.species) for e in one.events if e.counter]
        self.counters = {key: place for place, key in enumerate(counted, offset)}
        jumps = [(i, j, jump) for i, one in enumerate(model.environment) for j, jump in enumerate(one.jumps)]
        random = [(i, j) for i, j, jump in jumps if isinstance(jump.trigger, Formula)]
        self.hazards = {key: place for place, key in enumerate(random, offset + len(counted))}
        self.tallies = slice(offset, offset + len(counted) + len(random))
        self.environment = Environment(model, self.populations, self.tallies.stop, self.noise)
        starts = [one.initial for one in self.populations]
        self.initial = np.concatenate(
            [*starts, np.zeros(len(counted) + len(random)), self.environment.initial]
        )

        self.effects = [
            [Effect(event, action, self.populations, layout) for action, event in enumerate(species.actions)]
            for species in model.species
        ]
        self._rated = [[e for e in own if isinstance(e.event.trigger, Formula)] for own in self.effects]
        self.channels = [[channel for effect in own for channel in effect.channels] for own in self._rated]
        self.thresholds = [Thresholds(*pair) for pair in zip(self.populations, self.effects, strict=True)]
        self.felt = [names_read(species) for species in model.species]
        self.fields = [
            dict(self._fields(one, felt)) for one, felt in zip(self.populations, self.felt, strict=True)
        ]
        self._pairs = [
            {name: self._pair(one, f.interaction) for name, f in fields.items()}
            for one, fields in zip(self.populations, self.fields, strict=True)
        ]
        self.arrivals = [[Arrivals(event, one) for event in one.species.arrivals] for one in self.populations]
        self.evaluations = 0

    def _fields(self, target: Population, felt: frozenset[str]) -> Iterator[tuple[str, Field]]:
        species = target.species
        # A ratio of interactions matters even where both are tiny.
        nodes = [node for expr in rate_formulas(species) for node in walk(expr) if isinstance(node, Call)]
        divisors = {
            name for node in nodes if node.op in ("/", "log", "log10") for name in _bare(node.args[-1])
        }
        for interaction in species.interactions:
            name = interaction.name
            if name in felt or any(name in observed.names for observed in species.observe.values()):
                source = self.populations[interaction.source].axes
                yield (
                    name,
                    Field(
                        interaction,
                        target.axes,
                        source,
                        self.model.space,
                        self.layout.local,
                        name in divisors,
                    ),
                )

    def _pair(self, target: Population, interaction: Interaction) -> Pairs | None:
        source = self.populations[interaction.source]
        ranged = "distance" in interaction.kernel.names or math.isfinite(interaction.within)
        if not all(one.count and one.atomic for one in (target, source)) or not (
            ranged or interaction.kernel.names
        ):
            return None
        if ranged and (self.layout.local or self.layout.uniform):
            return None
        if source is target and interaction.name in names_read(target.species):
            require_finite_self_interaction(interaction, target.origin, target.species.name)
        return Pairs.among(
            interaction, self.model.space, target.origin, source.origin, {*target.mobile, *source.mobile}
        )

    def parts(self, t: float, state: Floats, wanted: Sequence[Collection[str]]) -> list[list[Part]]:
        """Each species' grid and cohorts, with the `wanted` names among their values."""
        parts = [one.parts(t, state) for one in self.populations]
        self.environment.read(state, parts, wanted)
        totals: dict[int, Floats] = {}
        for index, target in enumerate(self.populations):
            for name, operator in self.fields[index].items():
                if name not in wanted[index]:
                    continue
                origin = operator.interaction.source
                source = parts[origin]
                if origin not in totals:
                    totals[origin] = sum(
                        (p.placement.deposit(p.mass) for p in source if p.placement), source[0].mass
                    )
                pairs = self._pairs[index][name] if len(source) == len(parts[index]) == 2 else None
                masses = np.stack([totals[origin], source[0].mass]) if pairs else totals[origin]
                fields = operator.without_noise(operator(masses.reshape(-1, *self.populations[origin].shape)))
                grid = parts[index][0]
                grid.values[name] = (
                    fields[0] if state.ndim == 1 else fields.reshape(state.shape[:-1] + fields.shape[1:])
                )
                for cohorts in parts[index][1:]:
                    assert cohorts.placement is not None
                    cohorts.values[name] = cohorts.placement.interpolate(fields[-1])
                    if pairs:
                        own = {n: cohorts.values[n] for n in target.axes}
                        others = {n: source[1].values[n] for n in self.populations[origin].axes}
                        cohorts.values[name] += pairs(own, others, source[1].mass, target.count)
        return parts

    def rhs(self, t: float, state: Floats) -> Floats:
        if state.ndim > 1 and any(c.offspring.felt for channels in self.channels for c in channels):
            return np.stack([self.rhs(t, one) for one in state])
        return self.evaluate(t, state).slope

    def evaluate(self, t: float, state: Floats) -> Stage:
        """Rates outside their domain are held inside it: `check` says whether that matters."""
        self.evaluations += 1
        parts, slope = self.parts(t, state, self.felt), np.zeros(state.shape)
        stage = Stage(t, state, slope, parts, Transfer(self, parts, slope))
        with np.errstate(all="ignore"):
            for index in range(len(self.populations)):
                self._add_species(stage, index)
            for index, loss in stage.transfer.losses.items():
                stage.own[index][0] = stage.own[index][0] - loss
            try:
                self._add_outside(stage)
            except RunError as error:
                stage.transfer.error = error
        return stage

    def _add_species(self, stage: Stage, index: int) -> None:
        one, parts = self.populations[index], [part.fill() for part in stage.parts[index]]
        grid, change, own = parts[0], one.on_grid(stage.slope), [NONE] * len(parts)
        for effect in self._rated[index]:
            growth, _, _ = stage.transfer.happen(effect, parts, [part.rates[effect.action] for part in parts])
            own = [total + rate for total, rate in zip(own, growth, strict=True)]
        change += own[0] * grid.mass
        stage.own.append(own)
        stage.motions.append(dict(one.motions(grid, self.model.end)))
        for motion in stage.motions[-1].values():
            motion.add(grid.mass, change)
            if self.thresholds[index].effects:
                stage.transfer.cross(index, motion)
        if len(parts) > 1:
            stage.slope[one.cohorts] = own[1] * parts[1].mass
            for name, stretch in one.positions.items():
                stage.slope[stretch] = one.velocity(name, parts[1], stage.state)

    def _add_outside(self, stage: Stage) -> None:
        """Immigration and the environment."""
        means = self.outside(stage.t, stage.state)
        for index, sources in enumerate(self.arrivals):
            for source in (source for source in sources if isinstance(source.event.trigger, Formula)):
                stage.transfer.arrive(index, self.model.volume * source(means))
        self.environment.add_slope(stage.t, stage.state, stage.parts, stage.slope)
        for (variable, jump), place in self.hazards.items():
            one = self.model.environment[variable]
            values = self.environment.values(one.name, stage.t, stage.state, stage.parts)
            rate = one.jumps[jump].trigger
            assert isinstance(rate, Formula)
            stage.slope[place] = single(rate, "rate", {name: np.mean(x) for name, x in values.items()})

    def outside(self, t: float, state: Floats) -> dict[str, Floats]:
        """What a formula without an individual sees: the time, and the mean of each variable."""
        return {"t": np.array(t)} | {key: x.mean() for key, (_, x) in self.environment.levels(state).items()}

    def check(self, stage: Stage) -> RunError | None:
        """The first rate, kernel or law that has left its domain where there is mass."""
        for index, (one, parts) in enumerate(zip(self.populations, stage.parts, strict=True)):
            name, total = one.species.name, float(sum(part.mass.sum() for part in parts))
            for operator in self.fields[index].values():
                source, kernel = stage.parts[operator.interaction.source][0], operator.interaction.kernel
                if (pair := operator.undefined_pair(parts[0].mass, source.mass, NEGLIGIBLE)) is not None:
                    states = "".join(f", {variable} = {value:.6g}" for variable, value in pair.items())
                    cause = f"the kernel `{kernel.text}` is undefined at t = {stage.t:.6g}{states}"
                    return RunError(cause, "A kernel must be finite for every pair of states.", kernel.place)
            for part in parts:
                for fault in part.faults:
                    if error := fault.error(part.mass, total, part.values, name):
                        return error
        return stage.transfer.check()


def _bare(expr: Expr) -> frozenset[str]:
    """The names in a divisor, unless a constant keeps it away from zero."""
    at_zero = fold(expr, dict.fromkeys(names(expr), 0.0))
    return frozenset() if isinstance(at_zero, Number) and abs(at_zero.value) > 1e-9 else names(expr)
