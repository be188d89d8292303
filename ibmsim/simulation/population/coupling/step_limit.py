"""Shorten a step of coupled motion that could pass over a narrow feature of a drift, noise or kernel.

Births and deaths cannot be undone, so the step is judged before it is taken: on a sample of individuals,
over the states and interactions that they can reach at their present pace. The code holds no formula.
"""

import math

from ibmsim.formula.enclosure import enclose
from ibmsim.simulation.population.bounds.intervals import PIECES
from ibmsim.simulation.population.coupling.state import CouplingState
from ibmsim.simulation.population.motion.resolution import UNSEEN, departures
from ibmsim.simulation.population.planning.slots import FRESH, FROZEN
from ibmsim.simulation.population.planning.state import DISTANCE, OWN, TIME, WINDOW
from ibmsim.simulation.population.storage.state import COUNT, START

SAMPLE = 48  # individuals or pairs
FINE_STEP = 1 / 2000  # of the run: the step at a jump, and for a feature that few meet at any one time
TOGETHER = 0.25  # the share that must near a threshold at once; otherwise early and late crossings cancel
ACROSS = 250.0  # steps within a feature that many meet at once
RARE = 0.02  # births and deaths in a step, below which their changes to a sum are resolved
SAFETY = 3.0  # times the last step's pace


def limit_step(s: CouplingState) -> int:
    """Halve `s.step` until it resolves every motion, and each kernel that has a feature."""
    for species in range(s.species):
        for m in range(s.first_motion[species], s.first_motion[species + 1]):
            _shorten(s, species, s.motion_drift[m], m)
            _shorten(s, species, s.motion_noise[m], m)
    for q in range(s.sums):
        if s.coupled_feature[s.rules + q]:
            _shorten(s, s.sum_species[q], s.rules + q, -1)
    for species in range(s.species):
        _remember_pace(s, species)
    return s.status


def _shorten(s: CouplingState, species: int, formula: int, m: int) -> None:
    """For a drift or noise of motion m, or for a kernel if m is negative."""
    while s.step > 1e-10 * s.end:
        size, hidden, bend, share = _sample_departures(s, species, formula, m, 1.0)
        if not hidden + bend > UNSEEN * size:
            return
        if s.coupled_feature[formula] != WINDOW and (share < TOGETHER or s.step <= FINE_STEP * s.end):
            return
        if s.step <= FINE_STEP * s.end and (
            share < 0.1 or not _sample_departures(s, species, formula, m, ACROSS)[1] > UNSEEN * size
        ):
            return
        s.step /= 2


