"""Solve x′ = r(x) x − y φ(x), y′ = y ψ(x).

The unknowns are log x and log y, which keeps both positive and accurate through the deepest trough.
"""

import math
import warnings
from collections.abc import Callable

import numpy as np

from ibmsim.errors import RunError, at_time
from ibmsim.formula.boxes import narrow_features
from ibmsim.formula.evaluate import Floats
from ibmsim.limits.common.accuracy import relative_errors
from ibmsim.limits.common.stepping import Path, checked_steps
from ibmsim.limits.density.accuracy import doubtful_columns
from ibmsim.limits.predator_prey.responses import RAREST, Responses, prey_formulas
from ibmsim.limits.solution import Progress, Solution
from ibmsim.model.predator_prey import PredatorPreyModel
from ibmsim.process import Arrays

_TOLERANCES = (1e-9, 1e-11)  # the gap between the two solutions is the estimate of the error
_LARGEST = 1e100
_LOG_RAREST, _LOG_LARGEST = math.log(RAREST), math.log(_LARGEST)
_SINGULAR = 1e9  # a log-density that moves this much in the time gone by is reaching 0 or infinity
_MOST_STEPS = 1_000_000
_STALLED_STEPS = 1000  # if together they add under a ten-thousandth to the time
_AGE_CELLS = 200
_NAMES = ("prey", "predators")


def solve(model: PredatorPreyModel, progress: Progress | None = None) -> Solution:
    report = progress or (lambda share: None)
    responses = Responses(model, tabulated=True)
    stops = np.union1d(model.times, model.snapshot_times)
    rough = Trajectory(responses, stops, _TOLERANCES[0], lambda share: report(0.4 * share))
    fine = Trajectory(responses, stops, _TOLERANCES[1], lambda share: report(0.4 + 0.5 * share))
    stops, densities = stops[: len(fine.densities)], fine.densities
    x, y = densities[np.isin(stops, model.times)].T
    searching = np.empty(len(x))
    for row, prey in enumerate(x.tolist()):
        searching[row] = fine.searching(prey)
        report(0.9 + 0.05 * row / len(x))
    snapshots = []
    for prey, predators in densities[np.isin(stops, model.snapshot_times)].tolist():
        snapshots.append(_snapshot(responses, prey, predators))
        report(0.95 + 0.05 * len(snapshots) / len(model.snapshot_times))

    shared = min(len(densities), len(rough.densities))
    sizes = np.maximum(densities[:shared], 1e-12 * densities.max(axis=0) + 1e-300)
    gaps = (np.abs(densities[:shared] - rough.densities[:shared]) / sizes).max(axis=0) + fine.error
    # The share that is searching is a function of the prey alone.
    moved = [
        abs(fine.searching(prey * (1 + gaps[0])) - share) for prey, share in zip(x, searching, strict=True)
    ]
    own = relative_errors(np.array(moved)[:, None], searching[:, None])[0] + fine.error
    errors = dict(zip(model.columns, [*gaps.repeat(2).tolist(), float(own)], strict=True))
    columns = (x * model.prey.scale, x, y * model.predator.scale, y, searching)
    closed = all(spells.closed for spells in responses.spells.values())
    notes = [
        f"φ and ψ come from {'the mean of each duration' if closed else 'quadrature over age'}; "
        f"the equation took {fine.steps:,} steps.",
        f"The limit needs many captures in a predator's life: the ratio of the scales, here "
        f"{model.prey.scale / model.predator.scale:.4g}, must be large, and not only K.",
    ]
    if doubtful := doubtful_columns(errors):
        fine.warnings.append(f"The solution is sensitive: {doubtful}.")
    return Solution(
        times=model.times[: len(x)],
        columns=dict(zip(model.columns, columns, strict=True)),
        snapshots=snapshots,
        error_estimate=max(errors.values()),
        column_errors=errors,
        notes=notes,
        warnings=fine.warnings,
        failure=fine.failure,
    )


