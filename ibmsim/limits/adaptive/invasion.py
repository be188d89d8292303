"""What becomes of a community once a mutant has escaped extinction by chance."""

import numpy as np

from ibmsim.formula.evaluate import Floats
from ibmsim.limits.adaptive.community import Community
from ibmsim.limits.adaptive.equilibrium import is_stable, settle

_SHARES = np.linspace(0, 1, 9)[1:, None]  # of the mutant, among itself and its parent
_MODEST = 0.3  # a relative change of mass beyond which the dynamics may overshoot


def invade(
    residents: Community, mass: Floats, species: int, parent: int, mutant: Floats
) -> tuple[Community, Floats]:
    """The residents with the mutant as the last strain of its species, and the masses they all end at."""
    community = residents.with_species(species, np.concatenate([residents.traits[species], mutant[None]]))
    community, mass = _with_absent(community, residents, mass)
    old, new = community.slices[species].start + parent, community.slices[species].stop - 1
    start = np.concatenate([mass[:new], [0.0], mass[new:]])
    if not mass.all():
        outcome = None
    elif residents.size == 1 and residents.rates[species].affine:
        outcome = _lotka_volterra(community)
    else:
        outcome = _replacement(community, start, old, new)
    if outcome is None:
        start[new] = 1e-6 * start[old]
        outcome = settle(community, start)
    return community, outcome


def _with_absent(community: Community, residents: Community, mass: Floats) -> tuple[Community, Floats]:
    """Make room for absent species that the mutant might give birth to."""
    for child in sorted({child for rates in residents.rates for child, _ in rates.exports}, reverse=True):
        if not len(residents.traits[child]):
            community = community.with_species(child, np.zeros((1, 0)))
            mass = np.insert(mass, residents.slices[child].start, 0.0)
    return community, mass


def _lotka_volterra(pair: Community) -> Floats | None:
    """Two competitors, of which the second invades: the outcome is known in closed form."""
    growth, _, slopes, _ = pair.terms(np.zeros(2), slopes=True)
    (r, s), ((a, b), (c, d)) = growth.tolist(), (-slopes).tolist()
    if not (min(r, s, a, d) > 0 and min(b, c) >= 0):
        return None
    if r * d <= b * s:
        return np.array([0.0, s / d])
    outcome = np.array([r * d - b * s, a * s - c * r]) / (a * d - b * c)
    return outcome if (outcome > 0).all() else None


def _replacement(community: Community, start: Floats, old: int, new: int) -> Floats | None:
    """The masses after the mutant replaces its parent, if it is favoured at every share on the way.

    At each share the rest of the community, and the pair as a whole, are held at equilibrium. Anything
    doubtful gives None, and is left to the differential equations.
    """
    others = np.arange(community.size) != new
    # Masses are `mixing @ pooled`, where `pooled` counts parent and mutant together.
    mixing = np.tile(np.eye(community.size)[:, others], (len(_SHARES), 1, 1))
    mixing[:, old, old, None], mixing[:, new, old, None] = 1 - _SHARES, _SHARES
    pooled, averaging = np.tile(start[others], (len(_SHARES), 1)), mixing.swapaxes(1, 2)
    for _ in range(8):
        mass = np.maximum((mixing @ pooled[..., None])[..., 0], 1e-300)
        growth, slopes = community.per_capita(mass)
        try:
            step = np.linalg.solve(averaging @ slopes @ mixing, -averaging @ growth[..., None])[..., 0]
        except np.linalg.LinAlgError:
            return None
        pooled += step
        if not (np.abs(pooled / start[others] - 1) < _MODEST).all():
            return None
        if np.abs(step / pooled).max() < 1e-8:
            growth += (slopes @ mixing @ step[..., None])[..., 0]
            outcome = mixing[-1] @ pooled[-1]
            left = outcome > 0
            favoured = (growth[:, new] > growth[:, old]).all()
            if community.may_peak and community.missed_peak([start, mass[len(_SHARES) // 2 - 1], outcome]):
                return None
            return outcome if favoured and is_stable(community.only(left), outcome[left]) else None
    return None
