"""The closing summary of `run` and `limit`."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ibmsim.cli import screen
from ibmsim.cli.progress import Tell, progress_bar
from ibmsim.errors import IbmsimError

if TYPE_CHECKING:
    from ibmsim.results import Result

_INTERNAL = ("checkpoint", "inputs", "pending", "snapshots_reached")


@contextlib.contextmanager
def watched(quiet: bool, as_json: bool) -> Iterator[Tell]:
    """The progress bar. A script that asked for JSON gets the manifest after a failure too."""
    try:
        with progress_bar(quiet) as progress:
            yield progress
    except (IbmsimError, KeyboardInterrupt) as error:
        if as_json and (folder := getattr(error, "folder", None)):
            from ibmsim.results import manifest

            screen.print_json(public(folder, manifest.read(folder) or {}))
        raise


def conclude(work: Callable[..., Result], quiet: bool, as_json: bool) -> None:
    """Call `work(progress=...)` and report."""
    with watched(quiet, as_json) as progress:
        result = work(progress=progress)
    if as_json:
        screen.print_json(public(result.folder, result.manifest) | {"end": _at_end(result)})
    elif not quiet:
        _show(result)
    for warning in result.manifest["warnings"]:
        screen.warn(warning)


def public(folder: Path, manifest: dict[str, Any]) -> dict[str, Any]:
    """The manifest as `--json` shows it: with the folder, and without ibmsim's own bookkeeping."""
    return {"folder": folder} | {key: value for key, value in manifest.items() if key not in _INTERNAL}


def _at_end(result: Result) -> dict[str, Any]:
    """The columns at the last time: their values, or their statistics over replicates."""
    from ibmsim.results.passages import passages_of, stopping
    from ibmsim.results.store import SERIES
    from ibmsim.results.summary import summarise

    end = summarise(result.folder / SERIES, result.model.times[-1:])
    passages: dict[str, Any] = {"passages": _passages(result)} if passages_of(result.model) else {}
    if stopping(result.model):
        passages["stopped"] = result.manifest["replicates"] - int(end.count[0, 0])
    if not result.stochastic:
        return {
            "time": result.model.end,
            "value": dict(zip(end.columns, end.mean[0], strict=True)),
            **passages,
        }
    statistics = {"mean": end.mean, "se": end.se, "sd": end.sd}
    by_column = {name: dict(zip(end.columns, values[0], strict=True)) for name, values in statistics.items()}
    zeros = dict(zip(end.columns, end.zeros[0], strict=True))
    extinct = {name: int(zeros[f"{name}.count"]) for name in result.model.species_names}
    return {"time": result.model.end, **by_column, "extinct": extinct, **passages}


def _passages(result: Result) -> dict[str, Any]:
    """For each passage, how many replicates passed, and by when each share of all replicates had."""
    import numpy as np

    from ibmsim.results import passages
    from ibmsim.results.store import SERIES

    named = {c: one.name for c, one in passages.passages_of(result.model).items() if c in result.columns}
    found = {}
    for column, times in passages.last_rows(result.folder / SERIES, result.model.end, list(named)).items():
        passed = int(np.isfinite(times).sum())
        quantiles = dict(zip(map(str, passages.LEVELS), passages.quantiles(times), strict=True))
        found[named[column]] = {"passed": passed, "share": passed / len(times), "quantiles": quantiles}
    return found


