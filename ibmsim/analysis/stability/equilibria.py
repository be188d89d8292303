"""The equilibria of species without variables, and their stability."""

from dataclasses import asdict, dataclass
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ibmsim.errors import RunError
from ibmsim.formula.evaluate import Floats
from ibmsim.limits.adaptive.community import Community
from ibmsim.limits.adaptive.equilibrium import newton, settle
from ibmsim.limits.adaptive.rules import rules_of
from ibmsim.model.population import PopulationModel

_EVERY_SUBSET = 8  # species, up to which every combination of them is searched


@dataclass(frozen=True)
class Equilibrium:
    density: dict[str, float]  # by species
    eigenvalues: list[complex]  # of the Jacobian, largest real part first
    kind: str  # such as "stable focus"
    stable: bool | None  # None: the linearisation does not decide
    isolated: bool  # False: one point of a continuum of equilibria
    reached: bool  # from the initial state

    def as_dict(self) -> dict[str, Any]:
        """Ready for JSON: an eigenvalue is [real, imaginary]."""
        return asdict(self) | {"eigenvalues": [[z.real, z.imag] for z in self.eigenvalues]}


@dataclass(frozen=True, eq=False)
class Equilibria:
    equilibria: list[Equilibrium]
    notes: list[str]
    community: Community
    initial: Floats


def find_equilibria(model: PopulationModel) -> Equilibria:
    community, initial = Community.initial(model, rules_of(model))
    notes, limit = [], None
    with np.errstate(all="ignore"):
        try:
            limit = settle(community, initial, budget=5000)
        except RunError as error:
            notes.append(f"From the initial state, {error.cause}.")
        points = [] if limit is None else [limit]
        for present in _subsets(community.size):
            for mass in _roots(community, present, initial):
                if not any(_same(community, mass, known) for known in points):
                    points.append(mass)
        points.sort(key=lambda mass: (np.count_nonzero(mass), tuple(mass == 0), tuple(mass)))
        valid = [mass for mass in points if _has_valid_rates(community, mass)]
        found = [_describe(model, community, mass, mass is limit) for mass in valid]
    if len(valid) < len(points):
        notes.append("Equilibria at which a rate is negative or undefined are left out.")
    if community.size > _EVERY_SUBSET:
        notes.append("Only equilibria with at most two species present, or at most one absent, were sought.")
    if not all(rules.affine for rules in community.rules) or community.has_inflow:
        notes.append("The equilibria were found from many starting points, which may miss one.")
    if not all(equilibrium.isolated for equilibrium in found):
        notes.append("Of each continuum of equilibria one point is given; stability may change along it.")
    return Equilibria(found, notes, community, initial)


def spectrum(jacobian: ArrayLike) -> NDArray[np.complex128]:
    """The eigenvalues, largest real part first. There are none if the Jacobian is undefined."""
    if not np.isfinite(jacobian).all():
        return np.zeros(0, dtype=complex)
    return np.sort(np.linalg.eigvals(np.asarray(jacobian, np.float64)).astype(complex))[::-1]


def classify(eigenvalues: NDArray[np.complex128], slowest: float = 0.0) -> tuple[str, bool | None]:
    """The kind of an equilibrium, and whether it is stable. Rates far below `slowest` count as zero."""
    if not len(eigenvalues):
        return "not differentiable", None
    scale = max(np.abs(eigenvalues).max(), slowest)
    zero = 1e-8 * scale
    growing, decaying = eigenvalues.real > zero, eigenvalues.real < -zero
    turning = np.abs(eigenvalues[eigenvalues.real.argmax()].imag) > 1e-6 * scale
    shape = "" if len(eigenvalues) == 1 else " focus" if turning else " node"
    if decaying.all():
        return f"stable{shape}", True
    if growing.any():
        return "saddle" if decaying.any() else f"unstable{shape if growing.all() else ''}", False
    return "centre" if turning else "neutral", None


def _subsets(size: int) -> list[NDArray[np.bool_]]:
    counts = range(size + 1) if size <= _EVERY_SUBSET else (0, 1, 2, size - 1, size)
    return [
        np.isin(np.arange(size), chosen) for count in counts for chosen in combinations(range(size), count)
    ]


def _roots(community: Community, present: NDArray[np.bool_], initial: Floats) -> list[Floats]:
    """Equilibria at which exactly these species are present."""
    part, roots = community.only(present), []
    for start in _starts(part, np.where(initial > 0, initial, initial.max() or 1)[present], community.size):
        found = newton(part, start, iterations=40)
        if found is not None:
            mass = np.zeros(community.size)
            mass[present] = found
            if not (community.terms(mass)[1][~present] > 0).any():
                roots.append(mass)
    return roots


def _starts(part: Community, typical: Floats, species: int) -> list[Floats]:
    if part.size == 0 or (all(rules.affine for rules in part.rules) and not part.has_inflow):
        return [typical]
    if part.size == 1:
        masses = typical * np.logspace(-12, 12, 9601)[:, None]
        signs = np.sign(part.per_capita(masses)[0][:, 0])
        return [typical, *masses[1:][signs[1:] * signs[:-1] < 0][:100], *masses[signs == 0][:1]]
    count = max(6, min(60, 1200 // 2**species))
    return [typical, *(typical * 10 ** np.random.default_rng(0).uniform(-2.5, 2.5, (count, part.size)))]


def _is_isolated(community: Community, mass: Floats) -> bool:
    present = mass > 0
    if not present.any():
        return True
    slopes = community.only(present).per_capita(mass[present])[1] * mass[present]
    if not np.isfinite(slopes).all():
        return True
    slopes /= np.maximum(np.abs(slopes).max(axis=1, keepdims=True), 1e-300)
    return bool(np.linalg.svd(slopes, compute_uv=False)[-1] > 1e-10)


def _same(community: Community, mass: Floats, known: Floats) -> bool:
    if ((mass > 0) != (known > 0)).any():
        return False
    close = np.allclose(mass, known, rtol=1e-5, atol=0)
    return close or not (_is_isolated(community, mass) or _is_isolated(community, known))


def _has_valid_rates(community: Community, mass: Floats) -> bool:
    try:
        community.only(mass > 0).check(mass[mass > 0])
    except RunError:
        return False
    return True


def _describe(model: PopulationModel, community: Community, mass: Floats, reached: bool) -> Equilibrium:
    eigenvalues = spectrum(community.jacobian(mass))
    kind, stable = classify(eigenvalues, 1e-4 * community.turnover(mass))
    return Equilibrium(
        density={species.name: float(m) for species, m in zip(model.species, mass, strict=True)},
        eigenvalues=eigenvalues.tolist(),
        kind=kind,
        stable=stable,
        isolated=_is_isolated(community, mass),
        reached=reached,
    )
