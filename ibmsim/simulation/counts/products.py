"""What the generated code of an event calls, to work out its formulas and to place its products."""

import math

from ibmsim.simulation.compiled.block import inlined
from ibmsim.simulation.compiled.discrete_draws import draw_binomial
from ibmsim.simulation.compiled.draws import uniform
from ibmsim.simulation.counts.state import THRESHOLDS, Counts, Numbers, fail


@inlined
def kernel(s: Counts, q: int, actor: int, source: int) -> float:
    return s.kernels[s.kernel_start[q] + actor * (s.last_source[q] - s.first_source[q]) + source]


@inlined
def interaction(s: Counts, q: int, actor: int) -> float:
    """Its value just before the event."""
    total = 0.0
    for source in range(s.first_source[q], s.last_source[q]):
        n = s.before[source] - s.skips_self[q] * int(source == actor)
        if n > 0:
            total += n * kernel(s, q, actor, source)
    return total / s.K


@inlined
def finite(s: Counts, value: float, check: int) -> float:
    return value if abs(value) < math.inf else fail(s, check, value)


@inlined
def chance_of(s: Counts, value: float, check: int) -> float:
    """A probability, within rounding."""
    return min(max(value, 0.0), 1.0) if -1e-12 <= value <= 1 + 1e-12 else fail(s, check, value)


@inlined
def if_equal(s: Counts, chance: float, value: float, wanted: float, check: int) -> float:
    """The chance so far, times that of a formula giving the value wanted."""
    return chance if chance > 0 and finite(s, value, check) == wanted else 0.0


@inlined
def if_chosen(s: Counts, chance: float, weights: Numbers, wanted: float, check: int) -> float:
    """The chance so far, times that of a choice giving the value wanted."""
    total, own, index = 0.0, 0.0, 0.0
    for weight in weights:
        total += weight if weight >= 0 else math.nan
        own += weight if index == wanted else 0.0
        index += 1
    if chance == 0:
        return 0.0
    return chance * own / total if 0 < total < math.inf else fail(s, check, total)


@inlined
def conditions(s: Counts, compartment: int) -> int:
    """The bits of the `when` events whose condition now holds there."""
    return s.truth[s.agenda_truth[s.due] + compartment] if THRESHOLDS and compartment >= 0 else 0


@inlined
def place(s: Counts, compartment: int, n: float, fired: int) -> None:
    """Add products. They wait to fire every condition that holds, but those that they have `fired`."""
    s.added[compartment] += n
    if THRESHOLDS:
        s.waiting[(compartment << s.thresholds) + (conditions(s, compartment) & ~fired)] += n


def scatter(s: Counts, first: int, last: int, n: float, fired: int) -> None:
    """Place products by the multinomial law of `chances`, as one binomial number after another."""
    total = 0.0
    for c in range(first, last):
        total += s.chances[c]
        s.cumulated[c] = total
    while last > first and n > 0:
        last -= 1
        if s.chances[last] > 0:
            p = s.chances[last] / s.cumulated[last]
            here = n if p == 1 else 1.0 * (uniform(s) < p) if n == 1 else draw_binomial(s, n, p)
            place(s, last, here, fired)
            n -= here
