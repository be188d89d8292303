"""One spell in a status at a fixed prey density: its mean length, and the births less deaths during it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ibmsim.errors import RunError
from ibmsim.formula.boxes import narrow_features
from ibmsim.formula.derivative import fold
from ibmsim.formula.durations import Duration
from ibmsim.formula.evaluate import Floats
from ibmsim.formula.functions import function
from ibmsim.formula.spelling import quote
from ibmsim.limits.predator_prey.panels import NODES, RUNNING, WEIGHTS, roughness
from ibmsim.limits.predator_prey.zeros import Zeros
from ibmsim.model import predator_rates
from ibmsim.model.predator_prey import PredatorPreyModel, Status

# Panels are even in log(age), where power laws at either end are smooth.
_EDGES = np.exp(np.concatenate([np.arange(-690, -36, 6), np.arange(-36, 36, 1.5), np.arange(36, 691, 6)]))
_TOLERANCE = 2e-12  # of each panel, as a share of the whole
_UNREACHED = 1e-14  # the survival below which an undefined rate is of no concern
_NARROWEST = 1e-13
_ROUNDING = 1e-13  # a rate that touches zero may dip this far below
_MOST_PANELS = 6000
_PIECES = np.linspace(0, 1, 5)
_NO_AGES = np.empty(0)


@dataclass(frozen=True, eq=False)
class Spell:
    mean: float  # ∫ p da, with p the survival; may be infinite
    growth: float  # ∫ (birth - death) p da / mean
    error: float = 0.0  # relative
    ages: Floats = field(default_factory=lambda: _NO_AGES)  # edges of the panels, if it took a quadrature
    masses: Floats = field(default_factory=lambda: _NO_AGES)  # ∫ p da from 0 to each


class Spells:
    """The spells of one status."""

    def __init__(self, model: PredatorPreyModel, status: Status) -> None:
        self.model, self.status = model, status
        self._birth, self._death = (function(f.expr, model.parameters) for f in (status.birth, status.death))
        self._hazard = function(status.hazard.expr, model.parameters) if status.hazard else None
        rates = [fold(f.expr, model.parameters) for f in (status.birth, status.death, status.hazard) if f]
        self._marks = np.union1d(Zeros(rates[:2], "age").find(), narrow_features(rates, "age", 1e-15, 1e15))
        # Features of the hazard that move with the prey are sought anew at each density.
        self._moving_marks = Zeros(rates[2:], "age")
        self._steady = "age" not in status.birth.names | status.death.names
        self.closed = self._steady and "age" not in status.ending.names  # needs no quadrature

    def at(self, prey: float) -> Spell:
        """Raises RunError where a rate or a law makes no sense."""
        if not self.closed:
            return self.integrate(prey)
        with np.errstate(all="ignore"):
            if self.status.time:
                mean = predator_rates.duration(self.model, self.status.time, prey).mean
            else:
                mean = float(1 / np.abs(predator_rates.hazard(self.model, self.status, 0.0, prey)))
            return Spell(mean, self.growth(0.0))

    def integrate(self, prey: float, ages: Floats = _NO_AGES) -> Spell:
        """By quadrature, with `ages` among the edges of the panels."""
        status = self.status
        for formula in (status.birth, status.death):
            predator_rates.rate(self.model, formula, 0.0, prey)
        law = predator_rates.duration(self.model, status.time, prey) if status.time else None
        with np.errstate(all="ignore"):
            if law:
                given: Callable[[Floats], Floats] = law.survival
                marks, low = np.array([law.a, law.b, law.mean]), max(1e-15 * min(law.mean, 1), 1e-300)
                ends_at_once, endless = law.mean == 0, law.mean == math.inf
            else:

                def given(age: Floats) -> Floats:
                    assert self._hazard
                    return self._hazard({"age": age, "prey": np.float64(prey)}) + np.zeros_like(age)

                marks, low = self._moving_marks.find(prey=prey), self._youngest(given(_EDGES), prey)
                ends_at_once, endless = low == 0, False
            if ends_at_once:
                return Spell(0.0, self.growth(0.0), 0.0, np.zeros(1), np.zeros(1))
            edges = np.unique(np.concatenate([_EDGES, marks, self._marks, ages, [low]]))
            if law:
                edges = edges[: np.count_nonzero(law.survival(edges)) + 2]
            # Formulas overflow at the greatest ages, so those are used only if they are reached.
            for top in () if endless else (1e100, 1e300):
                spell, last = self._refine(edges[(edges >= low) & (edges <= top)], given, law, prey)
                if last < 1e-30:
                    break
            if endless or spell.mean == math.inf:
                return Spell(math.inf, self.growth(1e100))
            return spell

    def growth(self, age: float) -> float:
        values = {"age": np.float64(age)}
        return float(self._birth(values) - self._death(values))

    def _youngest(self, hazards: Floats, prey: float) -> float:
        """The age below which next to no spell ends; 0 if every spell ends at once."""
        young = _EDGES < 1e-12
        negligible = np.flatnonzero(young & (np.abs(hazards) * _EDGES < 1e-13))
        if len(negligible):
            return float(_EDGES[negligible[-1]])
        assert self.status.hazard
        if hazards[young][-1] == math.inf:
            return 0.0
        predator_rates.hazard(self.model, self.status, _EDGES[young][-1], prey)
        if hazards[0] * _EDGES[0] < 1e-9:
            return float(_EDGES[0])
        raise predator_rates.not_integrable(self.status.hazard, prey)

    def _refine(
        self, edges: Floats, given: Callable[[Floats], Floats], law: Duration | None, prey: float
    ) -> tuple[Spell, float]:
        """Split panels until each is resolved. Also returns the survival at the last edge."""
        while True:
            low, high = edges[:-1], edges[1:]
            width = np.log1p((high - low) / low)[:, None]
            age = low[:, None] * (1 + np.expm1(width * NODES))
            # A jump at an edge belongs to neither panel.
            age[:, 0], age[:, -1] = low * (1 + 2e-15), high * (1 - 2e-15)
            values, scale = given(age), age * width
            birth, death = (f({"age": age}) + np.zeros_like(age) for f in (self._birth, self._death))
            # A node that falls on a mild pole is no end of the spell.
            passed = (width <= _NARROWEST) & (values[:, -1:] >= 0) & (values[:, -1:] < math.inf)
            values[passed & (values == math.inf)] = 0
            sound = (values >= 0) & (values < math.inf) & (np.minimum(birth, death) > -_ROUNDING)
            sound &= np.isfinite(birth + death)
            wall = int(np.append(sound.all(axis=1), False).argmin())  # the first panel with a fault
            if law:
                p, misfit = values[:wall], np.zeros(wall)
            else:
                p, misfit = _survival(values[:wall] * scale[:wall])
            mass = p * scale[:wall]
            gain, turnover = mass * (birth - death)[:wall], (mass * (birth + death)[:wall]) @ WEIGHTS
            masses = mass @ WEIGHTS
            mean, total = edges[0] + masses.sum(), max(turnover.sum(), 1e-300)
            # An error in the hazard changes the survival at every later age.
            later = np.cumsum((masses / mean + turnover / total)[::-1])[::-1]
            errors = roughness(mass) / mean + roughness(gain) / total
            errors += np.minimum(misfit, 1) * (later + p[:, 0] * (high - low)[:wall] / mean)
            last = float(p[-1, -1]) if wall else 1.0
            blocked = wall < len(low) and last > _UNREACHED
            split = np.append(errors > _TOLERANCE, [blocked] * (wall < len(low))).astype(bool)
            split &= width[: len(split), 0] > _NARROWEST
            if not split.any() or len(split) > _MOST_PANELS:
                break
            chosen = np.flatnonzero(split)
            inner = low[chosen, None] * (1 + np.expm1(width[chosen] * _PIECES[1:-1]))
            edges = np.union1d(edges, inner)
        if blocked:
            self._check_end(age[wall], values[wall], law, prey, values[max(wall - 1, 0), -1] * low[wall])
        net, error = float((gain @ WEIGHTS).sum()) + edges[0] * self.growth(edges[0]), float(errors.sum())
        if wall and not blocked:
            mean += _tail(mass[-1] / width[wall - 1], width[wall - 1, 0], mean)
            net += _tail(gain[-1] / width[wall - 1], width[wall - 1, 0], total)
        if math.isfinite(mean) and not math.isfinite(net):
            formula = self.status.birth if net > 0 else self.status.death
            cause = f"{quote(formula.text)} over a spell has an infinite mean at prey = {prey:.6g}"
            raise RunError(cause, "Let the rate level off with age, or take a lighter tail.", formula.place)
        spell = Spell(
            float(mean), net / mean, error, edges[: wall + 1], edges[0] + np.append(0, masses.cumsum())
        )
        return spell, 0.0 if blocked else last

    def _check_end(
        self, age: Floats, values: Floats, law: Duration | None, prey: float, steep: float
    ) -> None:
        """Spells may stop where the hazard is infinite or has a pole. Any other fault is an error."""
        if law and values[-1] == 0:
            return
        if not law and (values.max() == math.inf or steep * _NARROWEST > 1e-6):
            return
        for formula in (self.status.birth, self.status.death):
            predator_rates.rate(self.model, formula, age, prey)
        predator_rates.hazard(self.model, self.status, age, prey)


def _survival(steps: Floats) -> tuple[Floats, Floats]:
    """From the hazard times d(age) at the nodes: the survival there, and each panel's error in its log."""
    steps = np.minimum(steps, 1e200)
    within = np.maximum(steps @ RUNNING, 0)
    before = np.append(0, np.cumsum(within[:, -1]))[:-1]
    return np.exp(-before[:, None] - within), roughness(steps)


def _tail(values: Floats, width: float, whole: float) -> float:
    """The integral over log(age) beyond the last panel, where the integrand is taken as a power of age."""
    first, last = float(values[0]), float(values[-1])
    if abs(last) <= _TOLERANCE * whole:
        return 0.0
    decay = math.log(abs(first / last)) / width if first else 0.0
    return last / decay if decay > 1e-6 else math.copysign(math.inf, last)
