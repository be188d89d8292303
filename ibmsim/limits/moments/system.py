"""The moment equations on a lattice.

N[i] is the mean density of species i, and C[i, j](ξ) that of distinct pairs with j at ξ from i. The state
is one complex vector: N, then the Fourier modes of C[i, j] for i <= j. Motion is diagonal in it.
"""

from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from ibmsim.errors import RunError
from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.formula.tree import Expr, names
from ibmsim.limits.common.formulas import rate_formulas
from ibmsim.limits.moments.lattice import Lattice, mirrored, radial
from ibmsim.limits.moments.rules import Linear, constant, linear
from ibmsim.model.population import Dynamics, Group, PopulationModel

Pairs = dict[tuple[int, int], Any]


class System:
    def __init__(self, model: PopulationModel, lattice: Lattice) -> None:
        self.model, self.lattice, self.count = model, lattice, len(model.species)
        self.pairs = list(combinations_with_replacement(range(self.count), 2))
        self.kernels = [[lattice.kernel(i) for i in s.interactions] for s in model.species]
        self.kernel_modes = [[lattice.forward(w) * lattice.cell for w in row] for row in self.kernels]
        self.own_share = [
            [
                float(radial(model, i)(np.zeros(()))) / model.K
                if i.include_self and i.source == index
                else 0.0
                for i in s.interactions
            ]
            for index, s in enumerate(model.species)
        ]
        # Each event: who acts, its rate, and for a birth the child's species and the modes of its step.
        self.events: list[tuple[int, Linear, int | None, Any]] = []
        for index, species in enumerate(model.species):
            if species.death:
                self.events.append((index, linear(model, species, species.death), None, None))
            for birth in species.births:
                step = lattice.forward(lattice.dispersal(birth)).conj()
                self.events.append((index, linear(model, species, birth.rate), birth.species, step))
        self.arrivals = [(i, source.rate) for i, s in enumerate(model.species) for source in s.immigration]
        self.timed = any("t" in names(expr) for one in model.species for expr in rate_formulas(one))
        self.modes_shape = np.broadcast(*lattice.phases).shape
        self.unit = np.zeros(self.modes_shape)  # the modes of the constant 1
        self.unit.flat[0] = np.prod(lattice.shape)
        motion = [self._motion(index) for index in range(self.count)]
        self.motion = self.pack(
            np.zeros(self.count), {(i, j): motion[i].conj() + motion[j] for i, j in self.pairs}
        )

    def initial(self) -> Any:
        """Individuals are scattered independently: C = N N."""
        sizes = [sum(g.size for g in s.initial if isinstance(g, Group)) for s in self.model.species]
        density = np.array(sizes) / (self.model.K * self.model.volume)
        return self.pack(density, {(i, j): density[i] * density[j] * self.unit for i, j in self.pairs})

    def pack(self, density: Floats, modes: Pairs) -> Any:
        return np.concatenate([density, *(modes[pair].ravel() for pair in self.pairs)], dtype=complex)

    def unpack(self, state: Any) -> tuple[Floats, Pairs, Pairs]:
        """N, the modes of C, and C, for every ordered pair."""
        modes = dict(zip(self.pairs, state[self.count :].reshape(-1, *self.modes_shape), strict=True))
        pairs = {pair: self.lattice.back(value) for pair, value in modes.items()}
        for i, j in self.pairs:
            if i != j:
                modes[j, i], pairs[j, i] = modes[i, j].conj(), mirrored(pairs[i, j])
        return state[: self.count].real, modes, pairs

    def without(self, species: int, state: Any) -> Any:
        density, modes, _ = self.unpack(state)
        kept = {pair: values * (species not in pair) for pair, values in modes.items()}
        return self.pack(density * (np.arange(self.count) != species), kept)

    def sizes(self, state: Any) -> Floats:
        """The magnitude of each N, and the root mean square of each C."""
        blocks = state[self.count :].reshape(len(self.pairs), -1)
        return np.r_[np.abs(state[: self.count]), np.linalg.norm(blocks, axis=1) / self.unit.flat[0]]

    def interactions(self, species: int, density: Floats, pairs: Pairs) -> list[float]:
        """The mean of each interaction over the individuals of a species."""
        share = _inverse(density)[species] * self.lattice.cell
        rows = zip(
            self.model.species[species].interactions,
            self.kernels[species],
            self.own_share[species],
            strict=True,
        )
        return [own + share * float(np.vdot(kernel, pairs[species, i.source])) for i, kernel, own in rows]

    def change(self, time: float, state: Any) -> Any:
        """The time derivative, but for motion."""
        density, modes, pairs = self.unpack(state)
        everyone, lattice = range(self.count), self.lattice
        means = [self.interactions(i, density, pairs) for i in everyone]
        felt: dict[tuple[int, int], list[Any]] = {}
        growth = np.zeros(self.count)
        # What events of the first of a pair do to C. Those of the second are its mirror image.
        first: Pairs = {(i, j): 0 * self.unit for i in everyone for j in everyone}
        for actor, rate, child, step in self.events:
            intercept, slopes = self.coefficients(rate, time)
            total = density[actor] * (intercept + sum(slope * means[actor][k] for k, slope in slopes.items()))
            intercept += sum(slope * self.own_share[actor][k] for k, slope in slopes.items())
            for k in slopes.keys() - {k for who, k in felt if who == actor}:
                felt[actor, k] = self._felt(actor, k, density, modes, pairs)
            for j in everyone:
                events = intercept * modes[actor, j] + sum(
                    slope * felt[actor, k][j] for k, slope in slopes.items()
                )
                if child is None:
                    first[actor, j] = first[actor, j] - events
                else:
                    first[child, j] = first[child, j] + step * events
            if child is None:
                growth[actor] -= total
            else:
                growth[child] += total
                first[child, actor] = first[child, actor] + step * (total / (self.model.K * lattice.cell))
        for i, formula in self.arrivals:
            arriving = self._number(formula.expr, time)
            growth[i] += arriving
            for j in everyone:
                first[i, j] = first[i, j] + arriving * density[j] * self.unit
        return self.pack(growth, {(i, j): first[i, j] + first[j, i].conj() for i, j in self.pairs})

    def check(self, time: float, density: Floats, pairs: Pairs) -> None:
        """Raise RunError where the mean of a rate is negative or undefined."""
        means = [(formula, self._number(formula.expr, time)) for _, formula in self.arrivals]
        for actor, rate, _, _ in self.events:
            intercept, slopes = self.coefficients(rate, time)
            felt = self.interactions(actor, density, pairs)
            means.append((rate.formula, intercept + sum(slope * felt[k] for k, slope in slopes.items())))
        for formula, mean in means:
            if not mean >= -1e-9:
                problem = f"is negative on average ({mean:.4g})" if mean < 0 else "is undefined"
                raise RunError(f"`{formula.text}` {problem} at t = {time:.6g}", "", formula.place)

    def coefficients(self, rate: Linear, time: float) -> tuple[float, dict[int, float]]:
        return self._number(rate.intercept, time), {k: self._number(e, time) for k, e in rate.slopes.items()}

    def _number(self, expr: Expr, time: float) -> float:
        return float(evaluate(expr, {**self.model.parameters, "t": time}))

    def _felt(self, i: int, interaction: int, density: Floats, modes: Pairs, pairs: Pairs) -> list[Any]:
        """For each species j, the modes of C[i, j] weighted by this interaction of the first of the pair."""
        lattice, (alpha, beta, gamma) = self.lattice, self.model.limit.closure
        k = self.model.species[i].interactions[interaction].source
        kernel, kernel_modes = self.kernels[i][interaction], self.kernel_modes[i][interaction]
        weighted, inverse = lattice.forward(kernel * pairs[i, k]), _inverse(density)
        result = []
        for j in range(self.count):
            around = lattice.forward(pairs[i, j] * lattice.back(kernel_modes * modes[k, j])) if beta else 0
            triples = (
                (alpha * inverse[i] * lattice.cell * weighted.flat[0].real) * modes[i, j]
                + (beta * inverse[j]) * around
                + (gamma * inverse[k] * lattice.cell) * weighted * modes[k, j]
            )
            triples.flat[0] -= (
                beta * density[[i, j, k]].prod() * kernel_modes.flat[0].real * self.unit.flat[0]
            )
            # The second of the pair is itself a neighbour.
            result.append(triples / (alpha + gamma) + (weighted / self.model.K if j == k else 0))
        return result

    def _motion(self, species: int) -> Any:
        """The rate of each mode under the drift and noise of the second of a pair, by central differences."""
        rates = np.zeros(self.modes_shape, dtype=complex)
        for axis, phase, h in zip(self.model.space, self.lattice.phases, self.lattice.spacing, strict=True):
            dynamics = self.model.species[species].dynamics.get(axis.name, Dynamics(None, None))
            drift, noise = (constant(self.model, formula) for formula in (dynamics.drift, dynamics.noise))
            rates += noise**2 * (np.cos(phase) - 1) / h**2 - 1j * drift * np.sin(phase) / h
        return rates


def _inverse(density: Floats) -> Floats:
    return np.divide(1, density, out=np.zeros(len(density)), where=density > 1e-140)
