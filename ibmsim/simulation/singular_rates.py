"""Rates that are infinite at a point but have a finite integral, such as Weibull mortality at age 0.

Thinning needs a bound. So on a short interval beside the singularity, the rate is replaced by its mean over
that interval. Whoever crosses the interval meets the same cumulative hazard, and only the times of the
events within it change.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ibmsim.formula import laws
from ibmsim.formula.derivative import derivative, fold, is_affine
from ibmsim.formula.evaluate import evaluate
from ibmsim.formula.interval import bounds
from ibmsim.formula.tree import (
    ONE,
    ZERO,
    Call,
    Expr,
    Name,
    Number,
    call,
    factors,
    names,
    product,
    substitute,
    walk,
)
from ibmsim.model.environment import gradient_name
from ibmsim.model.population import Census, PopulationModel, Species, Variable

RESOLUTION = 1e-3  # the time to cross the interval, as a share of the model's shortest time scale
STEEPEST = -0.97  # power that counts as integrable
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)

Point = dict[str, float]  # a value for each name of a formula


def averaged_at_singularities(model: PopulationModel, index: int, rate: Expr) -> Expr:
    """The rate of species `index`, made finite at integrable singularities in `t` or in a drifting trait.

    Any other singularity stays, and stops the run if it is reached.
    """
    species = model.species[index]
    drifting = [v for v in species.variables if v.name in species.dynamics]
    for variable in (Variable("t", 0.0, model.end, "absorbing"), *drifting):
        if variable.name not in names(rate):
            continue
        points = typical_points(model, species)
        for at in _candidates(fold(rate, model.parameters), variable):
            singularity = _Singularity(variable, at, frozenset(model.parameters), points)
            if singularity.occurs_in(rate) and (width := _width(model, index, singularity)):
                rate = singularity.averaged(rate, width)
    return rate


def _candidates(rate: Expr, variable: Variable) -> list[float]:
    """Where a singularity is looked for: at the ends of the range, and the zeros of linear parts."""
    found, name = {variable.low, variable.high}, variable.name
    for part in walk(rate):
        if names(part) == {name} and is_affine(part, frozenset({name})):
            slope = float(evaluate(derivative(part, name), {name: 0.0}))
            if slope:
                found.add(0.0 - float(evaluate(part, {name: 0.0})) / slope)
    return sorted(x for x in found if math.isfinite(x) and variable.low <= x <= variable.high)


@dataclass(frozen=True)
class _Singularity:
    """A value `at` of one variable. Formulas are examined there with their other names at `points`."""

    variable: Variable
    at: float
    parameters: frozenset[str]
    points: list[Point]

    def occurs_in(self, expr: Expr) -> bool:
        """Whether the formula is unbounded here, and not merely everywhere."""
        return any(self._occurs_at(expr, point) for point in self.points)

    def _occurs_at(self, expr: Expr, point: Point) -> bool:
        """The same, with the other names at one point."""
        v, near = self.variable, 1e-14 * abs(self.at) + 1e-100
        if v.name not in names(expr):
            return False
        box = (max(self.at - near, v.low), min(self.at + near, v.high))
        beside = [self.at + side * 1e-6 * (abs(self.at) or 1) for side in (-1, 1)]
        return not math.isfinite(sum(bounds(expr, {**point, v.name: box}))) and bool(
            np.isfinite(evaluate(expr, {**point, v.name: np.array(beside)})).any()
        )

    def averaged(self, expr: Expr, width: float) -> Expr:
        """Only the singular factors change, so a rate that is linear in an interaction stays so."""
        if not isinstance(expr, Call) or not self.occurs_in(expr):
            return expr
        if self._alone(expr):
            return self._with_mean(expr, width)
        if expr.op in ("+", "-", "neg", "where"):
            return Call(expr.op, tuple(self.averaged(part, width) for part in expr.args))
        above, below = factors(expr)
        powers = [f for f in above + below if self._power(f) not in (None, ZERO)]
        plain = [f for f in above + below if self._alone(f) and self.variable.name in names(f)]
        for group in (plain,) if all(map(self._alone, powers)) else (powers, plain):
            part = product([f for f in above if f in group], [f for f in below if f in group])
            if self.occurs_in(part):
                rest = [f for f in above if f not in group]
                return product([*rest, self._with_mean(part, width)], [f for f in below if f not in group])
        if expr.op in ("*", "/") and not self.occurs_in(product([], below)):
            return product([self.averaged(f, width) for f in above], below)
        return self._with_mean(expr, width)

    def _alone(self, expr: Expr) -> bool:
        """Whether the formula depends on nothing but the variable."""
        return names(expr) <= self.parameters | {self.variable.name}

    def _power(self, expr: Expr) -> Expr | None:
        """The exponent p if the formula is c |x - at|^p with c and p free of x, else None."""
        name = self.variable.name
        if name not in names(expr):
            return ZERO
        if self._alone(expr) and is_affine(expr, frozenset({name})):
            here, there = evaluate(expr, {**self.points[0], name: np.array([1, 2]) * self.at + [0, 1]})
            return ONE if abs(here) <= 1e-14 * abs(there) else None
        assert isinstance(expr, Call)
        first, last = self._power(expr.args[0]), self._power(expr.args[-1])
        if first is None or last is None:
            return None
        if expr.op == "^":
            return first * expr.args[1] if last == ZERO else None
        return {"*": first + last, "/": first - last, "sqrt": first / 2, "abs": first}.get(expr.op)

    def _with_mean(self, expr: Expr, width: float) -> Expr:
        """The formula with its mean in its place within `width`, on each side that lies in the range."""
        v, x = self.variable, Name(self.variable.name)
        left = self._mean(expr, -width) if self.at > v.low else None
        right = self._mean(expr, width) if self.at < v.high else None
        # Interval arithmetic knows, within each branch, on which side of the test x lies.
        above = expr if right is None else call("where", call("<", x, self.at + width), right, expr)
        below = expr if left is None else call("where", call(">", x, self.at - width), left, expr)
        if self.at in (v.low, v.high):
            return above if self.at == v.low else below
        return call("where", call("<", x, self.at), below, above)

    def _mean(self, expr: Expr, offset: float) -> Expr | None:
        """The mean from `at` to `at + offset`, or None if there is none."""
        name, power = self.variable.name, self._power(expr)
        edge = substitute(expr, {name: Number(self.at + offset)})
        if power is not None and not self._alone(power):
            return edge / call("max", 0, 1 + power)
        point = next(point for point in self.points if self._occurs_at(expr, point))
        mean = _singular_mean(expr, point, name, self.at, offset)
        if not math.isfinite(mean):
            return None
        if self._alone(expr):
            return Number(mean)
        # Exact for a power. Otherwise the shape within the interval is taken to be the same for everyone.
        size = float(evaluate(edge, point))
        return edge * (mean / size) if size else edge


def _singular_mean(expr: Expr, point: Point, name: str, at: float, offset: float) -> float:
    """Gauss's rule on panels that halve towards `at`, and a geometric series for what is left."""
    panels = int(np.clip(math.log2(abs(offset) / (1e-10 * abs(at) + 1e-300)), 3, 100))
    lengths = 0.5 ** np.arange(1, panels + 1)
    x = at + offset * lengths[:, None] * (1.5 + _NODES / 2)
    with np.errstate(all="ignore"):
        parts = lengths * (evaluate(expr, {**point, name: x}) @ _WEIGHTS) / 2
        ratio = parts[-1] / parts[-2] if parts[-1] else 0.0
    if not ratio <= 0.5 ** (1 + STEEPEST) * (1 + 1e-5):
        return math.inf
    return float(parts.sum() + parts[-1] * ratio / (1 - ratio))


