"""Mean densities and pair densities on a torus, with triples closed in terms of pairs."""

from ibmsim.limits.moments.equation import equation
from ibmsim.limits.moments.scope import FEATURES, refusal
from ibmsim.limits.moments.solver import solve

__all__ = ["FEATURES", "equation", "refusal", "solve"]
