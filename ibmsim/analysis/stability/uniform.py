"""The well-mixed model whose densities are those of a spatial model spread evenly."""

from dataclasses import replace

from ibmsim.formula.derivative import fold
from ibmsim.formula.tree import Expr, Number, factors, names, product
from ibmsim.formula.written import Law
from ibmsim.limits.common import homogeneous, radial
from ibmsim.model.events import Product
from ibmsim.model.population import Census, Group, Interaction, PopulationModel, Species


def refusal(model: PopulationModel) -> str | None:
    """Why the model has no solution that is even in space, or none that ignores distance."""
    if reason := homogeneous.refusal(model):
        return f"{reason}, so an even spread does not stay even"
    if model.environment:
        return "an environment is analysed only without `space`"
    for species in model.species:
        for interaction in species.interactions:
            if names(_split(model, interaction)[0]) - {"distance"}:
                return f"the kernel of `{interaction.name}` is not a function of distance times one of traits"
    return None


def well_mixed(model: PopulationModel) -> PopulationModel:
    """Each kernel is integrated over space, and positions are forgotten."""
    return replace(model, space=(), species=tuple(_mixed(model, species) for species in model.species))


def _mixed(model: PopulationModel, species: Species) -> Species:
    """The species without its positions."""
    axes = {axis.name for axis in model.space}

    def traits_only(entries: dict) -> dict:
        return {name: entry for name, entry in entries.items() if name not in axes}

    def unplaced(child: Product) -> Product:
        mutation = child.mutation and replace(child.mutation, offspring=traits_only(child.mutation.offspring))
        return replace(child, laws=traits_only(child.laws), dispersal=None, mutation=mutation)

    initial: list[Group | Census] = []
    for group in species.initial:
        if isinstance(group, Group):
            state = {name: _centred(law, model) for name, law in traits_only(group.state).items()}
            initial.append(Group(group.size / model.volume, state))
        elif len(group.states):
            initial.append(_averaged(model, species, group))
    return replace(
        species,
        variables=species.variables[len(axes) :],
        interactions=tuple(_integrated(model, interaction) for interaction in species.interactions),
        events=tuple(event.with_products(unplaced) for event in species.events),
        dynamics=traits_only(species.dynamics),
        initial=tuple(initial),
        observe={},
    )


def _centred(law: Law, model: PopulationModel) -> Law:
    """An initial trait that depends on position is taken at the centre."""
    centre = {axis.name: axis.low + axis.length / 2 for axis in model.space}
    return replace(law, arguments=tuple(fold(argument, centre) for argument in law.arguments))


def _averaged(model: PopulationModel, species: Species, census: Census) -> Group:
    """A census as a group with its mean traits."""
    means = list(zip(species.variable_names, census.states.mean(axis=0), strict=True))[len(model.space) :]
    return Group(len(census.states) / model.volume, {name: Law("fixed", (Number(m),)) for name, m in means})


def _integrated(model: PopulationModel, interaction: Interaction) -> Interaction:
    """The interaction at an even density of 1."""
    spatial, rest = _split(model, interaction)
    lengths = [axis.length for axis in model.space]
    total = radial.checked(radial.quadrature(spatial, interaction.within, lengths), interaction.kernel).total
    return replace(interaction, kernel=replace(interaction.kernel, expr=total * rest))


def _split(model: PopulationModel, interaction: Interaction) -> tuple[Expr, Expr]:
    """The factors of a kernel that use `distance`, and the others."""
    sides = factors(fold(interaction.kernel.expr, model.parameters))
    spatial, rest = (
        [[f for f in side if ("distance" in names(f)) == uses] for side in sides] for uses in (True, False)
    )
    return product(*spatial), product(*rest)
