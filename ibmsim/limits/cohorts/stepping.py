"""One step of the whole population.

Within a step each sum over others is a parabola in time, along which every cohort is followed by itself. The
step is repeated until the sums, and the children born within it, agree with those that were assumed.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from ibmsim.errors import RunError
from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.limits.cohorts import characteristics as columns
from ibmsim.limits.cohorts import compiled
from ibmsim.limits.cohorts.characteristics import HEAVIEST, Batch, Clock
from ibmsim.limits.cohorts.plan import Life, Outcome, Plan, Sum, has_jumps
from ibmsim.limits.cohorts.population import Cohorts, joined, rounded
from ibmsim.limits.cohorts.products import Actors, Nursery, weighted
from ibmsim.limits.cohorts.sums import Sums
from ibmsim.limits.cohorts.work import Work
from ibmsim.limits.density.faults import Fault
from ibmsim.model.events import Event

Population = list[Cohorts]  # of each life
Counter = tuple[int, str]  # a species, and the name of one of its events

_PASSES = 5
_GENERATIONS = 6  # within a step
_MOST_TRIGGERS = 200  # in a row within a step


@dataclass
class Followed:
    """What became of some cohorts by the end of a step."""

    survivors: list[list[Cohorts]]
    actors: dict[Outcome, list[Actors]] = field(default_factory=dict)  # of events that have a rate
    integrals: dict[Sum | Counter, float] = field(default_factory=dict)  # over the step
    doubt: float = 0.0  # the relative error of a hazard that is singular where rounding hides it
    at_once: float = 0.0  # the mass that met a threshold as soon as it appeared
    failure: RunError | None = None

    def add(self, key: Sum | Counter, amount: float) -> None:
        """To an integral."""
        self.integrals[key] = self.integrals.get(key, 0.0) + amount

    @property
    def births(self) -> Floats:
        """The mass of the products that it causes in each species."""
        total = np.zeros(len(self.survivors))
        for outcome, parts in self.actors.items():
            total[outcome.product.species] += sum(part.mass.sum() for part in parts)
        return total


@dataclass(frozen=True)
class Step:
    """A step that may be accepted if its `error`, a pure number of second order, is small."""

    population: Population
    counts: dict[Counter, float]
    slopes: dict[str, float]  # of the sums that pair nobody, at its end
    error: float
    doubt: float
    failure: RunError | None


class Stepper:
    """Steps at one fineness."""

    def __init__(self, plan: Plan, fineness: int, work: Work) -> None:
        self.plan, self.work = plan, work
        self.tolerance = 0.01 / fineness**2
        self.nursery, self.sums = Nursery(plan, fineness), Sums(plan, work)
        self.peaks: dict[str, float] = dict.fromkeys((one.name for one in plan.sums), 0.0)
        for life in plan.lives:
            for row, (formula, _) in enumerate(life.formulas):
                if formula.names & self.peaks.keys():  # a sum's own error may carry a rate below zero
                    life.rules.domains[row, 2] = self.tolerance / plan.model.end

    def step(self, before: Population, start: float, end: float, slopes: dict[str, float]) -> Step:
        """`slopes` are those of the last step."""
        plan, span = self.plan, end - start
        self.work.add(100)
        self._times, self._before, self._after = (start, end), before, None
        first = {one.name: float(self.sums.terms(one, before[one.species]).sum()) for one in plan.shared}
        self._shared = {n: _parabola(x, x + span * slopes.get(n, 0.0), None) for n, x in first.items()}
        self._paired = {key: np.column_stack([x, 0 * x, 0 * x]) for key, x in self._pairs(before).items()}
        young = Followed([[] for _ in before])
        for done in range(_PASSES):
            old = self._follow(before, True)
            young, lag = self._with_children(old, young)
            self._after = after = [
                joined([*a, *b]) for a, b in zip(old.survivors, young.survivors, strict=True)
            ]
            if any(not cohorts.mass.sum() < HEAVIEST for cohorts in after):
                return Step(after, {}, {}, math.inf, 0.0, None)
            integrals = {
                k: old.integrals.get(k, 0) + young.integrals.get(k, 0)
                for k in old.integrals | young.integrals
            }
            change, bend = np.maximum(self._update_shared(after, integrals), self._update_paired(after))
            if change <= self.tolerance * (0.01 if done else 1e-4) or (done and bend > 4 * self.tolerance):
                break
        return Step(
            after,
            {key: amount for key, amount in integrals.items() if isinstance(key, tuple)},
            {name: float(b + 2 * c) / span for name, (_, b, c) in self._shared.items()},
            max(bend, 10 * change, lag),
            old.doubt + young.doubt,
            old.failure or young.failure,
        )

    def _with_children(self, old: Followed, young: Followed) -> tuple[Followed, float]:
        """Those born within the step, and how poorly two cohorts for each step stand for them."""
        lives, born = self.plan.lives, np.zeros(len(self.plan.lives))
        change = born
        for _ in range(_GENERATIONS if old.actors else 0):
            made = [[Cohorts.none(len(life.names))] for life in lives]
            for life, outcome in ((one, outcome) for one in lives for outcome in one.outcomes):
                if parts := old.actors.get(outcome, []) + young.actors.get(outcome, []):
                    self.work.add(300 + 0.2 * sum(len(part.mass) for part in parts))
                    made[outcome.product.species].append(
                        self.nursery.products(life, outcome, parts, self._times)
                    )
            newborn = [joined(parts[1:] or parts) for parts in made]
            born, assumed = np.array([cohorts.mass.sum() for cohorts in newborn]), young.births
            young = self._follow(newborn, False)
            change = np.abs(young.births - assumed) / (old.births + young.births + 1e-300)
            if change.max() <= 0.01 * self.tolerance:
                break
        left, others = (
            np.array([sum(c.mass.sum() for c in each) for each in f.survivors]) for f in (young, old)
        )
        # Children that die or multiply much need a shorter step, if they weigh in their species.
        turnover = (
            (left - born) ** 2 / (np.maximum(left, born) + 1e-300) / (left + others + 1e-3 * born + 1e-300)
        )
        return young, float(max(0 if young.at_once else turnover.max(), change.max()))

    def _update_shared(self, after: Population, integrals: dict[Sum | Counter, float]) -> tuple[float, float]:
        """New parabolas. Returns how much they changed, and how much they bend."""
        change = bend = 0.0
        for one in self.plan.shared:
            terms, assumed = self.sums.terms(one, after[one.species]), self._shared[one.name]
            first, last = assumed[0], float(terms.sum())
            mean = integrals.get(one, 0.0) / (self._times[1] - self._times[0])
            scale = max(np.abs(terms).sum(), abs(first), abs(mean)) + 0.01 * self.peaks[one.name] + 1e-300
            # A spread of states passes an edge smoothly, though each of its cohorts does so at once.
            grain, life = 0.0, self.plan.lives[one.species]
            if (
                has_jumps(one.kernel.expr)
                or life.thresholds
                or (life.rules.boundaries == columns.ABSORBING).any()
            ):
                for cohorts in (self._before[one.species], after[one.species]):
                    spread = cohorts.spread[:, life.mobile].any(axis=1)
                    grain += np.abs(self.sums.terms(one, cohorts)[spread]).max(initial=0)
                    grain += cohorts.mass[spread].max(initial=0) * abs(mean) / (cohorts.mass.sum() + 1e-300)
            new = self._shared[one.name] = _parabola(first, last, mean)
            change = max(change, (abs(float((new - assumed) @ [1, 1 / 2, 1 / 3])) - 0.01 * grain) / scale)
            bend = max(bend, (abs(mean - (first + last) / 2) - grain) / scale)
        return change, bend

    def _pairs(self, population: Population) -> dict[tuple[int, str], Floats]:
        """Each sum that pairs cohorts, at those that began the step."""
        return {
            (index, one.name): self.sums.paired(one, life, population[index], population[one.species])[
                : len(self._before[index].mass)
            ]
            for index, life in enumerate(self.plan.lives)
            for one in life.felt
            if one.paired
        }

    def _update_paired(self, after: Population) -> tuple[float, float]:
        """As `_update_shared`, with straight lines. The square of their rise stands for the bend."""
        change = bend = 0.0
        for (index, name), last in self._pairs(after).items():
            line, mass = self._paired[index, name], self._before[index].mass
            share = mass / (mass.sum() + 1e-300)
            scale = share @ np.maximum(np.abs(last), np.abs(line[:, 0])) + 0.01 * self.peaks[name] + 1e-300
            change = max(change, 0.1 * share @ np.abs(last - line[:, 0] - line[:, 1]) / scale)
            line[:, 1] = last - line[:, 0]
            bend = max(bend, (share @ np.abs(line[:, 1]) / scale) ** 2 / 6)
            one = next(one for one in self.plan.paired if one.name == name)
            ends = [
                (self._before[i], after[i].take(slice(len(self._before[i].mass))))
                for i in (index, one.species)
            ]
            if self.sums.passed_unseen(one, self.plan.lives[index], ends[0], ends[1], self.tolerance * scale):
                bend = 1.0
        return change, bend

    def note_peaks(self) -> None:
        """Call it when a step is accepted."""
        for name, parabola in self._shared.items():
            self.peaks[name] = max(self.peaks[name], abs(parabola.sum()))
        for (index, name), line in self._paired.items():
            mass = self._before[index].mass
            self.peaks[name] = max(self.peaks[name], mass @ np.abs(line[:, 0]) / (mass.sum() + 1e-300))

    def _follow(self, population: Population, old: bool) -> Followed:
        """Cohorts to the end of the step, and with them the products of the thresholds that they meet."""
        result = Followed([[] for _ in population])
        for _ in range(_MOST_TRIGGERS):
            made: list[list[Cohorts]] = [[] for _ in population]
            for index, cohorts in enumerate(population):
                if len(cohorts.mass) and self.plan.lives[index].formulas:
                    cohorts = self._advance(index, cohorts, old, result, made)
                if old or len(cohorts.mass):
                    result.survivors[index].append(cohorts)
            if not any(made):
                return result
            old = False
            population = [
                joined(parts or [cohorts.take(slice(0))])
                for parts, cohorts in zip(made, population, strict=True)
            ]
        raise RunError(
            f"events trigger each other for ever at t = {self._times[0]:.6g}",
            "Let an event with `when` leave its products where their conditions are false.",
        )

    def _advance(
        self, index: int, cohorts: Cohorts, old: bool, result: Followed, made: list[list[Cohorts]]
    ) -> Cohorts:
        life, (start, end), count = self.plan.lives[index], self._times, len(cohorts.mass)
        batch = Batch(
            cohorts.mass.copy(),
            np.array(cohorts.states, order="C"),
            cohorts.armed.copy(),
            np.clip(cohorts.born - start, 0, end - start),
            self._parabolas(index, cohorts, old),
            np.zeros((count, len(life.rules.integrated), 3 + len(life.mobile))),
            np.zeros((count, columns.FAULT_INPUTS + len(life.inputs))),
        )
        cost = 0.3 + 0.04 * (len(life.rules.steps) + len(life.formulas))
        most = int((self.work.allowed - self.work.spent) / cost) + 1
        timed = any("t" in formula.names for formula, _ in life.formulas)
        tolerance = max(1e-3 * self.tolerance, 1e-9)
        clock = Clock(start, end - start, self.plan.model.end, tolerance, (end - start) / 64, timed, most)
        self.work.add(150 + 0.1 * count + cost * compiled.advance(life.rules, batch, life.scratch, clock))
        total = self._before[index].mass.sum() + (0 if old else cohorts.mass.sum())
        result.doubt += float(batch.report[:, columns.DOUBT] @ cohorts.mass / total)
        result.failure = result.failure or _failure(life, batch, total)
        for key, column in life.integrals.items():
            if not isinstance(key, Outcome):
                result.add(
                    (index, key) if isinstance(key, str) else key, float(batch.moments[:, column, 0].sum())
                )
            elif (rows := np.flatnonzero(batch.moments[:, column, 0] > 0)).size:
                result.actors.setdefault(key, []).append(self._parents(life, cohorts, batch, column, rows))
        moved = cohorts._replace(mass=batch.mass, states=batch.states, armed=batch.armed)
        for k, event in enumerate(life.thresholds, 1):
            if (rows := np.flatnonzero(batch.report[:, columns.THRESHOLD] == k)).size:
                stopped, when = moved.take(rows), batch.report[rows, columns.THRESHOLD_TIME]
                stopped, batch.mass[rows] = stopped._replace(born=np.minimum(start + when, end)), 0
                inputs = np.column_stack([stopped.born, stopped.states, self._felt(batch, rows, when)])
                lasting = np.asarray(stopped.spread[:, life.mobile].any(axis=1))
                self._take_effect(index, event, stopped, inputs, lasting, result, made)
                made[index] += [] if event.removes_actor else [stopped]
                result.at_once += stopped.mass[when == batch.start[rows]].sum()
        return moved

    def _parabolas(self, index: int, cohorts: Cohorts, old: bool) -> Floats:
        """The sums that cohorts feel. A newcomer feels those at the state in which it appears."""
        life = self.plan.lives[index]
        table = np.zeros(
            (len(cohorts.mass) if any(one.paired for one in life.felt) else 1, len(life.felt), 3)
        )
        for k, one in enumerate(life.felt):
            if not one.paired or old:
                table[:, k] = self._paired[index, one.name] if one.paired else self._shared[one.name]
                continue
            table[:, k, 0] = self.sums.paired(one, life, cohorts, self._before[one.species])
            if self._after:
                table[:, k, 1] = (
                    self.sums.paired(one, life, cohorts, self._after[one.species]) - table[:, k, 0]
                )
        return table

    def _felt(self, batch: Batch, rows: columns.Ints, when: Floats) -> Floats:
        sums, share = (
            batch.sums[np.minimum(rows, len(batch.sums) - 1)],
            when[:, None] / (self._times[1] - self._times[0]),
        )
        return sums[..., 0] + share * (sums[..., 1] + share * sums[..., 2])

    def _parents(self, life: Life, cohorts: Cohorts, batch: Batch, column: int, rows: columns.Ints) -> Actors:
        """Each with the mean time and state at which it acted."""
        mass = batch.moments[rows, column, 0]
        means, states = batch.moments[rows, column] / mass[:, None], cohorts.states[rows]
        for j, i in enumerate(life.mobile):
            variable = life.species.variables[i]
            states[:, i] = np.clip(
                variable.wrapped(states[:, i] + means[:, 3 + j]), variable.low, variable.high
            )
        inputs = np.column_stack([self._times[0] + means[:, 1], states, self._felt(batch, rows, means[:, 1])])
        spread = np.ones(inputs.shape, bool)
        spread[:, 1 : 1 + len(life.names)] = cohorts.spread[rows]
        return Actors(mass, inputs, spread, means[:, 2] - means[:, 1] ** 2, cohorts.armed[rows])

    def _take_effect(
        self,
        index: int,
        event: Event,
        cohorts: Cohorts,
        inputs: Floats,
        lasting: np.ndarray,
        result: Followed,
        made: list[list[Cohorts]],
    ) -> None:
        """Count an event of which all these cohorts are the actors, and add its products to `made`."""
        life, spread = self.plan.lives[index], np.zeros(inputs.shape, bool)
        spread[:, 0], spread[:, 1 : 1 + len(life.names)] = lasting, cohorts.spread
        actors = Actors(cohorts.mass, inputs, spread, 0 * cohorts.mass, cohorts.armed)
        if event.counter:
            result.add((index, event.counter), float(cohorts.mass.sum()))
        for outcome in (outcome for outcome in life.outcomes if outcome.event is event):
            self.work.add(400 + len(cohorts.mass))
            if len((parents := weighted(life, outcome, actors)).mass):
                made[outcome.product.species].append(
                    self.nursery.products(life, outcome, [parents], self._times)
                )

    def jump(self, before: Population, event: Event, time: float) -> tuple[Population, dict[Counter, float]]:
        """The population after an event at a set time, and how often it happened."""
        index = len(before) - 1 if event.actor is None else event.actor
        life, cohorts, self._times = self.plan.lives[index], before[index], (time, time)
        if event.actor is None:
            cohorts = cohorts._replace(mass=np.array([1 / self.plan.model.K]))
        values = self.values(index, cohorts, before, time, life.felt)
        chance = next(event.formulas())
        share = evaluate(life.resolved(chance.expr), values) + 0 * cohorts.mass
        fault = Fault(chance, ~((share >= 0) & (share <= 1 + 1e-12)), "probability", share)
        if error := fault.error(cohorts.mass, cohorts.mass.sum(), _shown(values), life.species.name):
            raise error
        share = np.clip(np.nan_to_num(share), 0, 1)
        result, made = Followed([]), [[each] for each in before]
        if event.removes_actor:
            made[index] = [cohorts._replace(mass=cohorts.mass * (1 - share))]
        inputs = np.column_stack([values[name] for name in life.inputs])
        actors = cohorts._replace(mass=cohorts.mass * share)
        self._take_effect(index, event, actors, inputs, np.zeros(len(share), bool), result, made)
        counts = {key: amount for key, amount in result.integrals.items() if isinstance(key, tuple)}
        return [joined(parts) for parts in made], counts

    def values(
        self, index: int, cohorts: Cohorts, population: Population, time: float, sums: list[Sum]
    ) -> dict[str, Floats]:
        """The time, the variables and these sums, at each of some cohorts."""
        life, zeros = self.plan.lives[index], np.zeros(len(cohorts.mass))
        values = {
            "t": zeros + time,
            **cohorts._replace(states=rounded(cohorts.states, 12)).values(life.names),
        }
        for one in sums:
            sources = population[one.species]
            found = (
                self.sums.paired(one, life, cohorts, sources)
                if one.paired
                else self.sums.terms(one, sources).sum()
            )
            values[one.name] = zeros + found
        return values

    def settle(self, before: Population, time: float) -> Step:
        """Let the thresholds that are true take effect, without any time passing."""
        return self.step(before, time, time + 4 * math.ulp(max(time, 1e-6 * self.plan.model.end)), {})


def _parabola(first: float, last: float, mean: float | None) -> Floats:
    """Its coefficients in the share of the step. A sum that is not negative is kept so."""
    if mean is None:
        return np.array([first, (last if first * last > 0 else first) - first, 0.0])
    bend = 6 * ((first + last) / 2 - mean)
    if min(first, last, mean) >= 0:
        bend = min(bend, (math.sqrt(first) + math.sqrt(last)) ** 2)
    return np.array([first, last - first - bend, bend])


def _shown(values: dict) -> dict:
    """Without the sums, whose names the user does not know."""
    return {name: x for name, x in values.items() if not name.startswith("sum ")}


def _failure(life: Life, batch: Batch, total: float) -> RunError | None:
    """The earliest fault, if more than a negligible mass met one."""
    report = batch.report[batch.report[:, columns.FAULT] > 0]
    if not len(report):
        return None
    first = report[report[:, columns.FAULT_INPUTS].argmin()]
    written, kind = life.formulas[int(first[columns.FAULT]) - 1]
    fault = Fault(written, np.ones(1, bool), kind, first[columns.FAULT_VALUE, None])
    values = dict(zip(life.inputs, first[columns.FAULT_INPUTS :], strict=True))
    return fault.error(
        report[:, columns.FAULT_MASS].sum(keepdims=True), total, _shown(values), life.species.name
    )