def _sample_departures(
    s: CouplingState, species: int, formula: int, m: int, steps: float
) -> tuple[float, float, float, float]:
    """Add up `departures` over the reach of so many steps. Last is the share of the sample that departs."""
    source = s.sum_source[formula - s.rules] if m < 0 else species
    n, others = s.total[species], s.total[source] if m < 0 else 1
    count, size, hidden, bend, departing = min(n * others, SAMPLE), 0.0, 0.0, 0.0, 0
    for k in range(count):
        # All pairs if they are few. Otherwise the golden ratio spreads the partners evenly.
        few = n * others <= SAMPLE
        i = _nth_row(s, species, k % n if few else k * n // count)
        if m < 0:
            j = _nth_row(s, source, k // n if few else int((0.618034 * (k + 1)) % 1 * others))
            if j == i and s.sum_skips_self[formula - s.rules] and s.stored[species]:
                continue
            _load_pair(s, formula - s.rules, i, j, steps)
        else:
            _load_states(s, species, i, steps)
            _load_sums(s, species, i, steps)
            # A change far below the variable's own size does not matter.
            length = 1e-5 * min(abs(s.rows[i + s.motion_column[m]]), s.motion_length[m]) / UNSEEN
            size += length / (s.step if formula == s.motion_drift[m] else math.sqrt(s.step))
        centre, beyond, second = departures(s, formula, PIECES)
        size, hidden, bend = size + centre, hidden + beyond, bend + second
        departing += beyond + second > UNSEEN * centre
    return size, hidden, bend, departing / max(count, 1)


def _nth_row(s: CouplingState, species: int, k: int) -> int:
    """Where a species' k-th individual starts in `s.rows`."""
    bucket = s.first_bucket[species]
    while k >= s.buckets[4 * bucket + COUNT]:
        k -= s.buckets[4 * bucket + COUNT]
        bucket += 1
    return (s.buckets[4 * bucket + START] + k * s.stored[species]) * s.width


def _load_states(s: CouplingState, species: int, i: int, steps: float) -> float:
    """Put in the registers the states that row i can reach. Returns how far it can move in space."""
    s.low[TIME] = s.high[TIME] = s.time
    for c in range(s.boxed):
        s.low[OWN + c] = s.high[OWN + c] = s.rows[i + c]
    first, last, time, travel = s.first_motion[species], s.first_motion[species + 1], s.step * steps, 0.0
    for m in range(first, last):
        drift = enclose(s.code, s.handle[s.motion_drift[m]], s.low, s.high)[0]
        noise = enclose(s.code, s.handle[s.motion_noise[m]], s.low, s.high)[0]
        s.velocity[3 * m] = 1.5 * abs(drift) * time + 3 * abs(noise) * math.sqrt(time)
    for m in range(first, last):
        c, reach = s.motion_column[m], s.velocity[3 * m]
        s.low[OWN + c] = max(s.rows[i + c] - reach, s.range_low[species * s.boxed + c])
        s.high[OWN + c] = min(s.rows[i + c] + reach, s.range_high[species * s.boxed + c])
        travel += reach if c < s.axes else 0.0
    return travel


def _load_pair(s: CouplingState, q: int, i: int, j: int, steps: float) -> None:
    """Put in the registers the states that two rows can reach, and the distances between them."""
    travel, square = _load_states(s, s.sum_source[q], j, steps), 0.0
    for c in range(s.boxed):
        s.low[OWN + s.boxed + c], s.high[OWN + s.boxed + c] = s.low[OWN + c], s.high[OWN + c]
    travel += _load_states(s, s.sum_species[q], i, steps)
    for d in range(s.axes):
        gap = abs(s.rows[i + d] - s.rows[j + d])
        square += min(gap, s.period[d] - gap) ** 2
    if square > s.sum_reach[q]:  # they stand for a pair of neighbours
        square, travel = s.sum_reach[q] / 4, 0.0
    s.low[DISTANCE], s.high[DISTANCE] = max(math.sqrt(square) - travel, 0.0), math.sqrt(square) + travel


def _load_sums(s: CouplingState, species: int, i: int, steps: float) -> None:
    """Put in the registers the values that row i's interactions can reach, by events and by motion."""
    for f in range(s.first_frozen[species + 1] - s.first_frozen[species]):
        q, value = s.frozen[s.first_frozen[species] + f], s.rows[i + FROZEN + f]
        reach = SAFETY * max(_pace(s, q, i, f), s.sum_pace[q]) * s.step * steps
        events = s.turnover_rate[s.sum_source[q]] * s.step
        if events > RARE:
            reach += _jump(s, q, value) * (1.5 + events * steps + 3 * math.sqrt(events * steps))
        s.low[OWN + FROZEN + f] = max(value - reach, s.range_low[species * s.boxed + FROZEN + f])
        s.high[OWN + FROZEN + f] = value + reach


def _jump(s: CouplingState, q: int, value: float) -> float:
    """The mean change of a sum by one birth or death."""
    if s.sum_counted[q]:
        return abs(enclose(s.code, s.handle[s.rules + q], s.low, s.high)[0]) / s.K
    return abs(value) / max(s.total[s.sum_source[q]], 1)


def _pace(s: CouplingState, q: int, i: int, f: int) -> float:
    """How fast a sum changed in the last step, beyond what births and deaths explain."""
    explained = 1.5 * _jump(s, q, s.rows[i + FROZEN + f]) * s.turnover[s.sum_source[q]]
    return max(s.rows[i + FRESH + f] - explained, 0.0) / (s.time - s.step_start)


def _remember_pace(s: CouplingState, species: int) -> None:
    """Keep a fading mean of the pace, which a sum loses for a moment where it turns."""
    count = min(s.total[species], SAMPLE)
    for f in range(s.first_frozen[species + 1] - s.first_frozen[species]):
        q, mean = s.frozen[s.first_frozen[species] + f], 0.0
        for k in range(count):
            mean += _pace(s, q, _nth_row(s, species, k * s.total[species] // count), f) / count
        s.sum_pace[q] = max(mean, s.sum_pace[q]) / 2
