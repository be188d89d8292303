"""Resolve what the individuals of a species do."""

import math
from collections import ChainMap
from collections.abc import Iterator, Mapping

from ibmsim.formula.spelling import canonical, quote, suggest
from ibmsim.formula.written import Formula, Law
from ibmsim.model.binding import Binder, Scope
from ibmsim.model.events import Event, Mutation, Product
from ibmsim.model.population import Census, Dynamics, Group, Interaction, Scaling, Species, Variable
from ibmsim.model.resolve_census import resolve_census
from ibmsim.model.resolve_states import find_variable, resolve_laws, resolve_state
from ibmsim.model.scaling import mutation_factor
from ibmsim.model.settings import individuals
from ibmsim.scenario import schema
from ibmsim.scenario.written import Keys

_NEEDS_SPACE = "Add `space` at the top level, such as `space: {x: {range: [0, 1]}}`."
_DEFINING = (
    "Define a number under `parameters`. For the density of the population, name a sum: "
    "`interactions: {NAME: {kernel: 1}}`."
)


class SpeciesResolver:
    """Resolves one species at a time, knowing the variables of all."""

    def __init__(
        self,
        binder: Binder,
        space: tuple[Variable, ...],
        variables: Mapping[str, tuple[Variable, ...]],
        scaling: Scaling,
    ) -> None:
        self.binder, self.space, self.variables, self.scaling = binder, space, variables, scaling
        kernel_only = ["distance", *(f"other.{v.name}" for own in variables.values() for v in own)]
        self.barred = dict.fromkeys(kernel_only, "It exists only in the `kernel` of an interaction.") | {
            word: f"To count a species, name a sum: `interactions: {{NAME: {{kernel: 1, with: {name}}}}}`."
            for name in variables
            for word in (name, f"{name}.density", f"{name}.count")
        }

    def resolve(self, name: str, written: schema.Species) -> Species:
        self.name, self.own = name, self.variables[name]
        self.names: list[str] = [variable.name for variable in self.own]
        self.keys: Keys = ("species", name)
        self.index = list(self.variables).index(name)
        keys, sums = self.keys, written.interactions
        living = Scope([*self.names, *sums, "t"], self.barred, _DEFINING)
        unborn = dict.fromkeys(sums, "Only the rules of living individuals can use an interaction.")
        arriving = Scope([*self.names, "t"], ChainMap(unborn, self.barred))
        starting = Scope(self.names, ChainMap({"t": "The initial state is at t = 0."}, unborn, self.barred))
        species = Species(
            name=self.name,
            variables=self.own,
            interactions=tuple(self.interaction(name, entry, list(sums)) for name, entry in sums.items()),
            events=tuple(self.events(written, living, arriving)),
            dynamics=self.dynamics(written.dynamics, living),
            initial=tuple(
                self.initial(entry, (*keys, "initial", i), starting)
                for i, entry in enumerate(written.initial or [schema.Initial(count="0")])
            ),
            observe=self.observe(written.observe, living),
        )
        self.note_inherited_ages(species)
        return species

    def events(self, written: schema.Species, living: Scope, arriving: Scope) -> Iterator[Event]:
        """The short forms `birth`, `death` and `immigration`, in this order."""
        for i, birth in enumerate(written.birth):
            name = "birth" if len(written.birth) == 1 else f"birth.{i}"
            yield self.birth(name, birth, (*self.keys, "birth", i), living)
        if written.death is not None:
            rate = self.binder.rate(written.death, (*self.keys, "death"), living)
            yield Event("death", rate, self.index, removes_actor=True)
        for i, source in enumerate(written.immigration):
            name = "immigration" if len(written.immigration) == 1 else f"immigration.{i}"
            yield self.immigration(name, source, (*self.keys, "immigration", i), arriving)

    def note_inherited_ages(self, species: Species) -> None:
        """An age is copied like any trait, which is seldom meant and gives plausible numbers."""
        own = [child for event in species.actions for child in event.products if child.species == self.index]
        for name in species.dynamics:
            if name.casefold() == "age" and any(name not in child.laws for child in own):
                self.binder.notes.append(
                    f"A newborn {species.name} has the {name} of its parent. Add `offspring: {{{name}: 0}}` "
                    f"to the birth, or `offspring: {{{name}: {name}}}` if that is meant."
                )

    def find_species(self, written: str | None, keys: Keys) -> tuple[int, str]:
        name = self.name if written is None else canonical(written)
        if name not in self.variables:
            remedy = suggest(name, self.variables, "Species")
            raise self.binder.error(keys, f"there is no species {quote(name)}", remedy)
        return list(self.variables).index(name), name

    def interaction(self, name: str, written: schema.Interaction, siblings: list[str]) -> Interaction:
        binder, keys = self.binder, (*self.keys, "interactions", name)
        binder.check_name(name, keys, dict.fromkeys(self.names, "a variable"))
        index, source = self.find_species(written.source, (*keys, "with"))
        if written.include_self and source != self.name:
            cause = f"the individual itself is not among {quote(source)}"
            raise binder.error((*keys, "include_self"), cause, "Remove `include_self`.")
        within = math.inf
        if written.within is not None:
            if not self.space:
                raise binder.error((*keys, "within"), "`within` needs space", _NEEDS_SPACE)
            within = binder.positive(written.within, (*keys, "within"), infinite=True)
        allowed = [*self.names, *(f"other.{variable.name}" for variable in self.variables[source])]
        outside = "A kernel depends on the two states alone. Use it in the rate instead."
        barred = dict.fromkeys(["t", *siblings], outside)
        barred["distance"] = f"{_NEEDS_SPACE} Between traits, write abs(x - other.x)."
        scope = Scope([*allowed, "distance"] if self.space else allowed, barred)
        kernel = binder.formula(written.kernel, (*keys, "kernel"), scope)
        return Interaction(name, kernel, index, within, written.include_self)

    def birth(self, name: str, written: schema.Birth, keys: Keys, scope: Scope) -> Event:
        binder = self.binder
        rate = binder.rate(written.rate, (*keys, "rate"), scope)
        index, child = self.find_species(written.species, (*keys, "species"))
        variables = self.variables[child]
        offspring = resolve_laws(binder, written.offspring, variables, (*keys, "offspring"), scope)
        for variable in variables:
            if variable.name not in self.names and variable.name not in offspring:
                cause = f"a child of {quote(child)} has {quote(variable.name)}, which its parent lacks"
                raise binder.error(keys, cause, f"Add `offspring: {{{variable.name}: ...}}`.")
        dispersal = None if written.dispersal is None else self.dispersal(written.dispersal, keys, scope)
        mutation = None
        if written.mutation is not None:
            mutation = self.mutation(written.mutation, variables, (*keys, "mutation"), scope)
        return Event(name, rate, self.index, products=(Product(index, offspring, dispersal, mutation),))

    def dispersal(self, text: str, birth: Keys, scope: Scope) -> Law:
        if not self.space:
            raise self.binder.error((*birth, "dispersal"), "`dispersal` needs space", _NEEDS_SPACE)
        return self.binder.law(text, (*birth, "dispersal"), scope)

    def mutation(
        self, written: schema.Mutation, variables: tuple[Variable, ...], keys: Keys, scope: Scope
    ) -> Mutation:
        binder, at = self.binder, (*keys, "probability")
        probability = binder.rate(written.probability, at, scope)
        value, factor = (
            binder.constant(probability.expr),
            mutation_factor(self.scaling, binder.parameters["K"]),
        )
        if value is not None and value * factor > 1:
            wanted = "at most 1" + ("" if factor == 1 else f" once `scaling` has multiplied it by {factor:g}")
            raise binder.refuse_value(written.probability, at, value, wanted)
        offspring = resolve_laws(binder, written.offspring, variables, (*keys, "offspring"), scope)
        if not offspring:
            remedy = "Say what mutates, such as `offspring: {x: normal(x, 0.1)}`."
            raise binder.error((*keys, "offspring"), "the mutation changes nothing", remedy)
        if self.scaling.regime == "small-mutations" and (new := offspring.keys() - self.names):
            cause = f"the parent has no {quote(min(new))}, so there is no step for small-mutations to shrink"
            raise binder.error((*keys, "offspring"), cause, "Draw it in the birth's own `offspring`.")
        return Mutation(probability, offspring)

    def dynamics(self, written: Mapping[str, schema.Dynamics], scope: Scope) -> dict[str, Dynamics]:
        binder, keys, found = self.binder, (*self.keys, "dynamics"), {}
        for name, entry in written.items():
            find_variable(binder, name, self.own, keys)
            if entry.drift is None and entry.noise is None:
                raise binder.error((*keys, name), "nothing changes", "Give `drift`, `noise` or both.")
            drift, noise = (
                None if text is None else binder.formula(text, (*keys, name, part), scope)
                for part, text in (("drift", entry.drift), ("noise", entry.noise))
            )
            found[name] = Dynamics(drift, noise)
        return {name: found[name] for name in self.names if name in found}

    def immigration(self, name: str, written: schema.Immigration, keys: Keys, scope: Scope) -> Event:
        barred = dict.fromkeys(self.names, "The rate is a total. Say where they arrive under `state`.")
        rate = self.binder.rate(written.rate, (*keys, "rate"), Scope(["t"], {**scope.barred, **barred}))
        state = resolve_state(self.binder, written.state, self.own, len(self.space), (*keys, "state"), scope)
        return Event(name, rate, None, products=(Product(self.index, state),))

    def initial(self, written: schema.Initial, keys: Keys, scope: Scope) -> Group | Census:
        binder, given = self.binder, written.model_fields_set
        if len(given & {"count", "density", "file"}) != 1:
            cause = "`initial` needs exactly one of `count`, `density` and `file`"
            raise binder.error(keys, cause, "Give one. Several groups go in a list.")
        if written.file is not None:
            if "state" in given:
                raise binder.error((*keys, "state"), "a census has no `state`", "Use `columns`.")
            return resolve_census(binder, written, self.own, len(self.space), keys)
        if stray := given & {"columns", "where", "sheet"}:
            raise binder.error((*keys, min(stray)), f"`{min(stray)}` belongs to a census", "Give `file` too.")
        key = "count" if "count" in given else "density"
        size = binder.non_negative(getattr(written, key), (*keys, key))
        if key == "density":
            size *= binder.parameters["K"] * math.prod(axis.length for axis in self.space)
        size = individuals(binder, size, (*keys, key))
        state = resolve_state(
            binder, written.state, self.own, len(self.space), (*keys, "state"), scope, size == 0
        )
        return Group(size, state)

    def observe(self, written: Mapping[str, str], scope: Scope) -> dict[str, Formula]:
        found = {}
        for name, text in written.items():
            keys = (*self.keys, "observe", name)
            self.binder.check_label(name, keys)
            if name in ("count", "density", "density_sd"):
                cause = f"the results already have a column {self.name}.{name}"
                raise self.binder.error(keys, cause, "Choose another name.")
            found[name] = self.binder.formula(text, keys, scope)
        return found
