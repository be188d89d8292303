"""Which run goes with which limit."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ibmsim.errors import InputError
from ibmsim.formula.written import Formula, Law
from ibmsim.model import Model, override
from ibmsim.model.base import BaseModel
from ibmsim.results import Result, manifest, read
from ibmsim.results.folder import numbered

# These say how a model is run and recorded, not what its individuals do.
_SETTINGS = {each.name for each in fields(BaseModel)} - {"parameters"} | {"genealogy"}


def check_comparable(run: Result, limit: Result) -> list[str]:
    """Raise InputError for results whose gap would mean nothing. Return warnings."""
    if (run.command, limit.command) != ("run", "limit"):
        raise InputError(
            f"a comparison takes one run and one limit, and both of these are from `{run.command}`",
            "Give a folder written by `run` and one written by `limit`.",
            f"{run.folder} and {limit.folder}",
        )
    for result in (run, limit):
        if result.status != "complete":
            raise InputError(
                f"this {result.command} is not complete: its status is '{result.status}'",
                "Finish it with --resume, or repeat it with an earlier time.end.",
                str(result.folder),
            )
    ours, theirs, warnings = run.model, limit.model, []
    if ours.K != theirs.K:
        warnings.append(
            f"The run has K = {ours.K:g} and the limit K = {theirs.K:g}. "
            "That is sound only if the limit does not depend on K."
        )
        theirs = override(theirs, {"K": ours.K})
    if difference := next(_differences(ours, theirs), None):
        raise InputError(
            f"the run and the limit are of different models: {difference}",
            "Give both the same scenario and --set values, or let `ibmsim compare FILE` make them.",
            f"{run.folder} and {limit.folder}",
        )
    return warnings


def latest_pair(outputs: Path) -> tuple[Result, Result]:
    """The newest finished run or limit that has a partner, with its newest partner."""
    results = []
    for scenario in outputs.glob("*"):
        for _, folder in (*numbered(scenario, "run"), *numbered(scenario, "limit")):
            with contextlib.suppress(InputError):
                results.append(read(folder))
    results = [result for result in results if result.status == "complete"]
    results.sort(key=lambda result: (result.folder / manifest.NAME).stat().st_mtime_ns, reverse=True)
    refusal = None
    for place, first in enumerate(results):
        for second in results[place + 1 :]:
            if first.folder.parent == second.folder.parent and first.command != second.command:
                run, limit = (first, second) if first.command == "run" else (second, first)
                try:
                    check_comparable(run, limit)
                    return run, limit
                except InputError as error:
                    refusal = refusal or error
    raise refusal or InputError(
        f"no scenario has both a finished run and a finished limit under {outputs}/",
        "Give a scenario, as in `ibmsim compare kisdi`, or the folders of a run and a limit.",
    )


def sources(run: Result, limit: Result, folder: Path) -> dict[str, Any]:
    """What a comparison in `folder` stores to find its two results again."""
    found = {}
    for result in (run, limit):
        path = result.folder.resolve()
        with contextlib.suppress(ValueError):  # on another drive
            path = Path(os.path.relpath(path, folder.resolve()))
        found[result.command] = {"folder": path.as_posix(), "identity": _identity(result)}
    return found


def read_sources(stored: dict[str, Any], folder: Path) -> tuple[Result, Result]:
    """The run and the limit that `sources` recorded, if they are still there unchanged."""
    results = []
    for command in ("run", "limit"):
        path = Path(os.path.normpath(folder.resolve() / stored[command]["folder"]))
        if manifest.read(path) is None or _identity(result := read(path)) != stored[command]["identity"]:
            cause = f"the {command} that was compared is no longer in {path}"
            raise InputError(cause, "Put it back, or compare again.", str(folder))
        results.append(result)
    return results[0], results[1]


def _identity(result: Result) -> str:
    """Text that changes if the result is replaced or extended."""
    return f"{result.manifest['fingerprint']}/{result.replicates}"


def _differences(ours: Model, theirs: Model) -> Iterator[str]:
    """A clause for each way in which the rules or parameters of two models differ."""
    if type(ours) is not type(theirs):
        yield "one is a population model and the other a predator-prey model"
        return
    for each in fields(ours):
        if each.name not in _SETTINGS:
            yield from _within(getattr(ours, each.name), getattr(theirs, each.name), each.name)


def _within(ours: Any, theirs: Any, path: str) -> Iterator[str]:
    """The differences between two values at `path`, looking into dataclasses, dicts and tuples."""
    if type(ours) is not type(theirs) and not (
        isinstance(ours, float | int) and isinstance(theirs, float | int)
    ):
        yield f"{path} differs"
    elif isinstance(ours, Formula | Law):
        if ours != theirs:
            yield f"{path} is `{ours.text}` against `{theirs.text}`"
    elif is_dataclass(ours):
        for each in fields(ours):
            yield from _within(getattr(ours, each.name), getattr(theirs, each.name), f"{path}.{each.name}")
    elif isinstance(ours, dict):
        for key in dict.fromkeys([*ours, *theirs]):
            yield from _within(ours.get(key), theirs.get(key), f"{path}.{key}")
    elif isinstance(ours, tuple) and len(ours) == len(theirs):
        for one, other in zip(ours, theirs, strict=True):
            yield from _within(one, other, f"{path}.{one.name}" if hasattr(one, "name") else path)
    elif isinstance(ours, tuple | np.ndarray):
        if isinstance(ours, tuple) or not np.array_equal(ours, theirs):
            yield f"{path} differs"
    elif ours != theirs:
        yield f"{path} is {ours} against {theirs}"
