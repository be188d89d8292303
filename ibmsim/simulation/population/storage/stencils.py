"""Which cells lie within the range of an interaction, and how near they come."""

import functools
import itertools
import math

import numpy as np

from ibmsim.formula.evaluate import Floats


@functools.lru_cache(maxsize=64)
def stencils(
    ranges: tuple[float, ...], lengths: tuple[float, ...], cells: tuple[int, ...], skin: float, parts: int
) -> tuple[np.ndarray, np.ndarray, Floats]:
    """For each sum, the offsets of the cells in range, and their least distance from each part of a cell.

    An offset is listed once even where the range laps the grid. `skin` is how far two individuals may
    have closed in since they were sorted.
    """
    offsets, gaps, part = [], [], np.arange(parts)
    for within in ranges:
        offset, square = np.zeros((1, 3), dtype=np.int32), np.zeros((1, 1))
        for d, (length, n) in enumerate(zip(lengths, cells, strict=True)):
            far = int((within + skin) / length * n) + 2 if math.isfinite(within) else 0
            step = np.unique(np.arange(-min(far, n), min(far, n) + 1) % n)[:, None]
            apart = np.minimum(step - (part + 1) / parts, n - step - 1 + part / parts)
            gap = np.maximum(apart * length / n * (1 - 1e-9) - skin, 0)
            square = (square[:, None, :, None] + gap[:, None] ** 2).reshape(len(offset) * len(step), -1)
            offset = offset.repeat(len(step), axis=0)
            offset[:, d] = np.resize(step, len(offset))
        near = np.sqrt(square.min(axis=1)) <= within
        offsets.append(offset[near])
        gaps.append(np.sqrt(square[near]))
    return np.array([0, *itertools.accumulate(map(len, gaps))]), np.concatenate(offsets), np.concatenate(gaps)