def _show(result: Result) -> None:
    """Print what was done, the last values, and where the results are."""
    stored, end = result.manifest, _at_end(result)
    facts = [f"{result.method} limit"] if result.method else []
    if result.stochastic:
        facts += [screen.count(stored["replicates"], "replicate"), f"seed {stored['seed']}"]
    screen.say(f"{stored['name']}: {', '.join(facts)}", style="bold")
    screen.say(_effort(stored))
    screen.say()
    heads = (
        ["value"] if not result.stochastic else ["mean", "se", "sd"] if stored["replicates"] > 1 else ["mean"]
    )
    digits = 4 if result.stochastic else 6
    passages, running = end.get("passages", {}), stored["replicates"] - end.get("stopped", 0)
    columns = [column for column in result.columns if column not in {f"passage.{name}" for name in passages}]
    rows = [[column, *(screen.number(end[h][column], digits) for h in heads)] for column in columns]
    heads = heads if len(heads) > 1 else ["value"]
    if errors := stored.get("column_errors"):
        heads = [*heads, "error"]
        rows = [[*row, _error(errors.get(row[0], stored.get("error_estimate")))] for row in rows]
    if running:
        screen.say(screen.table([f"at t = {end['time']:g}", *heads], rows))
    if passages:
        _show_passages(passages, stored["replicates"], end["time"], bool(running))
    remarks = [_stops(running, stored["replicates"])] if running < stored["replicates"] else []
    remarks += [_extinction(name, n, running) for name, n in end.get("extinct", {}).items() if n]
    if errors and running:
        remarks.append("The error is the solver's estimate, relative and at the column's worst time.")
    elif stored.get("error_estimate") is not None:
        remarks.append(f"Estimated relative error: {_error(stored['error_estimate'])}.")
    if remarks := remarks + stored["notes"]:
        screen.say("\n" + "\n".join(remarks))
    show_files(result.folder, stored)


def _show_passages(passages: dict[str, Any], replicates: int, end: float, apart: bool) -> None:
    """Print each passage's time, or its share and quantiles. `apart` puts a blank line first."""

    def time(value: float) -> str:
        return f">{end:g}" if math.isnan(value) else screen.number(value)

    if apart:
        screen.say()
    if replicates == 1:
        rows = [[name, time(one["quantiles"]["0.5"])] for name, one in passages.items()]
        return screen.say(screen.table(["passage", "at t"], rows))
    rows = [
        [name, f"{one['passed']:,} ({100 * one['share']:.3g}%)", *map(time, one["quantiles"].values())]
        for name, one in passages.items()
    ]
    levels = [f"{float(level):.0%} by" for level in next(iter(passages.values()))["quantiles"]]
    screen.say(screen.table(["passage", "passed", *levels], rows))


def _stops(running: int, replicates: int) -> str:
    """A sentence on the replicates that a passage ended."""
    if not running:
        return f"A passage stopped {'every replicate' if replicates > 1 else 'the path'} before the end."
    stopped = f"{replicates - running:,} of {replicates:,} replicates"
    return f"A passage stopped {stopped}; the values at the end are of the other {running:,} alone."


def _error(estimate: float | None) -> str:
    """A solver's estimate of its relative error, for the screen."""
    if estimate is None:
        return "unknown"
    if estimate >= 0.995:
        return "100% or more"
    return f"{100 * estimate:.2g}%" if estimate >= 1e-4 or estimate == 0 else f"{estimate:.0e}"


def show_files(folder: Path, stored: dict[str, Any]) -> None:
    """Print the folder and what ibmsim wrote there."""
    files = [name + "/" * (folder / name).is_dir() for name in stored["files"] if (folder / name).exists()]
    screen.say(f"\nResults in {folder}", wrap=False)
    screen.say(", ".join(sorted(files, key=lambda name: (name.endswith(".png"), name))), style="dim")


def _effort(stored: dict[str, Any]) -> str:
    """A line on the events and the time that the work took."""
    seconds, compiling = screen.duration(stored["run_seconds"]), stored["compile_seconds"]
    text = (
        f"{screen.count(stored['events'], 'event')} in {seconds}"
        if stored["events"]
        else f"Done in {seconds}"
    )
    return f"{text}, after {screen.duration(compiling)} of compiling" if compiling >= 0.5 else text


def _extinction(species: str, extinct: int, replicates: int) -> str:
    """A sentence on a species that died out."""
    where = f" in {extinct:,} of {replicates:,} replicates" if replicates > 1 else ""
    return f"No {species} is left{where}."
