"""Resolve what both models share: the name, the times, and the settings of `run`, `limit` and `output`."""

import math
import re
from collections import Counter
from collections.abc import Collection
from fractions import Fraction
from typing import Any

import numpy as np

from ibmsim.formula.evaluate import Floats
from ibmsim.formula.spelling import quote, suggest
from ibmsim.model.base import GridSettings, LimitSettings, RunSettings
from ibmsim.model.binding import Binder
from ibmsim.scenario import schema
from ibmsim.scenario.written import Keys, Scenario

MAX_ROWS = 10_000_000
MAX_ROWS_IN_ALL = 10**10
MAX_SNAPSHOTS = 100_000
MAX_SCHEDULED = 1_000_000
MAX_CELLS = 10_000_000
MAX_REPLICATES = 100_000_000
MAX_INDIVIDUALS = 10**15  # counts stay exact as floats
MAX_STEPS = 10**10
MAX_SEED_DIGITS = 100

_ROUNDING = 1e-15


def common_fields(binder: Binder, written: schema.Common, variables: Collection[str]) -> dict[str, Any]:
    """The fields of BaseModel. Call it last, when the binder has all its notes."""
    end = end_time(binder, written)
    every = binder.positive(written.time.every, ("time", "every")) if written.time.every else end / 100
    times = _spaced_times(binder, end, every, ("time", "every"), "rows", MAX_ROWS)
    run = _run(binder, written.run, end)
    if (rows := len(times) * run.replicates) > MAX_ROWS_IN_ALL:
        cause = f"the replicates make {rows:.3g} rows in all; the limit is {MAX_ROWS_IN_ALL:.0e}"
        raise binder.error(("run", "replicates"), cause, "Run fewer, or raise `time.every`.")
    return {
        "name": _name(binder, written.name or "scenario"),
        "description": (written.description or "").strip(),
        "K": binder.parameters["K"],
        "parameters": binder.parameters,
        "times": _on_clock(binder, times),
        "snapshot_times": _on_clock(binder, _snapshot_times(binder, written.output, times)),
        "run": run,
        "limit": _limit(binder, written.limit, variables, end),
        "functions": binder.functions,
        "scenario": binder.scenario,
        "notes": tuple(binder.notes),
        "unused": tuple(name for name in written.parameters if name not in binder.used),
    }


def end_time(binder: Binder, written: schema.Common) -> float:
    """Counted from the start, as are all times here until `_on_clock`."""
    if binder.start:
        end = float(_elapsed(binder, written.time.end, ("time", "end")))
        if not end > 1e-9 * abs(binder.start):
            raise binder.refuse_value(
                written.time.end, ("time", "end"), binder.start + end, "after the start"
            )
        return end
    end = binder.positive(written.time.end, ("time", "end"))
    end = min(end, float(_as_meant(end)))  # never later than a formula such as sqrt(T - t) allows
    if end < 1e-300:
        raise binder.refuse_value(written.time.end, ("time", "end"), end, "above 1e-300")
    return end


def scheduled_times(
    binder: Binder, written: list[str] | schema.Repeated, keys: Keys, end: float
) -> tuple[float, ...]:
    """The times of `at` up to the end, each the float nearest to what was meant, as recorded times are."""
    slack = 1 + 8 * _ROUNDING
    if isinstance(written, schema.Repeated):
        first = _elapsed(binder, written.first, (*keys, "from"), early=True)
        every = _as_meant(binder.positive(written.every, (*keys, "every")))
        first %= every if first < 0 else first + 1
        until = binder.number(written.until or ".inf", (*keys, "until"), infinite=True)
        until = float(_elapsed(binder, written.until or "", (*keys, "until"))) if until < math.inf else until
        if until * slack < first:
            raise binder.refuse_value(written.until or "", (*keys, "until"), until, "`from` or later")
        count = math.floor((Fraction(min(end, until) * slack) - first) / every) + 1
        if count > MAX_SCHEDULED:
            cause = f"this makes {count:.3g} times; the limit is {MAX_SCHEDULED:,}"
            raise binder.error((*keys, "every"), cause, "Write it as a `rate`, or end earlier.")
        bottom = first.denominator * every.denominator
        start, step = int(first * bottom), int(every * bottom)
        times = [(start + i * step) / bottom for i in range(count)]
    else:
        times = [float(_elapsed(binder, text, (*keys, i))) for i, text in enumerate(written)]
        if len(set(times)) < len(times):
            twice = next(time for time, count in Counter(times).items() if count > 1)
            raise binder.error(keys, f"the time {binder.start + twice:g} is listed twice", "List it once.")
    found = sorted(end if time * slack >= end else time for time in times if time <= end * slack)
    if not found:
        binder.notes.append(
            f"{binder.scenario.place(keys)}: no time comes before the end, so it never happens."
        )
    return tuple(_on_clock(binder, np.array(found)).tolist())


