"""The effort spent on a solution. It is counted, not timed, so that every machine stops at the same point."""

from dataclasses import dataclass


class Unsolved(Exception):
    """Cohorts cannot solve this model, for the reason given."""


@dataclass
class Work:
    """In units of about a microsecond."""

    allowed: float
    spent: float = 0.0

    def add(self, amount: float) -> None:
        """Call it before the work is done, where the amount is known."""
        self.spent += amount
        if self.spent > self.allowed:
            raise Unsolved("it takes too many cohorts or steps")
