"""Models whose rules are the same at every point of a torus, and integrals of their kernels over it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ibmsim.formula import laws
from ibmsim.formula.derivative import fold
from ibmsim.formula.evaluate import Floats
from ibmsim.formula.tree import Expr, names
from ibmsim.formula.written import Law
from ibmsim.limits.common.formulas import rate_formulas, shifts_with
from ibmsim.model.population import PopulationModel, Species, Variable


def refusal(model: PopulationModel) -> str | None:
    """Why a population that is spread evenly would not stay so."""
    for axis in model.space:
        if axis.boundary != "periodic":
            return f"the axis `{axis.name}` has edges (it is {axis.boundary}), and it needs periodic space"
    axes = {axis.name for axis in model.space}
    position = axes | {f"other.{name}" for name in axes}
    for species in model.species:
        for expr in _local_formulas(species, axes):
            if used := sorted(names(fold(expr, model.parameters)) & position):
                return f"the rules of `{species.name}` depend on the position `{used[0]}`"
        for axis in model.space:
            for law in _child_laws(species, axis.name):
                if not (is_even(law, axis, model.parameters) or _is_step(law, axis, axes, model.parameters)):
                    return f"`{law.text}` is neither a step from the parent nor uniform over `{axis.name}`"
            if not all(is_even(i.state[axis.name], axis, model.parameters) for i in species.immigration):
                return f"immigrants of `{species.name}` are not spread evenly over `{axis.name}`"
    return None


def is_even(law: Law, axis: Variable, parameters: Mapping[str, float]) -> bool:
    """Whether the law is uniform over the whole axis."""
    if law.name != "uniform" or not law.names <= parameters.keys():
        return False
    low, high = laws.arguments(law, parameters)
    return bool(abs(high - low - axis.length) <= 1e-12 * axis.length)


def integral(kernel: Callable[[Floats], Floats], within: float, lengths: Sequence[float]) -> float:
    """Of a function of distance, over the torus."""
    from scipy.integrate import quad

    halves = np.array(lengths) / 2
    reach = min(within, float(np.linalg.norm(halves)))
    # Panels of every scale find a kernel that is far narrower than the torus.
    edges = np.unique(np.r_[0, reach * 0.5 ** np.arange(40), halves[halves < reach]])

    def shell(radius: float) -> float:
        return float(kernel(np.array(radius))) * _shell(radius, halves)

    with np.errstate(all="ignore"):
        return sum(
            quad(shell, low, high, epsabs=0, epsrel=1e-9, full_output=True)[0]
            for low, high in pairwise(edges)
        )


def _shell(radius: float, halves: Floats) -> float:
    """The measure of the points of the box at this distance from its centre."""
    if len(halves) == 1:
        return 2.0
    if len(halves) == 2:
        return float(radius * _arc(np.array(radius), halves))
    # Slices of a sphere of equal thickness have equal areas.
    height = min(radius, halves[2])
    heights = height * (np.arange(512) + 0.5) / 512
    return float(2 * height * radius * _arc(np.sqrt(radius**2 - heights**2), halves).mean())


def _arc(radius: Floats, halves: Floats) -> Floats:
    """The angle of a circle that lies within a rectangle with the same centre."""
    return 4 * np.maximum(
        np.arcsin(np.minimum(halves[1] / radius, 1)) - np.arccos(np.minimum(halves[0] / radius, 1)), 0
    )


def _child_laws(species: Species, variable: str) -> list[Law]:
    changes = [b.offspring for b in species.births] + [
        b.mutation.offspring for b in species.births if b.mutation
    ]
    return [change[variable] for change in changes if variable in change]


def _local_formulas(species: Species, axes: set[str]) -> list[Expr]:
    """Every formula of the rules, but for the laws that place a child or an immigrant."""
    drawn = [b.dispersal for b in species.births if b.dispersal]
    drawn += [
        law for name in species.variable_names if name not in axes for law in _child_laws(species, name)
    ]
    drawn += [law for i in species.immigration for name, law in i.state.items() if name not in axes]
    kernels = [interaction.kernel.expr for interaction in species.interactions]
    return [*rate_formulas(species), *kernels, *(argument for law in drawn for argument in law.arguments)]


def _is_step(law: Law, axis: Variable, axes: set[str], parameters: Mapping[str, float]) -> bool:
    """Whether the law is the parent's coordinate plus something that does not depend on position."""
    law = replace(law, arguments=tuple(fold(argument, parameters) for argument in law.arguments))
    return law.names & axes == {axis.name} and shifts_with(law, axis.name)
