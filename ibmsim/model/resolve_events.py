"""Resolve all that makes a species jump: `birth`, `death`, `events` and `immigration`."""

from collections import ChainMap
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Literal

from ibmsim.formula import laws
from ibmsim.formula.parse import parse_law
from ibmsim.formula.show import show
from ibmsim.formula.spelling import canonical, quote, suggest
from ibmsim.formula.tree import ONE, Call, Name, Number, names, walk
from ibmsim.formula.written import DISCRETE, Formula, Law
from ibmsim.model.binding import Binder, Scope
from ibmsim.model.categories import Categories, translated
from ibmsim.model.events import PARTNER, Event, Mutation, Partner, Product, Schedule, Threshold
from ibmsim.model.population import Interaction, Scaling, Variable, categories
from ibmsim.model.resolve_states import resolve_laws, resolve_state
from ibmsim.model.scaling import mutation_factor
from ibmsim.model.settings import MAX_INDIVIDUALS, scheduled_times
from ibmsim.model.uneven import in_space, relative
from ibmsim.scenario import schema
from ibmsim.scenario.written import Keys

NEEDS_SPACE = "Add `space` at the top level, such as `space: {x: {range: [0, 1]}}`."


def find_species(binder: Binder, name: str, known: Collection[str], keys: Keys) -> int:
    """The index of a species that the scenario names."""
    if (name := canonical(name)) not in known:
        raise binder.error(keys, f"there is no species {quote(name)}", suggest(name, known, "Species"))
    return list(known).index(name)


def refuse_instants(binder: Binder, condition: Formula, moving: Collection[str], keys: Keys) -> None:
    """A condition must turn true and stay so for a while, or no moment can be found for it."""
    for test in (node for node in walk(condition.expr) if isinstance(node, Call) and node.op == "=="):
        stepwise = any(isinstance(node, Call) and node.op == "floor" for node in walk(test))
        if (passing := names(test) & {*moving}) and not stepwise:
            cause = f"{quote(show(test))} holds only for an instant, as {min(passing)} changes continuously"
            raise binder.error(keys, cause, "Write >= or <=: the condition counts from when it turns true.")


def one_trigger(binder: Binder, written: schema.Section, choices: Sequence[str], keys: Keys) -> None:
    """Exactly one of these keys must say when something happens."""
    given = [key for key in choices if getattr(written, key) is not None]
    listed = ", ".join(f"`{key}`" for key in choices[:-1]) + f" or `{choices[-1]}`"
    if not given:
        raise binder.error(keys, "nothing says when this happens", f"Add one of {listed}.")
    if len(given) > 1:
        cause = f"`{given[0]}` and `{given[1]}` both say when this happens"
        raise binder.error((*keys, given[1]), cause, f"Keep one of {listed}, or write two entries.")


