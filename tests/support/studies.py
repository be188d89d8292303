"""Three studies of a random scenario. Each gives a `Gap` for every column at every recorded time."""

import math
import warnings
from dataclasses import dataclass

import numpy as np
from scipy import stats

from tests.support import sampling
from tests.support.random_scenarios import draw

TOLERANCE = 0.01  # a limit is right if its error is below this, or below three times its estimate
_FALSE_ALARM = 1e-4  # for one value
_EULER = 0.03  # allowed for the reference's steps, of a hundredth of the horizon, where anything changes
_STEPPED = {"drift", "noise", "age", "environment"}
_UNSEEN = 10  # so many individuals in all replicates together may be missing from a sample by chance


@dataclass(frozen=True)
class Gap:
    """The difference between two values. `size`, `margin` and `allowed` are shares of the column's scale."""

    column: str
    row: int
    value: float
    expected: float
    size: float
    margin: float  # how much of it may be owed to noise and bias in the study itself
    allowed: float

    @property
    def excess(self):
        """The least that the true error can be."""
        return self.size - self.margin if math.isfinite(self.margin) else -math.inf

    @property
    def wrong(self):
        return self.excess > self.allowed

    @property
    def doubtful(self):
        """Not shown to be wrong, but far enough off that a larger sample might show it."""
        return not self.wrong and self.size - self.margin / 2 > self.allowed

    def __str__(self):
        return (
            f"{self.column}, row {self.row}: {self.value:.6g} for {self.expected:.6g}, "
            f"off by {self.size:.2%} ± {self.margin:.2%}, allowed {self.allowed:.2%}"
        )


def run_against_reference(seed, replicates=8, size=100, fault=None):
    """`fault` holds overrides for the reference alone."""
    scenario = draw(seed, size, blunt=True)
    if "predator-prey" in scenario.tags:  # its reference tabulates each count of prey, and has few predators
        scenario, replicates = draw(seed, 20, blunt=True), 4 * replicates
    model = scenario.model()
    plain = sampling.reference_runs(scenario.model(fault), replicates, seed)
    fast = sampling.runs(model, 12 * replicates, seed)[:, -plain.shape[1] :]
    (mean, variance, count), (other, other_variance, other_count) = _moments(fast), _moments(plain)
    # If both are right they share a variance, and the engine's many replicates give it best.
    with np.errstate(all="ignore"):
        error = np.sqrt(variance / count + np.fmax(variance, other_variance) / other_count)
    noise = stats.t.isf(_FALSE_ALARM / 2, len(fast) - 1) * error
    noise += _unseen(scenario, model.columns, len(plain) * scenario.size)
    # A mean over those left alive says little where few replicates have any.
    noise[(2 * count < len(fast)) | (other_count < 2)] = np.inf
    allowed = _EULER if scenario.tags & _STEPPED else TOLERANCE
    return _gaps(scenario, model.columns, mean, other, noise, dict.fromkeys(model.columns, allowed))


def limit_against_run(scenario, solution, sample):
    """The margin is the run's noise, and a bound on its bias from the change between the two sizes."""
    columns = list(scenario.column_units)
    # The counts of categories and events are brought to the size at which the limit was solved.
    grows = np.array([column in scenario.counts for column in columns])
    large = sample.large * (scenario.size / sample.size) ** grows
    small = sample.small * (scenario.size / sample.size * sampling.RATIO) ** grows
    (mean, variance, count), (small, small_variance, small_count) = map(_moments, (large, small))
    orders = np.array([scenario.orders[column] for column in columns])
    with np.errstate(all="ignore"):
        # If the bias is c size^-order, this share of the change between the sizes is left at the larger.
        left = 1 / (sampling.RATIO**orders - 1)
        error = np.sqrt((1 + left**2) * variance / count + left**2 * small_variance / small_count)
        margin = stats.t.isf(_FALSE_ALARM / 2, len(sample.large) - 1) * error + left * np.abs(mean - small)
    margin += _unseen(scenario, columns, len(sample.large) * sample.size)
    margin[(count < len(sample.large)) | (small_count == 0)] = np.inf
    values = _table(solution, columns)
    # A value that every replicate and the limit share, as at an empty start, is beyond doubt.
    shared = np.isclose(large, values, rtol=1e-9, atol=1e-9 * _units(scenario, columns))
    margin[shared.all(axis=0)] = 0
    gaps = _gaps(scenario, columns, values, mean, margin, _allowed(columns, solution))
    # A count is its density again, at another K. Predators all start searching, which their limit forgets.
    return [
        gap
        for gap in gaps
        if scenario.orders[gap.column] > 0
        and (gap.column in scenario.counts or not gap.column.endswith(".count"))
        and (gap.column, gap.row) != ("predator.searching", 0)
    ]


