"""Singular strategies, where the selection gradient vanishes: finding and classing them."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ibmsim.analysis.stability.fitness import Fitness
from ibmsim.analysis.stability.residents import Residents
from ibmsim.analysis.stability.scan import Scan, graded
from ibmsim.analysis.stability.spectrum import classify as classify_spectrum
from ibmsim.analysis.stability.spectrum import spectrum
from ibmsim.formula.evaluate import Floats
from ibmsim.formula.roots import Zero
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


@dataclass(frozen=True, eq=False)
class Point:
    """A place where the gradient may vanish."""

    traits: Floats
    masses: Floats  # of the equilibrium there
    error: Floats  # of each trait


def confirmed(residents: Residents, zeros: list[Zero]) -> tuple[list[Point], int]:
    """The singular strategies among the zeros of a search, and how many others have no stable resident."""
    count, points, unstable = len(residents.traits), [], 0
    for zero in zeros:
        traits, masses, error = zero.point[:count], zero.point[count:], (zero.high - zero.low)[:count]
        residents.forget()
        residents.guess = masses
        mass = residents.equilibrium(traits)[1]
        if mass is None or not np.allclose(mass, masses, rtol=1e-6 if zero.simple else 1e-2, atol=0):
            unstable += zero.simple
        elif zero.simple or _vanishes(residents, Point(traits, mass, error)):
            points.append(Point(traits, mass, error))
    return points, unstable


def roots_on_line(residents: Residents, scan: Scan) -> list[Point]:
    """Where the gradient of a single trait changes sign between neighbours of a scan."""
    from scipy.optimize import brentq

    def slope(value: float) -> float:
        return float(residents.gradient(np.array([value]))[0])

    points = []
    for i, j in pairwise(np.flatnonzero(scan.selected)):
        low, high = scan.values[[i, j]]
        if scan.selected[i] == scan.selected[j] or not (scan.density[i:j] > 0).all():
            continue
        # Both ends must lie on the branch of equilibria that the scan followed.
        residents.guess, error = scan.masses[j], 1e-13 * max(high - low, abs(low))
        try:
            root = brentq(slope, low, high, xtol=error, disp=False)
        except ValueError:  # no resident in between, or another branch
            continue
        point = Point(np.array([root]), residents.guess, np.array([2 * error]))
        points += [point] * _vanishes(residents, point)
    return points


def roots_in_box(residents: Residents, box: Floats) -> list[Point]:
    """For several traits: what Powell's method finds from scattered starting points."""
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
                residents.gradient(traits := low + found.x * width)
                roots.append(Point(traits, residents.guess, 1e-9 * width))  # type: ignore[arg-type]
    return [point for point in roots if point.masses is not None and _vanishes(residents, point)]


def distinct(residents: Residents, points: list[Point]) -> list[Point]:
    """In order, each once: the first that was given. A trait within its error of zero is zero."""
    periods = np.array(
        [t.variable.length if t.variable.boundary == "periodic" else np.inf for t in residents.traits]
    )

    def same(first: Point, second: Point) -> bool:
        gap, slack = np.abs(first.traits - second.traits), 1e-9 * np.abs(first.traits)
        close = np.minimum(gap, periods - gap) <= 10 * (first.error + second.error) + slack
        return bool(close.all()) and np.allclose(first.masses, second.masses, rtol=1e-2, atol=0)

    kept: list[Point] = []
    for point in points:
        if not any(same(point, known) for known in kept):
            kept.append(replace(point, traits=np.where(np.abs(point.traits) <= point.error, 0, point.traits)))
    return sorted(kept, key=lambda point: tuple(point.traits))


def classify(fitness: Fitness, point: Point, box: Floats, others: list[Point]) -> Strategy:
    """From second derivatives. `others` are tried as mutants, with many more."""
    residents, traits = fitness.residents, fitness.residents.traits
    residents.guess = point.masses
    community, mass = residents.equilibrium(point.traits)
    assert mass is not None
    smooth = all(is_smooth(community, s, mass, community.traits[s][0]) for s in residents.evolving)
    if smooth and not fitness.has_threshold:
        error = np.r_[point.error + 1e-15 * np.abs(point.traits), 1e-12 * mass + np.abs(mass - point.masses)]
        hessian, jacobian = fitness.second_derivatives(np.r_[point.traits, mass], error)
    else:
        hessian, jacobian = _differences(residents, point.traits, community, mass)
    speeds = residents.speeds(community, mass)
    speeds = speeds if (speeds > 0).all() else residents.scales**2
    uninvadable = _is_negative(*(part * np.outer(residents.scales, residents.scales) for part in hessian))
    attracting = _is_negative(*(speeds[:, None] * part for part in jacobian))
    decided = attracting is not None and uninvadable is not None
    return Strategy(
        traits={trait.label: float(value) for trait, value in zip(traits, point.traits, strict=True)},
        density={s.name: float(m) for s, m in zip(residents.model.species, mass, strict=True)},
        kind=KINDS[bool(attracting), bool(uninvadable)] if decided else "degenerate",
        attracting=attracting,
        uninvadable=uninvadable,
        branching=False if attracting is False or uninvadable else True if decided else None,
        invadable_from_afar=_is_invadable(fitness, replace(point, masses=mass), box, others),
        smooth=smooth,
        hessian=hessian[0].tolist(),
        jacobian=jacobian[0].tolist(),
    )


