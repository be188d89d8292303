"""A comparison in sentences, for the screen and the report alike."""

from __future__ import annotations

import numpy as np

from ibmsim.analysis.comparison.gaps import Gap, percent
from ibmsim.analysis.comparison.measurement import Measurement
from ibmsim.analysis.comparison.shapes import shared
from ibmsim.analysis.statistics.intervals import FEWEST, NORMAL_90, share_interval


def statement(comparison: Measurement) -> str:
    """The verdict, with the figures that support it."""
    run, tolerance = comparison.run, f"{100 * comparison.tolerance:g}%"
    limit, size = f"its {comparison.limit.method} limit", f"At K = {run.model.K:g}"
    low, high = comparison.interval
    if comparison.verdict == "agrees":
        return (
            f"{size} the simulation stays within {tolerance} of {limit}: "
            f"the gap in {_subject(comparison)} is at most {percent(high)}."
        )
    if comparison.verdict == "differs":
        worst = max(comparison.judged, key=lambda gap: gap.interval[0])
        return (
            f"{size} the simulation leaves {limit} at t = {comparison.leaves_at:g}. "
            f"At t = {worst.times[worst.worst]:g}, {worst.column} is {' against '.join(_values(worst))}, "
            f"a gap of {percent(worst.largest)} where {tolerance} is tolerated."
        )
    needed = comparison.replicates_needed
    remedy = f"About {needed:,} replicates would decide." if needed else "More replicates would not decide."
    if run.replicates < FEWEST:
        return f"A verdict needs at least {FEWEST} replicates, and the run has {run.replicates}. {remedy}"
    if low > 0:
        found = f"the largest gap lies between {percent(low)} and {percent(high)}"
    else:
        found = f"no gap stands out from the noise, but one of {percent(high)} is not ruled out"
    if not np.isfinite(high) and comparison.limit.stochastic:
        found = f"the limit needs at least {FEWEST} replicates too"
    return (
        f"{size}, {run.replicates:,} replicates cannot tell whether the simulation stays within {tolerance} "
        f"of {limit}: {found}. {remedy}"
    )


def _subject(comparison: Measurement) -> str:
    """What the verdict is about, such as "mean density"."""
    kinds = {gap.kind for gap in comparison.judged}
    what = "density and mean traits" if "trait" in kinds else "density"
    if "category" in kinds:
        what = "density, categories and mean traits" if "trait" in kinds else "density and categories"
    return (
        f"the mean and spread of {what}"
        if comparison.limit.stochastic
        else f"mean {what}".replace("and mean", "and")
    )


def notes(comparison: Measurement) -> list[str]:
    """What the verdict alone would hide."""
    said = []
    if any(gap.column not in comparison.run.columns for gap in comparison.gaps):
        said.append("A column that ends in _sd is a standard deviation over replicates.")
    single = comparison.single_run_error
    if single is not None:
        said.append(f"A single run strays from the limit by {percent(single)} at its worst, on average.")
    if comparison.limit.method == "fluctuations":
        said += filter(None, (_band_held(comparison, name) for name in comparison.extinct))
    replicates, end = comparison.run.replicates, comparison.gaps[0].times[-1]
    said += _outcomes(comparison)
    for name, each in comparison.extinct.items():
        if not (comparison.run[f"{name}.count"] > 0).any():
            said.append(f"{name} never appears in the simulation.")
        elif each.share > 0 or each.in_limit:
            which = "replicates" if each.replicates == replicates else "replicates not stopped"
            low, high = map(percent, each.interval)
            other = "" if each.in_limit is None else f", against {percent(each.in_limit)} in the limit"
            said.append(
                f"{name} had died out by t = {end:g} in {round(each.share * each.replicates):,} of "
                f"{each.replicates:,} {which}: {percent(each.share)} ({low} to {high}){other}."
            )
    if not any(e.share or e.in_limit or e.replicates < replicates for e in comparison.extinct.values()):
        said.append(f"No replicate died out (0 of {replicates:,}).")
    outside = [gap.column for gap in comparison.gaps if not gap.judged and gap.verdict == "differs"]
    if outside and comparison.verdict != "differs":
        said.append(f"Outside the verdict, these differ: {', '.join(outside)}.")
    if errors := solver_errors(comparison):
        said.append(f"The intervals include the solver's estimate of its own error: {errors}.")
    return said