def _width(model: PopulationModel, index: int, singularity: _Singularity) -> float:
    """Of the interval to average over. It is 0 unless everyone passes the singularity at a steady speed."""
    v, at, species = singularity.variable, singularity.at, model.species[index]
    if v.name == "t":
        return max(1e-9 * model.end, 1e-7 * at)
    dynamics = species.dynamics[v.name]
    if (dynamics.noise and fold(dynamics.noise.expr, model.parameters) != ZERO) or not dynamics.drift:
        return 0.0
    point = singularity.points[0] | {v.name: at}
    crowding = {one.name: (1e-3 * point[one.name], 1e3 * point[one.name]) for one in species.interactions}
    slowest, fastest = bounds(dynamics.drift.expr, {**point, **crowding, "t": (0.0, model.end)})
    speed = float(evaluate(dynamics.drift.expr, point))
    held = v.boundary == "closed" and at == (v.high if speed > 0 else v.low)
    if held or not (slowest * fastest > 0 and math.isfinite(speed)):
        return 0.0
    duration = min(RESOLUTION * _time_scale(model), float(model.times[1]), model.run.step or math.inf)
    width = min(abs(speed) * duration, RESOLUTION * v.length)
    # One who starts inside the interval would meet the wrong hazard, so it ends before any usual start.
    for mean, sd in _starts(model, index, v.name):
        width = min(width, (0.01 * (abs(mean - at) + sd) if sd else abs(mean - at)) or width)
    drifts = evaluate(
        dynamics.drift.expr, {**point, v.name: at + math.copysign(width, speed) * 0.5 ** np.arange(60)}
    )
    steady = np.flatnonzero(np.abs(np.broadcast_to(drifts, 60) - speed) <= RESOLUTION * abs(speed))
    return width * 0.5 ** int(steady[0]) if len(steady) else 0.0


