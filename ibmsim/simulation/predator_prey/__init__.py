"""Exact simulation of `model: predator-prey`."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ibmsim.simulation.predator_prey.kinds import describe

if TYPE_CHECKING:
    from ibmsim.model.predator_prey import PredatorPreyModel
    from ibmsim.process import Process

__all__ = ["describe", "prepare"]


def prepare(model: PredatorPreyModel) -> Process:
    """Compile the model. Numba is imported only now."""
    from ibmsim.simulation.predator_prey.process import PredatorProcess

    return PredatorProcess(model)
