"""The formulas and laws of a species, by the part that they play."""

from collections.abc import Iterator

from ibmsim.formula.derivative import derivative, is_affine
from ibmsim.formula.tree import Expr, Number, names
from ibmsim.formula.written import Law
from ibmsim.model.population import Species


def rate_formulas(species: Species) -> Iterator[Expr]:
    """Every formula that sets how fast something happens."""
    for birth in species.births:
        yield birth.rate.expr
        if birth.mutation:
            yield birth.mutation.probability.expr
    parts = [part for d in species.dynamics.values() for part in (d.drift, d.noise)]
    yield from (f.expr for f in (species.death, *parts, *(a.rate for a in species.immigration)) if f)


def drawn_laws(species: Species) -> Iterator[Law]:
    """Those of children and immigrants."""
    for birth in species.births:
        yield from birth.offspring.values()
        yield from birth.mutation.offspring.values() if birth.mutation else ()
        yield from [birth.dispersal] if birth.dispersal else ()
    for arrivals in species.immigration:
        yield from arrivals.state.values()


def names_read(species: Species) -> frozenset[str]:
    """By the rules of life, observables aside."""
    return frozenset().union(*map(names, rate_formulas(species)), *(law.names for law in drawn_laws(species)))


def shifts_with(law: Law, name: str) -> bool:
    """Whether moving the parent moves the child as far."""
    places = {"fixed": [1], "normal": [1, 0], "laplace": [1, 0], "uniform": [1, 1]}.get(law.name)
    if places is None:
        return False
    return all(
        is_affine(argument, frozenset([name])) and derivative(argument, name) == Number(float(slope))
        for argument, slope in zip(law.arguments, places, strict=True)
    )