def _elapsed(binder: Binder, text: str, keys: Keys, early: bool = False) -> Fraction:
    """A time, counted from the start. Unless `early`, one before it is refused."""
    if not binder.start:
        return _as_meant(binder.non_negative(text, keys))
    if (time := binder.number(text, keys)) < binder.start and not early:
        raise binder.refuse_value(text, keys, time, f"the start, {binder.start:.10g}, or later")
    return _as_meant(time) - _as_meant(binder.start)


def _on_clock(binder: Binder, elapsed: Floats) -> Floats:
    """The times as the user counts them, without the rounding of the sum."""
    if binder.from_zero or not binder.start:
        return elapsed
    times = binder.start + elapsed
    short = np.round(times, 12 - math.ceil(math.log10(np.abs(times).max(initial=abs(binder.start)))))
    return np.where(np.abs(short - times) <= 4 * _ROUNDING * (abs(binder.start) + elapsed), short, times)


def individuals(binder: Binder, size: float, keys: Keys) -> float:
    """A number of individuals, without the rounding error of density × K × V.

    A run starts from the nearest whole number and a limit does not, so a difference that matters is noted.
    """
    if not size <= MAX_INDIVIDUALS:
        cause = f"this makes {size:.3g} individuals; the limit is {MAX_INDIVIDUALS:.0e}"
        raise binder.error(keys, cause, "Lower it, or K.")
    size = float(_as_meant(size))
    whole = math.floor(size + 0.5)
    if abs(whole - size) > (0 if keys[-1] == "count" else 0.01 * size):
        binder.notes.append(
            f"{binder.scenario.place(keys)}: this makes {round(size, 6) or size:,.15g} individuals. "
            f"A run starts with {f'{whole:,}' if whole else 'none'}, and the limit does not round."
        )
    return size


def shortened(scenario: Scenario) -> bool:
    """Whether an override may have moved the end. Snapshots then yield, rather than need one too."""
    return bool({("time",), ("time", "end")} & scenario.overridden)


def _as_meant(value: float) -> Fraction:
    """The short decimal or simple fraction that rounding has hidden: 3/10 for 0.30000000000000004."""
    for guess in (Fraction(f"{value:.13g}"), Fraction(value).limit_denominator(10_000)):
        if abs(guess - Fraction(value)) <= _ROUNDING * abs(value):
            return guess
    return Fraction(value)


def _spaced_times(binder: Binder, end: float, every: float, keys: Keys, what: str, limit: int) -> Floats:
    if end / every > limit:
        cause = f"this makes {end / every:.3g} {what}; the limit is {limit:,}"
        raise binder.error(keys, cause, "Record less often, or end earlier.")
    count = max(1, math.ceil(end / every * (1 - 8 * _ROUNDING)))
    top, bottom = _as_meant(every).as_integer_ratio()
    # One division of exact integers gives the float nearest to each multiple.
    if max(top * count, bottom) < 2**53:
        return np.append(np.arange(count) * top / bottom, end)
    return np.array([*(i * top / bottom for i in range(count)), end])


