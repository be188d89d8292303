"""How the distance between a simulation and its limit falls as K grows."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import stdtrit

from ibmsim.analysis.comparison import causes
from ibmsim.analysis.comparison.advice import advise
from ibmsim.analysis.comparison.comparison import Comparison
from ibmsim.analysis.comparison.gaps import Verdict, percent
from ibmsim.formula.evaluate import Floats


@dataclass(frozen=True)
class Fit:
    """The power law error = exp(level) × K^slope, with a 95% interval for the slope."""

    slope: float
    interval: tuple[float, float]
    level: float
    bent: bool  # the points stray from a power law by more than their noise


def fit_power_law(sizes: Floats, errors: Floats, standard_errors: Floats, replicates: int) -> Fit | None:
    """Least squares on logarithmic axes. None unless two or more errors are positive, with known noise."""
    usable = (errors > 1e-9) & np.isfinite(standard_errors)
    if usable.sum() < 2:
        return None
    x, y, noise = np.log(sizes[usable]), np.log(errors[usable]), (standard_errors / errors)[usable]
    # Equal weights: a point that is precise because its gap is all bias must not tilt the line.
    weights = (x - x.mean()) / np.sum((x - x.mean()) ** 2)
    slope = float(weights @ y)
    level = float(y.mean() - slope * x.mean())
    variance = float(np.sum((weights * noise) ** 2))
    scatter = float(np.sum((y - level - slope * x) ** 2)) / max(len(x) - 2, 1)
    # Scatter beyond the noise means that the slope changes along the way, so it widens the interval.
    margin = stdtrit(max(replicates - 1, 1), 0.975) * math.sqrt(max(variance, scatter * np.sum(weights**2)))
    bent = scatter > max(9 * np.mean(noise**2), 0.01)
    return Fit(slope, (slope - float(margin), slope + float(margin)), level, bool(bent))


@dataclass(frozen=True, eq=False)
class Convergence:
    """Comparisons at increasing K.

    The error at each K is that of a single run. Against a random limit, which no single run approaches,
    it is the largest gap between the two ensembles.
    """

    comparisons: Sequence[Comparison]
    folder: Path | None = None

    def __repr__(self) -> str:
        return f"<Convergence: {self.statement}>"

    @property
    def sizes(self) -> Floats:
        """The values of K, in increasing order."""
        return np.array([each.run.model.K for each in self.comparisons])

    @property
    def tolerance(self) -> float:
        return self.comparisons[0].tolerance

    @property
    def verdict(self) -> Verdict:
        """At the largest K."""
        return self.comparisons[-1].verdict

    @property
    def subject(self) -> str:
        """What `errors` measures, in words."""
        return (
            "gap between the ensembles" if self.comparisons[0].limit.stochastic else "error of a single run"
        )

    @cached_property
    def _measured(self) -> Floats:
        """Two rows over the sizes: the errors, and their standard errors."""
        return np.transpose([_error(each) for each in self.comparisons])

    @property
    def errors(self) -> Floats:
        """At each size, as a share of the limit's largest magnitude."""
        return self._measured[0]

    @property
    def standard_errors(self) -> Floats:
        return self._measured[1]

    @cached_property
    def fit(self) -> Fit | None:
        """The power law through the errors; None if fewer than two sizes have one."""
        # A gap between ensembles that chance explains measures the number of replicates, not K.
        real = np.array([not each.limit.stochastic or each.interval[0] > 0 for each in self.comparisons])
        replicates = min(each.run.replicates for each in self.comparisons)
        return fit_power_law(self.sizes[real], self.errors[real], self.standard_errors[real], replicates)

    @property
    def slope(self) -> float | None:
        """The exponent of K in the fitted power law."""
        return self.fit.slope if self.fit else None

    @cached_property
    def _plateau(self) -> str | None:
        """A clause if a gap that differs at the largest K has fallen more slowly than K^(-1/4).

        The bias of a finite population falls as 1/K, or as 1/√K at a threshold. A solver's error stays.
        """
        last = self.comparisons[-1]
        smaller = np.flatnonzero(self.sizes <= self.sizes[-1] / 3)
        if last.verdict != "differs" or last.limit.stochastic or not len(smaller):
            return None
        earlier, sizes = self.comparisons[smaller[-1]], self.sizes[[smaller[-1], -1]]
        before = {gap.column: gap for gap in earlier.judged}
        for gap in causes.differing(last):
            old = before.get(gap.column)
            if old and gap.interval[0] > old.interval[1] * (sizes[0] / sizes[1]) ** 0.25:
                return (
                    f"the gap in {gap.column} hardly shrinks with K, being {percent(old.largest)} at "
                    f"K = {sizes[0]:g} and {percent(gap.largest)} at K = {sizes[1]:g}"
                )
        return None

    @property
    def _doubts(self) -> list[str]:
        """The reason to suspect the solver that only several sizes can show."""
        last = self.comparisons[-1]
        if not (self._plateau and causes.converges_quickly(last)):
            return []
        # Where the dynamics amplify chance, as in chaos, the replicates stay far apart at every K too.
        alike = any(2 * causes.spread(gap, last) < gap.largest for gap in causes.differing(last))
        return [self._plateau] if alike else []

    @property
    def advice(self) -> list[str]:
        """What to try next."""
        return advise(self.comparisons[-1], self._doubts, sizes_tried=True)

    @cached_property
    def K_needed(self) -> float | None:
        """Where the error falls to the tolerance; None if it is not seen to fall, or may be the solver's."""
        beyond = np.flatnonzero(self.errors > self.tolerance)
        if len(beyond) and beyond[-1] + 1 < len(self.errors) and self.errors[beyond[-1] + 1] > 0:
            around = [beyond[-1] + 1, beyond[-1]]
            logs = np.log(self.errors[around]), np.log(self.sizes[around])
            return math.exp(np.interp(math.log(self.tolerance), *logs))
        if not self.fit or self.fit.interval[1] >= 0:
            return None
        if len(beyond) and self._has_floor():
            return None
        nearest = -1 if len(beyond) else 0
        if self.errors[nearest] <= 0:
            return None
        decades = math.log10(self.tolerance / self.errors[nearest]) / self.fit.slope
        return float(self.sizes[nearest] * 10**decades) if abs(decades) < 15 else None

    def _has_floor(self) -> bool:
        """Whether an error beyond the tolerance may stay at every K, so that the slope promises nothing."""
        last = self.comparisons[-1]
        inaccurate = any(gap.limit_error >= self.tolerance for gap in last.judged)
        return bool(inaccurate or self._plateau or causes.solver_doubts(last))

    @property
    def extrapolated(self) -> bool:
        """Whether `K_needed` lies outside the sizes that were run."""
        return self.K_needed is not None and not self.sizes[0] <= self.K_needed <= self.sizes[-1]

    @property
    def statement(self) -> str:
        """The slope and the size needed, in words."""
        tolerance, fit, needed = f"{100 * self.tolerance:g}%", self.fit, self.K_needed
        if fit is None:
            said = f"No slope can be fitted: the {self.subject} is not told from zero or noise at two sizes."
        else:
            theory = "" if self.comparisons[0].limit.stochastic else "; demographic noise alone gives -0.5"
            said = (
                f"The {self.subject} goes as K to the power {fit.slope:.2f} "
                f"(95% interval {fit.interval[0]:.2f} to {fit.interval[1]:.2f}{theory})."
            )
        if needed is not None:
            flag = ", extrapolated beyond the sizes that were run" if self.extrapolated else ""
            return f"{said} It meets the tolerance of {tolerance} from about K = {_rough(needed)}{flag}."
        if np.all(self.errors <= self.tolerance):
            return f"{said} It is within the tolerance of {tolerance} at every size."
        return (
            f"{said} These sizes do not show which K would meet the tolerance of {tolerance}."
            if fit
            else said
        )

    @property
    def warnings(self) -> list[str]:
        """Those of every size, and those about the fit."""
        said = [warning for each in self.comparisons for warning in each.warnings]
        if self.fit and self.fit.bent:
            said.append(
                "The errors do not follow one power law, so the slope is only an average over these sizes."
            )
        if self._plateau and not self._doubts:
            said.append(
                f"{self._plateau[0].upper()}{self._plateau[1:]}. It may close only very slowly, or come from "
                "an approximation in this limit, or from its solver."
            )
        first, last = (each.judged[0] for each in (self.comparisons[0], self.comparisons[-1]))
        start = first.limit.value[0], last.limit.value[0]
        if abs(start[0] - start[1]) > 0.2 * max(start):
            said.append(
                f"{first.column} starts at {start[0]:.3g} for the smallest K and at {start[1]:.3g} for the "
                "largest, so each size has a limit of its own. "
                "An initial `density` grows with K; a fixed `count` does not."
            )
        return list(dict.fromkeys(said))

    def rows(self) -> list[dict[str, Any]]:
        """The rows of convergence.csv, one for each size."""
        return [
            {"K": float(K), "replicates": each.run.replicates, "error": float(error)}
            | {"error_se": float(noise) if math.isfinite(noise) else None}
            | each.row()
            for K, error, noise, each in zip(self.sizes, *self._measured, self.comparisons, strict=True)
        ]

    def table(self) -> tuple[list[str], list[list[str]]]:
        """Headers and rows, in words."""
        rows = []
        for K, each in zip(self.sizes, self.comparisons, strict=True):
            low, high = map(percent, each.interval)
            single = "" if each.single_run_error is None else percent(each.single_run_error)
            leaves = "" if each.leaves_at is None else f"{each.leaves_at:g}"
            extinct = percent(max(extinction.share for extinction in each.extinct.values()))
            gap = [percent(each.largest_gap), f"{low.removesuffix('%')}–{high}"]
            rows.append([f"{K:.10g}", single, *gap, leaves, extinct, each.verdict])
        headers = ["K", "one run", "gap of mean", "95% interval", "leaves at", "extinct", "verdict"]
        if self.comparisons[0].limit.stochastic:
            return ["K", "gap", *headers[3:]], [[row[0], *row[2:]] for row in rows]
        return headers, rows

    def summary(self) -> dict[str, Any]:
        """What `--json` prints."""
        return {
            "verdict": self.verdict,
            "statement": self.statement,
            "name": self.comparisons[0].run.model.name,
            "method": self.comparisons[0].limit.method,
            "tolerance": self.tolerance,
            "K": self.sizes.tolist(),
            "errors": self.errors.tolist(),
            "slope": self.slope,
            "slope_interval": list(self.fit.interval) if self.fit else None,
            "K_needed": self.K_needed,
            "extrapolated": self.extrapolated,
            "advice": self.advice,
            "warnings": self.warnings,
            # The advice of a single size would be to try others.
            "comparisons": [
                each.summary() | {"advice": advise(each, self._doubts, sizes_tried=True)}
                for each in self.comparisons
            ],
        }


def _error(comparison: Comparison) -> tuple[float, float]:
    """The error at one size, and its standard error."""
    if (strays := comparison.strays) is not None:
        return strays.mean(), strays.std(ddof=1) / math.sqrt(len(strays)) if len(strays) > 1 else math.nan
    worst = max(comparison.judged, key=lambda gap: gap.largest)
    return worst.largest, worst.difference.error[worst.worst] / worst.scale


def _rough(number: float) -> str:
    """To two significant digits."""
    return (
        f"{float(f'{number:.2g}'):,.10g}"
        if number < 1e7
        else f"{number:.1e}".replace("e+0", "e").replace("+", "")
    )
