"""`run` and `limit`."""

from __future__ import annotations

import contextlib
import math
from typing import TYPE_CHECKING

from ibmsim import limits
from ibmsim.api.common import Out, Overrides, Source, add_figures, open_pool, resolve
from ibmsim.api.extend import extend, shorter_run
from ibmsim.errors import RunError
from ibmsim.execution.job import Job, check_interval
from ibmsim.execution.scheduler import Progress, Scheduler
from ibmsim.execution.stopping import time_limit
from ibmsim.execution.task import Recipe
from ibmsim.model import Model, override
from ibmsim.model.population import PopulationModel
from ibmsim.results import Result, genealogy
from ibmsim.results.folder import Folder, status_after

if TYPE_CHECKING:
    from distributed import Client


def run(
    scenario: Source,
    overrides: Overrides = None,
    *,
    seed: int | None = None,
    replicates: int | None = None,
    out: Out = None,
    workers: int | None = None,
    cluster: str | Client | None = None,
    force: bool = False,
    resume: bool = False,
    max_seconds: float | None = None,
    checkpoint_seconds: float | None = None,
    plots: bool = False,
    progress: Progress | None = None,
) -> Result:
    """Simulate the individuals, and write the result to `out`, else to `outputs/NAME/run-N`.

    `scenario` is a model, a file or a bundled name, and `overrides` maps paths such as "parameters.mu" to
    values. `cluster` is the address of a Dask scheduler, or a Client. `progress(stage, share)` is called
    as the work goes on. With `resume`, a later `time.end` extends a finished run.

    Raises InputError for what cannot be used, RunError if a replicate fails, CappedError if it outgrows
    `run.max_individuals`, and OutOfTime after `max_seconds`. Whatever was computed is then in the folder
    that the exception's `folder` names, as it is after KeyboardInterrupt.
    """
    with time_limit(max_seconds):
        check_interval(checkpoint_seconds)
        recipe = Recipe(resolve(scenario, overrides, seed, replicates))
        if resume and not force and (old := shorter_run(recipe.model, out)):
            options = (workers, cluster, False, False, math.inf, plots, progress)
            return extend(recipe.model, old, lambda longer, scratch: produce(longer, scratch, *options))
        return produce(recipe, out, workers, cluster, force, resume, checkpoint_seconds, plots, progress)


def limit(
    scenario: Source,
    overrides: Overrides = None,
    *,
    method: str | None = None,
    seed: int | None = None,
    replicates: int | None = None,
    out: Out = None,
    workers: int | None = None,
    cluster: str | Client | None = None,
    force: bool = False,
    resume: bool = False,
    max_seconds: float | None = None,
    checkpoint_seconds: float | None = None,
    plots: bool = False,
    progress: Progress | None = None,
) -> Result:
    """Solve the large-population limit, and write the result to `out`, else to `outputs/NAME/limit-N`.

    Without `method`, the scenario's scaling chooses one. The other arguments and the errors are those of
    `run`. Only a random limit uses a seed and replicates: "superprocess", "substitution", or any in a
    random environment.
    """
    with time_limit(max_seconds):
        check_interval(checkpoint_seconds)
        recipe = limit_recipe(resolve(scenario, overrides, seed, replicates), method)
        return produce(recipe, out, workers, cluster, force, resume, checkpoint_seconds, plots, progress)


def limit_recipe(model: Model, method: str | None) -> Recipe:
    """What to solve. The chosen method goes into the scenario, so that the stored one repeats the result."""
    method = limits.choose(model, method)
    return Recipe(
        model if model.limit.method == method else override(model, {"limit.method": method}), method
    )


def folder_for(recipe: Recipe, out: Out, force: bool, resume: bool) -> Folder:
    """The result folder of a recipe, not yet entered."""
    command = "limit" if recipe.method else "run"
    return Folder(recipe.model, command, out, force=force, resume=resume, seeded=recipe.stochastic)


def open_job(recipe: Recipe, folder: Folder, checkpoint_seconds: float | None) -> Job:
    """The job that fills the folder, with the names of its further files reserved."""
    if _has_genealogy(folder):
        folder.reserve(genealogy.TABLE, genealogy.TREES)
    return Job(recipe, folder, checkpoint_seconds)


def complete(folder: Folder) -> None:
    """Write what follows from the replicates, and only then call the result complete."""
    if _has_genealogy(folder):
        assert isinstance(folder.model, PopulationModel)
        result = Result(folder.path, folder.manifest | {"status": "complete"}, folder.model)
        genealogy.export(folder.model, map(result.genealogy, range(folder.model.run.replicates)), folder.path)
    folder.update(status="complete")


def _has_genealogy(folder: Folder) -> bool:
    return folder.command == "run" and isinstance(folder.model, PopulationModel) and folder.model.genealogy


def produce(
    recipe: Recipe,
    out: Out = None,
    workers: int | None = None,
    cluster: str | Client | None = None,
    force: bool = False,
    resume: bool = False,
    checkpoint_seconds: float | None = None,
    plots: bool = False,
    progress: Progress | None = None,
) -> Result:
    """Compute a recipe into a folder: the body of `run` and `limit`."""
    with (
        contextlib.closing(open_pool(workers, cluster)) as pool,
        folder_for(recipe, out, force, resume) as folder,
    ):
        job = open_job(recipe, folder, checkpoint_seconds)
        Scheduler(pool, iter([job]), 1, lambda *_: None, progress).run()
        if job.error is None:
            complete(folder)
        elif isinstance(job.error, RunError) and job.has_rows:
            folder.update(status=status_after(job.error), error=str(job.error))
        else:
            raise job.error
        result = Result(folder.path, folder.manifest, folder.model)
        if plots:
            from ibmsim import figures

            add_figures(folder, lambda scratch: figures.draw(result, scratch), progress)
        if job.error:
            raise job.error
    return result
