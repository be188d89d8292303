"""Models whose rules are the same at every point of a torus."""

from collections.abc import Mapping
from dataclasses import replace

from ibmsim.formula import laws
from ibmsim.formula.derivative import fold
from ibmsim.formula.tree import Expr, names
from ibmsim.formula.written import Law
from ibmsim.limits.common.formulas import shifts_with
from ibmsim.model.population import PopulationModel, Species, Variable


def refusal(model: PopulationModel) -> str | None:
    """Why a population that is spread evenly would not stay so."""
    for axis in model.space:
        if axis.boundary != "periodic":
            return f"the axis `{axis.name}` has edges (it is {axis.boundary}), and it needs periodic space"
    axes = {axis.name for axis in model.space}
    position = axes | {f"{who}.{name}" for name in axes for who in ("other", "partner")}
    for species in model.species:
        for expr in _local_formulas(species, axes):
            if used := sorted(names(fold(expr, model.parameters)) & position):
                return f"the rules of `{species.name}` depend on the position `{used[0]}`"
        for axis in model.space:
            for law in _product_laws(species, axis.name):
                if not (is_even(law, axis, model.parameters) or _is_step(law, axis, axes, model.parameters)):
                    return f"`{law.text}` is neither a step from the parent nor uniform over `{axis.name}`"
            if not all(is_even(law, axis, model.parameters) for law in _arrival_laws(species, axis.name)):
                return f"immigrants of `{species.name}` are not spread evenly over `{axis.name}`"
    return None


def is_even(law: Law, axis: Variable, parameters: Mapping[str, float]) -> bool:
    """Whether the law is uniform over the whole axis."""
    if law.name != "uniform" or not law.names <= parameters.keys():
        return False
    low, high = laws.arguments(law, parameters)
    return bool(abs(high - low - axis.length) <= 1e-12 * axis.length)


def _product_laws(species: Species, variable: str) -> list[Law]:
    """The laws from which an actor's products draw a variable."""
    products = [product for event in species.actions for product in event.products]
    changes = [p.laws for p in products] + [p.mutation.offspring for p in products if p.mutation]
    return [change[variable] for change in changes if variable in change]


def _local_formulas(species: Species, axes: set[str]) -> list[Expr]:
    """Every formula of the rules, but for the laws that give a product its coordinates."""
    drawn = [law for e in species.events for p in e.products for law in (p.dispersal, p.count) if law]
    drawn += [law for event in species.events for law in event.draws.values()]
    for name in set(species.variable_names) - axes:
        drawn += _product_laws(species, name) + _arrival_laws(species, name)
    formulas = [*species.formulas(), *(interaction.kernel for interaction in species.interactions)]
    return [*(f.expr for f in formulas), *(argument for law in drawn for argument in law.arguments)]


def _arrival_laws(species: Species, variable: str) -> list[Law]:
    """The laws from which arrivals draw a variable."""
    return [product.laws[variable] for event in species.arrivals for product in event.products]


def _is_step(law: Law, axis: Variable, axes: set[str], parameters: Mapping[str, float]) -> bool:
    """Whether the law is the parent's coordinate plus something that does not depend on position."""
    law = replace(law, arguments=tuple(fold(argument, parameters) for argument in law.arguments))
    read = {name.removeprefix("partner.") for name in law.names - {axis.name}}
    return not read & axes and shifts_with(law, axis.name)
