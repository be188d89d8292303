"""Resolve `model: population`."""

import math
from collections.abc import Mapping

from ibmsim.formula.spelling import quote
from ibmsim.model.binding import Binder, Scope
from ibmsim.model.population import (
    PopulationModel,
    Scaling,
    Variable,
)
from ibmsim.model.resolve_species import SpeciesResolver
from ibmsim.model.settings import MAX_CELLS, common_fields
from ibmsim.scenario import schema
from ibmsim.scenario.written import Keys

RESERVED = {"distance": "the distance between two individuals", "other": "the other individual in a kernel"}


def resolve_population(binder: Binder, written: schema.Population) -> PopulationModel:
    space = _space(binder, written.space)
    if not written.species:
        raise binder.error(("species",), "there is no species", "Add one: `NAME: {initial: {count: 10}}`.")
    axes = {axis.name: "an axis of space" for axis in space}
    variables = {}
    for name, entry in written.species.items():
        binder.check_label(name, ("species", name))
        variables[name] = space + _variables(binder, entry.traits, ("species", name, "traits"), axes)
    scaling = _scaling(binder, written.scaling, variables)
    resolver = SpeciesResolver(binder, space, variables, scaling)
    species = tuple(resolver.resolve(name, entry) for name, entry in written.species.items())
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
