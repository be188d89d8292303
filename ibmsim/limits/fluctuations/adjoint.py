"""The limit equation linearised about its solution, acting on test functions.

A test function φ gives the effect of one more individual at each node. It obeys −∂φ/∂t = Jᵀφ, and the
martingale of ⟨population, φ⟩ has the bracket Q(φ)/K. Each is a column over the nodes of all species.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import accumulate, pairwise

import numpy as np
from scipy import sparse

from ibmsim.errors import RunError
from ibmsim.formula.derivative import derivative, fold
from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.formula.moments import mean_and_variance
from ibmsim.formula.tree import ONE, ZERO
from ibmsim.formula.written import Formula
from ibmsim.limits.density.axis import Axis
from ibmsim.limits.density.coefficients import Coefficient
from ibmsim.limits.density.effects import Effect
from ibmsim.limits.density.population import Part, Population
from ibmsim.limits.density.system import System
from ibmsim.limits.fluctuations.matrices import Matrix, flat, matrix_of
from ibmsim.limits.fluctuations.outcomes import Acts, Outcomes, gathering
from ibmsim.model.events import Event
from ibmsim.model.population import PopulationModel


class Adjoint:
    """The constant linear maps of a system. The environment's rows follow the species'."""

    def __init__(self, model: PopulationModel, system: System) -> None:
        """`model` is as written, and `system` holds the rules of its limit."""
        self.system, populations, environment = system, system.populations, system.environment
        ends = list(accumulate((math.prod(one.shape) for one in populations), initial=0))
        self.slices, shift = [slice(*pair) for pair in pairwise(ends)], ends[-1] - environment.span.start
        self.outside = {
            name: slice(s.start + shift, s.stop + shift) for name, s in environment.slices.items()
        }
        self.cells, self.size = (
            slice(ends[-1], ends[-1] + len(environment.initial)),
            ends[-1] + len(environment.initial),
        )
        self.fields = [
            {
                name: matrix_of(field, populations[field.interaction.source].shape)
                for name, field in fields.items()
                if name in felt
            }
            for felt, fields in zip(system.felt, system.fields, strict=True)
        ]
        self.differences = [{name: _Differences(one, name) for name in one.mobile} for one in populations]
        effects = [effect for own in system.effects for effect in own]
        self.outcomes = {effect: Outcomes(effect, system, self.slices, self.outside) for effect in effects}
        self.rated = [effect for effect in effects if isinstance(effect.event.trigger, Formula)]
        self.conditions = {
            e: holds.ravel()
            for one in system.thresholds
            for e, holds in zip(one.effects, one.holds, strict=True)
        }
        for one in system.thresholds:
            for effect in (
                effect for effect, leaves in zip(one.effects, one.leaves, strict=True) if not leaves
            ):
                raise RunError(
                    f"{effect.event.name} leaves its actor where its `when` holds, or has a partner"
                )
        self.gatherings = {
            (variable.name, i.source): gathering(
                system, variable.name, i.source, populations[i.source].parts(0, system.initial)[0]
            )
            for variable in system.model.environment
            for i in variable.interactions
        }
        self.turnover = [np.zeros(()) for _ in populations]
        # Under rare mutations the mutant is born in place of a clone that turnover has counted.
        self.replacements = {e for e in effects if model.scaling.turnover and e.event.name == "mutation"}
        if model.scaling.turnover and model.scaling.eta:
            expr = fold(model.scaling.turnover.expr * model.K**model.scaling.eta, model.parameters)
            self.turnover = [
                np.nan_to_num(Coefficient.on_grid(expr, one.axes)({})).clip(0) for one in populations
            ]


class Linearisation:
    """Jᵀ and Q at one instant: of the rates and the motion, or of one event at a set time."""

    def __init__(
        self,
        adjoint: Adjoint,
        time: float,
        state: Floats,
        events: Sequence[Event] | None = None,
        fired: Mapping[Effect, Floats] | None = None,
    ) -> None:
        """With `events`, `fired` is the mass that they make act on each threshold."""
        self.adjoint, self.time, self.state, system = adjoint, time, state, adjoint.system
        self._events, parts = events, system.parts(time, state, system.felt)
        self.grids = [own[0] for own in parts]
        self.masses = [np.ravel(sum(part.on_grid(part.mass) for part in own)) for own in parts]
        self.mass = np.concatenate([*self.masses, np.zeros(len(system.environment.initial))])
        if fired is None:
            fired = system.evaluate(time, state).transfer.fired if adjoint.conditions else {}
        effects = (
            adjoint.rated
            if events is None
            else [e for e in adjoint.outcomes if any(e.event is x for x in events)]
        )
        actors = {effect: self.masses[effect.index] for effect in effects}
        actors |= {e: flat(fired.get(e, np.zeros(())), e.actor.shape) for e in adjoint.conditions}
        self.acts = {
            e: Acts(adjoint.outcomes[e], self.grids[e.index], mass, self.masses) for e, mass in actors.items()
        }
        # The slopes of their amounts, and of the coefficients of motion, in each interaction.
        self.slopes = {
            effect: self._slopes(effect.index, adjoint.outcomes[effect].amounts) for effect in actors
        }
        moving = [index for index, found in enumerate(adjoint.differences) if found and events is None]
        self.motions = {index: self._motion(index)(self.grids[index]) for index in moving}
        self.motion_slopes = {index: self._slopes(index, self._motion(index)) for index in moving}
        self._by_environment, self._on_environment = np.zeros((0, adjoint.size)), []
        if system.model.environment and events is None:
            self.through_environment(lambda changed: system.rhs(time, changed))
            self._on_environment = list(self._sums(parts))

    def _motion(self, index: int) -> Callable[[Part], list[Floats]]:
        """The coefficients of the matrices `_Differences.motion`."""
        one = self.adjoint.system.populations[index]

        def coefficients(grid: Part) -> list[Floats]:
            grid, rates = grid.fill(), []
            for name in one.mobile:
                drift, noise = grid.drift.get(name, np.zeros(())), grid.noise.get(name, np.zeros(()))
                rates += [noise**2 / 2, np.maximum(drift, 0), np.minimum(drift, 0)]
            return [flat(rate, one.shape) for rate in rates]

        return coefficients

    def _slopes(self, index: int, function: Callable[[Part], list[Floats]]) -> dict[str, list[Floats]]:
        """Differences that keep each interaction on its side of zero."""
        grid = self.grids[index]
        found: dict[str, list[Floats]] = {}
        for name in self.adjoint.fields[index]:
            field = grid.values[name]
            step = 1e-6 * np.abs(field) + 1e-9 * np.abs(field).max() + 1e-100 + 1e-9 * (not field.any())
            low, high = np.where(np.abs(field) > step, field - step, field), field + step
            sides = (
                function(replace(grid, values=grid.values | {name: side}, faults=[])) for side in (low, high)
            )
            width = flat(high - low, grid.mass.shape)
            slopes = [((above - below).T / width).T for below, above in zip(*sides, strict=True)]
            found |= {name: slopes} if any(slope.any() for slope in slopes) else {}
        return found

    def through_environment(self, change: Callable[[Floats], Floats]) -> None:
        """Find by differences how a change of the state depends on each cell of the environment."""
        system, rows = self.adjoint.system, []
        span = system.environment.span
        kept = np.r_[(*(one.grid for one in system.populations), span)]
        for cells in system.environment.slices.values():
            step = 1e-6 * (np.abs(self.state[cells]).max() or 1e-3)
            for unit in np.eye(cells.stop - cells.start, len(self.state), cells.start):
                low, high = self.state - step * unit, self.state + step * unit
                for side in (low, high):
                    system.environment.hold(side)
                rows.append((change(high) - change(low))[kept] / ((high - low) @ unit))
        self._by_environment = np.reshape(rows, (-1, self.adjoint.size))

    def _sums(self, parts: list[list[Part]]) -> Iterator[tuple[str, int, Floats, Floats]]:
        """Each interaction of the environment: its variable, species and kernel, and the drift's slope."""
        environment = self.adjoint.system.environment
        for name, one in environment.variables.items():
            values = environment.values(name, self.time, self.state, parts)
            for interaction, kernel in zip(one.written.interactions, one.kernels, strict=True):
                if one.written.drift:
                    slope = evaluate(derivative(one.written.drift.expr, interaction.name), values)
                    grid = self.grids[interaction.source]
                    weights = flat(grid.value(kernel, "kernel", []), grid.mass.shape)
                    yield name, interaction.source, weights, flat(slope, one.written.cells)

    def settled(self, tests: Floats) -> Floats:
        """Where a `when` holds, an individual is worth what the event makes of it."""
        conditions = self.adjoint.conditions
        tests = tests.copy() if conditions else tests
        for effect in [*reversed(conditions)] * 3:  # its products may act in turn
            acts, own = self.acts[effect], tests[self.adjoint.slices[effect.index]]
            own[conditions[effect]] += acts.mean(acts.amounts, acts.changes(tests))[conditions[effect]]
        return tests

    def apply(self, tests: Floats) -> Floats:
        """Jᵀφ."""
        adjoint, result, tests = self.adjoint, np.zeros(tests.shape), self.settled(tests)
        for effect, acts in self.acts.items():
            changes = acts.changes(tests)
            if effect not in adjoint.conditions:
                result[adjoint.slices[effect.index]] += (mean := acts.mean(acts.amounts, changes))
                if effect.event.partner:
                    result[adjoint.slices[effect.event.partner.species]] += acts.on_partners(changes, mean)
            for name, slopes in self.slopes[effect].items():
                self._add_felt(result, effect.index, name, acts.mass[:, None] * acts.mean(slopes, changes))
        for index, rates in self.motions.items():
            own = tests[adjoint.slices[index]]
            terms = [
                m @ own for differences in adjoint.differences[index].values() for m in differences.motion
            ]
            result[adjoint.slices[index]] += _combined(rates, terms)
            for name, slopes in self.motion_slopes[index].items():
                self._add_felt(
                    result, index, name, _combined([s * self.masses[index] for s in slopes], terms)
                )
        if len(self._by_environment):
            result[adjoint.cells] += self._by_environment @ tests
        for name, index, kernel, slope in self._on_environment:
            felt = adjoint.gatherings[name, index] @ (slope[:, None] * tests[adjoint.outside[name]])
            result[adjoint.slices[index]] += kernel[:, None] * felt
        for effect, holds in adjoint.conditions.items():
            result[adjoint.slices[effect.index]][holds] = 0
        return result

    def _add_felt(self, result: Floats, index: int, name: str, felt: Floats) -> None:
        """Credit to those in an interaction's sum what a unit of it changes at each node."""
        adjoint, (matrix, shape) = self.adjoint, self.adjoint.fields[index][name]
        even = tuple(axis for axis, size in enumerate(shape) if size == 1)
        felt = (
            felt.reshape(*adjoint.system.populations[index].shape, -1)
            .sum(axis=even)
            .reshape(-1, felt.shape[1])
        )
        result[adjoint.slices[adjoint.system.fields[index][name].interaction.source]] += matrix @ felt

    def stiff_part(self) -> Matrix:
        """Of Jᵀ, as a sparse matrix: motion, the net loss of each node, and the environment's own."""
        adjoint, blocks = self.adjoint, []
        for index, mass in enumerate(self.masses):
            own = sum((self.acts[e].own_rate() for e in adjoint.rated if e.index == index), 0 * mass)
            block = sparse.diags_array(np.minimum(own, 0))
            motion = [m for differences in adjoint.differences[index].values() for m in differences.motion]
            for rate, matrix in zip(self.motions.get(index, []), motion, strict=True):
                block = block + sparse.diags_array(rate) @ matrix if rate.any() else block
            for holds in (holds for effect, holds in adjoint.conditions.items() if effect.index == index):
                block = sparse.diags_array(1.0 * ~holds) @ block
            blocks.append(block)
        blocks += [sparse.csr_array(self._by_environment[:, adjoint.cells])] if adjoint.outside else []
        return sparse.block_diag(blocks, format="csc")

    def bracket(self, tests: Floats) -> Floats:
        """Q between each two columns."""
        adjoint, system, tests = self.adjoint, self.adjoint.system, self.settled(tests)
        weights, total = np.zeros(adjoint.size), np.zeros((tests.shape[1], tests.shape[1]))
        for effect, acts in self.acts.items():
            total += acts.square(tests, weights, effect in adjoint.replacements)
            if not isinstance(effect.event.trigger, Formula):
                # Each individual has one chance to act, so the number who do is not Poisson.
                mean = acts.mean(acts.amounts, acts.changes(tests))
                total -= (mean.T * acts.mass) @ mean
        for index, (one, part) in enumerate(zip(system.populations, adjoint.slices, strict=True)):
            total += self._arrivals(index, tests[part], weights[part])
            if self._events is None:
                weights[part] += 2 * flat(adjoint.turnover[index], one.shape) * self.masses[index]
            spreads = self.motions.get(index, [])[::3]
            for differences, spread in zip(adjoint.differences[index].values(), spreads, strict=False):
                for gradient in (matrix @ tests[part] for matrix in differences.sides if spread.any()):
                    total += (gradient.T * (spread * self.masses[index])) @ gradient
        return total + (tests.T * weights) @ tests

    def _arrivals(self, index: int, tests: Floats, weights: Floats) -> Floats:
        """As `Acts.square`, for the immigration of one species."""
        system, total = self.adjoint.system, np.zeros((tests.shape[1], tests.shape[1]))
        for source in system.arrivals[index]:
            rated, outside = isinstance(source.event.trigger, Formula), system.outside(self.time, self.state)
            if not (rated if self._events is None else any(source.event is event for event in self._events)):
                continue
            mass = source(outside) * (system.model.volume if rated else 1 / system.model.K)
            weights += flat(mass, system.populations[index].shape)
            if mass.any() and (source.batch.count or not rated):
                moments = mean_and_variance(source.batch.count) if source.batch.count else (ONE, ZERO)
                count, variance = (float(evaluate(moment, outside)) for moment in moments)
                each = source.shares(outside).ravel()
                batches = mass.sum() / each.sum() / count
                total += (
                    batches * (variance - count + rated * count**2) * np.outer(each @ tests, each @ tests)
                )
        return total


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


def _combined(weights: list[Floats], terms: list[Floats]) -> Floats:
    return sum((w[:, None] * term for w, term in zip(weights, terms, strict=True) if w.any()), 0 * terms[0])
