"""The large-population equation of a model, written for people: as text or as LaTeX."""

import math
from collections.abc import Collection, Iterator

from ibmsim.formula import show as written
from ibmsim.formula.derivative import simplify
from ibmsim.formula.tree import ZERO, Call, Expr, Name, Number, names, substitute
from ibmsim.formula.written import Law
from ibmsim.limits.common.notation import Notation
from ibmsim.limits.density.kernels import OTHER
from ibmsim.limits.density.regimes import Jump
from ibmsim.model.population import Birth, Interaction, PopulationModel, Species, Variable

_WIDTH = 90  # a longer equation in text gets a line for each term


def density_equation(model: PopulationModel, latex: bool = False, local: bool = False) -> list[str]:
    """A line for each species, each followed by its interactions, offspring laws and boundaries."""
    writer = Writer(model, latex, local)
    return [line for index in range(len(model.species)) for line in writer.species(index)]


class Writer(Notation):
    """Primed names belong to the other individual: the parent, or the partner in an interaction."""

    def __init__(self, model: PopulationModel, latex: bool, local: bool = False) -> None:
        super().__init__(latex)
        self.model, self.local = model, local
        taken = set(model.parameters)
        for species in model.species:
            taken |= {*species.variable_names, *(interaction.name for interaction in species.interactions)}
        self._density, self._kernel, self._shift = (
            next((letter for letter in letters if letter not in taken), letters[0])
            for letters in ("nρνf", "MQPΓ", "ξζz")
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
        terms = list(self.terms(index))
        self._definitions += [
            self._boundary(v)
            for v in species.variables
            if v.name in species.dynamics and (math.isfinite(v.low) or math.isfinite(v.high))
        ]
        d = "∂" if species.variables else "d"
        left = self.either(
            f"{d}{density}/{d}t", rf"\partial_t {density}" if species.variables else rf"\dot{{{density}}}"
        )
        first, *rest = terms or ["+ 0"]
        head = f"{left} = {first.removeprefix('+ ')}".replace("= - ", "= -", 1)
        if self.latex or len(" ".join([head, *rest])) <= _WIDTH:
            lines = [" ".join([head, *rest])]
        else:
            lines = [head, *(" " * (len(left) + 1) + term for term in rest)]
        if not self.latex:
            arguments = ", ".join(["t", *species.variable_names])
            lines.insert(0, f"{density}({arguments}) is the density of {species.name}:")
        return lines + [self.either("  ", "") + line for line in self._definitions]

    def terms(self, index: int) -> Iterator[str]:
        """The right-hand side, each term with its sign."""
        species, density = self.model.species[index], self.density(index)
        growth: Expr = ZERO
        gains = []
        for origin, parent in enumerate(self.model.species):
            for birth in (birth for birth in parent.births if birth.species == index):
                for rate, drawn in _channels(birth):
                    if origin == index and not drawn and not birth.dispersal:
                        growth = growth + rate
                    else:
                        gains.append(self._gain(origin, birth, rate, drawn))
        for leaving in (species.death, *(birth.rate for birth in species.births if isinstance(birth, Jump))):
            growth = growth - leaving.expr if leaving else growth
        if (growth := simplify(growth)) != ZERO:
            loss = growth.args[0] if isinstance(growth, Call) and growth.op == "neg" else None
            yield ("- " if loss else "+ ") + self.times(loss or growth, density)
        yield from (f"+ {gain}" for gain in gains)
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
        for arrivals in species.immigration:
            rate = simplify(arrivals.rate.expr * self.model.volume)
            law = self._define(species, arrivals.state, None, []) if species.variables else ""
            yield "+ " + (self.times(rate, law) or "1")

    def _gain(self, origin: int, birth: Birth, rate: Expr, drawn: dict[str, Law]) -> str:
        parent, child = self.model.species[origin], self.model.species[birth.species]
        moved = {*drawn, *(axis.name for axis in self.model.space if birth.dispersal)}
        over = [name for name in parent.variable_names if name in moved or name not in child.variable_names]
        changed = [*over, *(interaction.name for interaction in parent.interactions if over)]
        primes = {name: Name(OTHER + name) for name in changed}

        def seen(law: Law) -> Law:
            return Law(law.name, tuple(substitute(argument, primes) for argument in law.arguments))

        laws, dispersal = (
            {name: seen(law) for name, law in drawn.items()},
            birth.dispersal and seen(birth.dispersal),
        )
        read = {name for law in (*laws.values(), dispersal) if law for name in law.names}
        read |= {OTHER + axis.name for axis in self.model.space if dispersal}
        kernel = self._define(child, laws, dispersal, [n for n in over if OTHER + n in read]) if moved else ""
        factors = self.factor(substitute(rate, primes)), kernel, self.density(origin, over)
        return self._integral([self._name(name, True) for name in over], *factors)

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
            arguments += self.either(" | ", r" \mid ") + ", ".join(self._name(name, True) for name in given)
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

    def _interaction(self, interaction: Interaction) -> str:
        kernel, space = interaction.kernel.expr, [axis.name for axis in self.model.space]
        over = list(self.model.species[interaction.source].variable_names)
        ranged = bool(space) and (math.isfinite(interaction.within) or "distance" in names(kernel))
        if ranged and math.isfinite(interaction.within):
            kernel = simplify(
                kernel * Call("<=", (Name("distance"), Number(float(f"{interaction.within:.12g}"))))
            )
        steps = []
        if ranged and self.local:
            over, steps = over[len(space) :], [self._name(self._shift)]
            here = {OTHER + name: Name(name) for name in space}
            kernel = substitute(kernel, {"distance": Call("abs", (Name(self._shift),)), **here})
        steps += [self._name(name, True) for name in over]
        integral = self._integral(steps, self.factor(kernel), self.density(interaction.source, over))
        return f"{self._name(interaction.name)} = {integral}"


def _channels(birth: Birth) -> list[tuple[Expr, dict[str, Law]]]:
    rate, mutation = birth.rate.expr, birth.mutation
    if mutation is None:
        return [(rate, birth.offspring)]
    chance = mutation.probability.expr
    channels = [(rate * (1 - chance), birth.offspring), (rate * chance, birth.offspring | mutation.offspring)]
    return [(simplify(rate), drawn) for rate, drawn in channels if simplify(rate) != ZERO]
