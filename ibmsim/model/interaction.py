"""A sum over individuals, through which they act on each other and on the environment."""

from dataclasses import dataclass

from ibmsim.formula.written import Formula


@dataclass(frozen=True)
class Interaction:
    """(1/K) times the sum of `kernel` over the individuals of `source` within a distance."""

    name: str
    kernel: Formula  # of the individual's variables, `other.VARIABLE` and `distance`; never of `t`
    source: int  # index of a species
    within: float  # infinite for all
    include_self: bool