class EventResolver:
    """Resolves the events of one species, knowing the variables of all."""

    def __init__(
        self,
        binder: Binder,
        variables: Mapping[str, tuple[Variable, ...]],
        axes: int,
        scaling: Scaling,
        end: float,
        name: str,
        interactions: Sequence[Interaction],
        environment: Collection[str],
    ) -> None:
        self.environment = environment
        self.binder, self.variables, self.axes, self.scaling, self.end = binder, variables, axes, scaling, end
        self.name, self.index, self.own = name, list(variables).index(name), variables[name]
        self.interactions = {interaction.name: interaction for interaction in interactions}

    def resolve(self, written: schema.Species, living: Scope, arriving: Scope) -> Iterator[Event]:
        """Births, death, named events, then immigration."""
        keys: Keys = ("species", self.name)
        for i, birth in enumerate(written.birth):
            rate = self.binder.rate(birth.rate, (*keys, "birth", i, "rate"), living)
            child = self.child(birth, (*keys, "birth", i), living)
            yield Event(entry_key("birth", i, written.birth), rate, self.index, products=(child,))
        if written.death is not None:
            rate = self.binder.rate(written.death, (*keys, "death"), living)
            yield Event("death", rate, self.index, removes_actor=True)
        for name, entry in written.events.items():
            yield self.named(name, entry, (*keys, "events", name), living, written.dynamics)
        for i, source in enumerate(written.immigration):
            name = entry_key("immigration", i, written.immigration)
            yield self.immigration(name, source, (*keys, "immigration", i), arriving)

    def named(
        self, name: str, written: schema.Event, keys: Keys, living: Scope, moving: Collection[str]
    ) -> Event:
        """An entry of `events`."""
        self.binder.check_label(name, keys)
        self.refuse_scaling(keys, f"the event {quote(name)}")
        partner = self.partner(written.partner, (*keys, "partner")) if written.partner else None
        theirs = self.of(partner.species) if partner else ()
        known = [PARTNER + variable.name for variable in theirs]
        later = dict.fromkeys(known, "The partner is drawn afterwards. Weigh partners in the `kernel`.")
        later |= dict.fromkeys(written.draw, "It is drawn only once the event happens.")
        trigger = self.trigger(written, keys, replace(living, barred={**living.barred, **later}), moving)
        kinds = {**living.categories, **categories(theirs, PARTNER)}
        scope = replace(living, names=[*living.names, *known], categories=kinds)
        draws, scope = self.draws(written.draw, (*keys, "draw"), scope)

        changed = self.change(written, keys, scope, self.index, "actor", written.move)
        products = [changed] if changed else []
        if written.partner and partner:
            other = self.change(written.partner, (*keys, "partner"), scope, partner.species, "partner")
            partner = replace(partner, removed=bool(other or written.partner.die))
            products += [other] if other else []
        products += [self.child(child, (*keys, "birth", i), scope) for i, child in enumerate(written.birth)]
        removes = bool(changed or written.die)
        releases = self.releases(written.release, (*keys, "release"), scope)
        key = f"events.{name}"
        return Event(key, trigger, self.index, removes, tuple(products), partner, draws, name, releases)

    def releases(self, written: Mapping[str, str], keys: Keys, scope: Scope) -> dict[str, Formula]:
        for name in written:
            if name not in self.environment:
                remedy = f"{suggest(name, self.environment, 'Variables')} " if self.environment else ""
                cause = f"the environment has no variable {quote(name)}"
                raise self.binder.error((*keys, name), cause, remedy + "Declare it under `environment`.")
        return {name: self.binder.formula(text, (*keys, name), scope) for name, text in written.items()}

    def trigger(
        self, written: schema.Event, keys: Keys, scope: Scope, moving: Collection[str]
    ) -> Formula | Schedule | Threshold:
        """Exactly one of `rate`, `at` and `when`."""
        binder = self.binder
        one_trigger(binder, written, ("rate", "at", "when"), keys)
        if written.at is not None:
            at = (*keys, "probability")
            probability = binder.rate(written.probability or "1", at, scope)
            if (value := binder.constant(probability.expr) or 0) > 1:
                raise binder.refuse_value(probability.text, at, value, "at most 1")
            return Schedule(scheduled_times(binder, written.at, (*keys, "at"), self.end), probability)
        if written.probability is not None:
            remedy = "Multiply the rate by it, or give a litter the `count` bernoulli(p)."
            raise binder.error((*keys, "probability"), "`probability` goes with `at` alone", remedy)
        if written.rate is not None:
            return binder.rate(written.rate, (*keys, "rate"), scope)
        assert written.when is not None
        remedy = (
            "`when` sees the individual's variables, t and the environment. Put a test of others in a `rate`."
        )
        scope = replace(
            scope,
            names=[name for name in scope.names if name not in self.interactions],
            barred={**scope.barred, **dict.fromkeys(self.interactions, remedy)},
        )
        condition = binder.formula(written.when, (*keys, "when"), scope)
        refuse_instants(binder, condition, ["t", *moving], (*keys, "when"))
        return Threshold(condition)

    def partner(self, written: schema.Partner, keys: Keys) -> Partner:
        if (name := canonical(written.source)) not in self.interactions:
            remedy = f"{suggest(name, self.interactions, 'Interactions')} " if self.interactions else ""
            source = name if name in self.variables else "SPECIES"
            example = f"interactions: {{NAME: {{kernel: 1, with: {source}}}}}"
            remedy += f"To draw from a species, name a sum: `{example}`."
            raise self.binder.error((*keys, "from"), f"{self.name} has no interaction {quote(name)}", remedy)
        interaction = self.interactions[name]
        if (self.binder.constant(interaction.kernel.expr) or 0) < 0:
            cause = f"the kernel of {quote(name)} is negative, so no partner can be drawn from it"
            raise self.binder.error((*keys, "from"), cause, "Draw from a sum whose kernel is 0 or more.")
        return Partner(name, interaction.source)

    def draws(self, written: Mapping[str, str], keys: Keys, scope: Scope) -> tuple[dict[str, Law], Scope]:
        """The laws of `draw`, each of which may use those before it, and the scope that gains their names."""
        found = {}
        for name, text in written.items():
            self.binder.check_name(name, (*keys, name), dict.fromkeys(scope.names, "a name of the species"))
            with self.binder.placed((*keys, name)):
                law = parse_law(text, self.binder.functions)
            values = law.labels or Categories(scope.categories, ()).kind(law.arguments[0])
            found[name] = self.binder.law(text, (*keys, name), scope, values=values)
            kinds = {**scope.categories, name: values} if values else scope.categories
            scope = replace(scope, names=[*scope.names, name], categories=kinds)
        return found, scope

    def change(
        self,
        written: schema.Event | schema.Partner,
        keys: Keys,
        scope: Scope,
        species: int,
        who: Literal["actor", "partner"],
        move: str | None = None,
    ) -> Product | None:
        """What `set`, `become` and `move` make of the actor or the partner, if anything."""
        given = [key for key, v in (("become", written.become), ("set", written.set), ("move", move)) if v]
        if not given:
            return None
        if written.die:
            cause = f"an individual cannot both `die` and `{given[0]}`"
            remedy = "Keep one. To leave another individual in its place, write `die` with `birth`."
            raise self.binder.error((*keys, "die"), cause, remedy)
        new = species
        if written.become is not None:
            new = find_species(self.binder, written.become, self.variables, (*keys, "become"))
        changed = self.completed(written.set, (*keys, "set"), scope, species, new, who)
        distance = None if move is None else self.distance(move, (*keys, "move"), scope)
        return Product(new, changed, distance, copies=who, same=True)

    def child(self, written: schema.Child, keys: Keys, scope: Scope) -> Product:
        species = self.index
        if written.species is not None:
            species = find_species(self.binder, written.species, self.variables, (*keys, "species"))
        offspring = self.completed(written.offspring, (*keys, "offspring"), scope, self.index, species)
        dispersal = mutation = None
        if written.dispersal is not None:
            dispersal = self.distance(written.dispersal, (*keys, "dispersal"), scope)
        if written.mutation is not None:
            mutation = self.mutation(written.mutation, self.of(species), (*keys, "mutation"), scope)
        return Product(species, offspring, dispersal, mutation, self.count(written.count, keys, scope))

    def completed(
        self, written: Mapping[str, str], keys: Keys, scope: Scope, old: int, new: int, who: str = "actor"
    ) -> dict[str, Law]:
        """The laws of a product. Every other variable must be one that it can copy."""
        binder, before = self.binder, {variable.name: variable for variable in self.of(old)}
        given = resolve_laws(binder, written, self.of(new), keys, scope)
        found, (was, becomes) = {}, (list(self.variables)[i] for i in (old, new))
        for variable in self.of(new):
            name, source = variable.name, before.get(variable.name)
            remedy = f"Add `{keys[-1]}: {{{name}: ...}}`."
            if name in given:
                found[name] = given[name]
            elif source is None:
                cause = f"{quote(becomes)} has the trait {quote(name)}, which {quote(was)} lacks"
                if keys[-1] == "offspring":
                    cause = f"a child of {quote(becomes)} has {quote(name)}, which its parent lacks"
                raise binder.error(keys[:-1], cause, remedy)
            elif bool(source.values) != bool(variable.values) or variable.whole > source.whole:
                cause = f"{quote(name)} is not the same kind of trait in {quote(was)} and {quote(becomes)}"
                raise binder.error(keys[:-1], cause, remedy)
            elif source.values != variable.values[: len(source.values)]:
                with binder.placed(keys[:-1]):
                    copied = Name(PARTNER * (who == "partner") + name)
                    value = translated(copied, source.values, variable.values)
                found[name] = Law("fixed", (value,), copied.id, binder.scenario.place(keys[:-1]))
        return found

    def distance(self, text: str, keys: Keys, scope: Scope) -> Law:
        if not self.axes:
            raise self.binder.error(keys, f"`{keys[-1]}` needs space", NEEDS_SPACE)
        return self.binder.law(text, keys, scope)

    def count(self, text: str | None, keys: Keys, scope: Scope) -> Law | None:
        """The size of a litter or a batch."""
        if text is None:
            return None
        binder, keys = self.binder, (*keys, "count")
        law = binder.law(text, keys, scope)
        remedy = "Round it with floor(x + 0.5), or draw it with poisson(mean)."
        if law.name not in ("fixed", *DISCRETE):
            raise binder.error(keys, f"{quote(law.text)} does not give whole numbers", remedy)
        if law.name == "fixed" and law.arguments[0] == ONE:
            return None
        value = binder.constant(law.arguments[0]) if law.name == "fixed" else None
        if value is not None and not (laws.is_whole(value) and 0 <= value <= MAX_INDIVIDUALS):
            raise binder.refuse_value(text, keys, value, f"a whole number from 0 to 1e15. {remedy[:-1]}")
        self.refuse_scaling(keys, "a `count`")
        return law

    def mutation(
        self, written: schema.Mutation, variables: tuple[Variable, ...], keys: Keys, scope: Scope
    ) -> Mutation:
        binder, at = self.binder, (*keys, "probability")
        probability = binder.rate(written.probability, at, scope)
        value = binder.constant(probability.expr)
        factor = mutation_factor(self.scaling, binder.parameters["K"])
        if value is not None and value * factor > 1:
            wanted = "at most 1" + ("" if factor == 1 else f" once `scaling` has multiplied it by {factor:g}")
            raise binder.refuse_value(written.probability, at, value, wanted)
        offspring = resolve_laws(binder, written.offspring, variables, (*keys, "offspring"), scope)
        if not offspring:
            remedy = "Say what mutates, such as `offspring: {x: normal(x, 0.1)}`."
            raise binder.error((*keys, "offspring"), "the mutation changes nothing", remedy)
        if self.scaling.regime == "small-mutations":
            if new := offspring.keys() - {variable.name for variable in self.own}:
                cause = (
                    f"the parent has no {quote(min(new))}, so there is no step for small-mutations to shrink"
                )
                raise binder.error((*keys, "offspring"), cause, "Draw it in the birth's own `offspring`.")
            if fixed := [v.name for v in variables if v.name in offspring and v.discrete]:
                cause = f"{quote(fixed[0])} takes separate values, so small-mutations cannot shrink its steps"
                raise binder.error((*keys, "offspring"), cause, "Use the regime rare-mutations.")
        return Mutation(probability, offspring)

    def immigration(self, name: str, written: schema.Immigration, keys: Keys, scope: Scope) -> Event:
        binder = self.binder
        one_trigger(binder, written, ("rate", "at"), keys)
        remedy = "This is a total over all newcomers. Say where they arrive under `state`."
        total = {variable.name: remedy for variable in self.own}
        timed = Scope(
            [name for name in scope.names if name not in total], ChainMap(total, dict(scope.barred))
        )
        trigger: Formula | Schedule
        kept = None
        if written.at is None:
            assert written.rate is not None
            at, space = (*keys, "rate"), self.own[: self.axes]
            if uneven := in_space(binder, written.rate, at, space, written.state, timed):
                if written.count is not None:
                    cause = "a rate that varies over space brings immigrants one at a time"
                    raise binder.error((*keys, "count"), cause, "Multiply the rate by the mean count.")
                trigger, kept = relative(binder, uneven, space, self.end, at)
            else:
                trigger = binder.rate(written.rate, at, timed)
        else:
            self.refuse_scaling((*keys, "at"), "`at`")
            trigger = Schedule(scheduled_times(binder, written.at, (*keys, "at"), self.end), _CERTAIN)
        state = resolve_state(binder, written.state, self.own, self.axes, (*keys, "state"), scope)
        batch = Product(self.index, state, count=self.count(written.count, keys, timed), kept=kept)
        return Event(name, trigger, None, products=(batch,))

    def of(self, species: int) -> tuple[Variable, ...]:
        return list(self.variables.values())[species]

    def refuse_scaling(self, keys: Keys, what: str) -> None:
        if self.scaling.regime != "large-population":
            cause = f"the regime {self.scaling.regime} does not say how {what} changes with K"
            raise self.binder.error(keys, cause, "Remove `scaling`, and write K in the formulas instead.")


_CERTAIN = Formula(Number(1.0), "1")


def entry_key(key: str, index: int, entries: Sequence[object]) -> str:
    """The key of an entry, which is numbered only in a list of several."""
    return key if len(entries) == 1 else f"{key}.{index}"
