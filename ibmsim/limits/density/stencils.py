"""Kernels and dispersal laws, which depend on distance alone, integrated over the cells around the origin."""

import math
from collections.abc import Mapping, Sequence
from functools import reduce

import numpy as np

from ibmsim.formula import laws
from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.formula.tree import Expr, names
from ibmsim.limits.density.axis import Axis, match_moments
from ibmsim.limits.density.coefficients import along


def reach(kernel: Expr, furthest: float, states: Mapping[str, Floats], dimensions: int) -> float:
    """The distance beyond which the kernel adds nothing, for the given values of its other names."""
    read = sorted(names(kernel) - {"distance"})
    count = 17 if len(read) < 3 else 5
    picked = {
        name: along(np.quantile(states[name], np.linspace(0, 1, count)), i + 1, len(read) + 1)
        for i, name in enumerate(read)
    }

    def weight(distance: Floats) -> Floats:
        values = evaluate(kernel, {**picked, "distance": along(distance, 0, len(read) + 1)})
        largest = np.abs(np.nan_to_num(values, posinf=0, neginf=0)).max(axis=tuple(range(1, values.ndim)))
        return largest * distance**dimensions

    ladder = furthest * np.union1d(np.geomspace(1e-9, 1, 300), np.linspace(0, 1, 301)[1:])
    negligible = 1e-13 * weight(ladder).max()
    for _ in range(3):
        felt = np.flatnonzero(weight(ladder) > negligible)
        if not felt.size or felt[-1] == len(ladder) - 1:
            break
        ladder = np.linspace(ladder[felt[-1]], ladder[felt[-1] + 1], 100)
    return float(ladder[-1])


def kernel_weights(axes: Sequence[Axis], radius: float, shells: int, local: bool) -> tuple[Floats, Floats]:
    """Distances, and the weights that turn a kernel's values there into its integral over each cell.

    The weights have a first dimension of distances and then one per axis, from 0 to R cells: see `mirrored`.
    With `local`, and along a uniform axis, all of the integral goes to the cell at the origin.
    """
    offsets, widths, cells = [], [], []
    for axis in axes:
        extent = min(radius, axis.length / 2 if axis.periodic else math.inf if local else axis.length)
        even = np.linspace(0, extent, (512, 96, 24)[len(axes) - 1] + 1)
        whole = local or axis.uniform
        edges = np.empty(0) if whole else np.arange(axis.step / 2, extent, axis.step)
        breaks = np.unique(np.r_[even, even[1] * 0.5 ** np.arange(1, 7), edges])
        half = np.diff(breaks) / 2
        offsets.append(
            ((breaks[:-1] + half)[:, None] + half[:, None] * np.array([-1, 1]) / math.sqrt(3)).ravel()
        )
        widths.append(np.repeat(half, 2))
        cells.append(np.searchsorted(edges, offsets[-1]))
    xs, sizes = np.ix_(*offsets), np.ix_(*widths)
    distance = np.sqrt(sum(x * x for x in xs))
    # A point on the rim counts for the share of its box that is inside.
    depth = np.sqrt(sum((x * size) ** 2 for x, size in zip(xs, sizes, strict=True))) / distance
    weight = (reduce(np.multiply, sizes) * np.clip(0.5 + (radius - distance) / depth, 0, 1)).ravel()
    shape = tuple(int(c[-1]) + 1 for c in cells)
    cell = np.ravel_multi_index(np.ix_(*cells), shape).ravel()

    # Cubic interpolation between distances that crowd near zero, where kernels are sharpest.
    radius = min(radius, float(distance.max()))
    position = np.sqrt(np.minimum(distance.ravel() / radius, 1)) * shells - 0.5
    first = np.clip(np.floor(position).astype(np.intp) - 1, 0, shells - 4)
    weights = np.zeros(shells * math.prod(shape))
    for k in range(4):
        lagrange = math.prod((position - first - j) / (k - j) for j in range(4) if j != k)
        np.add.at(weights, (first + k) * math.prod(shape) + cell, weight * lagrange)
    return radius * ((np.arange(shells) + 0.5) / shells) ** 2, weights.reshape(shells, *shape)


