"""Rates and laws that leave their domain. That is an error only where there is mass to feel it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ibmsim.errors import RunError
from ibmsim.formula import laws
from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.formula.written import Formula, Law
from ibmsim.limits.density.axis import Mask
from ibmsim.limits.density.coefficients import Coefficient
from ibmsim.limits.density.kernels import OTHER
from ibmsim.model.population import Interaction

NEGLIGIBLE = 1e-6  # of a species' mass: a grid's tails reach states that nobody does
_LARGEST = float(np.finfo(np.float64).max)
_DOMAINS = {
    "rate": (
        0.0,
        _LARGEST,
        "A rate must be finite and not negative: bound it, as in max(0, ...), or narrow the range.",
    ),
    "probability": (0.0, 1.0, "A probability must lie between 0 and 1."),
    "count": (0.0, _LARGEST, "The mean of a `count` must be finite and not negative."),
    "fractional part of the count": (0.0, 1e-6, "Round it with floor(), or draw it with poisson(mean)."),
    "amount": (-_LARGEST, _LARGEST, "An amount that is released must be finite."),
    "kernel": (-_LARGEST, _LARGEST, "A kernel must be finite at every state that is reached."),
    "formula": (-_LARGEST, _LARGEST, "Drift and noise must be finite at every state that is reached."),
}


@dataclass(frozen=True)
class Fault:
    written: Formula | Law
    where: Mask
    kind: str = "law"
    values: Floats | None = None

    def error(
        self, mass: Floats, total: float, state: Mapping[str, ArrayLike], species: str
    ) -> RunError | None:
        """`state` holds `t`, the variables and the interactions at the nodes of `mass`."""
        felt = mass * self.where
        if not felt.sum() > NEGLIGIBLE * total:
            return None
        node = np.unravel_index(felt.argmax(), felt.shape)
        at = {name: float(np.broadcast_to(values, felt.shape)[node]) for name, values in state.items()}
        moment = f"t = {at['t']:.6g}"
        if described := ", ".join(f"{name} = {value:.6g}" for name, value in at.items() if name != "t"):
            moment += f" for {species} with {described}"
        if isinstance(self.written, Formula):
            assert self.values is not None
            value = float(np.broadcast_to(self.values, felt.shape)[node])
            shown = "undefined" if np.isnan(value) else f"{value:.6g}"
            cause = f"the {self.kind} `{self.written.text}` is {shown} at {moment}"
            return RunError(cause, _DOMAINS[self.kind][2], self.written.place)
        law = self.written
        if law.names <= at.keys() and laws.valid(law.name, laws.arguments(law, at)):
            remedy = "It is no value that the variable can take: widen the range, or change the law."
        else:
            remedy = f"It needs {laws.RULES[law.name]}."
        return RunError(f"`{law.text}` cannot be drawn at {moment}", remedy, law.place)


def require_finite_self_interaction(
    interaction: Interaction, states: Mapping[str, Floats], species: str
) -> None:
    """Of point masses at these states, each of which feels itself."""
    kernel = interaction.kernel
    itself = {**states, **{OTHER + name: x for name, x in states.items()}, "distance": np.zeros(())}
    if not np.isfinite(evaluate(kernel.expr, itself)).all():
        apart = "distance > 0" if "distance" in kernel.names else None
        apart = apart or next((f"{n} != {OTHER}{n}" for n in states if OTHER + n in kernel.names), "...")
        raise RunError(
            f"the kernel `{kernel.text}` is not finite between a founding {species} and itself. In the limit "
            "a founder is a mass at one point, which interacts with itself whatever `include_self` says",
            f"Leave that pair out, with `where({apart}, {kernel.text}, 0)`, or cap the kernel.",
            kernel.place,
        )


class Checked:
    """A coefficient that is held inside its domain, and says where it had to be."""

    def __init__(self, written: Formula, coefficient: Coefficient, kind: str) -> None:
        self._written, self._coefficient, self._kind = written, coefficient, kind
        self.constant = coefficient.constant
        self._last: tuple[Floats, list[Fault]] | None = None

    def __call__(self, values: Mapping[str, ArrayLike], faults: list[Fault]) -> Floats:
        if self._last is None or not self.constant:
            raw, (low, high, _) = self._coefficient(values), _DOMAINS[self._kind]
            if self._coefficient.unaveraged and not (raw.min() >= low and raw.max() <= high):
                # A test that holds in part of a cell lets in a value, such as x - 1, from where it does not.
                raw = np.where((raw >= low) & (raw <= high), raw, self._coefficient.unaveraged(values))
            found: list[Fault] = []
            self._last = held(self._written, self._kind, raw, found), found
        faults += self._last[1]
        return self._last[0]


def held(written: Formula, kind: str, raw: Floats, faults: list[Fault]) -> Floats:
    """The values of a formula, held inside its domain. Adds to `faults` where they had to be."""
    low, high, _ = _DOMAINS[kind]
    if raw.min() >= low and raw.max() <= high:
        return raw
    finite = np.isfinite(raw)
    inside = np.where(finite, np.clip(raw, low, high), 0)
    rounding = 1e-11 * max(1, np.abs(inside).max())
    faults.append(Fault(written, ~finite | (np.abs(raw - inside) > rounding), kind, raw))
    return inside


def single(written: Formula, kind: str, values: Mapping[str, ArrayLike]) -> float:
    """The value of a formula that belongs to no individual. Raises RunError outside its domain."""
    faults: list[Fault] = []
    value = held(written, kind, evaluate(written.expr, values), faults)
    shown = {name: values[name] for name in ("t", *sorted(written.names - {"t"}))}
    for fault in faults:
        if error := fault.error(np.ones(1), 1, shown, "the environment"):
            raise error
    return float(value)
