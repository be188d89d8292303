"""Resolve what the individuals of a species do."""

import math
from collections import ChainMap
from collections.abc import Mapping

from ibmsim.formula.spelling import quote
from ibmsim.formula.written import Formula
from ibmsim.model.binding import Binder, Scope
from ibmsim.model.population import (
    Census,
    Dynamics,
    Group,
    Interaction,
    Scaling,
    Species,
    Variable,
    categories,
)
from ibmsim.model.resolve_census import resolve_census
from ibmsim.model.resolve_environment import EnvironmentResolver
from ibmsim.model.resolve_events import NEEDS_SPACE, EventResolver, find_species
from ibmsim.model.resolve_snapshot import SNAPSHOT_KEYS, as_census
from ibmsim.model.resolve_states import find_variable, resolve_state
from ibmsim.model.settings import individuals
from ibmsim.model.uneven import in_space, mean_over, relative
from ibmsim.scenario import schema
from ibmsim.scenario.written import Keys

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
        end: float,
        environment: EnvironmentResolver,
    ) -> None:
        self.end, self.environment = end, environment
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
        kinds = categories(self.own)
        uniform, local = self.environment.uniform, self.environment.local
        living = Scope([*self.names, *sums, "t", *uniform, *local], self.barred, _DEFINING, kinds)
        unborn = dict.fromkeys(sums, "Only the rules of living individuals can use an interaction.")
        unborn |= dict.fromkeys(
            local, "A field is read where an individual is, so only the living can use it."
        )
        arriving = Scope([*self.names, "t", *uniform], ChainMap(unborn, self.barred), categories=kinds)
        untimed = ChainMap(
            dict.fromkeys(["t", *uniform], "The initial state depends on parameters alone."),
            unborn,
            self.barred,
        )
        starting = Scope(self.names, untimed, categories=kinds)
        interactions = tuple(self.interaction(name, entry, list(sums)) for name, entry in sums.items())
        events = EventResolver(
            self.binder,
            self.variables,
            len(self.space),
            self.scaling,
            self.end,
            name,
            interactions,
            self.environment.written,
        )
        species = Species(
            name=self.name,
            variables=self.own,
            interactions=interactions,
            events=tuple(events.resolve(written, living, arriving)),
            dynamics=self.dynamics(written.dynamics, living),
            initial=tuple(
                self.initial(entry, (*keys, "initial", i), starting)
                for i, entry in enumerate(written.initial or [schema.Initial(count="0")])
            ),
            observe=self.observe(written.observe, living),
        )
        self.note_inherited_ages(species)
        return species

    def note_inherited_ages(self, species: Species) -> None:
        """An age is copied like any trait, which is seldom meant and gives plausible numbers."""
        own = [
            child
            for event in species.actions
            for child in event.products
            if child.species == self.index and not child.same
        ]
        for name in species.dynamics:
            if name.casefold() == "age" and any(name not in child.laws for child in own):
                self.binder.notes.append(
                    f"A newborn {species.name} has the {name} of its parent. Add `offspring: {{{name}: 0}}` "
                    f"to the birth, or `offspring: {{{name}: {name}}}` if that is meant."
                )

    def interaction(self, name: str, written: schema.Interaction, siblings: list[str]) -> Interaction:
        binder, keys = self.binder, (*self.keys, "interactions", name)
        binder.check_name(name, keys, dict.fromkeys(self.names, "a variable"))
        index = find_species(binder, written.source or self.name, self.variables, (*keys, "with"))
        source = list(self.variables)[index]
        if written.include_self and source != self.name:
            cause = f"the individual itself is not among {quote(source)}"
            raise binder.error((*keys, "include_self"), cause, "Remove `include_self`.")
        within = math.inf
        if written.within is not None:
            if not self.space:
                raise binder.error((*keys, "within"), "`within` needs space", NEEDS_SPACE)
            within = binder.positive(written.within, (*keys, "within"), infinite=True)
        allowed = [*self.names, *(f"other.{variable.name}" for variable in self.variables[source])]
        outside = "A kernel depends on the two states alone. Use it in the rate instead."
        barred = dict.fromkeys(["t", *siblings, *self.environment.written], outside)
        barred["distance"] = f"{NEEDS_SPACE} Between traits, write abs(x - other.x)."
        kinds = categories(self.own) | categories(self.variables[source], "other.")
        scope = Scope([*allowed, "distance"] if self.space else allowed, barred, categories=kinds)
        kernel = binder.formula(written.kernel, (*keys, "kernel"), scope)
        return Interaction(name, kernel, index, within, written.include_self)

    def dynamics(self, written: Mapping[str, schema.Dynamics], scope: Scope) -> dict[str, Dynamics]:
        binder, keys, found = self.binder, (*self.keys, "dynamics"), {}
        for name, entry in written.items():
            if find_variable(binder, name, self.own, keys).discrete:
                cause = f"{quote(name)} takes separate values, so it cannot drift or diffuse"
                raise binder.error((*keys, name), cause, "Change it by an event with `set`.")
            if entry.drift is None and entry.noise is None:
                raise binder.error((*keys, name), "nothing changes", "Give `drift`, `noise` or both.")
            drift, noise = (
                None if text is None else binder.formula(text, (*keys, name, part), scope)
                for part, text in (("drift", entry.drift), ("noise", entry.noise))
            )
            found[name] = Dynamics(drift, noise)
        return {name: found[name] for name in self.names if name in found}

    def initial(self, written: schema.Initial, keys: Keys, scope: Scope) -> Group | Census:
        binder, given = self.binder, written.model_fields_set
        if len(given & {"count", "density", "file"}) != 1:
            cause = "`initial` needs exactly one of `count`, `density` and `file`"
            raise binder.error(keys, cause, "Give one. Several groups go in a list.")
        if written.file is not None:
            if "state" in given:
                raise binder.error((*keys, "state"), "a census has no `state`", "Use `columns`.")
            written = as_census(binder, written, self.name, keys)
            return resolve_census(binder, written, self.own, len(self.space), keys)
        if stray := given & {"columns", "where", "sheet", *SNAPSHOT_KEYS}:
            raise binder.error((*keys, min(stray)), f"`{min(stray)}` belongs to a census", "Give `file` too.")
        key = "count" if "count" in given else "density"
        kept = None
        if key == "density" and (
            uneven := in_space(binder, written.density or "", (*keys, key), self.space, written.state)
        ):
            size, kept = (
                mean_over(binder, uneven, self.space, (*keys, key)),
                relative(binder, uneven, self.space, self.end, (*keys, key))[1],
            )
        else:
            size = binder.non_negative(getattr(written, key), (*keys, key))
        if key == "density":
            size *= binder.parameters["K"] * math.prod(axis.length for axis in self.space)
        size = individuals(binder, size, (*keys, key))
        state = resolve_state(
            binder, written.state, self.own, len(self.space), (*keys, "state"), scope, size == 0
        )
        return Group(size, state, kept)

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