def mirrored(corner: Floats, dimensions: int, odd: int | None = None) -> Floats:
    """Integrals over positive offsets along the last dimensions, extended to -R..R by symmetry."""
    for dimension in range(-dimensions, 0):
        lines = np.moveaxis(corner, dimension, 0)
        sign = -1 if dimension == odd else 1
        whole = np.concatenate([sign * lines[:0:-1], (1 + sign) * lines[:1], lines[1:]])
        corner = np.moveaxis(whole, 0, dimension)
    return corner


def dispersal_stencil(name: str, args: Sequence[float], axes: Sequence[Axis]) -> tuple[Floats, float]:
    """The chance of landing at each offset from -R to R cells, and that of landing further still."""
    steps = [axis.step for axis in axes if not axis.uniform]
    if not steps:
        return np.ones([1] * len(axes)), 0.0
    count = len(axes)
    radii, chances = _shells(name, args, min(steps) / (16, 4, 2)[count - 1], axes)
    shape = [1 if axis.uniform else int(radii.max(initial=0) / axis.step + 2.5) for axis in axes]
    moments = np.zeros((1 + 2 * count, math.prod(shape)))
    # Enough directions for several points in each cell that a shell crosses.
    needed = 16 * (1 + (radii / min(steps) * (5, 5, 3)[count - 1] / 16).astype(np.intp))
    turns = np.minimum(needed, (1, 4000, 100)[count - 1])
    for turn in np.unique(turns):
        directions, radius = _directions(count, int(turn)), radii[turns == turn]
        places = [
            np.outer(radius, d).ravel() * (0 if axis.uniform else 1 / axis.step)
            for d, axis in zip(directions, axes, strict=True)
        ]
        cells = [np.rint(place).astype(np.intp) for place in places]
        flat, size = np.ravel_multi_index(cells, shape), directions[0].size
        share = np.repeat(chances[turns == turn] / size / 2**count, size)
        np.add.at(moments[0], flat, share)
        for i in range(count):
            np.add.at(moments[1 + i], flat, share * (places[i] - cells[i]))
            np.add.at(moments[1 + count + i], flat, share * (places[i] - cells[i]) ** 2)
    moments = moments.reshape(-1, *shape)
    stencil = plain = mirrored(moments[0], count)
    for i in range(count):
        kept = np.divide(stencil, plain, out=np.zeros_like(plain), where=plain > 0)
        first, second = (
            mirrored(moments[1 + i], count, odd=i - count),
            mirrored(moments[1 + count + i], count),
        )
        lines = [np.moveaxis(values, i, -1) for values in (stencil, first * kept, second * kept)]
        stencil = np.moveaxis(match_moments(lines[0], lines[1], lines[2], periodic=False), -1, i)
    beyond = 1 - chances.sum()
    return stencil, float(beyond) if beyond > 1e-12 else 0.0


def _shells(name: str, args: Sequence[float], spacing: float, axes: Sequence[Axis]) -> tuple[Floats, Floats]:
    """Distances and their chances, closer together than `spacing` and fine enough for the law."""
    if laws.variance(name, args) == 0:
        return np.abs(laws.mean(name, args)).reshape(1), np.ones(1)
    furthest = math.hypot(*(axis.length * (2 if axis.periodic else 1) for axis in axes))
    rare = np.geomspace(1e-12, 1 / 128, 64)
    levels = np.r_[rare, np.linspace(0, 1, 129)[1:-1], 1 - rare]
    even = np.linspace(0, furthest, min(int(furthest / spacing) + 2, 200_000))
    edges = np.unique(np.r_[even, np.minimum(np.abs(laws.quantile(name, args, levels)), furthest)])
    chances = laws.probability(name, args, edges[:-1], edges[1:]) + laws.probability(
        name, args, -edges[1:], -edges[:-1]
    )
    used = chances > 1e-40
    return ((edges[1:] + edges[:-1]) / 2)[used], chances[used]


def _directions(dimensions: int, count: int) -> list[Floats]:
    """Unit vectors with positive components, each standing for an equal share of directions."""
    if dimensions == 1:
        return [np.ones(1)]
    even = (np.arange(count) + 0.5) / count
    x, y = np.cos(even * np.pi / 2), np.sin(even * np.pi / 2)
    if dimensions == 2:
        return [x, y]
    ring = np.sqrt(1 - even**2)
    return [np.outer(ring, x).ravel(), np.outer(ring, y).ravel(), np.repeat(even, count)]