def _snapshot(responses: Responses, prey: float, predators: float) -> Arrays:
    model = responses.model
    grid = model.limit.grid.get("age")
    # Without prey every search lasts for ever, and no profile settles.
    names = list(responses.spells) if prey >= RAREST and predators > 0 else []
    ends = grid and grid.range
    ends = ends or (0.0, max((responses.oldest(prey, name) for name in names), default=0.0) or 1.0)
    edges = np.linspace(*ends, ((grid and grid.cells) or _AGE_CELLS) + 1)
    snapshot = {
        "prey.count": np.array([prey * model.prey.scale]),
        "predator.count": np.array([predators * model.predator.scale]),
        "predator.age.edges": edges,
    }
    for name in ("search", "handling"):
        shares = responses.profile(prey, name, edges) if name in names else np.zeros(len(edges) - 1)
        snapshot[f"predator.{name}.density"] = predators * shares
    return snapshot


class Trajectory:
    """The densities [stop, species] at one tolerance, as far as the solution goes."""

    def __init__(self, responses: Responses, stops: Floats, tolerance: float, progress: Progress) -> None:
        self.responses, self.stops, self.tolerance, self.progress = responses, stops, tolerance, progress
        start = np.array([responses.model.prey.initial, responses.model.predator.initial])
        self.present = start > 0
        self.warnings: list[str] = []
        self.failure: str | None = None
        self.time, self.steps, self.error = 0.0, 0, 0.0
        self._rows, self._filled = [start[None]], 1
        self._slope = np.zeros(2)
        self._features = np.log(narrow_features(prey_formulas(responses.model), "prey", RAREST, 1 / RAREST))
        self._lowest = np.log(np.where(self.present, start, 1))
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("ignore")  # LSODA's own, which a failure below puts into words
                state: Floats | None = self._lowest.copy()
                while state is not None:
                    state = self._follow(state)
        except RunError as error:
            self.failure = str(at_time(error, self.time))
        self.densities = np.concatenate(self._rows)
        self._warn_of_few()

    def searching(self, prey: float) -> float:
        if self.responses.model.predator.initial == 0:
            return math.nan
        return self.responses.at(max(prey, RAREST)).searching if prey > 0 else 1.0

    def _velocity(self, state: Floats, checked: bool = False) -> Floats:
        u, v = np.minimum(state, _LOG_LARGEST + 1).tolist()
        prey = math.exp(max(u, _LOG_RAREST)) if self.present[0] else RAREST
        growth = float(self.responses.prey_growth(prey)) if self.present[0] else 0.0
        if self.present[0] and (checked or math.isnan(growth)):
            growth = self.responses.checked_prey_growth(prey)
        if not self.present[1]:
            return np.array([growth, 0.0])
        if not self.present[0]:
            return np.array([0.0, self._starving()])
        response = self.responses.checked(prey) if checked and u > _LOG_RAREST else self.responses.at(prey)
        eaten = np.log(response.phi) - math.log(prey)  # log(φ/x)
        if u < _LOG_RAREST and response.phi > 0:
            # Among rarer prey φ goes on as a power of x.
            power = math.log(self.responses.at(prey * math.e).phi / response.phi)
            eaten += (power - 1) * (u - _LOG_RAREST) if abs(power - 1) > 1e-8 else 0.0
        self.error = max(self.error, response.error)
        return np.array([growth - math.exp(min(v + eaten, 300)), response.psi])

    def _starving(self) -> float:
        """Without prey all search for ever: ψ(0+) if searches lengthen as prey get rare, as they should."""
        spells = self.responses.spells["search"]
        spell = spells.at(RAREST) if "prey" in spells.status.ending.names else None
        growth = spell.growth if spell and spell.mean > 1e8 else spells.growth(1e100)
        if math.isnan(growth):
            raise RunError("the prey are gone, and the growth of predators that search for ever is undefined")
        return min(max(growth, -1e30), 1e30)

    def _trial(self, _time: float, state: Floats) -> Floats:
        """The solver also tries states that the solution never reaches, so a fault waits for `_check`."""
        try:
            slope = self._velocity(state) if np.isfinite(state).all() else self._slope
        except RunError:
            return self._slope
        return slope if np.isfinite(slope).all() else self._slope

    def _check(self, state: Floats) -> None:
        self._slope = self._velocity(state, checked=True)
        for name, value, slope in zip(_NAMES, state, self._slope * self.time, strict=True):
            if value > _LOG_LARGEST or slope > _SINGULAR:
                how = "becomes infinite" if slope > _SINGULAR else f"passes {_LARGEST:g}"
                raise RunError(
                    f"the equation blows up: the density of {name} {how}",
                    "End earlier, or let crowding check the growth, as in `death: prey` for the prey.",
                )

    def _follow(self, state: Floats) -> Floats | None:
        """To the end, or until the prey die out, in which case the state there is returned."""
        from scipy.integrate import LSODA

        self._check(state)
        start, end = self.time, float(self.stops[-1])
        if not self.present[0]:
            self._record(end, lambda times: state[:, None] + np.outer(self._slope, times - start))
            return None
        longest = self.responses.model.limit.step or math.inf

        def solver_from(time: float, logs: Floats, stop: float) -> LSODA:
            return LSODA(
                self._trial,
                time,
                logs,
                stop,
                max_step=longest,
                rtol=self.tolerance / 100,
                atol=self.tolerance,
            )

        milestone = start
        for solver in checked_steps(solver_from, start, state, end, self._missed):
            self.steps += 1
            slow = solver.t - milestone < min(1e-4 * solver.t, longest)
            stalled = slow and self.steps % _STALLED_STEPS == 0
            if solver.status == "failed" or stalled or self.steps > _MOST_STEPS + end / longest:
                raise RunError(
                    f"the solver makes no headway at prey = {math.exp(min(solver.y[0], 700)):.6g}",
                    "A rate that jumps with `prey` can trap the solution: smooth it, or end earlier.",
                )
            milestone = solver.t if self.steps % _STALLED_STEPS == 0 else milestone
            if solver.t > self.time:
                self._record(solver.t, solver.dense_output())
            self.progress(solver.t / end)
            if self._slope[0] * self.time < -_SINGULAR:
                self.present[0], self._lowest[0] = False, math.inf
                self.warnings.append(
                    f"The prey die out at t = {self.time:.6g}. The limit is proved only up to there; "
                    "afterwards every predator searches for ever."
                )
                return solver.y
        return None

    def _missed(self, first: float, last: float, path: Path) -> float | None:
        """The share of a step at which it should end, if it passed several marks of a narrow feature."""
        if not len(self._features):
            return None
        shares = np.linspace(0, 1, 9)
        logs = path(first + shares * (last - first))[0]
        passed = np.searchsorted(self._features, logs)
        beyond = np.abs(passed - passed[0]) > 1
        if not beyond.any():
            return None
        # Stop between the first mark and the second.
        i = int(beyond.argmax())
        nearest = passed[0] if passed[i] > passed[0] else passed[0] - 2
        target = self._features[nearest : nearest + 2].mean()
        if abs(target - logs[0]) < 1e-12:
            return None
        return float(shares[i - 1] + np.clip((target - logs[i - 1]) / (logs[i] - logs[i - 1]), 0, 1) / 8)

    def _record(self, time: float, path: Callable[[Floats], Floats]) -> None:
        """Add the stops up to `time`, or up to the first fault before it."""
        good, fault = self.time, None
        while True:
            self.time, state = time, path(np.array([time]))[:, 0]
            try:
                self._check(state)
                good = time
            except RunError as error:
                bad, fault = time, error
            if fault is None or bad - good <= 1e-9 * bad + 1e-300:
                break
            time = (good + bad) / 2
        self._lowest = np.where(self.present, np.minimum(self._lowest, state), self._lowest)
        reached = int(np.searchsorted(self.stops, good, side="right"))
        if reached > self._filled:
            self._rows.append(np.exp(path(self.stops[self._filled : reached]).T) * self.present)
            self._filled = reached
        if fault:
            raise fault

    def _warn_of_few(self) -> None:
        model = self.responses.model
        scales = np.array([model.prey.scale, model.predator.scale])
        for name, start, lowest, scale in zip(_NAMES, self.densities[0], self._lowest, scales, strict=True):
            if start * scale >= 1 and lowest + math.log(scale) < 0:
                depth = f"{math.exp(lowest):.3g}" if lowest > -690 else "below 1e-300"
                self.warnings.append(
                    f"The density of {name} falls to {depth}, less than one individual at this K: "
                    "a finite population would die out."
                )
