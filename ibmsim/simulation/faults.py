"""Words for the failures that every engine of a population can meet."""

import math
from collections.abc import Mapping

from ibmsim.errors import RunError
from ibmsim.formula.written import Formula
from ibmsim.simulation.singular_rates import STEEPEST

_TOO_LARGE = "Check its parameters and their units, or cap it with min()."
INTEGRABLE = (
    "A rate may be infinite at one value of t, or of a trait that drifts past it without noise, if its "
    f"integral is finite: age^-0.5 is allowed, 1/age is not integrable, and the limit is age^{STEEPEST}."
)


def circumstances(species: str, values: Mapping[str, float | str], time: float) -> str:
    state = ", ".join(
        f"{name} = {x if isinstance(x, str) else format(x, '.6g')}" for name, x in values.items()
    )
    return f"for {species}{' with ' if state else ''}{state} at t = {time:.6g}"


def bad_rate(rate: Formula, value: float, where: str) -> RunError:
    """The error for a rate that is too large, negative, infinite or undefined."""
    if 0 < value < math.inf:
        return RunError(
            f"the rate {rate.text} is too large to simulate ({value:.6g}) {where}", _TOO_LARGE, rate.place
        )
    if value < 0:
        remedy = f"A rate cannot be negative. If it should stop at zero, write max(0, {rate.text})."
        return RunError(f"the rate {rate.text} is negative ({value:.6g}) {where}", remedy, rate.place)
    remedy = (
        "Guard the formula with where(), max() or a small constant, or narrow the range of its variables."
    )
    if value == math.inf:
        remedy += f" exp() overflows above 709. {INTEGRABLE}"
    kind = "undefined" if math.isnan(value) else "infinite"
    return RunError(f"the rate {rate.text} is {kind} {where}", remedy, rate.place)
