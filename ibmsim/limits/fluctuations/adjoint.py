"""The limit equation linearised about its solution, acting on test functions.

A test function φ gives the effect of one more individual at each node. It obeys −∂φ/∂t = Jᵀφ, and the
martingale of ⟨population, φ⟩ has the bracket Q(φ)/K. Each is a column over the nodes of all species.
"""

import math
from collections.abc import Callable
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from scipy import sparse

from ibmsim.formula.derivative import fold
from ibmsim.formula.evaluate import Floats
from ibmsim.limits.common.formulas import drawn_laws, names_read
from ibmsim.limits.density.axis import Axis
from ibmsim.limits.density.coefficients import Coefficient
from ibmsim.limits.density.population import Part, Population
from ibmsim.limits.density.system import Channel, System
from ibmsim.model.population import PopulationModel

Matrix = Any  # dense or sparse


class Adjoint:
    """The linear maps of a system as matrices, which can be transposed."""

    def __init__(self, model: PopulationModel, system: System) -> None:
        """`model` is as written, and `system` holds the rules of its limit."""
        self.system, populations = system, system.populations
        ends = list(accumulate((math.prod(one.shape) for one in populations), initial=0))
        self.size, self.slices = ends[-1], [slice(*pair) for pair in pairwise(ends)]
        self.fields = [
            {
                name: _matrix(field, populations[field.interaction.source].shape)
                for name, field in fields.items()
                if name in names_read(one.species)
            }
            for one, fields in zip(populations, system.fields, strict=True)
        ]
        self.differences = [{name: _Differences(one, name) for name in one.mobile} for one in populations]
        self._timed = any("t" in law.names for one in populations for law in drawn_laws(one.species))
        self._offspring: list[list[Matrix]] | None = None
        self.turnover = [np.zeros(()) for _ in populations]
        if model.scaling.turnover and model.scaling.eta:
            expr = fold(model.scaling.turnover.expr * model.K**model.scaling.eta, model.parameters)
            self.turnover = [
                np.nan_to_num(Coefficient.on_grid(expr, one.axes)({})).clip(0) for one in populations
            ]

    def offspring(self, time: float) -> list[list[Matrix]]:
        """For each channel of each species, from parents (rows) to children. None for clones."""
        if self._offspring is None or self._timed:
            self._offspring = [
                [None if c.offspring.clonal else self._children(one, c, time) for c in channels]
                for one, channels in zip(self.system.populations, self.system.channels, strict=True)
            ]
        return self._offspring

    def _children(self, parent: Population, channel: Channel, time: float) -> Matrix:
        shape = self.system.populations[channel.child].shape

        def arrivals(births: Floats) -> Floats:
            return np.broadcast_to(channel.offspring(births, {"t": np.array(time)}), (len(births), *shape))

        return _matrix(arrivals, parent.shape)[0]


