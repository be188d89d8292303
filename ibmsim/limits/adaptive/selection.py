"""The shape of invasion fitness around a resident: its curvature, and whether it is smooth at all."""

import numpy as np

from ibmsim.formula import laws
from ibmsim.formula.evaluate import Floats
from ibmsim.limits.adaptive.community import Community


def trait_scales(community: Community, species: int, traits: Floats, mass: Floats) -> Floats:
    """A length in the unit of each trait: the larger of its size and ten mutation steps, within its range."""
    rates, own = community.rates[species], community.values(species, mass)
    spreads = np.zeros(len(rates.traits))
    for axis, name, arguments in rates.steps if len(community.traits[species]) else ():
        spread = np.sqrt(laws.variance(name, [argument(own) for argument in arguments]))
        spreads[axis] = max(spreads[axis], np.nan_to_num(spread, posinf=0).max())
    lengths = np.array([variable.length for variable in rates.species.variables])
    scales = np.minimum(lengths, np.maximum(np.abs(traits), 10 * spreads))
    return np.where(scales > 0, scales, np.where(np.isfinite(lengths), lengths, 1))


def curvature(community: Community, species: int, mass: Floats, traits: Floats) -> Floats:
    """The Hessian of fitness in the traits of a mutant, by differences of the exact gradient."""
    steps = 1e-7 * trait_scales(community, species, traits, mass)
    above, below = (community.selection(species, mass, traits + s * np.diag(steps)) for s in (1, -1))
    hessian = (above - below) / (2 * steps[:, None])
    return (hessian + hessian.T) / 2


def is_smooth(community: Community, species: int, mass: Floats, traits: Floats) -> bool:
    """Whether one-sided differences of fitness tend to its gradient: at a kink or a jump they do not."""
    gradient = community.selection(species, mass, traits[None])[0]
    if not community.rates[species].kinked:
        return bool(np.isfinite(gradient).all())
    here = community.fitness(species, mass, traits[None])
    directions = np.diag(trait_scales(community, species, traits, mass))
    directions = np.concatenate([directions, -directions])
    far, near = (
        np.abs(community.fitness(species, mass, traits + h * directions) - here - h * directions @ gradient)
        for h in (1e-7, 1e-8)
    )
    rough = (near > 0.05 * far) & (near > 1e-14 * community.turnovers(mass)[community.slices[species]].max())
    return bool(np.isfinite(gradient).all() and not rough.any())


def is_always_rough(community: Community, species: int, mass: Floats, strain: int) -> bool:
    """Whether a kink or a jump follows the resident about, as with the kernel `x > other.x`."""
    traits = community.traits[species]
    for shift in (0, 1e-3, -1e-3):
        moved = traits + shift * trait_scales(community, species, traits, mass)
        if is_smooth(community.with_species(species, moved), species, mass, moved[strain]):
            return False
    return True
