"""The linear maps of the density equation as matrices, which can be transposed."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from ibmsim.formula.evaluate import Floats

Matrix = Any  # dense or sparse


def matrix_of(linear: Callable[[Floats], Floats], shape: tuple[int, ...]) -> tuple[Matrix, tuple[int, ...]]:
    """A row for each node that the map takes, and the shape of what it gives."""
    size, blocks = math.prod(shape), []
    for start in range(0, size, 256):
        units = np.eye(min(256, size - start), size, start)
        blocks.append(linear(units.reshape(len(units), *shape)))
    matrix = np.concatenate(blocks).reshape(size, -1)
    is_sparse = size > 200 and np.count_nonzero(matrix) < matrix.size / 12
    return sparse.csr_array(matrix) if is_sparse else matrix, blocks[0].shape[1:]


def flat(values: Floats, shape: tuple[int, ...]) -> Floats:
    """With a value for every node."""
    return (values + np.zeros(shape)).ravel()
