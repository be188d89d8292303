"""What the verbs share."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ibmsim.errors import InputError
from ibmsim.execution.pool import Pool
from ibmsim.execution.scheduler import Progress
from ibmsim.model import Model, load, override
from ibmsim.model.base import BaseModel
from ibmsim.results import manifest
from ibmsim.results.folder import Folder

if TYPE_CHECKING:
    from distributed import Client

Source = Model | str | os.PathLike[str]  # a model, a file or the name of a bundled scenario
Overrides = Mapping[str, Any] | None
Out = str | os.PathLike[str] | None


def resolve(
    scenario: Source, overrides: Overrides = None, seed: int | None = None, replicates: int | None = None
) -> Model:
    """The model that a verb's arguments describe."""
    named = {"run.seed": seed, "run.replicates": replicates}
    changes = {**(overrides or {}), **{path: value for path, value in named.items() if value is not None}}
    if isinstance(scenario, BaseModel):
        return override(scenario, changes) if changes else scenario
    return load(os.fspath(scenario), changes)


def open_pool(workers: int | None, cluster: str | Client | None) -> Pool:
    """The workers of this machine, or those of a Dask cluster."""
    if workers is not None and workers < 1:
        raise InputError(f"{workers} is fewer than one", "Leave it out to use every core.", "--workers")
    if cluster is None:
        return Pool(workers)
    from ibmsim.execution.cluster import ClusterPool

    return ClusterPool(cluster, workers)


def add_figures(folder: Folder, draw: Callable[[Path], object], progress: Progress | None) -> None:
    """Call `draw` on a scratch folder, and move its files among the results.

    The results are safe already, so a figure that cannot be drawn or would overwrite a file is a warning.
    """
    if progress:
        progress("Drawing", None)
    warnings = []
    with tempfile.TemporaryDirectory() as scratch:
        try:
            draw(Path(scratch))
        except Exception as error:
            warnings.append(f"The figures could not be drawn: {type(error).__name__}: {error}")
        for path in sorted(Path(scratch).iterdir()):
            if folder.is_free(path.name):
                folder.own(path.name)
                manifest.replace(folder.path / path.name, path.read_bytes())
            else:
                warnings.append(f"The figure {path.name} was left out: a file of yours has that name.")
    if warnings:
        folder.update(warnings=list(dict.fromkeys([*folder.manifest.get("warnings", ()), *warnings])))
