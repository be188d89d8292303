"""Random functions of one argument, be it a variable, an interaction or the time.

A shape has no unit and is never negative. It stays below about 2 unless it is asked to be tall or unbounded.
"""

import math
from dataclasses import dataclass

from tests.support.random_scenarios.draft import written

BLUNT = 0.15  # the narrowest feature that the reference simulator's steps are asked to resolve


@dataclass(frozen=True)
class Argument:
    """A name whose values lie mostly between `origin` and `origin` + 1, in natural units."""

    name: str
    unit: float
    origin: float = 0.0
    marks: tuple[float, ...] = ()  # where mass may sit on a point, measured from the origin
    narrowest: float = 1e-3  # of the features in it
    usual: tuple[float, float] = (0.1, 0.9)  # where features are put

    def at(self, place):
        return written((self.origin + place) * self.unit)

    def span(self, length):
        return written(length * self.unit)

    def minus(self, place):
        value = self.at(place)
        return f"{self.name} + {value[1:]}" if value.startswith("-") else f"{self.name} - {value}"

    @property
    def natural(self):
        """The formula of its distance from the origin, in natural units."""
        return f"({self.minus(0)})/{self.span(1)}" if self.origin else f"{self.name}/{self.span(1)}"


def shape(draft, x, tall=False):
    """Any shape. With `tall`, a narrow feature is so high that its area counts."""
    kinds = {"smooth": 3, "kink": 1, "threshold": 2, "window": 2, "peak": 1.5, "furrows": 0.5}
    kind = draft.pick(kinds | ({"tie": 1.5} if x.marks else {}))
    if kind in ("window", "peak"):
        return narrow(draft, x, kind, tall)
    return {"smooth": smooth, "kink": kink, "threshold": threshold, "furrows": furrows, "tie": tie}[kind](
        draft, x
    )


def smooth(draft, x):
    z = f"({x.minus(draft.between(*x.usual))})/{x.span(draft.between(0.2, 0.6))}"
    forms = ("exp(-({})^2)", "(1 + tanh({}))", "(1 + sin({}))", "1/(1 + ({})^2)", "log(2 + cos({}))")
    return draft.one_of(forms).format(z)


def kink(draft, x):
    z = f"({x.minus(draft.between(*x.usual))})/{x.span(draft.between(0.2, 0.6))}"
    forms = (
        "min(abs({}), 1.5)",
        "max(0, 1 - abs({}))",
        "min(sqrt(abs({})), 1.5)",
        "log10(1 + min(({})^2, 30))",
    )
    return draft.one_of(forms).format(z)


def threshold(draft, x):
    place = draft.between(*x.usual)
    forms = (
        "({x} > {at})",
        "({x} <= {at})",
        "where({x} < {at}, 0.2, 1.5)",
        "(not {x} >= {at})",
        "({x} < {at} or {x} > {beyond})",
        "min(floor(abs(3*{z}))/2, 1.5)",
    )
    return draft.one_of(forms).format(
        x=x.name, at=x.at(place), beyond=x.at(place + 0.3), z=f"({x.minus(place)})/{x.span(1)}"
    )


def tie(draft, x):
    """A test that point masses meet exactly, at a wall or within the range."""
    return f"({x.name} {draft.one_of(('>=', '>', '<=', '<', '==', '!='))} {x.at(draft.one_of(x.marks))})"


def narrow(draft, x, kind, tall):
    place, width = centre(draft, x), breadth(draft, x)
    height = written(draft.between(0.2, 0.6) / width if tall else draft.between(1, 2))
    if kind == "peak":
        return f"{height}*exp(-(({x.minus(place)})/{x.span(width / 2)})^2)"
    low, high = x.at(place - width / 2), x.at(place + width / 2)
    forms = (
        f"({low} < {x.name} < {high})",
        f"(abs({x.minus(place)}) < {x.span(width / 2)})",
        f"({x.name} > {low} and {x.name} < {high})",
    )
    return f"{height}*{draft.one_of(forms)}"


def furrows(draft, x):
    """A whole number of waves, often a power of two, with which an even grid may fall in step."""
    waves = min(2 ** round(draft.between(1, 6)), math.ceil(0.3 / x.narrowest))
    return f"(1 + cos(2*pi*{x.name}/{x.span(1 / waves)}))"


def centre(draft, x):
    """Where a narrow feature lies: anywhere, or on a point mass."""
    return draft.one_of(x.marks) if x.marks and draft.chance(0.3) else draft.between(*x.usual)


def breadth(draft, x):
    return max(draft.log_between(1e-3, 0.3), x.narrowest)
