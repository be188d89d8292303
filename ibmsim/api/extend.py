"""`run --resume` with a later `time.end`."""

import contextlib
import math
import os
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ibmsim.api.common import Out
from ibmsim.errors import InputError
from ibmsim.execution.extension import Past
from ibmsim.execution.task import Recipe
from ibmsim.model import Model, override
from ibmsim.model.population import PopulationModel
from ibmsim.results import Result, manifest, read
from ibmsim.results.folder import OUTPUTS, Folder, clear, fingerprint, numbered, safe_name


def shorter_run(model: Model, out: Out) -> Result | None:
    """The finished run that differs from this model by an earlier end alone, if there is one."""
    latest = (
        [path for _, path in reversed(numbered(OUTPUTS / safe_name(model.name), "run"))]
        if out is None
        else []
    )
    for folder in latest if out is None else [Path(out).expanduser()]:
        with contextlib.suppress(InputError):
            if (stored := manifest.read(folder)) and stored["command"] == "run" and (old := read(folder)):
                if old.model.end < model.end and fingerprint(_like(model, old.model)) == fingerprint(
                    old.model
                ):
                    return old
                if old.model.end == model.end:
                    return None
    return None


def _like(model: Model, old: Model) -> Model:
    """The model with the times of another, and its seed unless it has one."""
    tree: Any = old.scenario.tree
    changes = {"time": tree["time"], "output.snapshots": tree.get("output", {}).get("snapshots")}
    return override(model, changes | ({"run.seed": old.run.seed} if model.run.seed is None else {}))


def extend(model: Model, old: Result, produce: Callable[[Recipe, Path], Result]) -> Result:
    """The longer run is made beside the old one, and takes its place only once it is complete."""
    model = _continued(model, old)
    with Folder(old.model, "run", old.folder, resume=True):  # which keeps others from writing there
        scratch = Path(tempfile.mkdtemp(prefix=".extending-", dir=old.folder))
        try:
            new = produce(Recipe(model, prepare=Past.of(old)), scratch)
        except BaseException as error:
            shutil.rmtree(scratch, ignore_errors=True)
            vars(error).pop("folder", None)
            raise
        for key in ("events", "proposals", "run_seconds"):
            new.manifest[key] += old.manifest.get(key, 0)
        manifest.write(scratch, new.manifest)
        clear(old.folder, keep={manifest.NAME})
        for name in sorted(os.listdir(scratch), key=lambda name: name == manifest.NAME):
            if not name.startswith(".") and (name == manifest.NAME or not os.path.lexists(old.folder / name)):
                os.replace(scratch / name, old.folder / name)
        shutil.rmtree(scratch)
    return read(old.folder)


def _continued(model: Model, old: Result) -> Model:
    """The model with the old run's seed, rows and snapshots. Refuses a run that cannot go on."""
    before = old.model
    changes: dict[str, object] = {
        "run.seed": before.run.seed,
        "run.replicates": max(model.run.replicates, old.replicates),
    }
    new_tree: Any = model.scenario.tree
    old_tree: Any = before.scenario.tree
    if "every" not in new_tree["time"]:
        changes["time.every"] = old_tree["time"].get("every") or (before.end - before.start) / 100
    later = model.snapshot_times[model.snapshot_times > before.end]
    model = override(
        model, changes | {"output.snapshots": [*before.snapshot_times.tolist(), *later.tolist()]}
    )
    described = isinstance(model, PopulationModel) and any(one.variables for one in model.species)
    remedy = "Start a new run with the later end."
    if not isinstance(model, PopulationModel) or model.genealogy:
        cause = "a run of predators, or with a genealogy, does not record enough to go on from its end"
    elif old.manifest["status"] != "complete":
        cause, remedy = "only a finished run can be extended", "Resume it with its own `time.end` first."
    elif not np.array_equal(model.times[: len(before.times)], before.times):
        cause = "the old rows are not the first rows of the longer run"
        remedy = "Keep `time.every`, and end the first run on a multiple of it."
    elif not len(before.snapshot_times) or (described and before.snapshot_times[-1] != before.end):
        cause = "this run has no snapshot at its end, so its individuals are not on record"
    elif any(e.formula.names & set(_fields(model)) for one in model.species for e in one.thresholds):
        cause = "a `when` reads a field, and who has answered it is not on record"
    else:
        return model
    raise InputError(cause, remedy, str(old.folder))


def _fields(model: PopulationModel) -> list[str]:
    gradients = [f"gradient({one.name}, {axis.name})" for one in model.environment for axis in model.space]
    return gradients + [one.name for one in model.environment if math.prod(one.cells) > 1]
