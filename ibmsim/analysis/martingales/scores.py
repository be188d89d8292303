"""From windows to a verdict.

Over a window of length h with probe u, let Y(s) = F(s) − F(start) − a (s − start), where a is the drift at
the start. Whatever h is, both of these have mean zero given the past:

    D = Y(end) − h (A(u) − a)                      tests the compensator
    Q = Y(end)² − h (2 Y(u) (A(u) − a) + B(u))     tests the bracket, by Itô's formula for Y²

Their sums over windows are martingales, and nearly normal. Each is divided by the larger of its observed
and its predicted standard deviation: for skewed terms, either alone has a heavy tail on one side.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from ibmsim.analysis.martingales.generator import Generator, Measures, Window
from ibmsim.formula.evaluate import Floats

FALSE_ALARMS = 1e-3  # the chance that a right simulation fails any of the tests
POWER = 0.9  # the chance of seeing an error of the size reported
STEP_ERROR = 0.003  # forgiven, as a share of all rates, where states move between events
FORECAST_ERROR = 0.02  # the same where events happen on thresholds
_PERIODS = 4  # the compensator is also tested on each part of the run, since errors may cancel


@dataclass(frozen=True)
class Check:
    """The tests of one observable. Scores are in standard errors."""

    observable: str
    mean_score: float  # the farthest from zero, over the whole run and each of its quarters
    variance_ratio: float  # observed over predicted; NaN where none is predicted
    variance_score: float
    agrees: bool


def forgiven(generator: Generator) -> float:
    """The share of all rates by which the simulation and the generator may differ."""
    if not generator.moves:
        return 0.0
    return FORECAST_ERROR if generator.thresholds else STEP_ERROR


class Scores:
    def __init__(self, generator: Generator, end: float) -> None:
        self.generator, self.end = generator, end
        size, rules = len(generator.observables), len(generator.rules)
        # For the mean in each period, then the variance: the sum, its two variances, and what is forgiven.
        self._sums = np.zeros((4, _PERIODS + 1, size))
        self._terms = np.zeros((2, _PERIODS, rules, size))  # the compensator and the bracket, by rule
        self._summed = np.array([rule.summed for rule in generator.rules])

    def add(self, windows: Sequence[Window], measures: Measures) -> None:
        times = np.array([[state.time for state in window] for window in windows]).T[:, :, None]
        elapsed, h = times - times[0], times[2] - times[0]
        y = measures.values - measures.values[0] - measures.slope * elapsed
        terms = measures.terms * h[:, :, None]
        drift, bracket, fourth = terms[:, :, self._summed].sum(axis=2)
        bend = drift - h * measures.slope
        d, q = y[2] - bend, y[2] ** 2 - 2 * y[1] * bend - bracket

        error = forgiven(self.generator) or 1e-9
        rounding = 1e-12 * np.abs(measures.values).max(axis=0)
        slack = error * np.abs(terms[0][:, self._summed]).sum(axis=1) + rounding
        period = np.minimum(times[0, :, 0] / self.end * _PERIODS, _PERIODS - 1).astype(int)
        for index in np.unique(period):
            self._sums[:, index] += np.array([d, d * d, bracket, slack])[:, period == index].sum(axis=1)
            self._terms[:, index] += terms[:2, period == index].sum(axis=1)
        slack = 2 * error * (bracket + np.abs(bend * drift)) + rounding * (rounding + 2 * np.abs(y[2]))
        self._sums[:, -1] += np.array([q, q * q, 2 * bracket**2 + fourth, slack]).sum(axis=1)

    @property
    def threshold(self) -> float:
        """Bonferroni's, over all tests."""
        return -NormalDist().inv_cdf(FALSE_ALARMS / 2 / ((_PERIODS + 2) * len(self.generator.observables)))

    def checks(self) -> list[Check]:
        """Of the observables that stayed finite."""
        total, error, slack = self._tests()
        bracket = self._terms[1][:, self._summed].sum(axis=(0, 1)) * (not self.generator.thresholds)
        with np.errstate(all="ignore"):
            scores = np.where(np.abs(total) > slack, (total - np.sign(total) * slack) / error, 0.0)
            ratios = np.where(bracket > 0, 1 + total[-1] / bracket, np.nan)
        found = []
        for i, name in enumerate(self.generator.observables):
            if np.isfinite(total[:, i] + error[:, i]).all():
                mean, variance = max(scores[:-1, i], key=abs), scores[-1, i] if bracket[i] > 0 else 0.0
                agrees = max(abs(mean), abs(variance)) <= self.threshold
                found.append(Check(name, float(mean), float(ratios[i]), float(variance), bool(agrees)))
        return found

    def resolution(self) -> dict[str, float]:
        """For each rule, the smallest relative error in its formula that some test would show."""
        _, error, slack = self._tests()
        needed = (self.threshold + NormalDist().inv_cdf(POWER)) * error + slack
        drift, bracket = self._terms
        bracket = bracket * (not self.generator.thresholds)
        effects = np.abs([drift.sum(axis=0), *drift, bracket.sum(axis=0)])  # [test, rule, observable]
        with np.errstate(all="ignore"):
            ratios = needed[:, None] / effects
        least = np.where(ratios > 0, ratios, np.inf).min(axis=(0, 2))
        return {
            rule.name: float((1 + share) ** (1 / rule.power) - 1)
            for rule, share in zip(self.generator.rules, least, strict=True)
            if rule.name
        }

    def _tests(self) -> tuple[Floats, Floats, Floats]:
        """As [test, observable]: the mean over the whole run, the mean in each period, the variance."""
        sums = np.concatenate([self._sums[:, :-1].sum(axis=1, keepdims=True), self._sums], axis=1)
        return sums[0], np.sqrt(np.maximum(sums[1], sums[2])), sums[3]
