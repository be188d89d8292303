"""Choose among the three ways to run an engine's source. All give the same path for a seed."""

import os
import warnings

import numba

from ibmsim.errors import InputError

LINKED, PLAIN, INTERPRETED = MODES = ("linked", "plain", "interpreted")
VARIABLE = "IBMSIM_MODE"
# The releases of Numba on whose inner workings the linker was tested.
LINKABLE = ("0.68",)
_linker_failed = False


def requested() -> str | None:
    """The mode that the environment asks for. It is read whenever a model is prepared."""
    if numba.config.DISABLE_JIT or os.environ.get("NUMBA_DISABLE_JIT") == "1":
        return INTERPRETED
    mode = os.environ.get(VARIABLE)
    if mode and mode not in MODES:
        raise InputError(
            f"there is no mode {mode!r}", f"Unset it, or use one of {', '.join(MODES)}.", VARIABLE
        )
    return mode or None


def current() -> str:
    """The mode asked for, or else the fastest that works with this Numba."""
    known = ".".join(numba.__version__.split(".")[:2]) in LINKABLE
    return requested() or (LINKED if known and not _linker_failed else PLAIN)


def give_up_linking(error: Exception) -> None:
    """Use plain Numba for the rest of this process, and say why."""
    global _linker_failed
    _linker_failed = True
    cause = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
    warnings.warn(
        f"ibmsim's linker failed with Numba {numba.__version__} ({cause}), so plain Numba is used: "
        f"the results are the same, but slower. {VARIABLE}={LINKED} shows the whole error.",
        RuntimeWarning,
        stacklevel=2,
    )
