"""The large-population equation of a model, written for people: as text or as LaTeX."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace

from ibmsim.formula import show as written
from ibmsim.formula.derivative import simplify
from ibmsim.formula.tree import ONE, ZERO, Call, Expr, Name, Number, names, substitute
from ibmsim.formula.written import Formula, Law
from ibmsim.limits.common.notation import Notation
from ibmsim.limits.density.kernels import OTHER
from ibmsim.model.compartments import without_factor
from ibmsim.model.environment import EnvironmentVariable
from ibmsim.model.events import PARTNER, Event, Product, Schedule, Threshold
from ibmsim.model.population import Interaction, PopulationModel, Species, Variable

_WIDTH = 90  # a longer equation in text gets a line for each term


def density_equation(model: PopulationModel, latex: bool = False, local: bool = False) -> list[str]:
    """A line for each species, each followed by its interactions, offspring laws and boundaries."""
    writer = Writer(model, latex, local)
    lines = [line for index in range(len(model.species)) for line in writer.species(index)]
    return lines + [line for variable in model.environment for line in writer.environment(variable)]


class Writer(Notation):
    """Primed names belong to the other individual: the actor of an event, or the other in an interaction."""

    def __init__(self, model: PopulationModel, latex: bool, local: bool = False) -> None:
        super().__init__(latex)
        self.model, self.local = model, local
        taken = set(model.parameters)
        for species in model.species:
            taken |= {*species.variable_names, *(interaction.name for interaction in species.interactions)}
        taken |= {variable.name for variable in model.environment}
        self._density, self._kernel, self._shift, self._flux = (
            next((letter for letter in letters if letter not in taken), letters[0])
            for letters in ("nρνf", "MQPΓ", "ξζz", "JΦΨ")
        )
        self._definitions: list[str] = []
        self._laws = 0

    def formula(self, expr: Expr) -> str:
        if self.latex:
            return written.latex(expr)
        primed = {n: Name(n.removeprefix(OTHER) + "′") for n in names(expr) if n.startswith(OTHER)}
        return written.show(substitute(expr, primed))

    def _name(self, name: str, primed: bool = False) -> str:
        return self.formula(Name(OTHER + name if primed else name))

    def density(self, index: int, primed: Collection[str] = ()) -> str:
        """With its arguments only if some are primed."""
        species, symbol = self.model.species[index], self._name(self._density)
        if len(self.model.species) > 1:
            symbol += self.either(f"_{species.name}", f"_{{{written.latex_name(species.name)}}}")
        if not primed:
            return symbol
        return f"{symbol}({', '.join(self._name(name, name in primed) for name in species.variable_names)})"

    def _integral(self, over: Collection[str], *factors: str) -> str:
        steps = [self.either("d", r"\mathrm{d}") + name for name in over]
        return self.product(self.either("∫", r"\int") if over else "", *factors, *steps)

    def _derivative(self, name: str, order: int, inside: str) -> str:
        name, power = self._name(name), self.either("²", "^2") * (order - 1)
        return self.either(
            f"∂{power}/∂{name}{power} [{inside}]", rf"\partial_{{{name}}}{power}\left[{inside}\right]"
        )

    def species(self, index: int) -> list[str]:
        species, density = self.model.species[index], self.density(index)
        self._definitions = [self._interaction(interaction) for interaction in species.interactions]
        terms, jumps = list(self.terms(index)), list(self._jumps(index))
        self._definitions += [
            self._boundary(v)
            for v in species.variables
            if v.name in species.dynamics and (math.isfinite(v.low) or math.isfinite(v.high))
        ]
        d = "∂" if species.variables else "d"
        left = self.either(
            f"{d}{density}/{d}t", rf"\partial_t {density}" if species.variables else rf"\dot{{{density}}}"
        )
        lines = self._sum(left, terms) + jumps
        if not self.latex:
            arguments = ", ".join(["t", *species.variable_names])
            lines.insert(0, f"{density}({arguments}) is the density of {species.name}:")
        return lines + [self.either("  ", "") + line for line in self._definitions]

    def _sum(self, left: str, terms: Sequence[str]) -> list[str]:
        first, *rest = terms or ["+ 0"]
        head = f"{left} = {first.removeprefix('+ ')}".replace("= - ", "= -", 1)
        if self.latex or len(" ".join([head, *rest])) <= _WIDTH:
            return [" ".join([head, *rest])]
        return [head, *(" " * (len(left) + 1) + term for term in rest)]

    def environment(self, variable: EnvironmentVariable) -> list[str]:
        """Its equation and its jumps, then its interactions."""
        name, d = self._name(variable.name), "∂" if variable.cells else "d"
        local = [axis.name for axis in self.model.space if variable.cells]
        self._definitions = [self._interaction(interaction, local) for interaction in variable.interactions]
        terms = ["+ " + self.formula(variable.drift.expr)] if variable.drift else []
        if variable.diffusion:
            terms.append("+ " + self.times(Number(variable.diffusion), self.either("Δ", r"\Delta ") + name))
        terms += [
            "- " + self._derivative(a, 1, self.times(v.expr, name)) for a, v in variable.velocity.items()
        ]
        if variable.noise:
            terms.append("+ " + self.times(variable.noise.expr, self.either("dB/dt", r"\dot B")))
        jumps = []
        for event in (event for event in self.model.events if variable.name in event.releases):
            assert event.actor is not None
            over = [n for n in self.model.species[event.actor].variable_names if n not in local]
            term = "+ " + self._over_actors(event, event.releases[variable.name].expr, over)
            if isinstance(event.trigger, Schedule):
                jumps.append(
                    self._when(event.trigger, event.counter) + name + self.words(" changes by ") + term[2:]
                )
            else:
                terms.append(term)
        for jump in variable.jumps:
            when = self._when(jump.trigger) if isinstance(jump.trigger, Schedule) else ""
            if isinstance(jump.trigger, Formula):
                when = self.words("at rate ") + self.formula(jump.trigger.expr) + self.words(": ")
            jumps.append(when + name + self.words(" jumps to ") + self.law(jump.to))
        left = self.either(f"{d}{name}/{d}t", rf"\partial_t {name}")
        return self._sum(left, terms) + jumps + [self.either("  ", "") + line for line in self._definitions]

    def _when(self, schedule: Schedule, name: str | None = None) -> str:
        times = [f"{t:.6g}" for t in schedule.times]
        shown = times if len(times) < 5 else [*times[:2], self.either("…", r"\dots"), times[-1]]
        label = self.words(" (") + self.name(name) + self.words(")") if name else ""
        return self.words("at ") + f"t = {', '.join(shown)}" + label + self.words(": ")

    def _jumps(self, index: int) -> Iterator[str]:
        """A line for each event at set times that changes the species, and for each of its thresholds."""
        for event in (e for e in self.model.scheduled if isinstance(e.trigger, Schedule) and e.trigger.times):
            assert isinstance(event.trigger, Schedule)
            if terms := list(self._event_terms(index, [event])):
                change = " ".join(terms).removeprefix("+ ")
                yield (
                    self._when(event.trigger, event.counter)
                    + self.density(index)
                    + self.words(" changes by ")
                    + change
                )
        for event in self.model.species[index].thresholds:
            self._definitions.append(
                self._flux_of(event) + self.words(" is the flux into ") + self.formula(event.formula.expr)
            )

    def _flux_of(self, event: Event, primed: Collection[str] = ()) -> str:
        assert event.actor is not None and event.counter
        symbol = self.indexed(self._name(self._flux), event.counter)
        arguments = (
            self._name(name, name in primed) for name in self.model.species[event.actor].variable_names
        )
        return f"{symbol}({', '.join(arguments)})" if primed else symbol

    def _event_terms(self, index: int, events: Sequence[Event]) -> Iterator[str]:
        """What these events add to a species and take from it."""
        growth: Expr = ZERO
        gains, losses = [], []
        for event in (event for event in events if event.actor is not None):
            rated = not isinstance(event.trigger, Threshold)
            for product in (product for product in event.products if product.species == index):
                for size, drawn in _channels(product):
                    copy = (
                        event.actor == index
                        and product.copies == "actor"
                        and not (drawn or product.dispersal)
                    )
                    if copy and rated and not (event.partner or names(size) & event.draws.keys()):
                        growth = growth + event.formula.expr * size
                    else:
                        gains.append("+ " + self._gain(event, product, size, drawn))
            if event.actor == index and event.removes_actor:
                growth = growth - event.formula.expr if rated else growth
                losses += [] if rated else ["- " + self._flux_of(event)]
            if event.partner and event.partner.species == index and event.partner.removed:
                assert event.actor is not None
                over = self.model.species[event.actor].variable_names
                losses.append(
                    "- " + self._over_actors(event, ONE, over, own=self.model.species[index].variable_names)
                )
        if (growth := simplify(growth)) != ZERO:
            loss = growth.args[0] if isinstance(growth, Call) and growth.op == "neg" else None
            yield ("- " if loss else "+ ") + self.times(loss or growth, self.density(index))
        yield from (*gains, *losses)
        for event in (e for e in events if e.actor is None and e.products[0].species == index):
            (batch,), species = event.products, self.model.species[index]
            mass = batch.mean_count / Name("K") if isinstance(event.trigger, Schedule) else None
            mass = mass or event.formula.expr * self.model.volume * batch.mean_count
            mass = mass * batch.kept.expr if batch.kept else mass
            law = self._define(species, batch.laws, None, []) if species.variables else ""
            yield "+ " + (self.times(simplify(mass), law) or "1")

    def terms(self, index: int) -> Iterator[str]:
        """The right-hand side, each term with its sign."""
        species, density = self.model.species[index], self.density(index)
        steady = [event for event in self.model.events if not isinstance(event.trigger, Schedule)]
        yield from self._event_terms(index, [event for event in steady if event.actor is not None])
        for name, motion in species.dynamics.items():
            if motion.drift:
                yield "- " + self._derivative(name, 1, self.times(motion.drift.expr, density))
            if motion.noise:
                noise = motion.noise.expr
                square = (
                    noise.args[0] if isinstance(noise, Call) and noise.op == "sqrt" else simplify(noise**2)
                )
                spread = self._derivative(name, 2, self.times(square, density))
                yield "+ " + self.product(self.either("½", r"\tfrac{1}{2}"), spread)
        yield from self._event_terms(index, [event for event in steady if event.actor is None])

    def _renaming(self, event: Event, over: Collection[str], own: Collection[str]) -> dict[str, Expr]:
        """Primes for what is integrated `over` of the actor, and none for the partner's `own`."""
        assert event.actor is not None
        changed = [*over, *(i.name for i in self.model.species[event.actor].interactions if over)]
        return {name: Name(OTHER + name) for name in changed} | {PARTNER + name: Name(name) for name in own}

    def _over_actors(
        self, event: Event, size: Expr, over: Collection[str], kernel: str = "", own: Collection[str] = ()
    ) -> str:
        """The integral of an amount for each event, over these variables of the actor and all but the
        `own` variables of its partner."""
        assert event.actor is not None
        primes, actor = self._renaming(event, over, own), self.model.species[event.actor]
        steps, densities = [self._name(name, True) for name in over], []
        rate = ONE if isinstance(event.trigger, Threshold) else event.formula.expr
        mean = ""
        if names(size) & event.draws.keys():
            self._definitions += self._draws(event.draws, primes)
            mean = self.either("E[{}]", r"\mathrm{{E}}[{}]").format(self.formula(substitute(size, primes)))
        rate = rate if mean else rate * size
        if event.partner:
            interaction = actor.interaction(event.partner.interaction)
            theirs = self.model.species[interaction.source].variable_names
            weight = substitute(self._kernel_of(interaction), {OTHER + n: Name(PARTNER + n) for n in theirs})
            share = without_factor(rate, Name(interaction.name)) or rate / Name(interaction.name)
            rate = share * weight
            shown = [self.formula(substitute(Name(PARTNER + name), primes)) for name in theirs]
            densities.append(self.density(interaction.source) + f"({', '.join(shown)})" * bool(shown))
            steps += [self._name(PARTNER + name) for name in theirs if name not in own]
        actors = (
            self._flux_of(event, over)
            if isinstance(event.trigger, Threshold)
            else self.density(event.actor, over)
        )
        return self._integral(
            steps, self.factor(simplify(substitute(rate, primes))), mean, kernel, actors, *densities
        )

    def _draws(self, draws: Mapping[str, Law], primes: Mapping[str, Expr]) -> list[str]:
        lines = [
            self._name(n) + self.either(" ~ ", r" \sim ") + self.law(_seen(law, primes))
            for n, law in draws.items()
        ]
        return [line for line in lines if line not in self._definitions]

    def _gain(self, event: Event, product: Product, size: Expr, drawn: dict[str, Law]) -> str:
        assert event.actor is not None
        actor, child = self.model.species[event.actor], self.model.species[product.species]
        moved = {*drawn, *(axis.name for axis in self.model.space if product.dispersal)}
        copied = [name for name in child.variable_names if name not in moved]
        own = copied if product.copies == "partner" else []
        over = [name for name in actor.variable_names if name not in copied or product.copies == "partner"]
        primes = self._renaming(event, over, own)
        laws = {name: _seen(law, primes) for name, law in drawn.items()}
        dispersal = product.dispersal and _seen(product.dispersal, primes)
        read = {name for law in (*laws.values(), dispersal) if law for name in law.names}
        read |= {OTHER + axis.name for axis in self.model.space if dispersal}
        given = [OTHER + n for n in over if OTHER + n in read] + sorted(
            n for n in read if n.startswith(PARTNER)
        )
        kernel = self._define(child, laws, dispersal, given) if moved else ""
        self._definitions += self._draws(event.draws, primes) if read & event.draws.keys() else []
        return self._over_actors(event, size, over, kernel, own)

    def _define(self, species: Species, laws: dict[str, Law], dispersal: Law | None, given: list[str]) -> str:
        """Adds the meaning of the symbol that it returns: the density of these laws."""
        self._laws += 1
        parts = [
            self._draw(variable, laws[variable.name])
            for variable in species.variables
            if variable.name in laws
        ]
        if dispersal:
            parts.append(
                self.words("a step of length ") + self.law(dispersal) + self.words(" in any direction")
            )
        space = [axis.name for axis in self.model.space if dispersal]
        arguments = ", ".join(
            self._name(name) for name in species.variable_names if name in laws or name in space
        )
        if given:
            arguments += self.either(" | ", r" \mid ") + ", ".join(map(self._name, given))
        symbol = self._name(self._kernel + str(self._laws))
        meaning = symbol + self.words(" is the law of ")
        apart = "\n" + " " * (2 + len(meaning))
        self._definitions += (meaning + self.either(apart, r";\ ").join(parts)).split("\n" + " " * 2)
        return f"{symbol}({arguments})"

    def _range(self, variable: Variable) -> str:
        ends = [
            f"{end:.6g}".replace("inf", self.either("∞", r"\infty")) for end in (variable.low, variable.high)
        ]
        left, right = "(" if math.isinf(variable.low) else "[", ")" if math.isinf(variable.high) else "]"
        return f"{left}{ends[0]}, {ends[1]}{right}"

    def _draw(self, variable: Variable, law: Law) -> str:
        sign = " = " if law.name == "fixed" else self.either(" ~ ", r" \sim ")
        text = self._name(variable.name) + sign + self.law(law)
        plain = law.name == "fixed" and (not law.names or variable.boundary == "closed")
        if plain or (math.isinf(variable.low) and math.isinf(variable.high)):
            return text
        fate = {"closed": "conditioned on", "periodic": "wrapped into", "absorbing": "lost outside"}
        return text + self.words(f", {fate[variable.boundary]} ") + self._range(variable)

    def _boundary(self, variable: Variable) -> str:
        fate = {
            "closed": "has no flux through the ends of",
            "periodic": "is periodic on",
            "absorbing": "is absorbed at the ends of",
        }
        return self._name(variable.name) + self.words(f" {fate[variable.boundary]} ") + self._range(variable)

    def _kernel_of(self, interaction: Interaction) -> Expr:
        """With its `within`."""
        if not (self.model.space and math.isfinite(interaction.within)):
            return interaction.kernel.expr
        near = Call("<=", (Name("distance"), Number(float(f"{interaction.within:.12g}"))))
        return simplify(interaction.kernel.expr * near)

    def _interaction(self, interaction: Interaction, here: Collection[str] = ()) -> str:
        """A field sums over those who are `here`, at its own position."""
        kernel, space = self._kernel_of(interaction), [axis.name for axis in self.model.space]
        kernel = substitute(kernel, {OTHER + name: Name(name) for name in here})
        over = [name for name in self.model.species[interaction.source].variable_names if name not in here]
        ranged = bool(space) and "distance" in names(kernel)
        steps = []
        if ranged and self.local:
            over, steps = over[len(space) :], [self._name(self._shift)]
            own = {OTHER + name: Name(name) for name in space}
            kernel = substitute(kernel, {"distance": Call("abs", (Name(self._shift),)), **own})
        steps += [self._name(name, True) for name in over]
        integral = self._integral(steps, self.factor(kernel), self.density(interaction.source, over))
        return f"{self._name(interaction.name)} = {integral}"


def _seen(law: Law, names: Mapping[str, Expr]) -> Law:
    return replace(law, arguments=tuple(substitute(argument, names) for argument in law.arguments))


def _channels(product: Product) -> list[tuple[Expr, dict[str, Law]]]:
    """The mean number of those that do not mutate and of those that do, each with its laws."""
    size, mutation = product.mean_count, product.mutation
    if mutation is None:
        return [(size, product.laws)]
    chance = mutation.probability.expr
    channels = [(size * (1 - chance), product.laws), (size * chance, product.laws | mutation.offspring)]
    return [(simplify(size), drawn) for size, drawn in channels if simplify(size) != ZERO]
