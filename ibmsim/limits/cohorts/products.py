"""New cohorts: the founders, and the products of events."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ibmsim.formula import laws
from ibmsim.formula.boxes import Mask
from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.formula.written import Formula, Law
from ibmsim.limits.cohorts.characteristics import Ints
from ibmsim.limits.cohorts.nodes import nodes
from ibmsim.limits.cohorts.plan import Life, Outcome, Plan
from ibmsim.limits.cohorts.population import ALL_ARMED, Cohorts, groups, joined, rounded
from ibmsim.limits.cohorts.scope import continuous, inherits
from ibmsim.limits.density.faults import Fault
from ibmsim.model.events import Schedule
from ibmsim.model.population import Group, Variable

_CHILD = "child."  # before the name of a product's variable


class Actors(NamedTuple):
    """Those who caused an event within a step, or at an instant."""

    mass: Floats
    inputs: Floats  # [actor, `Life.inputs`], on average
    spread: Mask  # likewise; in the column of `t`, whether they act over a stretch of time
    variance: Floats  # of the time
    armed: Ints


class Nursery:
    """Makes new cohorts, with a number of nodes that is proportional to `fineness`."""

    def __init__(self, plan: Plan, fineness: int) -> None:
        self._plan, self._fineness = plan, fineness
        moving = any(life.mobile for life in plan.lives)
        self._cells = 4 if moving and inherits(plan) else 12 if plan.paired else 96
        self._nodes: dict[tuple, tuple[Floats, Floats]] = {}

    def founders(self, index: int) -> Cohorts:
        """Of one species."""
        life, K = self._plan.lives[index], self._plan.model.K
        parts = [Cohorts.none(len(life.names))]
        for group in life.species.initial:
            if isinstance(group, Group):
                rows = _Rows(np.array([group.size / K]), {"t": np.zeros(1)}, {}, life.species.name)
                cells = self._cells if continuous(group.state.values()) < 2 else 3 if self._plan.paired else 6
                self._draw_state(rows, life, tuple(group.state.items()), cells, "", True)
                parts.append(rows.cohorts(life, ""))
            else:
                parts.append(Cohorts.points(np.full(len(group.states), 1 / K), group.states))
        return joined(parts).merged()

    def products(
        self, life: Life, outcome: Outcome, parts: Sequence[Actors], step: tuple[float, float]
    ) -> Cohorts:
        """The mass of the actors is that of their products, before any is lost at a boundary."""
        target, event = self._plan.lives[outcome.product.species], outcome.event
        actors = parts[0] if len(parts) == 1 else Actors(*map(np.concatenate, zip(*parts, strict=True)))
        keeps = outcome.product.same and target is life and bool(life.thresholds)
        actors = self._pooled(life, outcome, actors, keeps, step)
        values = dict(zip(life.inputs, actors.inputs.T, strict=True)) | {"armed.": actors.armed}
        spread = dict(zip(life.inputs, actors.spread.T, strict=True))
        rows = _Rows(actors.mass, values, spread, life.species.name)
        scattered = continuous([*event.draws.values(), *(law for _, law in outcome.laws)])
        once = isinstance(event.trigger, Schedule) or not target.mobile
        cells = 2 if scattered > 1 else self._cells if once and not event.draws else 4
        for name, law in event.draws.items():
            self._draw(
                rows, name, life.resolved_law(law), Variable(name, -math.inf, math.inf, "closed"), (), cells
            )
        prefix = "" if event.actor is None else _CHILD
        for name in outcome.copied:
            rows.values[prefix + name], rows.spread[prefix + name] = rows.values[name], rows.spread[name]
        self._draw_state(rows, target, outcome.laws, cells, prefix, once)
        made = rows.cohorts(target, prefix)
        return made._replace(armed=rows.values["armed."].astype(np.int64)) if keeps else made

    def _pooled(
        self, life: Life, outcome: Outcome, actors: Actors, keeps: bool, step: tuple[float, float]
    ) -> Actors:
        """Actors with like products become two, whose times have the mean and the variance of all."""
        mass, inputs, time = actors.mass, actors.inputs, actors.inputs[:, 0]
        lasting = actors.spread[:, 0]
        keys = [lasting, np.where(lasting, 0, rounded(time, 11)) if not lasting.all() else lasting]
        keys += [actors.armed] if keeps else []
        bins = self._fineness * (4 if isinstance(outcome.event.trigger, Formula) else 256)
        for column, name in enumerate(life.inputs):
            if column and name in outcome.reads:
                still = name in life.names and name not in life.species.dynamics
                keys.append(inputs[:, column] if still else _binned(inputs[:, column], mass, bins))
        first, group = groups(keys)
        total = np.bincount(group, mass)
        share, offsets = mass / total[group], inputs - inputs[first][group]
        shift = np.column_stack([np.bincount(group, share * offset) for offset in offsets.T])
        variance = np.bincount(group, share * (actors.variance + (offsets[:, 0] - shift[group, 0]) ** 2))
        mean = inputs[first] + shift
        mean[:, 0] = np.clip(mean[:, 0], *step)
        gap = np.minimum(
            np.sqrt(np.maximum(variance, 0)), np.minimum(mean[:, 0] - step[0], step[1] - mean[:, 0])
        )
        twice = gap > 1e-6 * (step[1] - step[0])
        pick = np.r_[np.arange(len(first)), np.flatnonzero(twice)]
        mean = mean[pick]
        mean[:, 0] += np.r_[-gap * twice, gap[twice]]
        rows = first[pick]
        return Actors(
            (total / (1 + twice))[pick], mean, actors.spread[rows], 0 * gap[pick], actors.armed[rows]
        )

    def _draw_state(
        self, rows: _Rows, life: Life, drawn: tuple[tuple[str, Law], ...], cells: int, prefix: str, once: bool
    ) -> None:
        """A moving variable is cut at its features only if drawn `once`: a stream of cohorts passes them."""
        for name, law in drawn:
            cut = law.name != "fixed" and (once or name not in life.species.dynamics)
            variable = life.species.variables[life.names.index(name)]
            self._draw(
                rows, prefix + name, law, variable, self._plan.parts(name, drawn) if cut else (), cells
            )
            cells += continuous([law])  # nodes of two independent laws must not tie

    def _draw(self, rows: _Rows, name: str, law: Law, variable: Variable, parts: tuple, cells: int) -> None:
        key = (law, variable, parts, cells)
        if (found := self._nodes.get(key)) is None:
            args = laws.arguments(law, rows.values)
            valid = laws.valid(law.name, args)
            rows.check(law, ~valid)
            if not valid.any() or not len(rows.mass):
                found = np.zeros((1, 0)), np.zeros((1, 0))
            else:
                args = tuple(np.where(valid, a, np.broadcast_to(a, valid.shape)[valid][0]) for a in args)
                x, weights = nodes(law.name, args, variable, parts, cells, self._fineness)
                rows.check(law, np.isnan(weights[:, 0]))
                found = x, np.nan_to_num(weights) * np.reshape(valid, (-1, 1))
                if not law.names:
                    self._nodes[key] = found
        rows.branch(name, *found, bool(continuous([law])), law.names)


def _binned(x: Floats, mass: Floats, bins: int) -> Floats:
    """A key that takes at most so many values. Bins are narrow where there is much mass, or many values."""
    values, place = np.unique(rounded(x, 9), return_inverse=True)
    if len(values) <= bins:
        return place.astype(float)
    weights = np.bincount(place, mass) / mass.sum() + 1 / len(values)
    return np.floor(bins * (np.cumsum(weights) - weights / 2) / 2)[place]


class _Rows:
    """Weighted combinations of the values drawn so far."""

    def __init__(self, mass: Floats, values: dict, spread: dict[str, Mask], species: str) -> None:
        self.mass, self.values, self.spread, self._species = mass, values, spread, species

    def check(self, law: Law, bad: Mask) -> None:
        """Raises an error if a law cannot be drawn."""
        if bad.any():
            shown = {name: x for name, x in self.values.items() if name == "t" or name in law.names}
            if error := Fault(law, bad).error(self.mass, self.mass.sum(), shown, self._species):
                raise error

    def branch(self, name: str, x: Floats, weights: Floats, spread: bool, read: Iterable[str]) -> None:
        """Each row becomes one for each of its nodes."""
        mass = self.mass[:, None] * weights
        row, node = np.nonzero(mass > 0)
        self.mass = mass[row, node]
        self.values = {other: each[row] for other, each in self.values.items()}
        self.spread = {other: each[row] for other, each in self.spread.items()}
        flags = [self.spread[other] for other in read if other in self.spread]
        self.values[name] = x[row if len(x) > 1 else 0, node]
        self.spread[name] = np.any([np.full(len(row), spread), *flags], axis=0)

    def cohorts(self, life: Life, prefix: str) -> Cohorts:
        """Each row as a cohort."""
        count = len(self.mass)
        states, spread = np.empty((count, len(life.names))), np.empty((count, len(life.names)), bool)
        for i, variable in enumerate(life.species.variables):
            states[:, i] = self.values[prefix + variable.name]
            spread[:, i] = self.spread[prefix + variable.name] & (not variable.discrete)
        for i, dynamics in zip(life.mobile, life.species.dynamics.values(), strict=True):
            # Motion spreads those who start at different times, or who differ in what it reads.
            assert dynamics.drift is not None
            read = [j for j, name in enumerate(life.names) if name in dynamics.drift.names]
            spread[:, i] |= self.spread.get("t", False) | spread[:, read].any(axis=1)
        return Cohorts(
            self.mass, states, spread, np.full(count, ALL_ARMED, np.int64), self.values["t"], self.mass
        )


def weighted(life: Life, outcome: Outcome, actors: Actors) -> Actors:
    """With the mass of the products in place of the actors' own."""
    values = dict(zip(life.inputs, actors.inputs.T, strict=True))
    made, factor = outcome.product, evaluate(outcome.number, values)
    checks = []
    if made.mutation:
        chance = evaluate(life.resolved(made.mutation.probability.expr), values)
        checks.append(
            Fault(made.mutation.probability, ~((chance >= 0) & (chance <= 1)), "probability", chance)
        )
    if made.count:
        count = life.resolved_law(made.count)
        checks.append(Fault(count, ~laws.valid(count.name, laws.arguments(count, values)) | (factor < 0)))
    for fault in checks:
        if error := fault.error(actors.mass, actors.mass.sum(), values, life.species.name):
            raise error
    mass = actors.mass * factor
    return Actors._make(field[mass > 0] for field in actors._replace(mass=mass))
