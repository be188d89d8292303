"""The functional and numerical responses of a predator-prey model, and the equilibria of its limit."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ibmsim.analysis.stability.equilibria import Equilibrium
from ibmsim.analysis.stability.spectrum import classify, spectrum
from ibmsim.errors import InputError, RunError
from ibmsim.formula.boxes import narrow_features
from ibmsim.formula.evaluate import Floats
from ibmsim.limits.predator_prey.responses import RAREST, Responses, prey_formulas
from ibmsim.limits.predator_prey.trajectory import Trajectory
from ibmsim.model.predator_prey import PredatorPreyModel

COLUMNS = ("prey", "phi", "psi", "searching", "search_time", "handling_time")
_DECADES = 8  # searched on either side of the initial density
_ROWS = 200


@dataclass(frozen=True, eq=False)
class ResponseAnalysis:
    model: PredatorPreyModel
    table: dict[str, Floats]  # COLUMNS; NaN where the rules make no sense
    equilibria: list[Equilibrium]
    first_integral: str | None  # where φ is linear and the prey grow at a constant rate
    orbit: Floats  # [time, species], from the initial state
    notes: list[str]

    def as_dict(self) -> dict[str, Any]:
        """Ready for JSON: a number that is not finite is None."""
        return {
            "responses": {
                name: [value if math.isfinite(value) else None for value in column.tolist()]
                for name, column in self.table.items()
            },
            "equilibria": [point.as_dict() for point in self.equilibria],
            "first_integral": self.first_integral,
            "notes": self.notes,
        }


def analyze_responses(model: PredatorPreyModel) -> ResponseAnalysis:
    responses, typical = Responses(model), model.prey.initial or 1.0
    try:
        responses.checked(typical)
    except RunError as error:
        raise InputError(error.cause, error.remedy, error.place) from None
    densities = _scan(model, typical)
    scan = _tabulate(responses, densities)
    notes = [f"Equilibria were sought at prey densities from {densities[0]:.3g} to {densities[-1]:.3g}."]
    if len(gaps := densities[np.isnan(scan["psi"])]):
        notes.append(
            f"φ and ψ are undefined at some prey densities from {gaps[0]:.3g} to {gaps[-1]:.3g}: "
            "a mean duration is infinite there, or a rate negative."
        )
    path = Trajectory(Responses(model, tabulated=True), np.linspace(0, model.end, 2001), 1e-8, lambda _: None)
    with np.errstate(all="ignore"):
        equilibria = _Equilibria(responses, scan, path.densities[-1], notes).found
    top = 3 * max([typical, *(point.density["prey"] for point in equilibria if point.density["predator"])])
    top = max([top, *(1.2 * point.density["prey"] for point in equilibria)])
    unit = 10.0 ** math.floor(math.log10(top))
    table = _tabulate(responses, math.ceil(top / unit - 1e-9) * unit * np.arange(1, _ROWS + 1) / _ROWS)
    return ResponseAnalysis(model, table, equilibria, _first_integral(responses, scan), path.densities, notes)


def _scan(model: PredatorPreyModel, typical: float) -> Floats:
    """Closest near the initial density, and on either side of each place where a formula may jump or peak."""
    grid = typical * 10 ** np.append(np.linspace(-_DECADES, _DECADES, 161), np.linspace(-2, 2, 201) + 0.007)
    return np.union1d(grid, narrow_features(prey_formulas(model), "prey", grid.min(), grid.max()))


def _tabulate(responses: Responses, densities: Floats) -> dict[str, Floats]:
    rows = np.full((len(densities), len(COLUMNS)), np.nan)
    rows[:, 0] = densities
    for row in rows:
        try:
            found = responses.checked(float(row[0]))
        except RunError:
            continue
        row[1:] = (found.phi, found.psi, found.searching, found.times[0], sum(found.times[1:]))
    return dict(zip(COLUMNS, rows.T, strict=True))


def _first_integral(responses: Responses, scan: dict[str, Floats]) -> str | None:
    slopes, growth = scan["phi"] / scan["prey"], responses.prey_growth(scan["prey"])
    if not (np.allclose(slopes, slopes[0], rtol=1e-8, atol=0) and np.all(growth == growth[0])):
        return None
    c = float(np.median(slopes))
    gained = f"{growth[0]:.8g} log(y) " if growth[0] else ""
    return f"L(x, y) = {gained}- {c:.8g} y - ∫[1, x] ψ(s)/s ds".replace(" 1 y", " y")


def _roots(function: Callable[[float], float], points: Floats, values: Floats) -> list[float]:
    """Changes of sign, and the zeros in a dip between points of one sign. A jump across zero is no root."""
    from scipy.optimize import brentq, minimize_scalar

    found, size = [], np.abs(values)
    brackets = [(points[i], points[i + 1]) for i in np.flatnonzero(values[:-1] * values[1:] < 0)]
    inner, before, after = values[1:-1], values[:-2], values[2:]
    found += points[1:-1][(inner == 0) & (before != 0) & (after != 0)].tolist()
    dips = (size[1:-1] < 0.9 * np.maximum(size[:-2], size[2:])) & (inner * before > 0) & (inner * after > 0)
    for i in np.flatnonzero(dips & (size[1:-1] <= np.minimum(size[:-2], size[2:]))):
        low, high, sign = points[i], points[i + 2], np.sign(values[i])
        best = minimize_scalar(
            lambda x, sign=sign: sign * function(x), bounds=(low, high), options={"xatol": 1e-12 * low}
        )
        if abs(best.fun) <= 1e-9 * max(size[i], size[i + 2]):
            found.append(float(best.x))
        elif best.fun < 0:
            brackets += [(low, best.x), (best.x, high)]
    for low, high in brackets:
        try:
            root = brentq(function, low, high, xtol=1e-300, rtol=1e-14, disp=False)
        except ValueError:  # undefined in between
            continue
        if abs(function(root)) <= 1e-5 * max(abs(function(low)), abs(function(high))) + 1e-13:
            found.append(root)
    return sorted(found)


class _Equilibria:
    """Nobody; the prey alone, where r = 0; and both, where ψ = 0 and y = r x/φ is positive."""

    def __init__(self, responses: Responses, scan: dict[str, Floats], last: Floats, notes: list[str]) -> None:
        self._responses, self._last, self._notes = responses, last, notes
        self.found: list[Equilibrium] = []
        densities, psi, growth = scan["prey"], scan["psi"], responses.prey_growth(scan["prey"])
        self._densities, typical = densities, responses.model.prey.initial or 1.0
        self._nobody()
        for x, isolated in self._zeros(self._growth, densities, growth, 0.0, "the prey's growth rate"):
            slope, error = self._slope(self._growth, x)
            errors = np.diag([x * error, 1e-9 * self._turnover(x)])
            self._add(x, 0.0, [[x * slope, -self._phi(x)], [0, self._psi(x)]], errors, isolated)
        for x, isolated in self._zeros(self._psi, densities, psi, 1e-11 * self._turnover(typical), "ψ"):
            phi, rate = self._phi(x), self._growth(x)
            if rate > 0 and phi > 0:
                y = rate * x / phi
                slopes, doubts = np.transpose(
                    [self._slope(f, x) for f in (self._growth, self._phi, self._psi)]
                )
                jacobian = [[rate + x * slopes[0] - y * slopes[1], -phi], [y * slopes[2] * isolated, 0]]
                errors = np.array([[1e-9 * rate + x * doubts[0] + y * doubts[1], 0], [y * doubts[2], 0]])
                self._add(x, y, jacobian, errors, isolated)
        if not any(point.density["predator"] for point in self.found):
            notes.append("There is no equilibrium with predators.")

    def _phi(self, prey: float) -> float:
        try:
            return self._responses.checked(prey).phi
        except RunError:
            return math.nan

    def _psi(self, prey: float) -> float:
        try:
            return self._responses.at(prey).psi
        except RunError:
            return math.nan

    def _growth(self, prey: float) -> float:
        return float(self._responses.prey_growth(prey))

    def _turnover(self, prey: float) -> float:
        """A typical rate of the predators, against which ψ counts as zero."""
        try:
            return max(abs(spells.at(prey).growth) for spells in self._responses.spells.values())
        except RunError:
            return math.nan

    def _slope(self, function: Callable[[float], float], x: float) -> tuple[float, float]:
        """With its error, from differences within the spacing of the scan. NaN at a kink."""
        widest = min(2e-4 * x, np.partition(np.abs(self._densities - x), 3)[3] / 20)
        for step in (widest, widest / 100):
            f = [function(x + k * step) for k in range(-2, 3)]
            left, right = (3 * f[2] - 4 * f[1] + f[0]) / (2 * step), (4 * f[3] - 3 * f[2] - f[4]) / (2 * step)
            noise = 1e-11 * max(map(abs, f)) / step
            if (
                abs(left - right)
                <= 1e-2 * (abs(left) + abs(right)) + 100 * noise + 0.1 * abs(f[4] - f[2]) / x
            ):
                slope = (f[0] - 8 * f[1] + 8 * f[3] - f[4]) / (12 * step)
                return slope, noise + abs(slope - (f[3] - f[1]) / (2 * step)) + 1e-4 * abs(
                    f[3] - 2 * f[2] + f[1]
                ) / step
        return math.nan, math.nan

    def _zeros(
        self, function: Callable[[float], float], points: Floats, values: Floats, zero: float, name: str
    ) -> list[tuple[float, bool]]:
        """Each with whether it is isolated. Of a stretch of zeros one point is given."""
        flat = np.abs(values) <= zero
        # A function that only tends to zero at an end of the range has no root there.
        if zero and not flat.all() and np.count_nonzero(values[flat] == 0) < 0.9 * np.count_nonzero(flat):
            flat[:] = False
        zeros = [(x, True) for x in _roots(function, points, np.where(flat, 0, values))]
        if len(stretch := points[1:][flat[1:] & flat[:-1]]):
            self._notes.append(
                f"At prey densities from {stretch[0]:.3g} to {stretch[-1]:.3g}, {name} is zero. "
                "Of that continuum one point is given; stability may change along it."
            )
            typical = self._responses.model.prey.initial or 1.0
            zeros.append((float(stretch[np.abs(np.log(stretch / typical)).argmin()]), False))
        return zeros

    def _nobody(self) -> None:
        rare, less = (np.array([self._growth(x), self._psi(x)]) for x in (RAREST, 1e5 * RAREST))
        rare[np.abs(rare) > 2 * np.abs(less)] = math.nan
        self._add(0.0, 0.0, np.diag(rare), np.diag(np.abs(rare - less)), True)
        if self._phi(RAREST) / RAREST > 1e3 * self._phi(1e10 * RAREST) / (1e10 * RAREST) > 0:
            self._notes.append(
                "φ(x)/x grows without bound as the prey get rare, so they can die out in a finite time, "
                "whatever the eigenvalues at the origin say."
            )

    def _add(self, x: float, y: float, jacobian: Any, errors: Any, isolated: bool) -> None:
        try:
            if x:
                self._responses.checked_prey_growth(x)
        except RunError:
            self._notes.append(f"An equilibrium at prey = {x:.6g} is left out: a rate is negative there.")
            return
        eigenvalues = spectrum(jacobian, errors)
        kind, stable = classify(eigenvalues)
        model = self._responses.model
        near = np.array([x or model.prey.initial, y or model.predator.initial]) * 0.01
        reached = stable is not False and bool(np.all(np.abs(self._last - [x, y]) <= near))
        density = {"prey": x, "predator": y}
        self.found.append(Equilibrium(density, eigenvalues.tolist(), kind, stable, isolated, reached))
