"""The pair correlation function of individuals in space."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ibmsim.analysis.statistics.intervals import Estimate, mean_of
from ibmsim.formula.evaluate import Floats
from ibmsim.model.population import Variable

_BALL = {1: 2.0, 2: math.pi, 3: 4 * math.pi / 3}  # the volume of a unit ball


def pair_density(points: Floats, space: Sequence[Variable], edges: Floats, most_pairs: int = 10**6) -> Floats:
    """Ordered pairs per unit of volume squared, at distances between the edges.

    Along an axis that does not wrap, a pair counts inversely to the room it has to slide in, which is the
    translation correction. The edges must stay within half the shortest axis. In a crowd, only a random
    share of the individuals have their neighbours counted, so that there are about `most_pairs` pairs.
    """
    from scipy.spatial import KDTree

    count = len(points)
    if count < 2:
        return np.zeros(len(edges) - 1)
    lengths = np.array([axis.length for axis in space])
    wraps = np.array([axis.boundary == "periodic" for axis in space])
    # The tree knows only tori, so an axis with ends gets a period too long to matter.
    periods = np.where(wraps, lengths, 2 * lengths)
    points = (points - [axis.low for axis in space]) % periods
    points[points >= periods] = 0
    everyone = KDTree(points, boxsize=periods, balanced_tree=False)
    shuffled = points[np.random.default_rng(0).permutation(count)]
    neighbours = everyone.query_ball_point(shuffled[:32], edges[-1], return_length=True).mean()
    focal = shuffled[: max(32, int(most_pairs / neighbours))]
    pairs = KDTree(focal, boxsize=periods).sparse_distance_matrix(everyone, edges[-1], output_type="ndarray")
    room = np.full(len(pairs), lengths[wraps].prod())
    for axis in np.flatnonzero(~wraps):
        room *= lengths[axis] - np.abs(focal[pairs["i"], axis] - points[pairs["j"], axis])
    totals = np.histogram(pairs["v"], edges, weights=1 / room)[0]
    if edges[0] == 0:
        totals[0] -= len(focal) / lengths.prod()  # each was its own neighbour
    shells = _BALL[len(space)] * np.diff(edges ** len(space))
    return np.maximum(totals, 0) * (count / len(focal)) / shells


def pair_correlation(patterns: Sequence[Floats], space: Sequence[Variable], edges: Floats) -> Estimate:
    """The mean pair density of replicates over the square of their mean density, with 95% intervals.

    This ratio of means is the quantity that the moment equations follow. It is 1 for a Poisson pattern.
    """
    volume = math.prod(axis.length for axis in space)
    densities = np.array([[len(points) / volume] for points in patterns])
    pairs = np.array([pair_density(points, space, edges, 4_000_000 // len(patterns)) for points in patterns])
    density = densities.mean()
    with np.errstate(invalid="ignore"):
        # What each replicate adds to the ratio, to first order.
        return mean_of((pairs - 2 * pairs.mean(axis=0) * (densities / density - 1)) / density**2, 0.05)
