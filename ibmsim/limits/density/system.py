"""The limit equation on a fixed grid: one ordinary differential equation for a vector of masses."""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field

import numpy as np

from ibmsim.errors import RunError
from ibmsim.formula.derivative import fold
from ibmsim.formula.evaluate import Floats
from ibmsim.formula.tree import Call, Expr, Number, names, walk
from ibmsim.limits.common.formulas import names_read, rate_formulas
from ibmsim.limits.density.coefficients import Coefficient
from ibmsim.limits.density.cohorts import Pairs
from ibmsim.limits.density.faults import NEGLIGIBLE, Checked, Fault, require_finite_self_interaction
from ibmsim.limits.density.interactions import Field
from ibmsim.limits.density.layout import Layout
from ibmsim.limits.density.motion import Motion
from ibmsim.limits.density.offspring import Offspring
from ibmsim.limits.density.population import NONE, Part, Population
from ibmsim.limits.density.regimes import Jump
from ibmsim.limits.density.start import joint
from ibmsim.model.population import Immigration, Interaction

# Growth by more e-folds than this can lift the round-off of an FFT into sight.
_AMPLIFICATION = 20


@dataclass(frozen=True, eq=False)
class Channel:
    """The mutant children of one birth, or the others."""

    birth: int  # index among the parent's `births`
    mutant: bool
    child: int  # index of a species
    offspring: Offspring
    jump: bool  # the child replaces its parent
    nearby: bool  # children resemble their parent, so that a thin tail can grow by itself

    def rate(self, part: Part) -> Floats:
        rate, probability = part.births[self.birth], part.mutations[self.birth]
        if probability is NONE:
            return rate
        return rate * (probability if self.mutant else 1 - probability)


@dataclass(eq=False)
class Stage:
    """The equation evaluated at one time and state. The lists run over species."""

    t: float
    state: Floats
    slope: Floats
    parts: list[list[Part]]
    motions: list[dict[str, Motion]] = field(default_factory=list)
    own: list[list[Floats]] = field(default_factory=list)  # per part: clonal births less deaths and jumps
    faults: list[tuple[int, Floats, Fault]] = field(
        default_factory=list
    )  # of laws, with the births concerned
    error: RunError | None = None


class System:
    """Masses are individuals / K. Without cohorts, a state may have leading dimensions: a batch."""

    def __init__(self, layout: Layout, cohorts: bool = True) -> None:
        self.layout, self.model = layout, layout.model
        self.populations: list[Population] = []
        for index, species in enumerate(self.model.species):
            offset = sum(len(one.initial) for one in self.populations)
            self.populations.append(Population(species, layout.axes_of(index), self.model.K, offset, cohorts))
        self.initial = np.concatenate([one.initial for one in self.populations])
        self.channels = [list(self._channels(index)) for index in range(len(self.populations))]
        self._felt = [names_read(species) for species in self.model.species]
        self.fields = [
            dict(self._fields(one, felt)) for one, felt in zip(self.populations, self._felt, strict=True)
        ]
        self._pairs = [
            {name: self._pair(one, f.interaction) for name, f in fields.items()}
            for one, fields in zip(self.populations, self.fields, strict=True)
        ]
        self._arrivals = [
            [_Arrivals(source, one) for source in one.species.immigration] for one in self.populations
        ]
        self.evaluations = 0

    def _channels(self, index: int) -> Iterator[Channel]:
        parent, space = self.populations[index], [axis.name for axis in self.model.space]
        for number, birth in enumerate(parent.species.births):
            for mutant in (False, True) if birth.mutation else (False,):
                offspring = Offspring(birth, mutant, parent.axes, self.populations[birth.species].axes, space)
                drawn = birth.offspring | (birth.mutation.offspring if birth.mutation and mutant else {})
                nearby = birth.species == index and all(name in law.names for name, law in drawn.items())
                yield Channel(number, mutant, birth.species, offspring, isinstance(birth, Jump), nearby)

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

    def parts(self, t: float, state: Floats, wanted: list[Collection[str]]) -> list[list[Part]]:
        """Each species' grid and cohorts, with the `wanted` interactions among their values."""
        parts = [one.parts(t, state) for one in self.populations]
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
        stage = Stage(t, state, np.zeros(state.shape), self.parts(t, state, list(self._felt)))
        with np.errstate(all="ignore"):
            for index in range(len(self.populations)):
                self._add_species(stage, index)
        return stage

    def _add_species(self, stage: Stage, index: int) -> None:
        one, parts = self.populations[index], stage.parts[index]
        grid, change = parts[0], one.on_grid(stage.slope)
        one.rates.fill(grid)
        if one.cohort_rates and len(parts) > 1:
            one.cohort_rates.fill(parts[1])
        own = [-part.death for part in parts]
        for channel in self.channels[index]:
            rates = [channel.rate(part) for part in parts]
            if sign := channel.offspring.clonal - channel.jump:
                own = [total + sign * rate for total, rate in zip(own, rates, strict=True)]
            if channel.offspring.clonal:
                continue
            births = rates[0] * grid.mass
            for part, rate in zip(parts[1:], rates[1:], strict=True):
                assert part.placement is not None
                births = births + part.placement.deposit(rate * part.mass)
            tails = bool(rates[0].max() * self.model.end > _AMPLIFICATION)
            children = channel.offspring(births.reshape(-1, *one.shape), grid.values, tails)
            arrivals = self.populations[channel.child].on_grid(stage.slope)
            arrivals += children.reshape(stage.state.shape[:-1] + children.shape[1:])
            stage.faults += [
                (index, births, Fault(law, where)) for law, where in channel.offspring.undefined()
            ]
        change += own[0] * grid.mass
        stage.own.append(own)
        stage.motions.append(dict(one.motions(grid, self.model.end)))
        for motion in stage.motions[-1].values():
            motion.add(grid.mass, change)
        if len(parts) > 1:
            stage.slope[one.cohorts] = own[1] * parts[1].mass
            for name, stretch in one.positions.items():
                stage.slope[stretch] = one.velocity(name, parts[1], stage.state)
        if self._arrivals[index]:
            try:
                change += self.immigration(index, stage.t)
            except RunError as error:
                stage.error = error

    def immigration(self, index: int, t: float) -> Floats:
        """The mass that arrives at each node of a species per unit of time."""
        return self.model.volume * sum((arrivals(t) for arrivals in self._arrivals[index]), NONE)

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
        for index, births, fault in stage.faults:
            values, name = stage.parts[index][0].values, self.populations[index].species.name
            if error := fault.error(births, float(births.sum()), values, name):
                return error
        return stage.error


def _bare(expr: Expr) -> frozenset[str]:
    """The names in a divisor, unless a constant keeps it away from zero."""
    at_zero = fold(expr, dict.fromkeys(names(expr), 0.0))
    return frozenset() if isinstance(at_zero, Number) and abs(at_zero.value) > 1e-9 else names(expr)


class _Arrivals:
    def __init__(self, source: Immigration, population: Population) -> None:
        self._source, self._population = source, population
        self._rate = Checked(source.rate, Coefficient.on_grid(source.rate.expr, {}), "rate")
        self._changes = any("t" in law.names for law in source.state.values())
        self._shares: Floats | None = None

    def __call__(self, t: float) -> Floats:
        faults: list[Fault] = []
        name, rate = self._population.species.name, self._rate({"t": t}, faults)
        for fault in faults:
            if error := fault.error(np.ones(1), 1, {"t": t}, name):
                raise error
        if rate == 0:
            return rate
        if self._shares is None or self._changes:
            self._shares = joint(self._source.state, self._population.axes, t, name)
        return rate * self._shares
