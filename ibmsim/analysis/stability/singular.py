"""Singular strategies, where the selection gradient vanishes: finding and classing them."""

from dataclasses import dataclass

import numpy as np

from ibmsim.analysis.stability.residents import Residents
from ibmsim.formula.evaluate import Floats
from ibmsim.limits.adaptive.community import Community
from ibmsim.limits.adaptive.selection import curvature, is_smooth, trait_scales

# By whether a strategy attracts, and whether it is uninvadable.
KINDS = {
    (True, True): "continuously stable strategy",
    (True, False): "branching point",
    (False, True): "garden of Eden",
    (False, False): "repeller",
}


@dataclass(frozen=True)
class Strategy:
    """A verdict is None where second derivatives do not decide it."""

    traits: dict[str, float]
    density: dict[str, float]
    kind: str  # of KINDS, or "degenerate"
    attracting: bool | None  # under the canonical equation, with the model's mutations
    uninvadable: bool | None  # by nearby mutants
    branching: bool | None
    invadable_from_afar: bool  # by some mutant within the range searched
    smooth: bool  # False at a kink of fitness, where only the signs of the derivatives mean anything
    hessian: list[list[float]]  # of fitness, in the mutant's traits
    jacobian: list[list[float]]  # of the selection gradient, in the resident's traits


def roots_on_line(residents: Residents, values: Floats, gradient: Floats, masses: Floats) -> list[Floats]:
    from scipy.optimize import brentq

    def slope(value: float) -> float:
        return float(residents.gradient(np.array([value]))[0])

    signs, roots = np.sign(gradient), []
    for i in range(len(values)):
        if signs[i] == 0 and 0 not in np.delete(signs, i)[max(i - 1, 0) : i + 1]:
            roots.append(values[i])
        elif i and signs[i - 1] * signs[i] < 0:
            # Both ends must lie on the branch of equilibria that the sweep followed.
            residents.guess = masses[i]
            try:
                root = brentq(slope, values[i - 1], values[i], xtol=1e-13 * np.ptp(values))
            except ValueError:
                # Rounding decides the sign at a point of the grid that is itself the root.
                root = values[i - (abs(gradient[i - 1]) < abs(gradient[i]))]
            # The sign also changes at a pole.
            if abs(slope(root)) <= 2 * np.abs(gradient[i - 1 : i + 1]).max():
                roots.append(root)
    return _distinct(residents, [np.array([root]) for root in roots], np.array([np.ptp(values)]))


def roots_in_box(residents: Residents, box: Floats) -> list[Floats]:
    from scipy.optimize import root

    low, width = box[:, 0], np.ptp(box, axis=1)

    def slopes(share: Floats) -> Floats:
        if ((share < -0.01) | (share > 1.01)).any():
            return np.full(len(share), 1e6)
        return np.nan_to_num(
            residents.gradient(low + share * width) * width, nan=1e6, posinf=1e6, neginf=-1e6
        )

    start, roots = (residents.start - low) / width, []
    scattered = np.random.default_rng(0).random((20 * len(box), len(box)))
    for share in (start, *scattered, *(start + (scattered[: 5 * len(box)] - start) / 5)):
        size = np.abs(slopes(share)).max()
        if size < 1e6:
            found = root(slopes, share, options={"xtol": 1e-12, "maxfev": 40 * len(box), "factor": 0.2})
            if np.abs(found.fun).max() <= 1e-9 * size + 1e-13 and (np.abs(found.x - 0.5) <= 0.5 + 1e-9).all():
                roots.append(low + found.x * width)
    return _distinct(residents, roots, width)


def classify(residents: Residents, point: Floats, box: Floats) -> Strategy:
    community, mass = residents.equilibrium(point)
    assert mass is not None
    traits = residents.traits
    owners, axes = np.array([t.species for t in traits]), np.array([t.axis for t in traits])
    hessian, scales = np.zeros((len(traits), len(traits))), np.zeros(len(traits))
    for species in residents.evolving:
        own, here = owners == species, community.traits[species][0]
        hessian[np.ix_(own, own)] = curvature(community, species, mass, here)[np.ix_(axes[own], axes[own])]
        scales[own] = trait_scales(community, species, here)[axes[own]]
    jacobian, centre = np.zeros_like(hessian), residents.gradient(point)
    for i, step in enumerate(np.diag(1e-5 * scales)):
        sides = np.array(
            [residents.gradient(point + step) - centre, centre - residents.gradient(point - step)]
        )
        jacobian[:, i] = (
            sides[np.isfinite(sides).all(axis=1)].sum(axis=0) / np.isfinite(sides[:, 0]).sum() / step[i]
        )
    # In units of each trait's scale, both matrices are rates.
    units, noise = np.outer(scales, scales), 1e-8 * community.turnover(mass)
    speeds = residents.speeds(community, mass) / scales**2
    speeds = speeds / speeds.max() if (speeds > 0).all() else np.ones(len(traits))
    uninvadable = _is_negative(hessian * units, noise)
    attracting = _is_negative(speeds[:, None] * jacobian * units, noise * speeds.min())
    decided = attracting is not None and uninvadable is not None
    return Strategy(
        traits={trait.label: float(value) for trait, value in zip(traits, point, strict=True)},
        density={s.name: float(m) for s, m in zip(residents.model.species, mass, strict=True)},
        kind=KINDS[bool(attracting), bool(uninvadable)] if decided else "degenerate",
        attracting=attracting,
        uninvadable=uninvadable,
        branching=False if attracting is False or uninvadable else True if decided else None,
        invadable_from_afar=_is_invadable(residents, community, mass, box),
        smooth=all(is_smooth(community, s, mass, community.traits[s][0]) for s in residents.evolving),
        hessian=hessian.tolist(),
        jacobian=jacobian.tolist(),
    )


def _is_negative(matrix: Floats, noise: float) -> bool | None:
    """Whether every eigenvalue has a negative real part."""
    largest = np.linalg.eigvals(matrix).real.max() if np.isfinite(matrix).all() else 0
    return bool(largest < 0) if abs(largest) > noise else None


def _is_invadable(residents: Residents, community: Community, mass: Floats, box: Floats) -> bool:
    shares = np.random.default_rng(0).random((20_000, len(box)))
    for species in residents.evolving:
        mutants = np.repeat(community.traits[species], len(shares), axis=0)
        for trait, share, (low, high) in zip(residents.traits, shares.T, box, strict=True):
            if trait.species == species:
                mutants[:, trait.axis] = low + share * (high - low)
        if (community.fitness(species, mass, mutants) > 1e-9 * community.turnover(mass)).any():
            return True
    return False


def _distinct(residents: Residents, points: list[Floats], width: Floats) -> list[Floats]:
    """Each point once, in order, without the rounding error that keeps it from being zero."""
    periods = np.array(
        [t.variable.length if t.variable.boundary == "periodic" else np.inf for t in residents.traits]
    )
    kept: list[Floats] = []
    for point in sorted((np.where(np.abs(p) < 1e-11 * width, 0, p) for p in points), key=tuple):
        gaps = [np.abs(point - known) for known in kept]
        if not any((np.minimum(gap, periods - gap) < 1e-4 * width).all() for gap in gaps):
            kept.append(point)
    return [point for point in kept if np.isfinite(residents.gradient(point)).all()]
