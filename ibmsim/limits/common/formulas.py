"""The formulas and laws of a species, by the part that they play."""

from collections.abc import Iterator

from ibmsim.formula.derivative import derivative, is_affine
from ibmsim.formula.tree import Expr, Number, names
from ibmsim.formula.written import Law
from ibmsim.model.population import Species


def rate_formulas(species: Species) -> Iterator[Expr]:
    """Every formula that sets how fast something happens."""
    return (formula.expr for formula in species.formulas())


def drawn_laws(species: Species) -> Iterator[Law]:
    """Those of children and immigrants."""
    return species.every_law()


def names_read(species: Species) -> frozenset[str]:
    """By the rules of life, observables aside."""
    partners = [event.partner.interaction for event in species.events if event.partner]
    exprs = [*rate_formulas(species), *(a for law in drawn_laws(species) for a in law.arguments)]
    return frozenset(partners).union(*map(names, exprs))


def shifts_with(law: Law, name: str) -> bool:
    """Whether moving the parent moves the child as far."""
    places = {"fixed": [1], "normal": [1, 0], "laplace": [1, 0], "uniform": [1, 1]}.get(law.name)
    if places is None:
        return False
    return all(
        is_affine(argument, frozenset([name])) and derivative(argument, name) == Number(float(slope))
        for argument, slope in zip(law.arguments, places, strict=True)
    )
