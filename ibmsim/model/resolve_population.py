"""Resolve `model: population`."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

from ibmsim.formula.spelling import canonical, quote
from ibmsim.formula.tokens import is_name
from ibmsim.model.binding import MAX_NAME, Binder, Scope
from ibmsim.model.population import (
    Passage,
    PopulationModel,
    Scaling,
    Species,
    Variable,
    categories,
)
from ibmsim.model.resolve_environment import EnvironmentResolver
from ibmsim.model.resolve_events import refuse_instants
from ibmsim.model.resolve_species import SpeciesResolver
from ibmsim.model.settings import MAX_CELLS, common_fields, end_time
from ibmsim.scenario import schema
from ibmsim.scenario.written import Keys

MAX_VALUES = 1000
RESERVED = {"distance": "the distance between two individuals", "other": "the other individual in a kernel"}


def resolve_population(binder: Binder, written: schema.Population) -> PopulationModel:
    space = _space(binder, written.space)
    binder.spans = {axis.name: (axis.low, axis.high) for axis in space}
    if not written.species:
        raise binder.error(("species",), "there is no species", "Add one: `NAME: {initial: {count: 10}}`.")
    surroundings, end = EnvironmentResolver(binder, written.environment, space), end_time(binder, written)
    axes = {axis.name: "an axis of space" for axis in space}
    variables = {}
    for name, entry in written.species.items():
        binder.check_label(name, ("species", name))
        variables[name] = space + _variables(binder, entry.traits, ("species", name, "traits"), axes)
    scaling = _scaling(binder, written.scaling, variables)
    resolver = SpeciesResolver(binder, space, variables, scaling, end, surroundings)
    species = tuple(resolver.resolve(name, entry) for name, entry in written.species.items())
    environment = surroundings.resolve(variables, end)
    if environment and scaling.regime != "large-population":
        cause = f"the regime {scaling.regime} does not say how the environment changes with K"
        raise binder.error(("environment",), cause, "Remove `scaling`, and write K in the formulas instead.")
    every_variable = dict.fromkeys(name for one in species for name in one.variable_names)
    model = PopulationModel(
        space=space,
        species=species,
        scaling=scaling,
        genealogy=written.output.genealogy,
        passages=_passages(binder, written.passages, species, [one.column for one in environment]),
        environment=environment,
        **common_fields(binder, written, every_variable),
    )
    _check_grid(binder, model)
    _check_columns(binder, model)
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
        if isinstance(entry, schema.Trait) and entry.values is not None:
            variable = _categorical(binder, name, entry, keys, written)
        elif isinstance(entry, schema.Trait) and entry.whole:
            variable = _whole(binder, variable, keys)
        variables.append(variable)
    return tuple(variables)


def _categorical(
    binder: Binder, name: str, written: schema.Trait, keys: Keys, traits: Mapping[str, object]
) -> Variable:
    values = tuple(map(canonical, written.values or ()))
    if stray := written.model_fields_set - {"values"}:
        cause = f"a trait with `values` has no `{min(stray)}`"
        raise binder.error((*keys, min(stray)), cause, "Keep `values` for names, or `range` for numbers.")
    if not 0 < len(values) <= MAX_VALUES:
        cause = (
            f"there are {len(values):,} values; the limit is {MAX_VALUES:,}"
            if values
            else "the list is empty"
        )
        raise binder.error((*keys, "values"), cause, "List a few names, or write `whole: true` for a number.")
    for index, value in enumerate(values):
        at = (*keys, "values", index)
        if not is_name(value) or len(value) > MAX_NAME:
            remedy = "Use letters, digits and _, a letter first. For numbered stages, write `whole: true`."
            raise binder.error(at, f"{quote(value)} cannot be a name in formulas", remedy)
        if value in values[:index] or value in traits:
            cause = f"{quote(value)} is {'also a trait' if value in traits else 'listed twice'}"
            raise binder.error(at, cause, "Give each value a name of its own.")
    return Variable(name, 0.0, len(values) - 1.0, "closed", values)


def _whole(binder: Binder, variable: Variable, keys: Keys) -> Variable:
    if variable.boundary == "periodic":
        remedy = "Wrap it where it is set: where(month == 12, 1, month + 1)."
        raise binder.error((*keys, "boundary"), "a whole number cannot be periodic", remedy)
    if any(math.isfinite(end) and end != round(end) for end in (variable.low, variable.high)):
        raise binder.error((*keys, "range"), "the ends of this range are not whole", "Round them.")
    return replace(variable, whole=True)


def _passages(
    binder: Binder,
    written: Mapping[str, schema.Passage],
    species: Sequence[Species],
    environment: Sequence[str],
) -> tuple[Passage, ...]:
    """Their conditions read only the columns that engines keep up to date at every event."""
    counts = [f"{one.name}.{size}" for one in species for size in ("count", "density")]
    for one in species:
        counts += [f"{one.name}.{v.name}.{value}" for v in one.variables for value in v.values]
        counts += [f"{one.name}.{event.counter}.count" for event in one.events if event.counter]
    remedy = "A passage sees t, counts, densities, the counts of categories and events, and the environment."
    barred = dict.fromkeys((column for one in species for column in one.columns), remedy)
    barred |= {one.name: f"Write {one.name}.count or {one.name}.density." for one in species}
    barred |= {column.partition(".")[2]: f"Write {column}." for column in environment}
    found = []
    for name, entry in written.items():
        keys = ("passages", name, "when")
        binder.check_label(name, keys[:-1])
        condition = binder.formula(entry.when, keys, Scope([*counts, *environment, "t"], barred, remedy))
        refuse_instants(binder, condition, ["t"], keys)
        found.append(Passage(name, condition, entry.stop))
    return tuple(found)


def _check_columns(binder: Binder, model: PopulationModel) -> None:
    for column, count in Counter(model.columns).items():
        if count > 1:
            owner = column.partition(".")[0]
            cause = f"two columns of the results would be called {quote(column)}"
            raise binder.error(("species", owner), cause, "Rename the event, the value or the passage.")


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
    barred |= {
        name: "Turnover cannot use a category." for own in variables.values() for name in categories(own)
    }
    shared = [name for name in shared if not any(name in categories(own) for own in variables.values())]
    scope = Scope(shared, barred | {"t": "Turnover depends on the state alone."})
    return Scaling(written.regime, eta, binder.rate(written.turnover or "1", ("scaling", "turnover"), scope))


def _check_grid(binder: Binder, model: PopulationModel) -> None:
    for species in model.species:
        cells = 1
        for variable in species.variables:
            if grid := model.limit.grid.get(variable.name):
                if variable.values:
                    cause = f"{variable.name} is categorical, so it has no grid"
                    raise binder.error(("limit", "grid", variable.name), cause, "Remove this entry.")
                cells *= grid.cells or 1
                if grid.range and (grid.range[0] >= variable.high or grid.range[1] <= variable.low):
                    cause = f"the grid lies outside the range of {variable.name}"
                    raise binder.error(("limit", "grid", variable.name, "range"), cause, "Move it inside.")
        if cells > MAX_CELLS:
            cause = f"the grid has {cells:,} cells in all; the limit is {MAX_CELLS:,}"
            raise binder.error(("limit", "grid"), cause, "Use fewer, or leave `cells` out.")
