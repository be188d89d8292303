"""What a lattice misses of the kernels and dispersal laws themselves.

Two lattices can agree because neither resolves a thin ring of a kernel. So each is held against exact
integrals, in a caricature of the pair equation that keeps the two terms that act within a cell. Pairs last a
time τ, neighbours with a kernel w between them are thinned by 1/(1 + 2 |slope| w τ/K), and products add pairs
at the distance of their step. With u the kernel times that thinning, the mean interaction is

    N ∫ u + (τ/K) Σ rate E[u(step)].
"""

import numpy as np

from ibmsim.formula import laws
from ibmsim.formula.evaluate import Floats
from ibmsim.formula.written import Law
from ibmsim.limits.moments.lattice import kernel_at, kernel_rule, step_arguments
from ibmsim.limits.moments.scope import constant
from ibmsim.limits.moments.system import System
from ibmsim.model.events import Product
from ibmsim.model.population import PopulationModel

_DRAWS = 50_000


def interaction_error(coarse: System, fine: System, times: Floats, densities: Floats, means: list) -> float:
    """The largest relative error of a mean interaction that extrapolation from two lattices leaves.

    `densities` [time, species] and `means` [time][species][interaction] are those of the solution.
    """
    rates = np.zeros((len(times), len(fine.actions)))
    slopes = [np.zeros(len(row)) for row in fine.kernels]
    for row, time in enumerate(times):
        for column, (_, actor, rate, _) in enumerate(fine.actions):
            intercept, own = fine.coefficients(rate, time)
            rates[row, column] = intercept + sum(slope * means[row][actor][k] for k, slope in own.items())
            for k, slope in own.items():
                slopes[actor][k] += abs(slope) / len(times)
    typical, density = np.abs(np.nan_to_num(rates)).mean(axis=0), densities.mean(axis=0)
    errors = [
        _error(coarse, fine, species, k, slope, typical, density)
        for species, own in enumerate(slopes)
        for k, slope in enumerate(own)
    ]
    return float(np.nan_to_num(errors).max(initial=0))


def _error(
    coarse: System, fine: System, species: int, k: int, slope: float, rates: Floats, density: Floats
) -> float:
    """The same for interaction k of a species, given the typical rate of each action."""
    model, interaction = fine.model, fine.model.species[species].interactions[k]
    pair = (species, interaction.source)
    ending = sum(
        r * pair.count(a.actor) * a.event.removes_actor for r, a in zip(rates, fine.actions, strict=True)
    )
    # Motion ends a pair's stay within a cell.
    leaving = np.abs(sum(fine.motion_of(i) for i in pair).real).max() / 4
    lifetime = 1 / (ending + leaving + 1 / model.end)

    def thinning(kernel: Floats) -> Floats:
        return 1 / (1 + 2 * slope * np.abs(kernel) * lifetime / model.K)

    rule = kernel_rule(model, interaction)
    kernels = [system.kernels[species][k] for system in (coarse, fine)]
    thinned = [kernel * thinning(kernel) for kernel in kernels]
    ratio = (fine.lattice.shape[0] / coarse.lattice.shape[0]) ** 2

    def gap(exact: float, first: float, second: float) -> float:
        return abs(second + (second - first) / (ratio - 1) - exact)

    masses = rule.masses * thinning(kernel_at(model, interaction, rule.nodes))
    sums = (u.sum() * system.lattice.cell for u, system in zip(thinned, (coarse, fine), strict=True))
    error, size = density[pair[1]] * np.array([gap(masses.sum(), *sums), np.abs(masses).sum()])
    for rate, (event, actor, _, _) in zip(rates, fine.actions, strict=True):
        for product in event.products:
            if count := ((actor, product.species) == pair) + ((product.species, actor) == pair):
                weight = count * rate * density[actor] / density[species] * lifetime / model.K
                values = np.clip(kernel_at(model, interaction, _distances(model, product)), -1e100, 1e100)
                values *= thinning(values)
                seen = (
                    float(np.vdot(u, system.lattice.dispersal(product)))
                    for u, system in zip(thinned, (coarse, fine), strict=True)
                )
                error += weight * max(gap(values.mean(), *seen) - 4 * values.std() / _DRAWS**0.5, 0)
                size += weight * np.abs(values).mean()
    return float(error / size)


def _distances(model: PopulationModel, product: Product) -> Floats:
    """A sample, always the same, of the distance between a product and the actor."""
    rng = np.random.default_rng(0)

    def draw(law: Law | None) -> Floats:
        return laws.sample(law.name, step_arguments(model, law), rng, _DRAWS) if law else np.zeros(_DRAWS)

    steps = np.array([draw(product.laws.get(axis.name)) for axis in model.space])
    directions = rng.normal(size=steps.shape)
    steps += draw(product.dispersal) * directions / np.linalg.norm(directions, axis=0)
    if mutation := product.mutation:
        mutated = rng.random(_DRAWS) < constant(model, mutation.probability)
        for step, axis in zip(steps, model.space, strict=True):
            if axis.name in mutation.offspring:
                step[mutated] = draw(mutation.offspring[axis.name])[mutated]
    lengths = np.array([[axis.length] for axis in model.space])
    return np.linalg.norm(steps - lengths * np.rint(steps / lengths), axis=0)
