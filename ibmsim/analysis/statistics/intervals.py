"""Confidence intervals for the mean and the standard deviation over replicates, at each time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import betaincinv, ndtri, stdtrit

from ibmsim.formula.evaluate import Floats

NORMAL_90 = 1.6449  # standard deviations either side of the mean that hold 90%
FEWEST = 5  # replicates below which their spread says too little for an interval


@dataclass(frozen=True, eq=False)
class Estimate:
    """A value at each time, which the truth undercuts by at most `below` and exceeds by at most `above`."""

    value: Floats
    error: Floats  # the standard error
    below: Floats
    above: Floats

    @classmethod
    def exact(cls, value: Floats) -> Estimate:
        zero = np.zeros_like(value)
        return cls(value, zero, zero, zero)

    @property
    def low(self) -> Floats:
        return self.value - self.below

    @property
    def high(self) -> Floats:
        return self.value + self.above

    def __sub__(self, other: Estimate) -> Estimate:
        """The difference of independent estimates: their margins add in quadrature."""
        return Estimate(
            self.value - other.value,
            np.hypot(self.error, other.error),
            np.hypot(self.below, other.above),
            np.hypot(self.above, other.below),
        )


def average(samples: Floats) -> Floats:
    """The mean over replicates that have a value; NaN where none has."""
    with np.errstate(invalid="ignore"):
        return np.nansum(samples, axis=0) / np.sum(~np.isnan(samples), axis=0)


def mean_of(samples: Floats, risk: float, unseen: Floats | float = 0.0) -> Estimate:
    """The mean of `samples[replicate, time]`. Each interval misses with probability `risk`.

    Student's interval fails on skewed data, such as the sizes of populations that may die out, so the side
    of the long tail is stretched. `unseen` is how far off an outcome might lie
    that is too rare to be in the sample; it counts as one more replicate.
    """
    count = np.sum(~np.isnan(samples), axis=0)
    mean = average(samples)
    with np.errstate(all="ignore"):
        deviations = samples - mean
        variance = average(deviations**2)
        standard = deviations / np.sqrt(variance)
        skewness = np.nan_to_num(average(standard * standard * standard))
        error = np.sqrt(variance / (count - 1))
        quantile = -stdtrit(count - 1, risk / 2)
        bends = (np.maximum(side * skewness, 0) / (3 * np.sqrt(count)) for side in (-1, 1))
        below, above = (quantile * np.hypot(error * _stretch(risk, bend), unseen / count) for bend in bends)
    enough = count >= FEWEST
    return Estimate(mean, error, np.where(enough, below, np.inf), np.where(enough, above, np.inf))


def sd_of(samples: Floats, risk: float) -> Estimate:
    """The standard deviation, from the interval for the mean squared deviation."""
    count = np.sum(~np.isnan(samples), axis=0)
    with np.errstate(all="ignore"):
        variance = mean_of((samples - average(samples)) ** 2 * (count / (count - 1)), risk)
        sd = np.sqrt(variance.value)
        error = np.where(sd > 0, variance.error / (2 * sd), 0.0)
        return Estimate(sd, error, sd - np.sqrt(np.maximum(variance.low, 0)), np.sqrt(variance.high) - sd)


def share_interval(hits: int, trials: int, risk: float = 0.05) -> tuple[float, float]:
    """Clopper and Pearson's interval for a probability."""
    low = betaincinv(hits, trials - hits + 1, risk / 2) if hits else 0.0
    high = betaincinv(hits + 1, trials - hits, 1 - risk / 2) if hits < trials else 1.0
    return float(low), float(high)


def _stretch(risk: float, bend: Floats) -> Floats:
    """From the inverse of Hall's transformation for skewness, to second order: the whole of it has a cusp."""
    quantile = -ndtri(risk / 2)
    shifted = quantile + bend / 2
    return shifted * (1 + bend * shifted + 5 / 3 * (bend * shifted) ** 2) / quantile
