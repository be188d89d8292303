"""The large-population limits: one module per method, imported when it is asked for.

Each offers the `FEATURES` that it takes, `refusal(model)` for a model that uses no others,
`equation(model, latex)`, and `solve(model, progress)` or, if it is random, `prepare(model)`.
"""

from __future__ import annotations

from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

from ibmsim.errors import InputError
from ibmsim.model import features
from ibmsim.model.population import PopulationModel

if TYPE_CHECKING:
    from ibmsim.limits.solution import Progress, Solution
    from ibmsim.model import Model
    from ibmsim.process import Process

METHODS = ("density", "superprocess", "substitution", "canonical", "local", "moments", "fluctuations")
_STOCHASTIC = ("superprocess", "substitution")


def is_stochastic(method: str, model: Model | None = None) -> bool:
    """Whether the limit is random, and so takes a seed and replicates."""
    return method in _STOCHASTIC or (model is not None and has_random_environment(model))


def has_random_environment(model: Model) -> bool:
    """Whether it has randomness that no K averages out."""
    return isinstance(model, PopulationModel) and any(variable.random for variable in model.environment)


def applicable(model: Model) -> list[str]:
    return [method for method in METHODS if _refusal(model, method) is None]


def choose(model: Model, method: str | None = None) -> str:
    """The method asked for, else that of the scenario, else the one that its scaling leads to."""
    method = method or model.limit.method or _default(model)
    if method not in METHODS:
        cause = f"there is no method '{method}'"
    elif reason := _refusal(model, method):
        cause = f"the method '{method}' does not fit this model: {reason}"
    else:
        return method
    fitting = applicable(model)
    raise InputError(cause, f"Methods that fit: {', '.join(fitting)}." if fitting else "No method fits it.")


def solve(model: Model, method: str, progress: Progress | None = None) -> Solution:
    """A deterministic limit."""
    if method == "density" and isinstance(model, PopulationModel):
        method = "cohorts"  # which solves the same equation, or hands it on to the grid
    return _module(model, method).solve(model, progress)


def prepare(model: Model, method: str) -> Process:
    """A stochastic limit, ready to run."""
    if method not in _STOCHASTIC:
        return import_module(f"{__name__}.pathwise").PathwiseLimit(model, method == "local")
    return _module(model, method).prepare(model)


def equation(model: Model, method: str, latex: bool = False) -> list[str]:
    """What the method solves, a line each."""
    return _module(model, method).equation(model, latex)


def _default(model: Model) -> str:
    if not isinstance(model, PopulationModel):
        return "density"
    if model.scaling.regime == "trait-substitution":
        return "substitution"
    return "superprocess" if model.scaling.eta == 1 else "density"


def _refusal(model: Model, method: str) -> str | None:
    module = _module(model, method)
    if isinstance(model, PopulationModel):
        return features.refusal(model, module.FEATURES) or module.refusal(model)
    return module.refusal(model) if method == "density" else "it applies to `model: population`"


def _module(model: Model, method: str) -> ModuleType:
    return import_module(f"{__name__}.{method if isinstance(model, PopulationModel) else 'predator_prey'}")