def limit_against_other_units(scenario, solution, other_scenario, other_solution):
    """Two solutions that are each as near the truth as they claim are within the sum of their claims."""
    columns = list(scenario.column_units)
    factors = [scenario.column_units[column] / other_scenario.column_units[column] for column in columns]
    values, others = _table(solution, columns), _table(other_solution, columns) * factors
    allowed = _allowed(columns, solution, other_solution)
    gaps = _gaps(scenario, columns, values, others, np.zeros_like(values), allowed)
    return [gap for gap in gaps if scenario.orders[gap.column] > 0]


def _table(solution, columns):
    return np.column_stack([solution.columns[column] for column in columns])


def _allowed(columns, *solutions):
    """A solution without an estimate claims to be right."""
    estimates = [[one.column_errors.get(c, one.error_estimate) or 0 for one in solutions] for c in columns]
    return {column: max(TOLERANCE, 3 * sum(each)) for column, each in zip(columns, estimates, strict=True)}


def _moments(sample):
    """The mean, variance and number of the replicates that have a value."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return (
            np.nanmean(sample, axis=0),
            np.nanvar(sample, axis=0, ddof=1),
            np.sum(~np.isnan(sample), axis=0),
        )


def _units(scenario, columns):
    return np.array([scenario.column_units[column] for column in columns])


def _unseen(scenario, columns, individuals):
    """What a sample's variance cannot show: the weight of a class too rare to be in it."""
    return _units(scenario, columns) * _UNSEEN / individuals


def _scales(scenario, columns, expected):
    """What an error is relative to. Near zero, these are the natural scales of docs/density.md."""
    sizes = dict(zip(columns, np.nan_to_num(np.abs(expected.T), posinf=0), strict=True))
    scales = []
    for column, size in sizes.items():
        stem, _, statistic = column.rpartition(".")
        floor = {"count": 1e-6, "density": 1e-6, "sd": 0.1}.get(statistic, 0.01) * size.max()
        if statistic == "mean":
            floor = sizes[f"{stem}.sd"]
        # A column that is zero throughout, as the spread of a point mass is, has no scale but its unit.
        unit = scenario.column_units[column] * (
            1e-6 if size.max() > 1e-6 * scenario.column_units[column] else 0.01
        )
        scales.append(np.maximum(np.maximum(size, floor), unit))
    return np.column_stack(scales)


def _gaps(scenario, columns, values, expected, margins, allowed):
    scales, gaps = _scales(scenario, columns, expected), []
    for (row, index), value in np.ndenumerate(values):
        other, scale, column = expected[row, index], scales[row, index], columns[index]
        if value == other or (np.isnan(value) and np.isnan(other)):
            size = 0.0
        else:
            size = np.nan_to_num(abs(value - other) / scale, nan=np.inf, posinf=np.inf)
        margin = 0.0 if np.isnan(value) and np.isnan(other) else margins[row, index] / scale
        gaps.append(Gap(column, row, value, other, size, margin, allowed[column]))
    return gaps