def _time_scale(model: PopulationModel) -> float:
    """The shortest age a at which a × rate(a) reaches 1 for a typical individual, or else the whole run."""
    ages, shortest = model.end * 0.5 ** np.arange(40), model.end
    for species in model.species:
        point = typical_points(model, species)[0]
        along = {}
        for v in species.variables:
            if v.name in species.dynamics and (drift := species.dynamics[v.name].drift):
                path = point[v.name] + float(evaluate(drift.expr, point)) * ages
                along[v.name] = np.clip(path, v.low, v.high)
        for event in species.actions:
            rates = evaluate(event.rate.expr, {**point, **along})
            shortest = ages[np.isfinite(rates) & (ages * rates >= 1)].min(initial=shortest)
    return float(shortest)


def _starts(model: PopulationModel, index: int, name: str) -> Iterator[tuple[float, float]]:
    """The mean and sd of a variable among founders and newcomers, where these do not depend on a parent."""
    species, drawn = model.species[index], []
    for group in species.initial:
        if not isinstance(group, Census):
            drawn += [group.state[name]] if group.count else []
        elif len(group.states):
            column = group.states[:, species.variable_names.index(name)]
            yield float(column.mean()), float(column.std())
    made = [p for one in model.species for event in one.events for p in event.products if p.species == index]
    for law in drawn + [p.laws[name] for p in made if name in p.laws]:
        if law.names <= model.parameters.keys():
            args = laws.arguments(law, model.parameters)
            if laws.valid(law.name, args) and math.isfinite(variance := float(laws.variance(law.name, args))):
                yield float(laws.mean(law.name, args)), math.sqrt(variance)


def typical_points(model: PopulationModel, species: Species) -> list[Point]:
    """A typical start, then points near either end of every range. The environment is taken as 1."""
    points = []
    outside = [one.name for one in model.environment]
    outside += [gradient_name(one.name, axis.name) for one in model.environment for axis in model.space]
    for share in (0.382, 0.013, 0.987):
        point = {**dict.fromkeys(outside, 1.0), **model.parameters, "t": share * model.end}
        for v in species.variables:
            low = v.low if math.isfinite(v.low) else min(v.high - 1, 0)
            point[v.name] = low + share * (v.length if math.isfinite(v.length) else 1)
        for one in species.interactions:
            groups = model.species[one.source].initial
            count = sum(len(g.states) if isinstance(g, Census) else g.count for g in groups)
            point[one.name] = 1.0 if names(one.kernel.expr) else max(count / model.K, 1.0)
        points.append(point)
    index = model.species.index(species)
    usual = {name: next(_starts(model, index, name), None) for name in species.variable_names}
    return [points[0] | {name: start[0] for name, start in usual.items() if start}, *points]