def _vanishes(residents: Residents, point: Point) -> bool:
    """Whether each gradient is zero or changes sign here, and not at a pole."""
    steps = np.diag(4 * point.error + 1e-9 * np.maximum(np.abs(point.traits), 1e-3 * residents.scales))

    def around(factor: float) -> Floats:
        residents.guess = point.masses
        return np.array([residents.gradient(point.traits + factor * step) for step in (*steps, *-steps)])

    here, near, far = around(0)[0], around(1), around(100)
    size = np.fmax.reduce(np.abs(near))
    crosses = (np.fmin.reduce(near) < 0) & (np.fmax.reduce(near) > 0)
    zero = (crosses | (np.abs(here) < 0.1 * size)) & (size <= 2 * np.fmax.reduce(np.abs(far)))
    return bool(np.isfinite(here).all() and zero.all())


def _differences(
    residents: Residents, point: Floats, community: Community, mass: Floats
) -> list[tuple[Floats, Floats]]:
    """As `Fitness.second_derivatives`, where formulas do not give them: at a kink, or on a threshold."""
    traits = residents.traits
    owners, axes = np.array([t.species for t in traits]), np.array([t.axis for t in traits])
    hessian, scales = np.zeros((len(traits), len(traits))), np.zeros(len(traits))
    for species in residents.evolving:
        own, here = owners == species, community.traits[species][0]
        hessian[np.ix_(own, own)] = curvature(community, species, mass, here)[np.ix_(axes[own], axes[own])]
        scales[own] = trait_scales(community, species, here, mass)[axes[own]]
    jacobian, centre = np.zeros_like(hessian), residents.gradient(point)
    for i, step in enumerate(np.diag(1e-6 * scales)):
        sides = np.array(
            [residents.gradient(point + step) - centre, centre - residents.gradient(point - step)]
        )
        jacobian[:, i] = (
            sides[np.isfinite(sides).all(axis=1)].sum(axis=0) / np.isfinite(sides[:, 0]).sum() / step[i]
        )
    noise = 1e-7 * community.turnovers(mass)[owners, None] / np.outer(scales, scales)
    return [(hessian, noise), (jacobian, noise)]


def _is_negative(matrix: Floats, errors: Floats) -> bool | None:
    """Whether every eigenvalue has a negative real part."""
    return classify_spectrum(spectrum(matrix, errors))[1]


def _is_invadable(fitness: Fitness, point: Point, box: Floats, others: list[Point]) -> bool:
    """Mutants are tried all over the range, at every distance, and along each trait where formulas peak."""
    residents, rng = fitness.residents, np.random.default_rng(0)
    shape, width = (10_000, len(box)), np.ptp(box, axis=1)
    nearby = point.traits + width * rng.choice([-1, 1], shape) * 10 ** rng.uniform(-8, 0, shape)
    tried = [box[:, 0] + width * rng.random(shape), nearby, np.array([other.traits for other in others])]
    for index, span in enumerate(box):
        values = graded(span, np.r_[span, 0], 301, 20)
        values = fitness.resolving(index, values, np.r_[point.traits, point.masses])
        tried.append(np.where(np.arange(len(box)) == index, values[:, None], point.traits))
    strategies = np.clip(np.concatenate(tried), *box.T)
    community = residents.community(point.traits)
    for species in residents.evolving:
        mutants = np.repeat(community.traits[species], len(strategies), axis=0)
        for trait, values in zip(residents.traits, strategies.T, strict=True):
            if trait.species == species:
                mutants[:, trait.axis] = values
        zero = 1e-9 * community.turnovers(point.masses)[species]
        if (community.fitness(species, point.masses, mutants) > zero).any():
            return True
    return False
