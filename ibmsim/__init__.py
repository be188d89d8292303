"""Exact simulation of individual-based models, their limits, and the gap between the two."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ibmsim.version import VERSION

__version__ = VERSION

# Each name is imported on first use, so that `import ibmsim` and `ibmsim --help` load no NumPy.
_EXPORTS = {
    "load": "api.scenarios",
    "run": "api.runs",
    "limit": "api.runs",
    "compare": "api.compare",
    "convergence": "api.compare",
    "fit": "api.fit",
    "analyze": "api.analyze",
    "verify": "api.verify",
    "plot": "api.plot",
    "sweep": "api.sweeps",
    "read": "results",
    "Analysis": "analysis.stability.study",
    "Comparison": "analysis.comparison",
    "Convergence": "analysis.comparison.convergence",
    "Fit": "api.fit",
    "Genealogy": "results.genealogy",
    "Model": "model",
    "Result": "results",
    "Sweep": "results.sweep",
    "Verification": "analysis.martingales.verification",
    "IbmsimError": "errors",
    "InputError": "errors",
    "RunError": "errors",
    "CappedError": "errors",
    "OutOfTime": "execution.stopping",
}
__all__ = list(_EXPORTS)

if TYPE_CHECKING:  # the same names, for editors and type checkers
    from ibmsim.analysis.comparison import Comparison as Comparison
    from ibmsim.analysis.comparison.convergence import Convergence as Convergence
    from ibmsim.analysis.martingales.verification import Verification as Verification
    from ibmsim.analysis.stability.study import Analysis as Analysis
    from ibmsim.api.analyze import analyze as analyze
    from ibmsim.api.compare import compare as compare
    from ibmsim.api.compare import convergence as convergence
    from ibmsim.api.fit import Fit as Fit
    from ibmsim.api.fit import fit as fit
    from ibmsim.api.plot import plot as plot
    from ibmsim.api.runs import limit as limit
    from ibmsim.api.runs import run as run
    from ibmsim.api.scenarios import load as load
    from ibmsim.api.sweeps import sweep as sweep
    from ibmsim.api.verify import verify as verify
    from ibmsim.errors import CappedError as CappedError
    from ibmsim.errors import IbmsimError as IbmsimError
    from ibmsim.errors import InputError as InputError
    from ibmsim.errors import RunError as RunError
    from ibmsim.execution.stopping import OutOfTime as OutOfTime
    from ibmsim.model import Model as Model
    from ibmsim.results import Result as Result
    from ibmsim.results import read as read
    from ibmsim.results.genealogy import Genealogy as Genealogy
    from ibmsim.results.sweep import Sweep as Sweep


def __getattr__(name: str) -> Any:
    if name not in _EXPORTS:
        raise AttributeError(f"module 'ibmsim' has no attribute {name!r}")
    return getattr(import_module(f"ibmsim.{_EXPORTS[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_EXPORTS})
