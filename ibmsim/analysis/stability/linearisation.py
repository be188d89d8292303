"""The stability of an equilibrium, within the sums that are conserved."""

from dataclasses import dataclass

import numpy as np

from ibmsim.analysis.stability.balance import Root
from ibmsim.analysis.stability.flow import Face, Flow, Formulas
from ibmsim.analysis.stability.spectrum import Spectrum, classify, spectrum
from ibmsim.formula.boxes import Enclosures
from ibmsim.formula.evaluate import Floats
from ibmsim.formula.ramps import WIDTH
from ibmsim.formula.tree import COMPARISONS, Call, call, walk

_NONE = np.zeros(0, complex)
_ASIDE = 8 * WIDTH  # a relative step that clears the ramp of a threshold


@dataclass(frozen=True, eq=False)
class Stability:
    """The verdict on an equilibrium."""

    kind: str
    stable: bool | None
    eigenvalues: Spectrum
    smooth: bool = True  # False on a threshold or a kink of a rate


def linearise(flow: Flow, root: Root, disturbed: Face | None = None) -> Stability:
    """Under small changes of the `disturbed` compartments, by default all."""
    point = root.densities
    chosen = sorted(range(flow.size) if disturbed is None else disturbed)
    free, basis = _directions(flow, point, chosen)
    if not free:
        return Stability("neutral", None, np.zeros(1, complex))
    matrix, errors = jacobian(flow, root)
    matrix, errors = (
        matrix[np.ix_(free, chosen)] @ basis[chosen],
        errors[np.ix_(free, chosen)] @ np.abs(basis[chosen]),
    )
    smooth = _is_smooth(flow, root)
    if smooth and len(eigenvalues := spectrum(matrix, errors)):
        return Stability(*classify(eigenvalues), eigenvalues)
    if len(free) == 1:
        return _by_signs(flow, root, free[0], basis[:, 0])
    if not smooth and np.isfinite(matrix).all():
        return _on_threshold(flow, root, matrix, errors)
    return Stability("not differentiable", None, _NONE, False)


def jacobian(flow: Flow, root: Root) -> tuple[Floats, Floats]:
    """With a bound on the error of each entry. NaN where there is no derivative."""
    point, change = root.densities, flow.change
    matrix = slopes_at(flow, change, point)
    errors = 1e-14 * change.slope_sizes(trace(flow, point)) * (matrix != 0)
    for step in np.diag(root.error * point)[point > 0]:
        errors += np.maximum(*(np.abs(slopes_at(flow, change, point + s) - matrix) for s in (step, -step)))
    # A rate may jump as soon as anybody arrives, as mating does with the first partner.
    near = trace(flow, point)
    jumps = np.abs(change(near)) > 1e-6 * change.sizes(near) + 1e-30 * change.sizes(flow.typical)
    return np.where(jumps[:, None], np.nan, matrix), errors


def trace(flow: Flow, point: Floats, depth: int = 2) -> Floats:
    """The point, with next to nothing in each empty compartment, in proportions that vary with `depth`."""
    shares = np.linspace(1, 2, flow.size) ** (depth - 1)
    return np.where(point > 0, point, flow.typical * shares * 1e-40**depth)


def slopes_at(flow: Flow, formulas: Formulas, point: Floats) -> Floats:
    """As limits from within, since a ratio such as I/N has none where N is 0. NaN if there is no limit."""
    if point.all():
        return formulas.slopes(point)
    near, nearer = (formulas.slopes(trace(flow, point, depth)) for depth in (1, 2))
    vanishing = np.abs(nearer) < 1e-3 * np.abs(near)
    return np.where(vanishing, 0, np.where(np.isclose(near, nearer, rtol=1e-9, atol=0), nearer, np.nan))


def _directions(flow: Flow, point: Floats, chosen: list[int]) -> tuple[list[int], Floats]:
    """Compartments that can change freely, and how all change with each. The fullest make up the sums."""
    laws, free = flow.conserved * np.isin(np.arange(flow.size), chosen), list(chosen)
    basis = np.eye(flow.size)
    for law in laws:
        weights = law @ basis
        if candidates := [i for i in free if abs(weights[i]) > 1e-12 * (np.abs(law) @ np.abs(basis[:, i]))]:
            free.remove(bound := max(candidates, key=lambda i: abs(weights[i]) * point[i]))
            basis = basis - np.outer(basis[:, bound], weights / weights[bound])
    return free, basis[:, free]


def _is_smooth(flow: Flow, root: Root) -> bool:
    """Whether no test, `floor`, `abs`, `min` or `max` switches at the equilibrium."""
    switches = []
    for node in (node for expr in flow.change.written for node in walk(expr) if isinstance(node, Call)):
        if node.op in ("abs", "min", "max"):
            switches.append(call("<", node.args[0], 0 if node.op == "abs" else node.args[1]))
        elif node.op in (*COMPARISONS, "floor"):
            switches.append(node)
    point, width = trace(flow, root.densities)[:, None], _ASIDE + root.error
    bounds = Enclosures(switches, flow.names).bounds(point * (1 - width), point * (1 + width))
    return bool((bounds.low == bounds.high).all())


def _by_signs(flow: Flow, root: Root, index: int, direction: Floats) -> Stability:
    """Along a line, an equilibrium is stable if the flow points to it from each side that exists."""
    point = root.densities
    room = np.abs(point / direction)[(point > 0) & (direction != 0)]
    step = (
        (_ASIDE + 4 * root.error) * room.min() if len(room) and point[index] else 1e-30 * flow.typical[index]
    )
    sides = [(side, point + side * step * direction) for side in (1, -1)]
    outward = np.array([side * flow.change(trace(flow, at))[index] for side, at in sides if (at >= 0).all()])
    stable = False if (outward > 0).any() else True if len(outward) and (outward < 0).all() else None
    return Stability({True: "stable", False: "unstable", None: "neutral"}[stable], stable, _NONE, False)


def _on_threshold(flow: Flow, root: Root, matrix: Floats, errors: Floats) -> Stability:
    """A jump that acts on its own threshold is an infinite real eigenvalue. The others are those along it."""
    point = trace(flow, root.densities)
    beside = [flow.change.slopes(point * (1 + s * _ASIDE * np.linspace(1, 2, flow.size))) for s in (1, -1)]
    ordinary = max(np.abs(np.linalg.eigvals(np.nan_to_num(slopes))).max() for slopes in beside)
    eigenvalues = spectrum(matrix, np.minimum(errors, 1e-14 * np.abs(matrix)))
    infinite = np.abs(eigenvalues) > 1e5 * ordinary
    if infinite.sum() != 1:
        return Stability("not differentiable", None, _NONE, False)
    return Stability(*classify(eigenvalues), eigenvalues[~infinite], False)
