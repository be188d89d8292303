"""Write `produce` and `probability`. An event has one function, whatever the compartments of its actors."""

from collections.abc import Iterable, Mapping
from typing import Literal

from ibmsim.formula.emit import Emitter
from ibmsim.formula.written import Formula, Law
from ibmsim.model.events import PARTNER, Product, Schedule
from ibmsim.simulation.counts.plan import Check, Plan
from ibmsim.simulation.environment.source import level_sources

_IMPORTS = [
    "from ibmsim.simulation.compiled.discrete_draws import *",
    "from ibmsim.simulation.compiled.draws import *",
    "from ibmsim.simulation.counts.products import chance_of, conditions, finite, if_chosen, if_equal",
    "from ibmsim.simulation.counts.products import interaction, place, scatter",
]
# The total size of n litters, in one draw.
_SUMMED = {
    "fixed": "n * whole_count({0})",
    "poisson": "draw_poisson(s, n * {0})",
    "binomial": "draw_binomial(s, n * whole_count({0}), {1})",
    "bernoulli": "draw_binomial(s, n, {0})",
    "geometric": "draw_negative_binomial(s, n * (1 / {0} - 1), n)",
    "negative_binomial": "draw_negative_binomial(s, n * {0}, n * {1})",
}


def effect_source(plan: Plan, emitter: Emitter) -> list[str]:
    """Of every event but those whose channels all have a fixed change."""
    general = {channel.event for channel in plan.channels if channel.change is None}
    lines, produce = [], ["@inlined", "def produce(s, event, actor, partner, n, fired):"]
    probability = ["def probability(s, event, actor):"]
    for e, event in enumerate(plan.events):
        if (e in general or not isinstance(event.trigger, Formula)) and (
            event.products or event.draws or event.releases
        ):
            lines += _Writer(plan, emitter, e).produce()
            produce.append(f"    if event == {e}: produce_{e}(s, actor, partner, n, fired)")
        if isinstance(event.trigger, Schedule) and event.actor is not None:
            probability += _Writer(plan, emitter, e).probability(event.trigger.probability)
    return [*_IMPORTS, *lines, *produce, "    return", *probability, "    return 1.0"]


def _indented(lines: Iterable[str]) -> list[str]:
    return [f"    {line}" for line in lines]


