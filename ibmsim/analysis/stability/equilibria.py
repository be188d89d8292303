"""The equilibria of species whose only variables are categorical, and their stability."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from ibmsim.analysis.stability.attractor import reached
from ibmsim.analysis.stability.balance import Balance, Root
from ibmsim.analysis.stability.flow import Face, Flow, face_of, flow_of, labels_of
from ibmsim.analysis.stability.linearisation import linearise
from ibmsim.analysis.stability.reproduction import Invader, invaders
from ibmsim.model.population import PopulationModel

_MOST_FACES = 256


@dataclass(frozen=True)
class Equilibrium:
    """One entry of `equilibria` in analysis.json."""

    density: dict[str, float]  # by compartment, and then the environment's levels
    eigenvalues: list[complex]  # of the Jacobian, largest real part first
    kind: str  # such as "stable focus"
    stable: bool | None  # None: the linearisation does not decide
    isolated: bool  # False: one point of a continuum of equilibria
    reached: bool  # from the initial state
    smooth: bool = True  # False on a threshold or a kink of a rate
    invaders: list[Invader] = field(default_factory=list)

    def as_dict(self) -> dict[str, Any]:
        """Ready for JSON: an eigenvalue is [real, imaginary]."""
        return asdict(self) | {"eigenvalues": [[z.real, z.imag] for z in self.eigenvalues]}


@dataclass(frozen=True, eq=False)
class Equilibria:
    """All that were found. `complete` says that there is no other, but for the rest of a continuum."""

    equilibria: list[Equilibrium]
    complete: bool
    notes: list[str]
    flow: Flow
    labels: list[str]  # of the compartments


def find_equilibria(model: PopulationModel) -> Equilibria:
    """Each combination of compartments that can last is searched for equilibria with just those present."""
    flow, labels = flow_of(model), labels_of(model)
    with np.errstate(all="ignore"):
        limit = reached(flow)
        notes = [f"From the initial state, {limit}."] if isinstance(limit, str) else []
        roots = [] if isinstance(limit, str) else [limit]
        faces, complete = _faces(flow)
        if not complete:
            notes.append(f"Of the many combinations of species, only {len(faces)} were searched.")
        doubtful = []
        for face in faces:
            found, certain = Balance(flow, face).roots(effort=min(0.5, 3 / len(faces)))
            doubtful += [] if certain else [face]
            for root in found:
                if not any(_same(root, known) for known in roots):
                    roots.append(root)
        roots.sort(key=lambda r: (np.count_nonzero(r.densities), tuple(r.densities == 0), tuple(r.densities)))
        valid = [root for root in roots if flow.is_valid(root.densities)]
        points = [_describe(flow, labels, root, valid, root is limit) for root in valid]
        individuals = flow.size - len(model.environment)
        points = [
            replace(p, invaders=invaders(flow, r.densities, labels, individuals))
            for p, r in zip(points, valid, strict=True)
        ]
    if model.environment:
        notes.append(
            "Equilibria with a negative level of the environment, or held by its `range`, are not sought."
        )
    if len(valid) < len(roots):
        notes.append("Equilibria at which a rate is negative or undefined are left out.")
    if doubtful:
        example = ", ".join(labels[i] for i in sorted(doubtful[0]))
        others = f", and in {len(doubtful) - 1} other combinations" if doubtful[1:] else ""
        notes.append(
            f"There may be further equilibria with {example} present{others}: the search left some doubt."
        )
    if not all(point.isolated for point in points):
        notes.append("A continuum of equilibria is shown by a few points; stability may change along it.")
    notes += [_conservation(flow, labels, weights) for weights in flow.conserved]
    return Equilibria(points, complete and not doubtful, notes, flow, labels)


def _faces(flow: Flow) -> tuple[list[Face], bool]:
    """The combinations that need not give rise to others, and whether these are all.

    If they are too many, the smallest and the largest are taken.
    """
    every = frozenset(range(flow.size))
    faces = [flow.closure(frozenset(), surely=True)]
    for face in faces:
        for index in every - face:
            if (larger := flow.closure(face | {index}, surely=True)) not in faces:
                faces.append(larger)
        if len(faces) > _MOST_FACES:
            largest = (flow.closure(every - {index}, surely=True) for index in every)
            return list(dict.fromkeys([*faces, *largest, every])), False
    return faces, True


def _same(root: Root, known: Root) -> bool:
    """Of a continuum one point is kept."""
    alike = face_of(root.densities) == face_of(known.densities)
    return alike and (root.is_near(known) or not (root.isolated or known.isolated))


def _describe(flow: Flow, labels: list[str], root: Root, roots: list[Root], is_reached: bool) -> Equilibrium:
    """The verdict on one equilibrium."""
    verdict, face = linearise(flow, root), face_of(root.densities)
    at_an_end = (verdict.eigenvalues == 0).any() and any(
        not other.isolated and face < face_of(other.densities) for other in roots
    )
    return Equilibrium(
        density=dict(zip(labels, root.densities.tolist(), strict=True)),
        eigenvalues=verdict.eigenvalues.tolist(),
        kind=verdict.kind,
        stable=verdict.stable,
        isolated=root.isolated and not at_an_end,
        reached=is_reached,
        smooth=verdict.smooth,
    )


def _conservation(flow: Flow, labels: list[str], weights: np.ndarray) -> str:
    """The note on one conserved sum."""
    weights = weights / weights[np.flatnonzero(weights)[0]]
    terms = [
        ("+ " if w > 0 else "- ") + ("" if np.isclose(abs(w), 1) else f"{abs(w):.6g} ") + label
        for w, label in zip(weights, labels, strict=True)
        if w
    ]
    return (
        f"{' '.join(terms).removeprefix('+ ')} stays at {weights @ flow.initial:.6g}. "
        "Equilibria and their stability are for that value."
    )
