"""The responses φ and ψ: equations 5 and 6 of Bansaye and Cloez (2023)."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ibmsim.errors import RunError
from ibmsim.formula.boxes import narrow_features
from ibmsim.formula.derivative import fold
from ibmsim.formula.evaluate import Floats
from ibmsim.formula.functions import function
from ibmsim.formula.spelling import quote
from ibmsim.formula.tree import Expr
from ibmsim.formula.written import Law
from ibmsim.limits.predator_prey.panels import NODES, TO_SERIES, interpolate, roughness
from ibmsim.limits.predator_prey.spell import Spell, Spells
from ibmsim.model import predator_rates
from ibmsim.model.predator_prey import PredatorPreyModel, Status

RAREST = 1e-40  # the prey density that stands for 0+
_TABLE_TOLERANCE = 1e-10
_TABLE_DEPTH = 7
_NEARBY = 1 + np.array([0, -1e-7, 1e-7])


@dataclass(frozen=True)
class Response:
    """What predators do at one prey density."""

    phi: float  # prey eaten per predator and unit of slow time
    psi: float  # the predators' growth rate
    searching: float  # their share that is searching
    times: tuple[float, ...]  # the mean duration of each status, on the fast clock
    error: float  # relative


class Responses:
    """`tabulated` interpolates between quadratures, for callers that ask at thousands of densities."""

    def __init__(self, model: PredatorPreyModel, tabulated: bool = False) -> None:
        self.model = model
        self.spells = {name: Spells(model, status) for name, status in model.predator.statuses.items()}
        self._sources = [_source(spells, tabulated) for spells in self.spells.values()]
        self._prey_rates = [function(f.expr, model.parameters) for f in (model.prey.birth, model.prey.death)]

    def prey_growth(self, prey: Floats | float) -> Floats:
        with np.errstate(all="ignore"):
            birth, death = (rate({"prey": np.asarray(prey, dtype=np.float64)}) for rate in self._prey_rates)
            return birth - death + np.zeros_like(prey)

    def at(self, prey: float) -> Response:
        """An infinite mean gives φ = 0 and the growth of the very old. Other faults raise RunError."""
        spells = [source(prey) for source in self._sources]
        times = tuple(spell.mean for spell in spells)
        cycle, error = sum(times), max(spell.error for spell in spells)
        if cycle == 0:
            rule = self.model.predator.search.ending
            cause = f"searching and handling take no time at prey = {prey:.6g}, so φ is infinite"
            raise RunError(cause, "Give one of them a positive duration.", rule.place)
        if cycle == math.inf:
            stuck = times.index(max(times))
            return Response(0.0, spells[stuck].growth, float(stuck == 0), times, error)
        psi = sum(spell.growth * (spell.mean / cycle) for spell in spells)
        return Response(1 / cycle, psi, times[0] / cycle, times, error)

    def checked(self, prey: float) -> Response:
        """As `at`, but also raises RunError for an infinite mean."""
        response = self.at(prey)
        for (name, spells), mean in zip(self.spells.items(), response.times, strict=True):
            if mean == math.inf:
                rule = spells.status.ending
                cause = (
                    f"the mean {name} time under {quote(rule.text)} is infinite at prey = {prey:.6g}, "
                    "so the predators' ages never settle and there is nothing to average"
                )
                remedy = (
                    "`ibmsim run` still simulates it. A limit needs a lighter tail: a Pareto shape above 1."
                )
                raise RunError(cause, remedy, rule.place)
        return response

    def checked_prey_growth(self, prey: float) -> float:
        """Prey may settle just where a rate reaches 0, so a density within rounding of a valid one passes."""
        with np.errstate(all="ignore"):
            for near in prey * _NEARBY:
                birth, death = (rate({"prey": near}) for rate in self._prey_rates)
                if birth >= 0 and death >= 0 and birth + death < math.inf:
                    return float(birth - death)
        formulas = (self.model.prey.birth, self.model.prey.death)
        birth, death = (predator_rates.rate(self.model, formula, 0.0, prey) for formula in formulas)
        return float(birth - death)

    def oldest(self, prey: float, name: str) -> float:
        """An age worth showing up to: 99.9% of those in the status are younger, unless the tail is heavy."""
        spell = self.spells[name].integrate(prey)
        if not 0 < spell.mean < math.inf:
            return 0.0
        # A second pass, since panels are wide where the survival is smooth.
        top = spell.ages[min(int(np.searchsorted(spell.masses, 0.999 * spell.mean)), len(spell.ages) - 1)]
        spell = self.spells[name].integrate(prey, top * np.geomspace(1e-3, 1, 100))
        median, most = np.interp([0.5 * spell.mean, 0.999 * spell.mean], spell.masses, spell.ages)
        return float(min(1.05 * most, 12 * median))

    def profile(self, prey: float, name: str, edges: Floats) -> Floats:
        """φ p, averaged over the cells between `edges`: the share of all predators per unit of age."""
        spell = self.spells[name].integrate(prey, edges)
        if spell.mean == math.inf:
            return np.zeros(len(edges) - 1)
        masses = np.interp(edges, np.append(0, spell.ages), np.append(0, spell.masses))
        return self.at(prey).phi * np.diff(masses) / np.diff(edges)


def prey_formulas(model: PredatorPreyModel) -> list[Expr]:
    """All that may depend on the density of prey, with numbers for the parameters."""
    endings = [expr for status in model.predator.statuses.values() for expr in _ending(status)]
    return [fold(e, model.parameters) for e in (model.prey.birth.expr, model.prey.death.expr, *endings)]


def _ending(status: Status) -> Sequence[Expr]:
    """The hazard, or the arguments of the law of the duration."""
    rule = status.ending
    return rule.arguments if isinstance(rule, Law) else [rule.expr]


def refusal(model: PredatorPreyModel) -> str | None:
    if model.prey.initial == 0 or model.predator.initial == 0:
        return None
    try:
        Responses(model).checked(model.prey.initial)
    except RunError as error:
        return f"{error.cause} ({error.place})"
    return None


def _source(spells: Spells, tabulated: bool) -> Callable[[float], Spell]:
    if "prey" in spells.status.ending.names:
        return _Table(spells).at if tabulated and not spells.closed else spells.at
    known: list[Spell] = []

    def constant(prey: float) -> Spell:
        if not known:
            known.append(spells.at(prey))
        return known[0]

    return constant


class _Table:
    """Series in log(prey), made as they are needed. Cells are halved until theirs converges."""

    def __init__(self, spells: Spells) -> None:
        self._spells = spells
        exprs = [fold(expr, spells.model.parameters) for expr in _ending(spells.status)]
        self._features = np.log(narrow_features(exprs, "prey", RAREST, 1 / RAREST))
        self._cells: dict[tuple[int, int], tuple[Floats, float] | None] = {}

    def at(self, prey: float) -> Spell:
        for depth in range(_TABLE_DEPTH):
            cell, position = divmod(math.log(prey) * 2.0 ** (depth - 1), 1.0)
            key = (depth, int(cell))
            if key not in self._cells:
                logs = (cell + NODES) / 2.0 ** (depth - 1)
                # The nodes could all miss a narrow feature, so a cell may hold only a few of its marks.
                first, last = np.searchsorted(self._features, logs[[0, -1]])
                self._cells[key] = self._fit(np.exp(logs)) if last - first < 2 else None
            if fitted := self._cells[key]:
                log_mean, growth = interpolate(fitted[0], position).tolist()
                return Spell(math.exp(log_mean), growth, fitted[1])
        return self._spells.at(prey)

    def _fit(self, densities: Floats) -> tuple[Floats, float] | None:
        try:
            spells = [self._spells.at(prey) for prey in densities.tolist()]
        except RunError:
            return None
        if not all(0 < spell.mean < math.inf for spell in spells):
            return None
        values = np.array([[math.log(spell.mean), spell.growth] for spell in spells]).T
        misfit = float((roughness(values) / [1, max(np.abs(values[1]).max(), 1e-300)]).max())
        noise = max(spell.error for spell in spells)
        return (values @ TO_SERIES, misfit + noise) if misfit < _TABLE_TOLERANCE + noise else None
