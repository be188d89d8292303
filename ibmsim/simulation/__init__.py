"""Exact simulation of the individuals. An engine, and Numba with it, is imported only when it is used."""

from importlib import import_module
from typing import Any

from ibmsim.model import Model
from ibmsim.model.population import PopulationModel
from ibmsim.process import Process


def _engines(model: Model) -> Any:
    if not isinstance(model, PopulationModel):
        return import_module(f"{__name__}.predator_prey")
    counts = import_module(f"{__name__}.counts")
    return counts if counts.takes(model) else import_module(f"{__name__}.population")


def prepare(model: Model) -> Process:
    """Compile the model's engine, or load it from the cache."""
    process: Process = _engines(model).prepare(model)
    return process


def describe(model: Model) -> list[str]:
    """The algorithm that `prepare` would choose, a sentence a line."""
    return list(_engines(model).describe(model))
