"""A stretch of time between two moments at which a formula may jump."""

import math
from collections.abc import Callable


def inside(start: float, stop: float) -> Callable[[float], float]:
    """Keeps times off the ends of a stretch, where a formula may already have jumped."""
    margin = min(8 * math.ulp(stop), (stop - start) / 4)
    first = start + margin if start else 0.0
    return lambda t: min(max(t, first), stop - margin)
