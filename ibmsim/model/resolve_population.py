"""Resolve `model: population`."""

import math
import re
from collections.abc import Mapping

from ibmsim.formula.spelling import canonical, quote, suggest
from ibmsim.formula.written import Formula, Law
from ibmsim.model.binding import MAX_NAME, Binder, Scope
from ibmsim.model.population import (
    Birth,
    Census,
    Dynamics,
    Group,
    Immigration,
    Interaction,
    Mutation,
    PopulationModel,
    Scaling,
    Species,
    Variable,
)
from ibmsim.model.resolve_states import find_variable, resolve_laws, resolve_state
from ibmsim.model.scaling import mutation_factor
from ibmsim.model.settings import MAX_CELLS, common_fields, individuals
from ibmsim.scenario import schema
from ibmsim.scenario.written import Keys

RESERVED = {"distance": "the distance between two individuals", "other": "the other individual in a kernel"}

_NEEDS_SPACE = "Add `space` at the top level, such as `space: {x: {range: [0, 1]}}`."


def resolve_population(binder: Binder, written: schema.Population) -> PopulationModel:
    space = _space(binder, written.space)
    if not written.species:
        raise binder.error(("species",), "there is no species", "Add one: `NAME: {initial: {count: 10}}`.")
    axes = {axis.name: "an axis of space" for axis in space}
    variables = {}
    for name, entry in written.species.items():
        _check_label(binder, name, ("species", name))
        variables[name] = space + _variables(binder, entry.traits, ("species", name, "traits"), axes)
    scaling = _scaling(binder, written.scaling, variables)
    species = tuple(
        _SpeciesResolver(binder, name, space, variables, scaling).resolve(entry)
        for name, entry in written.species.items()
    )
    every_variable = dict.fromkeys(name for one in species for name in one.variable_names)
    model = PopulationModel(
        space=space,
        species=species,
        scaling=scaling,
        genealogy=written.output.genealogy,
        **common_fields(binder, written, every_variable),
    )
    _check_grid(binder, model)
    return model


def _space(binder: Binder, written: Mapping[str, schema.Variable]) -> tuple[Variable, ...]:
    space = _variables(binder, written, ("space",), {})
    if len(space) > 3:
        raise binder.error(
            ("space",), f"there are {len(space)} axes; the limit is 3", "Make the others traits."
        )
    for axis in space:
        if not math.isfinite(axis.length):
            cause = f"the axis {quote(axis.name)} needs a finite range"
            raise binder.error(("space", axis.name), cause, "Write `range: [low, high]`, or make it a trait.")
    if not 0 < binder.parameters["K"] * math.prod(axis.length for axis in space) < math.inf:
        raise binder.error(("space",), "K × volume is too large or too small to compute", "Change the units.")
    return space


def _variables(
    binder: Binder, written: Mapping[str, schema.Variable], section: Keys, taken: Mapping[str, str]
) -> tuple[Variable, ...]:
    variables = []
    for name, entry in written.items():
        keys = (*section, name)
        binder.check_name(name, keys, taken)
        variable = Variable(name, *binder.interval(entry.range, (*keys, "range")), entry.boundary)
        if variable.boundary == "periodic" and not math.isfinite(variable.length):
            raise binder.error(
                keys, "a periodic variable needs a finite range", "Write `range: [low, high]`."
            )
        variables.append(variable)
    return tuple(variables)


def _check_label(binder: Binder, name: str, keys: Keys) -> None:
    """Species and observables name columns, whose parts are joined by dots."""
    if not re.fullmatch(r"[^\W\d]([\w -]*\w)?", name) or len(name) > MAX_NAME:
        remedy = f"Use up to {MAX_NAME} letters, digits, spaces, - and _, starting with a letter."
        raise binder.error(keys, f"{quote(name)} cannot name a column of the results", remedy)


def _scaling(
    binder: Binder, written: schema.Scaling, variables: Mapping[str, tuple[Variable, ...]]
) -> Scaling:
    """Keys of another regime are let be, so that `scaling.regime` alone can be overridden."""
    if written.model_fields_set and "regime" not in written.model_fields_set:
        remedy = "Add `regime`: small-mutations, rare-mutations or trait-substitution."
        raise binder.error(("scaling",), "these keys have no effect without a regime", remedy)
    if written.regime == "large-population":
        return Scaling()
    if written.regime == "trait-substitution":
        scale = binder.positive(written.mutation_scale or "K^-1.5", ("scaling", "mutation_scale"))
        return Scaling(written.regime, mutation_scale=scale)
    if written.eta is None:
        raise binder.error(("scaling",), f"{written.regime} needs `eta`", "Add `eta`, above 0 and at most 1.")
    eta = binder.number(written.eta, ("scaling", "eta"))
    if not 0 < eta <= 1:
        raise binder.refuse_value(written.eta, ("scaling", "eta"), eta, "above 0 and at most 1")
    each = [[variable.name for variable in own] for own in variables.values()]
    barred = {name: "Turnover may use only variables that every species has." for own in each for name in own}
    shared = [name for name in each[0] if all(name in own for own in each)]
    scope = Scope(shared, barred | {"t": "Turnover depends on the state alone."})
    return Scaling(written.regime, eta, binder.rate(written.turnover or "1", ("scaling", "turnover"), scope))


