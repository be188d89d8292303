"""Linear maps along some dimensions of an array, named by labels. The first dimension is a batch."""

import math
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ibmsim.formula.evaluate import Floats
from ibmsim.limits.density.axis import Axis

BATCH = "#"


def arrange(values: Floats, labels: Sequence[str], wanted: Sequence[str]) -> Floats:
    """The dimensions in the `wanted` order, with length one for each that is missing."""
    ordered = values.transpose([labels.index(label) for label in wanted if label in labels])
    return ordered[tuple(slice(None) if label in labels else None for label in wanted)]


class Contraction:
    """Multiplies by a table and adds up along the labels `summed`, as one product of matrices."""

    def __init__(self, given: Sequence[str], table: Sequence[str], summed: Collection[str]) -> None:
        shared = [label for label in table if label in given and label not in summed]
        inner = [label for label in table if label in summed]
        new = [label for label in table if label not in given]
        rest = [label for label in given if label not in table]
        self.labels = shared + rest + new
        self._order = [given.index(label) for label in shared + rest + inner]
        self._kept = len(shared + rest)
        self._groups = [[table.index(label) for label in group] for group in (shared, inner, new)]

    def load(self, table: Floats) -> None:
        shapes = [[table.shape[i] for i in group] for group in self._groups]
        self._new = tuple(shapes[2])
        order = [i for group in self._groups for i in group]
        self._table = np.ascontiguousarray(table.transpose(order)).reshape([math.prod(s) for s in shapes])
        self._sparse: Any = None
        if len(self._table) == 1 and table.size > 50_000 and np.count_nonzero(table) < table.size / 12:
            from scipy.sparse import csr_array

            self._sparse = csr_array(self._table[0].T)

    def load_entries(self, shape: Sequence[int], indices: Sequence[Any], entries: Floats) -> None:
        """A table of this shape that is zero but for some entries, given with an index for each label."""
        from scipy.sparse import csr_array

        shared, inner, new = (
            sum((indices[i] * math.prod(shape[j] for j in group[k + 1 :]) for k, i in enumerate(group)), 0)
            for group in self._groups
        )
        blocks, rows, columns = (math.prod(shape[i] for i in group) for group in self._groups)
        self._new = tuple(shape[i] for i in self._groups[2])
        self._table = np.empty((blocks, rows, 0))
        *places, entries = np.broadcast_arrays(shared * columns + new, shared * rows + inner, entries)
        self._sparse = csr_array(
            (entries.ravel(), tuple(place.ravel() for place in places)), (blocks * columns, blocks * rows)
        )

    def __call__(self, values: Floats) -> Floats:
        ordered = values.transpose(self._order)
        flat = ordered.reshape(len(self._table), -1, self._table.shape[1])
        if self._sparse is None:
            product = flat @ self._table
        else:
            lines = self._sparse @ flat.transpose(0, 2, 1).reshape(-1, flat.shape[1])
            product = lines.reshape(len(flat), -1, flat.shape[1]).transpose(0, 2, 1)
        return product.reshape(ordered.shape[: self._kept] + self._new)


class Convolution:
    """With an even stencil, along the last dimensions of an array. Nothing wraps at a closed side."""

    def __init__(self, stencil: Floats, axes: Sequence[Axis], background: float = 0) -> None:
        """The last dimensions of `stencil` run from -R to R cells. `background` is spread over a torus."""
        from scipy.fft import next_fast_len

        self.shape = tuple(axis.size for axis in axes)
        self.dimensions = tuple(range(-len(axes), 0))
        for dimension, axis in zip(self.dimensions, axes, strict=True):
            reach = stencil.shape[dimension] // 2
            offsets = np.arange(-reach, reach + 1)
            used = np.flatnonzero(axis.periodic | (np.abs(offsets) < axis.size))
            period = axis.size if axis.periodic else next_fast_len(axis.size + offsets[used[-1]], True)
            lines = np.moveaxis(stencil, dimension, 0)
            folded = np.zeros((period, *lines.shape[1:]))
            np.add.at(folded, offsets[used] % period, lines[used])
            stencil = np.moveaxis(folded, 0, dimension)
        self.periods = stencil.shape[-len(axes) :]
        self._stencil = stencil + background / math.prod(self.periods)

    @cached_property
    def spectrum(self) -> Floats:
        from scipy.fft import rfftn

        return np.ascontiguousarray(rfftn(self._stencil, axes=self.dimensions).real)

    def forward(self, values: Floats) -> Any:
        from scipy.fft import rfftn

        return rfftn(values, self.periods, axes=self.dimensions)

    def backward(self, spectrum: Any) -> Floats:
        from scipy.fft import irfftn

        return irfftn(spectrum, self.periods, axes=self.dimensions)[(..., *map(slice, self.shape))]

    def rough(self, values: Floats) -> Floats:
        """With round-off of either sign where the result is zero."""
        if len(self.shape) == 1:
            return self(values)
        waves = self.forward(values)
        waves *= self.spectrum
        return self.backward(waves)

    def __call__(self, values: Floats, tails: bool = False) -> Floats:
        """The FFT loses what is below 1e-15 of the peak: it is returned as zero, unless `tails` is set."""
        flat = values.reshape(-1, *self.shape)
        result = np.zeros(flat.shape)
        used = np.flatnonzero(flat.any(axis=self.dimensions))
        if len(self.shape) == 1 and self.shape[0] <= (1024 if tails else 256):
            result[used] = flat[used] @ self._matrix
            return result.reshape(values.shape)
        part = self.backward(self.forward(flat[used]) * self.spectrum)
        size = np.abs(part)
        peak = size.max(axis=self.dimensions, keepdims=True)
        if tails and (deep := (size < 1e-11 * peak).any(axis=self.dimensions)).any():
            part[deep], peak[deep] = self._direct(flat[used[deep]]), 0
        result[used] = np.where(size >= 2e-15 * peak, part, 0)
        return result.reshape(values.shape)

    @cached_property
    def _gaps(self) -> Any:
        nodes = np.arange(self.shape[-1])
        return (nodes - nodes[:, None]) % self.periods[-1]

    @cached_property
    def _matrix(self) -> Floats:
        return self._stencil[self._gaps]

    def _direct(self, values: Floats) -> Floats:
        """Sums of products alone, one line of the stencil at a time, so small values keep their digits."""
        across = self.shape[:-1]
        if not across:
            count = self.shape[0]
            line = self._stencil[np.arange(1 - count, count) % self.periods[0]]
            return np.stack([np.convolve(line, one, "valid") for one in values])
        result = np.zeros((len(values), *self.periods[:-1], self.shape[-1]))
        for offset in np.argwhere(self._stencil.any(axis=-1)):
            rows = np.ix_(
                *((np.arange(n) + o) % p for n, o, p in zip(across, offset, self.periods, strict=False))
            )
            result[(slice(None), *rows)] += values @ self._stencil[tuple(offset)][self._gaps]
        return result[(slice(None), *map(slice, across))]