class Linearisation:
    """Jᵀ and Q at one instant."""

    def __init__(self, adjoint: Adjoint, time: float, state: Floats) -> None:
        self.adjoint, self.time, system = adjoint, time, adjoint.system
        self.offspring = adjoint.offspring(time)
        self.masses: list[Floats] = []
        # Per species, the coefficient of each term of `_terms`, and its slope in each interaction.
        self.rates: list[list[Floats]] = []
        self.slopes: list[dict[str, list[Floats]]] = []
        for index, parts in enumerate(system.parts(time, state, [set(fields) for fields in adjoint.fields])):
            grid = parts[0]
            mass = sum((part.placement.deposit(part.mass) for part in parts if part.placement), grid.mass)
            self.masses.append(np.ravel(mass))
            self.rates.append(self._coefficients(index, grid.values))
            self.slopes.append(
                {name: self._slopes(index, grid.values, name) for name in adjoint.fields[index]}
            )
        self.mass = np.concatenate(self.masses)

    def _coefficients(self, index: int, values: dict[str, Floats]) -> list[Floats]:
        one, part = self.adjoint.system.populations[index], Part(np.zeros(()), values)
        one.rates.fill(part)
        rates = [part.death, *(channel.rate(part) for channel in self.adjoint.system.channels[index])]
        for name in one.mobile:
            drift, noise = part.drift.get(name, np.zeros(())), part.noise.get(name, np.zeros(()))
            rates += [noise**2 / 2, np.maximum(drift, 0), np.minimum(drift, 0)]
        return [_flat(rate, one) for rate in rates]

    def _slopes(self, index: int, values: dict[str, Floats], name: str) -> list[Floats]:
        """Differences that keep the interaction on its side of zero."""
        field = values[name]
        step = 1e-6 * np.abs(field) + 1e-9 * np.abs(field).max() + 1e-100 + 1e-9 * (not field.any())
        low, high = np.where(np.abs(field) > step, field - step, field), field + step
        sides = (self._coefficients(index, values | {name: side}) for side in (low, high))
        width = _flat(high - low, self.adjoint.system.populations[index])
        return [(above - below) / width for below, above in zip(*sides, strict=True)]

    def _terms(self, index: int, tests: Floats) -> list[Floats]:
        """The change of φ per unit of each rate: a death, each birth, then each diffusion and drift."""
        adjoint = self.adjoint
        own = tests[adjoint.slices[index]]
        terms = [-own]
        for channel, matrix in zip(adjoint.system.channels[index], self.offspring[index], strict=True):
            child = own if matrix is None else matrix @ tests[adjoint.slices[channel.child]]
            terms.append(child - own if channel.jump else child)
        for differences in adjoint.differences[index].values():
            terms += [matrix @ own for matrix in differences.motion]
        return terms

    def apply(self, tests: Floats) -> Floats:
        """Jᵀφ."""
        adjoint, result = self.adjoint, np.zeros(tests.shape)
        for index, one in enumerate(adjoint.system.populations):
            terms = self._terms(index, tests)
            result[adjoint.slices[index]] += _combined(self.rates[index], terms)
            for name, (matrix, shape) in adjoint.fields[index].items():
                felt = _combined([slope * self.masses[index] for slope in self.slopes[index][name]], terms)
                even = tuple(axis for axis, size in enumerate(shape) if size == 1)
                felt = felt.reshape(*one.shape, -1).sum(axis=even).reshape(-1, tests.shape[1])
                result[adjoint.slices[adjoint.system.fields[index][name].interaction.source]] += matrix @ felt
        return result

    def stiff_part(self) -> Matrix:
        """Of Jᵀ, as a sparse matrix: motion, and the net loss of each node."""
        blocks = []
        for index, rates in enumerate(self.rates):
            channels = self.adjoint.system.channels[index]
            own = sum(
                ((c.offspring.clonal - c.jump) * r for c, r in zip(channels, rates[1:], strict=False)),
                -rates[0],
            )
            block = sparse.diags_array(np.minimum(own, 0))
            motion = [
                m for differences in self.adjoint.differences[index].values() for m in differences.motion
            ]
            for rate, matrix in zip(rates[1 + len(channels) :], motion, strict=True):
                block = block + sparse.diags_array(rate) @ matrix if rate.any() else block
            blocks.append(block)
        return sparse.block_diag(blocks, format="csc")

    def bracket(self, tests: Floats) -> Floats:
        """Q between each two columns."""
        adjoint, system = self.adjoint, self.adjoint.system
        weights, total = np.zeros(adjoint.size), np.zeros((tests.shape[1], tests.shape[1]))
        for index, (one, part) in enumerate(zip(system.populations, adjoint.slices, strict=True)):
            own, (death, *rates) = tests[part], (rate * self.masses[index] for rate in self.rates[index])
            weights[part] += death + 2 * _flat(adjoint.turnover[index], one) * self.masses[index]
            weights[part] += _flat(system.immigration(index, self.time), one)
            for channel, matrix, births in zip(
                system.channels[index], self.offspring[index], rates, strict=False
            ):
                weights[adjoint.slices[channel.child]] += births if matrix is None else births @ matrix
                if channel.jump:
                    # The mutant is born in place of a clone that turnover has counted.
                    weights[part] -= births
            spreads = rates[len(system.channels[index]) :: 3]
            for differences, spread in zip(adjoint.differences[index].values(), spreads, strict=True):
                for gradient in (matrix @ own for matrix in differences.sides if spread.any()):
                    total += (gradient.T * spread) @ gradient
        return total + (tests.T * weights) @ tests


class _Differences:
    """Along one variable. A test function has no slope at a closed end, and is zero at an absorbing one."""

    def __init__(self, one: Population, name: str) -> None:
        axis, place = one.axes[name], list(one.axes).index(name)
        before, after = (
            sparse.eye_array(math.prod(sizes)) for sizes in (one.shape[:place], one.shape[place + 1 :])
        )

        def spread(line: Floats) -> Matrix:
            return sparse.csr_array(sparse.kron(sparse.kron(before, sparse.csr_array(line)), after))

        (ahead, up), (behind, down) = _downstream(axis, -1), _downstream(axis, 0)
        behind, down = -behind[::-1, ::-1], -down[::-1, ::-1]
        self.sides = [spread(ahead), spread(behind)]
        self.motion = [spread((ahead - behind) / axis.widths[:, None]), spread(up), spread(down)]


def _downstream(axis: Axis, end: int) -> tuple[Floats, Floats]:
    """Slopes towards the last node, which lies at `end`: to first order, and to third with an upwind bias."""
    identity = np.eye(axis.size)
    first = np.roll(identity, 1, axis=1) - identity
    if not axis.periodic:
        first[-1] = -2 * identity[-1] * axis.absorbs(end)
    first /= (axis.gaps[1:] if end else axis.gaps[-2::-1])[:, None]
    third = (2 * np.roll(first, 1, axis=0) + 5 * first - np.roll(first, -1, axis=0)) / 6
    if not axis.periodic:
        third[0], third[-2], third[-1] = (3 * first[0] - first[1]) / 2, (first[-3] + first[-2]) / 2, first[-1]
    return first, third


def _matrix(linear: Callable[[Floats], Floats], shape: tuple[int, ...]) -> tuple[Matrix, tuple[int, ...]]:
    """A row for each node that the map takes, and the shape of what it gives."""
    size, blocks = math.prod(shape), []
    for start in range(0, size, 256):
        units = np.eye(min(256, size - start), size, start)
        blocks.append(linear(units.reshape(len(units), *shape)))
    matrix = np.concatenate(blocks).reshape(size, -1)
    is_sparse = size > 200 and np.count_nonzero(matrix) < matrix.size / 12
    return sparse.csr_array(matrix) if is_sparse else matrix, blocks[0].shape[1:]


def _flat(values: Floats, one: Population) -> Floats:
    return (values + np.zeros(one.shape)).ravel()


def _combined(weights: list[Floats], terms: list[Floats]) -> Floats:
    return sum((w[:, None] * term for w, term in zip(weights, terms, strict=True) if w.any()), 0 * terms[0])
