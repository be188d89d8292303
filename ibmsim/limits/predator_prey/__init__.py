"""The averaged limit of `model: predator-prey` (Bansaye and Cloez 2023, theorem 2.5)."""

from ibmsim.limits.predator_prey.equation import equation
from ibmsim.limits.predator_prey.responses import refusal
from ibmsim.limits.predator_prey.trajectory import solve

__all__ = ["equation", "refusal", "solve"]
