"""The verdict on several columns, and the replicates it would take to reach one."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import stdtrit

from ibmsim.analysis.comparison.gaps import RISK, Gap, Verdict
from ibmsim.analysis.statistics.intervals import FEWEST
from ibmsim.formula.evaluate import Floats
from ibmsim.model import Model
from ibmsim.model.population import Census, PopulationModel

USUAL = 100  # replicates


def decide(gaps: Sequence[Gap]) -> Verdict:
    """One judged column that differs settles it. To agree, all must."""
    verdicts = {gap.verdict for gap in gaps if gap.judged}
    return "differs" if "differs" in verdicts else "agrees" if verdicts == {"agrees"} else "undecided"


def default_replicates(model: Model) -> int:
    """How many to run when the scenario asks for one: fewer of large populations, which vary less."""
    return 20 if min(initial_counts(model)) >= 10_000 else USUAL


def initial_counts(model: Model) -> list[float]:
    """The number of individuals of each species at the start."""
    if not isinstance(model, PopulationModel):
        return [model.prey.initial * model.prey.scale, model.predator.initial * model.predator.scale]
    return [
        sum(len(group.states) if isinstance(group, Census) else group.size for group in species.initial)
        for species in model.species
    ]


def replicates_needed(gaps: Sequence[Gap], replicates: int) -> int | None:
    """About how many replicates would settle an open verdict; None if the limit's own error is in the way."""
    if replicates < FEWEST:
        return USUAL
    judged = [gap for gap in gaps if gap.judged]
    if np.max(judged[0].stopped) >= judged[0].tolerance:
        return None
    tolerance = judged[0].tolerance
    size, least, error, unseen, limit_error = np.nan_to_num(np.hstack([_shares(gap) for gap in judged]))
    # A gap that chance can explain is likelier to be small than to be as measured.
    guess = np.where(least > 0, size, np.clip(size - error, 0, 0.4 * np.maximum(tolerance - limit_error, 0)))
    exceeds = guess.max() > tolerance
    room = (guess - tolerance if exceeds else tolerance - guess) - limit_error
    # One value beyond the tolerance settles `differs`, whereas `agrees` needs all of them within it.
    reachable = room + error > 0
    if not (
        reachable[guess > tolerance].any() if exceeds else reachable.all() and limit_error.max() < tolerance
    ):
        return None
    # Where the gap is too close to the tolerance to tell, suppose it to be half a standard error away.
    room = np.where(room > -error, np.maximum(room, np.minimum(error, tolerance) / 2), room)
    needed = 2.0 * replicates
    while needed < 1e12:
        quantile = -stdtrit(needed - 1, RISK / len(size) / 2)
        noise = error * math.sqrt(replicates / needed)
        # The measured gap moves too: by up to two standard errors somewhere, or by one at a given time.
        margin = quantile * np.hypot(noise, unseen / needed) + (1 if exceeds else 2) * noise
        if np.any(margin < room) if exceeds else np.all(margin <= room):
            return round_up(needed)
        needed *= 1.1
    return None


def _shares(gap: Gap) -> list[Floats]:
    """At each time: the gap, the least that its band allows, its standard error, the allowance for an
    unseen outcome, and `Gap.allowance`. All are shares of the scale, and 0 where nothing is compared."""
    errors = (gap.difference.error / gap.scale, gap.unseen / gap.scale, gap.allowance)
    return [gap.sizes, gap.least, *(np.where(gap.counted, each, 0.0) for each in errors)]


def round_up(number: float) -> int:
    """Round up to a figure that does not look more precise than it is."""
    unit = 10 ** math.floor(math.log10(number))
    step = max(1, unit // 2 if number < 3 * unit else unit)
    return int(math.ceil(number / step) * step)
