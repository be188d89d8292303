"""Chebyshev panels: integrals, running integrals and interpolants, each with an estimate of its error.

The survival under a hazard is an integral inside an integral, which a library's quadrature would
work out afresh at every node.
"""

import numpy as np
from numpy.polynomial import chebyshev

from ibmsim.formula.evaluate import Floats

_DEGREE = 16
_POINTS = -np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)

NODES = (_POINTS + 1) / 2  # from 0 to 1, both included, so that no jump hides between two panels
# Each acts on the last axis of values at NODES: `values @ matrix`.
TO_SERIES = np.linalg.inv(chebyshev.chebvander(_POINTS, _DEGREE)).T
RUNNING = chebyshev.chebval(_POINTS, chebyshev.chebint(TO_SERIES.T, lbnd=-1)) / 2
WEIGHTS = RUNNING[:, -1]


def roughness(values: Floats) -> Floats:
    """The last terms of the series, which bound what the nodes leave unresolved."""
    return np.abs(values @ TO_SERIES[:, -2:]).sum(axis=-1)


def interpolate(series: Floats, position: float) -> Floats:
    """The value of `values @ TO_SERIES` at a position between 0 and 1."""
    return series @ np.cos(np.arange(_DEGREE + 1) * np.arccos(min(max(2 * position - 1, -1.0), 1.0)))