class _Writer:
    """Of one event."""

    def __init__(self, plan: Plan, emitter: Emitter, e: int) -> None:
        self.plan, self.emitter, self.e, self.event = plan, emitter, e, plan.events[e]
        self.bindings = {"t": "s.time"} | level_sources(plan.environment)
        if self.event.actor is not None:
            self.bindings |= self._traits(self.event.actor, "actor")
        if self.event.partner:
            self.bindings |= self._traits(self.event.partner.species, "partner", PARTNER)

    def probability(self, formula: Formula) -> list[str]:
        lines = [*self._interactions([formula]), f"return {self._chance(formula)}"]
        return _indented([f"if event == {self.e}:", *_indented(lines)])

    def produce(self) -> list[str]:
        """Actors with draws of their own go one by one; others go together."""
        event, body = self.event, []
        chances = [product.mutation.probability for product in event.products if product.mutation]
        lines = self._interactions([*event.every_law(), *chances, *event.releases.values()])
        for d, (name, law) in enumerate(event.draws.items()):
            body.append(f"d{d} = finite(s, {self._draw(law)}, {self._check('law', law)})")
            self.bindings[name] = f"d{d}"
        single = bool(event.draws) or isinstance(event.trigger, Formula)
        for product in event.products:
            body += self._product(product, single)
        for i, variable in enumerate(self.plan.model.environment):
            if amount := event.releases.get(variable.name):
                value, check = self.emitter.source(amount.expr, self.bindings), self._check("release", amount)
                body.append(f"s.released[{i}] += finite(s, {value}, {check}) * {1 if single else 'n'} / s.K")
        if event.draws:
            body = ["for _ in range(int(n)):", *_indented([*body, "if s.fault: break"])]
        return [f"def produce_{self.e}(s, actor, partner, n, fired):", *_indented(lines + body)]

    def _product(self, product: Product, single: bool) -> list[str]:
        size, law = "1.0" if single else "n", product.count
        if law:
            size = f"whole_count({self._draw(law)})"
            if not single:
                size = _SUMMED[law.name].format(*self._arguments(law, self.bindings))
            size = f"finite(s, {size}, {self._check('count' if law.name == 'fixed' else 'law', law)})"
        partner = self.event.partner if product.copies == "partner" else None
        stays = product.same and product.species == (partner.species if partner else self.event.actor)
        fired = "0" if not stays else "conditions(s, partner)" if partner else "fired"
        members = self.plan.compartments.of_species[product.species]
        if not self.plan.model.species[product.species].variables:
            return [f"place(s, {members.start}, {size}, {fired})"]
        lines, mutation = [], product.mutation
        chance = self._joint(product, product.laws, "1.0 - mutant" if mutation else "1.0")
        if mutation:
            lines.append(f"mutant = {self._chance(mutation.probability)}")
            chance += " + " + self._joint(product, product.laws | mutation.offspring, "mutant")
        lines += [f"for c in range({members.start}, {members.stop}):", f"    s.chances[c] = {chance}"]
        lines.append(f"scatter(s, {members.start}, {members.stop}, size, {fired})")
        return [f"size = {size}", "if size > 0:", *_indented(lines)]

    def _joint(self, product: Product, laws: Mapping[str, Law], chance: str) -> str:
        """`chance`, times that of the traits of compartment c. An arrival's laws see its own traits."""
        wanted = self._traits(product.species, "c")
        bindings = self.bindings | (wanted if self.event.actor is None else {})
        for name in wanted:
            if name not in laws:
                copied = bindings[PARTNER * (product.copies == "partner") + name]
                chance = f"({chance}) * ({copied} == {wanted[name]})"
        for name, law in laws.items():
            arguments, check = self._arguments(law, bindings), self._check("law", law)
            test, given = (
                ("if_equal", arguments[0]) if law.name == "fixed" else ("if_chosen", _tuple(arguments))
            )
            chance = f"{test}(s, {chance}, {given}, {wanted[name]}, {check})"
        return chance

    def _traits(self, species: int, compartment: str, prefix: str = "") -> dict[str, str]:
        names = enumerate(self.plan.model.species[species].variable_names)
        return {
            prefix + name: f"s.traits[{compartment} * {self.plan.most_traits} + {v}]" for v, name in names
        }

    def _interactions(self, parts: Iterable[Formula | Law]) -> list[str]:
        """Work out those that these formulas use."""
        used, lines, actor = {name for part in parts for name in part.names}, [], self.event.actor
        for one in () if actor is None else self.plan.model.species[actor].interactions:
            if one.name in used:
                q = self.plan.sum(actor or 0, one)
                lines.append(f"i{q} = interaction(s, {q}, actor)")
                self.bindings[one.name] = f"i{q}"
        return lines

    def _arguments(self, law: Law, bindings: Mapping[str, str]) -> list[str]:
        return [self.emitter.source(argument, bindings) for argument in law.arguments]

    def _draw(self, law: Law) -> str:
        arguments = self._arguments(law, self.bindings)
        return f"draw_{law.name}(s, {_tuple(arguments) if law.name == 'choice' else ', '.join(arguments)})"

    def _chance(self, formula: Formula) -> str:
        value = self.emitter.source(formula.expr, self.bindings)
        return f"chance_of(s, {value}, {self._check('probability', formula)})"

    def _check(self, kind: Literal["law", "count", "probability", "release"], written: Formula | Law) -> int:
        return self.plan.check(Check(kind, written, self.plan.owners[self.e]))


def _tuple(items: Iterable[str]) -> str:
    return f"({''.join(f'{item}, ' for item in items)})"
