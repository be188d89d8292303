"""The eigenvalues of a matrix that is known to within some error, and what they say of an equilibrium."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ibmsim.formula.evaluate import Floats

Spectrum = NDArray[np.complex128]


def spectrum(matrix: ArrayLike, errors: ArrayLike) -> Spectrum:
    """Largest real part first; none if the matrix is undefined. `errors` bounds each entry's.

    A real or imaginary part that the errors could explain is exactly 0. Each eigenvalue is judged against
    its own error, since rates may be many orders of magnitude apart.
    """
    matrix = np.asarray(matrix, np.float64)
    errors = np.asarray(errors) + 1e-15 * np.abs(matrix)
    if not (np.isfinite(matrix).all() and np.isfinite(errors).all()):
        return np.zeros(0, dtype=complex)
    parts = [np.ix_(block, block) for block in blocks(errors > 0)]
    return np.sort(np.array([z for part in parts for z in _of_block(matrix[part], errors[part])], complex))[
        ::-1
    ]


def blocks(links: NDArray[np.bool_]) -> list[NDArray[np.intp]]:
    """The irreducible blocks of a matrix: the groups of indices that all act on each other."""
    from scipy.sparse.csgraph import connected_components

    count, labels = connected_components(links, connection="strong") if len(links) else (0, [])
    return sorted((np.flatnonzero(labels == label) for label in range(count)), key=min)


def classify(eigenvalues: Spectrum) -> tuple[str, bool | None]:
    """The kind of an equilibrium, and whether it is stable."""
    if not len(eigenvalues):
        return "not differentiable", None
    growing, decaying = eigenvalues.real > 0, eigenvalues.real < 0
    turning = eigenvalues[0].imag != 0
    shape = "" if len(eigenvalues) == 1 else " focus" if turning else " node"
    if decaying.all():
        return f"stable{shape}", True
    if growing.any():
        return "saddle" if decaying.any() else f"unstable{shape if growing.all() else ''}", False
    return "centre" if turning else "neutral", None


def _of_block(matrix: Floats, errors: Floats) -> Spectrum:
    """An eigenvalue with vectors x and y moves by y* E x / y* x under a change E, to first order."""
    from scipy.linalg import eig, matrix_balance

    matrix, (scales, _) = matrix_balance(matrix, permute=False, separate=True)
    errors = errors * scales / scales[:, None]
    values, left, right = eig(matrix, left=True)
    overlap = (left.conj() * right).sum(axis=0)
    # Rayleigh's quotient takes out the solver's own error, which goes with the largest entry.
    residual = (left.conj() * (matrix @ right - right * values)).sum(axis=0)
    with np.errstate(all="ignore"):
        apart = np.abs(overlap) > 1e-4
        values = np.where(apart, values + residual / overlap, values)
        moved = (np.abs(left) * (errors @ np.abs(right))).sum(axis=0) + np.abs(residual) * ~apart
        # Elsner's bound holds for a multiple eigenvalue too.
        size, share = 2 * np.linalg.norm(matrix), 1 / len(matrix)
        doubt = 2 * np.fmin(moved / np.abs(overlap), size ** (1 - share) * np.linalg.norm(errors) ** share)
    real, imaginary = (np.where(np.abs(part) > doubt, part, 0) for part in (values.real, values.imag))
    return np.asarray(real + 1j * imaginary)
