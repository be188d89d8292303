"""The moment equations on a lattice.

N[i] is the mean density of species i, and C[i, j](ξ) that of distinct pairs with j at ξ from i. The state
is one complex vector: N, then the Fourier modes of C[i, j] for i <= j. Motion is diagonal in it.
"""

from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np

from ibmsim.errors import RunError
from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.formula.tree import Expr
from ibmsim.limits.moments.lattice import Lattice, kernel_at, mirrored
from ibmsim.limits.moments.scope import Linear, constant, linear
from ibmsim.model.events import Event
from ibmsim.model.population import Dynamics, Group, PopulationModel

Pairs = dict[tuple[int, int], Any]


class Action(NamedTuple):
    """An event that has an actor."""

    event: Event
    actor: int
    rate: Linear
    products: list[tuple[int, Any]]  # the species of each, and the modes of its step from the actor


class System:
    """The right side of the equations. Every kernel is multiplied by `strength`, to measure its effect."""

    def __init__(self, model: PopulationModel, lattice: Lattice, strength: float = 1.0) -> None:
        self.model, self.lattice, self.count = model, lattice, len(model.species)
        self.pairs = list(combinations_with_replacement(range(self.count), 2))
        self.kernels = [[strength * lattice.kernel(i) for i in s.interactions] for s in model.species]
        self.kernel_modes = [[lattice.forward(w) * lattice.cell for w in row] for row in self.kernels]
        self.own_share = [
            [
                float(kernel_at(model, i, 0.0)) / model.K if i.include_self and i.source == index else 0.0
                for i in s.interactions
            ]
            for index, s in enumerate(model.species)
        ]
        self.actions = [
            Action(
                event,
                index,
                linear(model, species, event.rate),
                [(p.species, lattice.forward(lattice.dispersal(p)).conj()) for p in event.products],
            )
            for index, species in enumerate(model.species)
            for event in species.actions
        ]
        self.arrivals = [(p.species, e.rate) for s in model.species for e in s.arrivals for p in e.products]
        self.timed = any("t" in formula.names for species in model.species for formula in species.formulas())
        self.modes_shape = np.broadcast(*lattice.phases).shape
        self.unit = np.zeros(self.modes_shape)  # the modes of the constant 1
        self.unit.flat[0] = np.prod(lattice.shape)
        motion = [self.motion_of(index) for index in range(self.count)]
        self.motion = self.pack(
            np.zeros(self.count), {(i, j): motion[i].conj() + motion[j] for i, j in self.pairs}
        )

    def initial(self) -> Any:
        """Individuals are scattered independently: C = N N."""
        sizes = [sum(g.size for g in s.initial if isinstance(g, Group)) for s in self.model.species]
        density = np.array(sizes) / (self.model.K * self.model.volume)
        return self.pack(density, {(i, j): density[i] * density[j] * self.unit for i, j in self.pairs})

    def pack(self, density: Floats, modes: Pairs) -> Any:
        """The state, from N and the modes of C."""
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
        """The state once a species has died out."""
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
        weighted: dict[tuple[int, int], list[Any]] = {}
        growth = np.zeros(self.count)
        # What events of the first of a pair do to C. Those of the second are its mirror image.
        first: Pairs = {(i, j): 0 * self.unit for i in everyone for j in everyone}
        for event, actor, rate, products in self.actions:
            intercept, slopes = self.coefficients(rate, time)
            total = density[actor] * (intercept + sum(slope * means[actor][k] for k, slope in slopes.items()))
            intercept += sum(slope * self.own_share[actor][k] for k, slope in slopes.items())
            for k in slopes.keys() - {k for who, k in weighted if who == actor}:
                weighted[actor, k] = self._weighted(actor, k, density, modes, pairs)
            for j in everyone:
                events = intercept * modes[actor, j] + sum(
                    slope * weighted[actor, k][j] for k, slope in slopes.items()
                )
                if event.removes_actor:
                    first[actor, j] = first[actor, j] - events
                for child, step in products:
                    first[child, j] = first[child, j] + step * events
            for species, change in event.count_changes.items():
                growth[species] += change * total
            for child, step in products:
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
        for _, actor, rate, _ in self.actions:
            intercept, slopes = self.coefficients(rate, time)
            sums = self.interactions(actor, density, pairs)
            means.append((rate.formula, intercept + sum(slope * sums[k] for k, slope in slopes.items())))
        for formula, mean in means:
            if not mean >= -1e-9:
                problem = f"is negative on average ({mean:.4g})" if mean < 0 else "is undefined"
                raise RunError(f"`{formula.text}` {problem} at t = {time:.6g}", "", formula.place)

    def coefficients(self, rate: Linear, time: float) -> tuple[float, dict[int, float]]:
        """The intercept and the slopes of a rate at a time."""
        return self._number(rate.intercept, time), {k: self._number(e, time) for k, e in rate.slopes.items()}

    def _number(self, expr: Expr, time: float) -> float:
        """The value of a formula of `t`."""
        return float(evaluate(expr, {**self.model.parameters, "t": time}))

    def _weighted(self, i: int, interaction: int, density: Floats, modes: Pairs, pairs: Pairs) -> list[Any]:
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

    def motion_of(self, species: int) -> Any:
        """The rate of each mode under the drift and noise of the second of a pair, by central differences."""
        rates = np.zeros(self.modes_shape, dtype=complex)
        for axis, phase, h in zip(self.model.space, self.lattice.phases, self.lattice.spacing, strict=True):
            dynamics = self.model.species[species].dynamics.get(axis.name, Dynamics(None, None))
            drift, noise = (constant(self.model, formula) for formula in (dynamics.drift, dynamics.noise))
            rates += noise**2 * (np.cos(phase) - 1) / h**2 - 1j * drift * np.sin(phase) / h
        return rates


def _inverse(density: Floats) -> Floats:
    """1/N, or 0 for a species that is absent."""
    return np.divide(1, density, out=np.zeros(len(density)), where=density > 1e-140)
