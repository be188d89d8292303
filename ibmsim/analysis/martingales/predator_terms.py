"""The generator of a predator-prey model at one state (Bansaye and Cloez 2023, lemma 4.3), in NumPy.

It shares nothing with the engine. An observable is a weighted sum of five totals: the prey, and for each
status its predators and their ramps. A ramp rises with age from 0 to 1.
"""

import math

import numpy as np

from ibmsim.errors import RunError
from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.model import predator_rates
from ibmsim.model.predator_prey import PredatorPreyModel, Status
from ibmsim.process import Arrays

_AGES = np.geomspace(1e-12, 1e12, 481)
_JUST_BEGUN = 1e-300
_POWERS = np.array([1, 2, 4])


class PredatorGenerator:
    def __init__(self, model: PredatorPreyModel) -> None:
        self.model, self.notes = model, list[str]()
        names = list(model.predator.statuses)
        self._statuses = list(model.predator.statuses.values())
        self._fixed = [self._fixed_time(status) for status in self._statuses]
        self._scales = [self._typical_age(status) for status in self._statuses]
        self.rules = (
            "prey.birth",
            "prey.death",
            *(f"predator.{name}{rule}" for name in names for rule in ("", ".birth", ".death")),
            "ageing",
        )
        weights = {
            "prey.count": [1, 0, 0, 0, 0],
            "predator.count": [0, 1, 0, 1, 0],
            "search ages": [0, 0, 1, 0, 0],
        }
        if len(names) == 2:
            weights |= {"searchers": [0, 1, 0, 0, 0], "handling ages": [0, 0, 0, 0, 1]}
        self._weights, labels = (
            np.array(list(weights.values()), dtype=np.float64),
            np.array(list(weights), object),
        )
        # An end that has no hazard is outside the generator, so no observable may jump at it.
        for r, name in enumerate(names):
            jumps = self._weights @ self._change(r, np.ones(1))[0]
            if self._fixed[r]:
                self._weights[:, 2 + 2 * r] += jumps
                labels[jumps != 0] += f" (smoothed over the {name})"
                kept = self._weights.any(axis=1)
            elif self._ends_abruptly(self._statuses[r]):
                kept = jumps == 0
                self.notes.append(
                    f"The {name} can end at an age with no hazard: counts that jump then are left out."
                )
            else:
                continue
            self._weights, labels = self._weights[kept], labels[kept]
        self.observables: tuple[str, ...] = tuple(labels)

    def values(self, prey: int, snapshot: Arrays) -> Floats:
        return self._weights @ self._totals(prey, self._ages(snapshot))

    def terms(self, prey: int, snapshot: Arrays) -> Floats:
        """[power, rule, observable]: Σ rate × jump, jump² and jump⁴, per unit of slow time."""
        model, ages = self.model, self._ages(snapshot)
        density, fast = prey / model.prey.scale, model.prey.scale / model.predator.scale
        terms = np.zeros((3, len(self.rules), len(self.observables)))

        def add(rule: int, rates: Floats, changes: Floats) -> None:
            jumps = np.broadcast_to(changes, (len(rates), 5)) @ self._weights.T
            with np.errstate(invalid="ignore"):
                terms[:, rule] = rates @ jumps ** _POWERS[:, None, None]

        for rule, (formula, step) in enumerate(
            ((model.prey.birth, 1), (model.prey.death, -1)) if prey else ()
        ):
            change = step * np.eye(5)[0] + self._forced_changes(prey + step, ages)
            add(rule, prey * predator_rates.rate(model, formula, np.zeros(1), density), change)
        newborn = len(ages) - 1
        for r, (status, age) in enumerate(zip(self._statuses, ages, strict=True)):
            if not len(age):
                continue
            ramp, slope = self._ramp(r, age)
            if not self._fixed[r]:
                changes = self._change(r, ramp) + self._forced_after_ends(prey, ages, r)
                add(2 + 3 * r, fast * predator_rates.hazard(model, status, age, density), changes)
            arrival = np.eye(5)[1 + 2 * newborn] + self._forced_changes(prey, _joined(ages, newborn))
            add(3 + 3 * r, predator_rates.rate(model, status.birth, age, density), arrival)
            add(4 + 3 * r, predator_rates.rate(model, status.death, age, density), _leaving(r, ramp))
            terms[0, -1] += fast * slope.sum() * self._weights[:, 2 + 2 * r]
        return terms

    def _ages(self, snapshot: Arrays) -> list[Floats]:
        """Of each status, the oldest first."""
        age, searching = snapshot["predator.age"], snapshot["predator.searching"].astype(bool)
        return [np.sort(age[chosen])[::-1] for chosen in (searching, ~searching)[: len(self._statuses)]]

    def _ramp(self, r: int, age: Floats) -> tuple[Floats, Floats]:
        """And its slope."""
        if fixed := self._fixed[r]:
            return np.minimum(age / fixed, 1), (age < fixed) / fixed
        return -np.expm1(-age / self._scales[r]), np.exp(-age / self._scales[r]) / self._scales[r]

    def _totals(self, prey: int, ages: list[Floats]) -> Floats:
        totals = np.zeros(5)
        totals[0] = prey
        for r, age in enumerate(ages):
            totals[1 + 2 * r : 3 + 2 * r] = len(age), self._ramp(r, age)[0].sum()
        return totals

    def _next(self, r: int) -> int:
        return (r + 1) % len(self._statuses)

    def _change(self, r: int, ramp: Floats) -> Floats:
        """[predator, total], as each ends its status."""
        changes = _leaving(r, ramp)
        changes[:, 0] -= r == 0
        changes[:, 1 + 2 * self._next(r)] += 1
        return changes

    def _ended(self, ages: list[Floats], r: int, index: int) -> list[Floats]:
        return _joined(
            [np.delete(age, index) if k == r else age for k, age in enumerate(ages)], self._next(r)
        )

    def _forced_after_ends(self, prey: int, ages: list[Floats], r: int) -> Floats:
        """The same for all, but for the oldest few, who may be part of it."""
        after, count = max(prey - (r == 0), 0), len(ages[r])
        usual = self._forced_changes(after, self._ended(ages, r, count - 1))
        changes = np.tile(usual, (count, 1))
        for index in range(count if usual.any() else 0):
            changes[index] = self._forced_changes(after, self._ended(ages, r, index))
            if np.array_equal(changes[index], usual):
                break
        return changes

    def _forced_changes(self, prey: int, ages: list[Floats]) -> Floats:
        """The change of the totals as those whose hazard is now infinite end their status."""
        change = np.zeros(5)
        while (r := self._overdue(prey, ages)) is not None:
            change += self._change(r, self._ramp(r, ages[r][:1])[0])[0]
            prey, ages = prey - (r == 0), self._ended(ages, r, 0)
        return change

    def _overdue(self, prey: int, ages: list[Floats]) -> int | None:
        for r, (status, age) in enumerate(zip(self._statuses, ages, strict=True)):
            if len(age) and not self._fixed[r]:
                try:
                    oldest, density = max(age[0], _JUST_BEGUN), prey / self.model.prey.scale
                    if predator_rates.hazard(self.model, status, oldest, density) == math.inf:
                        return r
                except RunError:  # in a state that the path has not reached
                    continue
        return None

    def _fixed_time(self, status: Status) -> float | None:
        if not status.time or "prey" in status.time.names:
            return None
        return predator_rates.duration(self.model, status.time, 1.0).certain or None

    def _hazards(self, status: Status, age: Floats) -> Floats:
        """At the initial density, unchecked: nobody need reach these ages."""
        prey = self.model.prey.initial
        if status.time:
            return predator_rates.duration(self.model, status.time, prey).hazard(age) if prey else 0 * age
        assert status.hazard
        return evaluate(status.hazard.expr, {**self.model.parameters, "age": age, "prey": prey}) + 0 * age

    def _typical_age(self, status: Status) -> float:
        passed = np.cumsum(self._hazards(status, _AGES) * np.gradient(_AGES)) < 1
        return 1.0 if passed.all() else float(_AGES[passed.argmin()])

    def _ends_abruptly(self, status: Status) -> bool:
        """Whether the hazard turns infinite at some age without a pole, so that many live to that age."""
        ages = _AGES
        for _ in range(4):
            hazards = self._hazards(status, ages)
            if not (first := int((hazards == math.inf).argmax())):
                return False
            before, width = hazards[first - 1], ages[first] - ages[first - 1]
            ages = np.linspace(ages[first - 1], ages[first], 200)
        return bool(before * width < 0.3)


def _leaving(r: int, ramp: Floats) -> Floats:
    changes = np.zeros((len(ramp), 5))
    changes[:, 1 + 2 * r], changes[:, 2 + 2 * r] = -1, -ramp
    return changes


def _joined(ages: list[Floats], r: int) -> list[Floats]:
    return [np.append(age, 0.0) if k == r else age for k, age in enumerate(ages)]