def _check_grid(binder: Binder, model: PopulationModel) -> None:
    for species in model.species:
        cells = 1
        for variable in species.variables:
            if grid := model.limit.grid.get(variable.name):
                cells *= grid.cells or 1
                if grid.range and (grid.range[0] >= variable.high or grid.range[1] <= variable.low):
                    cause = f"the grid lies outside the range of {variable.name}"
                    raise binder.error(("limit", "grid", variable.name, "range"), cause, "Move it inside.")
        if cells > MAX_CELLS:
            cause = f"the grid has {cells:,} cells in all; the limit is {MAX_CELLS:,}"
            raise binder.error(("limit", "grid"), cause, "Use fewer, or leave `cells` out.")


class _SpeciesResolver:
    def __init__(
        self,
        binder: Binder,
        name: str,
        space: tuple[Variable, ...],
        variables: Mapping[str, tuple[Variable, ...]],
        scaling: Scaling,
    ) -> None:
        self.binder, self.name, self.space, self.scaling = binder, name, space, scaling
        self.variables, self.own = variables, variables[name]
        self.names = [variable.name for variable in self.own]
        self.keys: Keys = ("species", name)

    def resolve(self, written: schema.Species) -> Species:
        binder, keys, sums = self.binder, self.keys, written.interactions
        kernel_only = ["distance", *(f"other.{v.name}" for own in self.variables.values() for v in own)]
        barred = dict.fromkeys(kernel_only, "It exists only in the `kernel` of an interaction.")
        barred |= {
            name: f"To count a species, name a sum: `interactions: {{NAME: {{kernel: 1, with: {name}}}}}`."
            for name in self.variables
        }
        living = Scope([*self.names, *sums, "t"], barred)
        barred = barred | dict.fromkeys(sums, "Only rules of living individuals can use an interaction.")
        arriving = Scope([*self.names, "t"], barred)
        starting = Scope(self.names, barred | {"t": "The initial state is at t = 0."})
        return Species(
            name=self.name,
            variables=self.own,
            interactions=tuple(self.interaction(name, entry, list(sums)) for name, entry in sums.items()),
            births=tuple(self.birth(b, (*keys, "birth", i), living) for i, b in enumerate(written.birth)),
            death=None if written.death is None else binder.rate(written.death, (*keys, "death"), living),
            dynamics=self.dynamics(written.dynamics, living),
            immigration=tuple(
                self.immigration(entry, (*keys, "immigration", i), arriving)
                for i, entry in enumerate(written.immigration)
            ),
            initial=tuple(
                self.initial(entry, (*keys, "initial", i), starting)
                for i, entry in enumerate(written.initial or [schema.Initial(count="0")])
            ),
            observe=self.observe(written.observe, living),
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

    def birth(self, written: schema.Birth, keys: Keys, scope: Scope) -> Birth:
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
        mutation = written.mutation and self.mutation(written.mutation, variables, (*keys, "mutation"), scope)
        return Birth(rate, index, offspring, dispersal, mutation)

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

    def immigration(self, written: schema.Immigration, keys: Keys, scope: Scope) -> Immigration:
        barred = dict.fromkeys(self.names, "The rate is a total. Say where they arrive under `state`.")
        rate = self.binder.rate(written.rate, (*keys, "rate"), Scope(["t"], {**scope.barred, **barred}))
        state = resolve_state(self.binder, written.state, self.own, len(self.space), (*keys, "state"), scope)
        return Immigration(rate, state)

    def initial(self, written: schema.Initial, keys: Keys, scope: Scope) -> Group | Census:
        binder, given = self.binder, written.model_fields_set
        if len(given & {"count", "density", "file"}) != 1:
            cause = "`initial` needs exactly one of `count`, `density` and `file`"
            raise binder.error(keys, cause, "Give one. Several groups go in a list.")
        if written.file is not None:
            if "state" in given:
                raise binder.error((*keys, "state"), "a census has no `state`", "Use `columns`.")
            from ibmsim.model.resolve_census import resolve_census

            return resolve_census(binder, written, self.own, keys)
        if stray := given & {"columns", "where", "sheet"}:
            raise binder.error((*keys, min(stray)), f"`{min(stray)}` belongs to a census", "Give `file` too.")
        key = "count" if "count" in given else "density"
        size = binder.non_negative(getattr(written, key), (*keys, key))
        if key == "density":
            size *= binder.parameters["K"] * math.prod(axis.length for axis in self.space)
        size = individuals(binder, size, (*keys, key))
        if 0 < size < 0.5:
            binder.notes.append(f"An initial group of {self.name} has {size:g} individuals: a run has none.")
        state = resolve_state(
            binder, written.state, self.own, len(self.space), (*keys, "state"), scope, size == 0
        )
        return Group(size, state)

    def observe(self, written: Mapping[str, str], scope: Scope) -> dict[str, Formula]:
        found = {}
        for name, text in written.items():
            keys = (*self.keys, "observe", name)
            _check_label(self.binder, name, keys)
            if name in ("count", "density", "density_sd"):
                cause = f"the results already have a column {self.name}.{name}"
                raise self.binder.error(keys, cause, "Choose another name.")
            found[name] = self.binder.formula(text, keys, scope)
        return found