def _outcomes(comparison: Measurement) -> list[str]:
    """Sentences on two groups of replicates, on each passage, and on the times left out after a stop."""
    said, times = [], comparison.gaps[0].times
    if split := comparison.split:
        low, high = map(percent, share_interval(split.far_count, split.replicates))
        said.append(
            f"The replicates fall into two groups. At t = {split.time:g}, {split.column} is about "
            f"{split.far:.4g} in {percent(split.far_count / split.replicates)} of them ({low} to {high}), "
            f"and {split.near:.4g} in the others; the limit has {split.limit:.4g}."
        )
    for name, each in comparison.passages.items():
        low, high = map(percent, each.interval)
        median = "" if np.isnan(each.median) else f", half of all by t = {each.median:.4g}"
        limit = "does not pass" if np.isnan(each.in_limit) else f"passes at t = {each.in_limit:.4g}"
        said.append(
            f"Passage {name}: {percent(each.share)} of the replicates ({low} to {high}) passed by "
            f"t = {times[-1]:g}{median}. The limit {limit}."
        )
    if comparison.stopped:
        said.append(
            "Means leave out the replicates that a passage has stopped; the intervals allow for them."
        )
    last = max(np.flatnonzero(gap.counted).max(initial=0) for gap in comparison.judged)
    if comparison.passages and last < len(times) - 1:
        said.append(f"Nothing is compared after t = {times[last]:g}: a passage has stopped one side.")
    return said


def solver_errors(comparison: Measurement) -> str:
    """The estimates that are large enough to show, each with its columns; the judged ones first."""
    columns: dict[str, list[str]] = {}
    for gap in sorted(comparison.gaps, key=lambda gap: (not gap.judged, -gap.limit_error)):
        if gap.limit_error >= 5e-4:
            columns.setdefault(percent(gap.limit_error), []).append(gap.column)
    return "; ".join(
        f"{error} in {'every column' if len(names) == len(comparison.gaps) > 1 else ', '.join(names)}"
        for error, names in columns.items()
    )


def _band_held(comparison: Measurement, species: str) -> str | None:
    """A sentence on how many simulated densities lie in the band that `fluctuations` predicts."""
    run, limit, column = comparison.run, comparison.limit, f"{species}.density"
    ours, theirs = shared(run.times, limit.times)
    width = NORMAL_90 * limit[f"{column}_sd"][theirs]
    gaps = np.abs(run[column][:, ours] - limit[column][theirs])
    inside = (gaps <= width)[np.isfinite(gaps) & (width > 0)]
    return (
        f"The predicted 90% band holds {percent(inside.mean())} of the values of {column}."
        if inside.size
        else None
    )


HEADERS = ("column", "gap", "interval", "at t", "run", "limit", "beyond", "verdict")


def table_rows(comparison: Measurement) -> list[list[str]]:
    """The cells under HEADERS. Columns outside the verdict come last, with theirs in brackets."""
    rows = []
    for gap in sorted(comparison.gaps, key=lambda gap: not gap.judged):
        low, high = map(percent, gap.interval)
        rows.append(
            [
                gap.column,
                percent(gap.largest),
                f"{low.removesuffix('%')}–{high}",
                f"{gap.times[gap.worst]:g}",
                *_values(gap),
                "never" if gap.first_beyond is None else f"{gap.first_beyond:g}",
                gap.verdict if gap.judged else f"({gap.verdict})",
            ]
        )
    return rows


def _values(gap: Gap) -> list[str]:
    """The values of the simulation and of the limit, at the time when they are farthest apart."""
    values = (side.value[gap.worst] for side in (gap.simulation, gap.limit))
    return ["0" if abs(value) < 1e-9 * gap.scale else f"{value:.4g}" for value in values]


def distance_table(comparison: Measurement) -> tuple[list[str], list[list[str]]]:
    """Headers, and a row for each variable at the time of its largest distance."""
    rows = []
    for each in comparison.distances:
        at = int(np.nanargmax(each.pooled))
        values = ["-" if np.isnan(v[at]) else f"{v[at]:.3g}" for v in (each.pooled, each.noise, each.single)]
        rows.append([each.name, values[0], f"{each.times[at]:g}", *values[1:]])
    headers = ["variable", "largest Wasserstein distance", "at t", "by chance", "one run"]
    shown = slice(-1 if comparison.limit.stochastic else None)
    return headers[shown], [row[shown] for row in rows]
