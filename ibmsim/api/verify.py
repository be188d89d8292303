"""`verify`."""

import csv
import dataclasses
import io

from ibmsim import simulation
from ibmsim.analysis.martingales.scores import Check
from ibmsim.analysis.martingales.verification import Verification, examine, unstopped
from ibmsim.api.common import Out, Overrides, Source, resolve
from ibmsim.errors import InputError
from ibmsim.execution.scheduler import Progress
from ibmsim.model import from_zero
from ibmsim.results import manifest
from ibmsim.results.folder import Folder

TABLE = "verification.csv"
_EFFORTS = (0.05, 10_000)  # below the least, there are too few windows for the scores to be normal


def verify(
    scenario: Source,
    overrides: Overrides = None,
    *,
    seed: int | None = None,
    effort: float = 1.0,
    out: Out = None,
    force: bool = False,
    progress: Progress | None = None,
) -> Verification:
    """Test the simulation of a model against its generator, which is evaluated apart from the engine.

    `effort` multiplies the work; four times as much sees errors half as large. The table goes to `out`,
    else to `outputs/NAME/verify-N`. A disagreement raises nothing: look at the result's `agrees`.
    """
    if not _EFFORTS[0] <= effort <= _EFFORTS[1]:
        remedy = f"Choose between {_EFFORTS[0]} and {_EFFORTS[1]:,}; 1 takes a few seconds."
        raise InputError(f"{effort:g} is out of range", remedy, "--effort")
    with Folder(resolve(scenario, overrides, seed), "verify", out, force=force, seeded=True) as folder:
        model = from_zero(folder.model)
        assert model.run.seed is not None
        folder.reserve(TABLE)
        if progress:
            progress("Compiling", None)
        found = examine(model, simulation.prepare(unstopped(model)), model.run.seed, effort, progress)
        folder.begin()
        text = io.StringIO()
        table = csv.writer(text, lineterminator="\n")
        table.writerow(field.name for field in dataclasses.fields(Check))
        for check in found.checks:
            table.writerow("" if cell != cell else cell for cell in dataclasses.astuple(check))
        manifest.replace(folder.path / TABLE, text.getvalue().encode())
        summary = {key: value for key, value in found.summary().items() if key not in ("checks", "folder")}
        folder.update(**summary, effort=effort, warnings=list(model.notes))
    return dataclasses.replace(found, folder=folder.path)
