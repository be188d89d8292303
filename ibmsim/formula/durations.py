"""A law read as a duration, with NumPy: the definition that compiled hazards are tested against.

A duration is its hazard from age 0 on, so a law that reaches below 0 is conditioned on being positive.
Arguments may be infinite, as `1/prey` is without prey: the duration then never ends.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ibmsim.formula import laws
from ibmsim.formula.evaluate import Floats
from ibmsim.formula.written import Law

RULES = laws.RULES | {
    "fixed": "a value >= 0",
    "uniform": "low <= high and high >= 0",
    "normal": "sd > 0, or sd = 0 and mean >= 0",
    "laplace": "scale > 0, or scale = 0 and mean >= 0",
}
_SHAPED = ("gamma", "weibull", "pareto")


@dataclass(frozen=True)
class Duration:
    name: str
    a: float  # the first argument
    b: float  # the last

    @classmethod
    def of(cls, law: Law, values: Mapping[str, ArrayLike]) -> "Duration":
        arguments = laws.arguments(law, values)
        return cls(law.name, float(arguments[0]), float(arguments[-1]))

    @property
    def valid(self) -> bool:
        """Whether the arguments keep the law's entry of RULES."""
        a, b = self.a, self.b
        if self.name in _SHAPED:
            return 0 < a < math.inf and b >= 0
        if self.name in ("normal", "laplace") and b == 0:
            return a >= 0
        return b >= 0 and (a <= b if self.name == "uniform" else not math.isnan(a))

    @property
    def certain(self) -> float | None:
        """The value, if the law has no spread."""
        name, a, b = self.name, self.a, self.b
        if math.inf in (a, b):
            return math.inf
        if name == "lognormal":
            return math.exp(min(a, 709)) if b == 0 or a == -math.inf else None
        if name in ("normal", "laplace"):
            return a if b == 0 else None
        return b if b == 0 or name == "fixed" or (name == "uniform" and a == b) else None

    @property
    def mean(self) -> float:
        from scipy import special

        name, a, b = self.name, self.a, self.b
        if self.certain is not None:
            return self.certain
        if name == "normal":
            z = -a / b
            # The series takes over where the difference would lose its digits.
            excess = 1 / z - 2 / z**3 + 10 / z**5 if z > 100 else b * float(self.hazard(0.0)) - z
            return b * excess
        if name == "laplace":
            below = math.exp(-max(a, 0) / b) / 2
            return (max(a, 0) + b * below) / (1 - below)
        if name == "weibull":
            return b * float(special.gamma(1 + 1 / a))
        return float(laws.mean(name, (max(a, 0) if name == "uniform" else a, b)))

    def survival(self, age: ArrayLike) -> Floats:
        """P(T > age)."""
        from scipy import special

        name, a, b, age = self.name, self.a, self.b, np.asarray(age, dtype=np.float64)
        if self.certain is not None:
            return np.where(age < self.certain, 1.0, 0.0)
        if name == "normal":
            with np.errstate(all="ignore"):
                return np.exp(special.log_ndtr((a - age) / b) - special.log_ndtr(a / b))
        arguments = (max(a, 0) if name in ("uniform", "laplace") else a, b)
        above = laws.tails(name, arguments, age)[1]
        return above / laws.tails(name, arguments, 0.0)[1] if name == "laplace" else above

    def hazard(self, age: ArrayLike) -> Floats:
        """Infinite from the end of the support on."""
        from scipy import special

        name, a, b, age = self.name, self.a, self.b, np.asarray(age, dtype=np.float64)
        if self.certain is not None:
            return np.where(age < self.certain, 0.0, np.inf)

        def normal(z: Floats) -> Floats:
            return math.sqrt(2 / math.pi) / special.erfcx(z / math.sqrt(2))

        def gamma(z: Floats) -> Floats:
            above = special.gammaincc(a, z)
            density = np.exp(special.xlogy(a - 1, z) - z - special.gammaln(a))
            rate, far = np.array(density / above), above < 1e-280
            rate[far] = 1 / (z[far] * special.hyperu(1, 1 + a, z[far]))
            return rate

        hazards = {
            "exponential": lambda: np.full(age.shape, 1 / b),
            "weibull": lambda: a / b * (age / b) ** (a - 1),
            "pareto": lambda: np.where(age < b, 0.0, a / age),
            "uniform": lambda: np.where(age < a, 0.0, 1 / np.maximum(b - age, 0)),
            "laplace": lambda: 1 / (b * (2 * np.exp(np.maximum(a - age, 0) / b) - 1)),
            "normal": lambda: normal((age - a) / b) / b,
            "lognormal": lambda: np.where(age > 0, normal((np.log(age) - a) / b) / (b * age), 0.0),
            "gamma": lambda: gamma(np.asarray(age / b)) / b,
        }
        with np.errstate(all="ignore"):
            return np.asarray(hazards[name]())