def _snapshot_times(binder: Binder, output: schema.Output, times: Floats) -> Floats:
    wanted, keys, end = output.snapshots, ("output", "snapshots"), float(times[-1])
    if wanted is None:
        return times[[0, -1]]
    if isinstance(wanted, schema.Every):
        every = binder.positive(wanted.every, (*keys, "every"))
        return _spaced_times(binder, end, every, keys, "snapshots", MAX_SNAPSHOTS)
    if wanted == "every":
        if len(times) > MAX_SNAPSHOTS + 1:
            cause = f"this makes {len(times):,} snapshots; the limit is {MAX_SNAPSHOTS:,}"
            raise binder.error(keys, cause, "Write {every: interval} with a longer interval.")
        return times
    chosen = np.array([float(_elapsed(binder, t, (*keys, i))) for i, t in enumerate(wanted)])
    late = chosen > end * (1 + 8 * _ROUNDING)
    if late.any():
        cause = (
            f"the snapshot at {binder.start + chosen[late][0]:g} comes after the end, {binder.start + end:g}"
        )
        if not shortened(binder.scenario):
            raise binder.error(keys, cause, "Remove it, or raise `time.end`.")
        binder.notes.append(
            f"Snapshots after the end, {binder.start + end:g}, are replaced by one at the end."
        )
    return np.unique(np.minimum(chosen, end))


def _name(binder: Binder, name: str) -> str:
    if re.search(r"[/\\\x00-\x1f\x7f-\x9f\ud800-\udfff]", name) or not name.strip(". ") or len(name) > 100:
        remedy = "It names a folder: use up to 100 characters on one line, without / or \\."
        raise binder.error(("name",), f"{quote(name)} cannot be the name of a scenario", remedy)
    return name


def _seed(binder: Binder, text: str) -> int:
    """Digits are read exactly. A formula is exact only while it fits a float."""
    keys = ("run", "seed")
    if re.fullmatch("[0-9]+", text):
        if len(text) > MAX_SEED_DIGITS:
            raise binder.error(
                keys, f"the seed is too long; the limit is {MAX_SEED_DIGITS} digits", "Cut it."
            )
        return int(text)
    seed = binder.whole(text, keys, 0, 10**MAX_SEED_DIGITS - 1)
    if seed >= 2**53 and not re.fullmatch(r"2 *(\^|\*\*) *[0-9]+", text):
        raise binder.error(keys, f"{quote(text)} is too large to work out exactly", "Write out its digits.")
    return seed


def _step(binder: Binder, text: str | None, section: str, end: float) -> float | None:
    if text is None:
        return None
    step = binder.positive(text, (section, "step"))
    if end / step > MAX_STEPS:
        cause = f"this makes {end / step:.3g} steps; the limit is {MAX_STEPS:.0e}"
        raise binder.error((section, "step"), cause, "Take a longer step, or leave the key out.")
    return step


def _run(binder: Binder, run: schema.Run, end: float) -> RunSettings:
    cap = run.max_individuals
    return RunSettings(
        seed=None if run.seed is None else _seed(binder, run.seed),
        replicates=binder.whole(run.replicates, ("run", "replicates"), 1, MAX_REPLICATES),
        first=binder.whole(run.first or "0", ("run", "first"), 0, 10**12),
        step=_step(binder, run.step, "run", end),
        max_individuals=None
        if cap is None
        else binder.whole(cap, ("run", "max_individuals"), 1, MAX_INDIVIDUALS),
    )


def _limit(binder: Binder, limit: schema.Limit, variables: Collection[str], end: float) -> LimitSettings:
    grids = {}
    for name, grid in limit.grid.items():
        keys = ("limit", "grid", name)
        if name not in variables:
            raise binder.error(
                keys, f"there is no variable {quote(name)}", suggest(name, variables, "Variables")
            )
        ends = None if grid.range is None else binder.interval(grid.range, (*keys, "range"))
        if ends and not math.isfinite(ends[1] - ends[0]):
            raise binder.error((*keys, "range"), "a grid cannot be infinite", "Give two finite ends.")
        cells = None if grid.cells is None else binder.whole(grid.cells, (*keys, "cells"), 1, MAX_CELLS)
        grids[name] = GridSettings(cells, ends)
    a, b, c = (binder.non_negative(text, ("limit", "closure", i)) for i, text in enumerate(limit.closure))
    if a + c == 0:
        cause = "the closure divides by the sum of its first and third weights, which is 0"
        raise binder.error(("limit", "closure"), cause, "The usual weights are [4, 1, 1].")
    return LimitSettings(limit.method, grids, (a, b, c), _step(binder, limit.step, "limit", end))
