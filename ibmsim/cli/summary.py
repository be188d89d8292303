"""The closing summary of `run` and `limit`."""

from __future__ import annotations

import contextlib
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
    from ibmsim.results.store import SERIES
    from ibmsim.results.summary import summarise

    end = summarise(result.folder / SERIES, result.model.times[-1:])
    if not result.stochastic:
        return {"time": result.model.end, "value": dict(zip(end.columns, end.mean[0], strict=True))}
    statistics = {"mean": end.mean, "se": end.se, "sd": end.sd}
    by_column = {name: dict(zip(end.columns, values[0], strict=True)) for name, values in statistics.items()}
    counts = zip(end.columns, end.zeros[0], strict=True)
    extinct = {
        c.removesuffix(".count"): int(n) for c, n in counts if c.endswith(".count") and c.count(".") == 1
    }
    return {"time": result.model.end, **by_column, "extinct": extinct}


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
    rows = [[column, *(screen.number(end[h][column], digits) for h in heads)] for column in result.columns]
    heads = heads if len(heads) > 1 else ["value"]
    if errors := stored.get("column_errors"):
        heads = [*heads, "error"]
        rows = [[*row, _error(errors.get(row[0], stored.get("error_estimate")))] for row in rows]
    screen.say(screen.table([f"at t = {end['time']:g}", *heads], rows))
    remarks = [_extinction(name, n, stored["replicates"]) for name, n in end.get("extinct", {}).items() if n]
    if errors:
        remarks.append("The error is the solver's estimate, relative and at the column's worst time.")
    elif stored.get("error_estimate") is not None:
        remarks.append(f"Estimated relative error: {_error(stored['error_estimate'])}.")
    if remarks := remarks + stored["notes"]:
        screen.say("\n" + "\n".join(remarks))
    show_files(result.folder, stored)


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
