"""Choose the length of the common steps of coupled motion."""

import math

import numpy as np

from ibmsim.simulation.population.coupling.state import CouplingState
from ibmsim.simulation.population.planning.state import ALONE, CLASSES

FIRST_STEP = 1e-6  # of the whole run
# What one step of coupled motion may hold, on average over the individuals.
CORRECTION = 0.03  # as a share of the distance moved
TRAVEL = 0.25  # as a share of the range, or of twice the range of interaction
EVENTS = 0.2  # births and deaths per individual


def next_coupled_step(s: CouplingState, narrow_rates: bool) -> float:
    """Follow the pace that the step just ended has shown. Only the past decides, so nothing is biased."""
    elapsed, living = s.time - s.step_start, max(s.living, 1)
    step_statistics = s.step_statistics.tolist()
    s.step_statistics[:] = 0
    if elapsed <= 0:
        return s.step
    events = s.step_changes / living
    paces = [events / EVENTS, elapsed * 0.02 * s.rate / living / EVENTS]
    # What births and deaths add to the corrections is noise, which biases little.
    allowed = CORRECTION * (1 + min(events / EVENTS, 1))
    if narrow_rates:  # a correction can carry an individual over a narrow feature of a rate
        allowed /= 10
    for corrected, moved, travelled in zip(
        step_statistics[::3], step_statistics[1::3], step_statistics[2::3], strict=True
    ):
        paces += [corrected / moved / allowed if moved else 0.0, travelled / living / TRAVEL]
    wanted, weight = max(paces) / elapsed * s.step, min(elapsed / s.step, 1.0)
    # A small population shows its pace with noise, so average, unless the step is far too short.
    change = 0.25**weight if wanted < 0.01 else 1 + weight * (wanted - 1) / 2
    return min(max(s.step / change, 1e-9 * s.end), s.end / 50, EVENTS / _quickest_turnover(s))


def _quickest_turnover(s: CouplingState) -> float:
    """The highest rate per individual in a species that drives motion, which a mean over all would hide."""
    quickest = 1e-300
    for term, (species, kind) in enumerate(zip(s.term_species.tolist(), s.term_kind.tolist(), strict=True)):
        if kind == ALONE and s.total[species] and s.drives_motion[species]:
            quickest = max(quickest, s.term_share[term] * s.term_low[term * CLASSES :][:CLASSES].max())
    return float(quickest)


def estimate_turnover(s: CouplingState) -> None:
    """Update each species' rate of births and deaths, from about its last 20."""
    events, time = s.turnover_memory.reshape(2, -1)
    events += s.turnover
    time += s.time - s.step_start
    # One event more, since a species that has had none may have its first.
    s.turnover_rate[:] = events / time + 1 / np.maximum(time, s.end / 100)
    kept = 20 / np.maximum(events, 20)
    events *= kept
    time *= kept


def counts_jumped(s: CouplingState) -> bool:
    """Whether a species that drives motion has appeared, or changed far more than the step allowed for."""
    counts = zip(s.drives_motion.tolist(), s.step_total.tolist(), s.total.tolist(), strict=False)
    return any(
        drives_motion and abs(now - was) > 0.3 * was + 4 * math.sqrt(was)
        for drives_motion, was, now in counts
    )
