"""`compare` and `convergence`."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from ibmsim import limits
from ibmsim.analysis.comparison import (
    TOLERANCE,
    Comparison,
    check_tolerance,
    default_replicates,
    measure,
    tables,
)
from ibmsim.analysis.comparison.convergence import Convergence
from ibmsim.analysis.comparison.matching import latest_pair, sources
from ibmsim.analysis.comparison.verdict import initial_counts
from ibmsim.analysis.statistics.intervals import FEWEST
from ibmsim.api import runs
from ibmsim.api.common import Out, Overrides, Source, add_figures, resolve
from ibmsim.errors import InputError
from ibmsim.execution.scheduler import Progress
from ibmsim.execution.stopping import time_limit
from ibmsim.execution.task import branched_seed
from ibmsim.figures.captions import spread_over
from ibmsim.figures.html import REPORT
from ibmsim.figures.report import write_comparison
from ibmsim.model import Model, override
from ibmsim.model.population import PopulationModel
from ibmsim.results import Result, manifest, read
from ibmsim.results.folder import OUTPUTS, Folder

if TYPE_CHECKING:
    from distributed import Client

Stored = Result | str | os.PathLike[str]
_CONVERGENCE = "convergence.csv"


def compare(
    scenario: Source | Result | None = None,
    other: Stored | Overrides = None,
    /,
    *,
    overrides: Overrides = None,
    method: str | None = None,
    tolerance: float = TOLERANCE,
    seed: int | None = None,
    replicates: int | None = None,
    out: Out = None,
    workers: int | None = None,
    cluster: str | Client | None = None,
    force: bool = False,
    resume: bool = False,
    max_seconds: float | None = None,
    plots: bool = False,
    progress: Progress | None = None,
) -> Comparison:
    """Measure how far a simulation lies from its limit, and write to `out`, else `outputs/NAME/compare-N`.

    - `compare(scenario)` or `compare(scenario, overrides)` simulates and solves. A scenario that asks for
      too few replicates for a verdict gets more.
    - `compare(run, limit)` takes two results, or their folders.
    - `compare()` takes the latest run and limit of one scenario under `outputs/`.

    `tolerance` is a share of each column's largest magnitude in the limit. The other arguments and the
    errors are those of `run` and `limit`. The verdict "differs" is a finding, not an error.
    """
    check_tolerance(tolerance)
    if isinstance(other, Mapping):
        overrides, other = {**other, **(overrides or {})}, None
    if scenario is not None and other is None and not _is_stored(scenario):
        assert not isinstance(scenario, Result)
        model = _prepared(scenario, overrides, method, seed, replicates)
        with (
            time_limit(max_seconds),
            Folder(model, "compare", out, force=force, resume=resume, seeded=True) as folder,
        ):
            folder.reserve("run", "limit", REPORT, *tables.NAMES)
            _begin(folder, None)
            sides = _Work(folder, workers, cluster, progress).both(folder.model, folder.path)
            return _finish(folder, sides, tolerance, plots, progress)
    unused = {"--set": overrides or None, "--method": method, "--seed": seed, "--replicates": replicates}
    for flag, value in (unused | {"--resume": resume or None}).items():
        if value is not None:
            raise InputError(
                "this cannot change results that are already stored",
                "Leave it out, or give a scenario.",
                flag,
            )
    sides = _stored(scenario, other)
    comparison = measure(*sides, tolerance)  # before a folder is made, or results are replaced
    _refuse_overwriting(out, sides)
    with Folder(comparison.run.model, "compare", out, force=force) as folder:
        folder.reserve(REPORT, *tables.NAMES)
        comparison = replace(comparison, folder=folder.path)
        _write(folder, comparison, plots, progress)
    return comparison


def convergence(
    scenario: Source,
    overrides: Overrides = None,
    *,
    K: Iterable[float],
    method: str | None = None,
    tolerance: float = TOLERANCE,
    seed: int | None = None,
    replicates: int | None = None,
    out: Out = None,
    workers: int | None = None,
    cluster: str | Client | None = None,
    force: bool = False,
    resume: bool = False,
    max_seconds: float | None = None,
    plots: bool = False,
    progress: Progress | None = None,
) -> Convergence:
    """Compare at each size in `K`, and fit how the error falls. Otherwise like `compare`."""
    check_tolerance(tolerance)
    sizes = sorted({float(size) for size in K})
    if len(sizes) < 2:
        raise InputError(
            "a slope needs at least two different sizes", "For example: --K 100,1000,10000", "--K"
        )
    if _is_stored(scenario):
        raise InputError(
            "stored results have one size", "Give a scenario, such as their scenario.yaml.", "--K"
        )
    model = _prepared(scenario, {**(overrides or {}), "K": sizes[0]}, method, seed, replicates, sizes[-1])
    for size in sizes:  # refuse a size before hours are spent on the others
        limits.choose(override(model, {"K": size}))
    names = [f"K-{size!r}".removesuffix(".0") for size in sizes]
    with (
        time_limit(max_seconds),
        Folder(model, "compare", out, force=force, resume=resume, seeded=True) as folder,
    ):
        folder.reserve(*names, REPORT, _CONVERGENCE, *tables.NAMES)
        _begin(folder, sizes)
        comparisons = []
        for place, (size, name) in enumerate(zip(sizes, names, strict=True)):
            sized = override(
                folder.model, {"K": size, "run.seed": branched_seed(folder.model.run.seed or 0, place)}
            )
            sides = _Work(folder, workers, cluster, progress, f"K = {size:g}: ").both(
                sized, folder.path / name
            )
            comparisons.append(measure(*sides, tolerance, distributions=size == sizes[-1]))
        study = Convergence(comparisons, folder.path)
        _write(folder, study, plots, progress)
    return study


@dataclass(frozen=True)
class _Work:
    """Makes the run and the limit of a comparison, with the same workers and progress display."""

    folder: Folder
    workers: int | None
    cluster: str | Client | None
    progress: Progress | None
    prefix: str = ""

    def both(self, model: Model, parent: Path) -> tuple[Result, Result]:
        """The run and the limit. The limit is made first: it is quicker, and likelier to be refused."""
        # With the run's own seed, each replicate of the limit meets the same environment as that of the run.
        seed = None if limits.has_random_environment(model) else branched_seed(model.run.seed or 0, 0)
        limit = self._one(runs.limit, model, parent / "limit", seed)
        return self._one(runs.run, model, parent / "run", None), limit

    def _one(self, verb: Callable[..., Result], model: Model, out: Path, seed: int | None) -> Result:
        """Call `run` or `limit`, writing to `out`."""

        def tell(stage: str, share: float | None) -> None:
            if self.progress:
                self.progress(self.prefix + stage, share)

        options = {"workers": self.workers, "cluster": self.cluster, "resume": self.folder.resumed}
        return verb(model, seed=seed, out=out, progress=tell if self.progress else None, **options)


def _prepared(
    scenario: Source,
    overrides: Overrides,
    method: str | None,
    seed: int | None,
    replicates: int | None,
    largest: float | None = None,
) -> Model:
    """The scenario with what a comparison needs and its author may not have asked for."""
    model = runs.limit_recipe(resolve(scenario, overrides, seed, replicates), method).model
    if model.run.replicates < FEWEST and replicates is None and "run.replicates" not in (overrides or {}):
        # An author who asks for a handful finds them costly.
        enough = default_replicates(model) if model.run.replicates == 1 else 2 * FEWEST
        model = override(model, {"run.replicates": enough})
    # Distances over time need more than the two default snapshots. The paths do not depend on them.
    described = isinstance(model, PopulationModel) and any(species.variables for species in model.species)
    individuals = sum(initial_counts(model)) * (largest or model.K) / model.K
    if (
        described
        and list(model.snapshot_times) == [model.start, model.end]
        and individuals * default_replicates(model) <= 2e6
    ):
        times = model.times[spread_over(len(model.times), 11)]
        model = override(model, {"output.snapshots": times.tolist()})
    return model


def _begin(folder: Folder, sizes: list[float] | None) -> None:
    """Record the sizes, which a resumed comparison must repeat."""
    if folder.resumed and folder.manifest.get("K") != sizes:
        raise InputError(
            "these results are of other sizes", "Repeat the first command's --K.", str(folder.path)
        )
    folder.update(K=sizes)


def _is_stored(source: object) -> bool:
    """Whether this is a result or its folder, and not a scenario."""
    if isinstance(source, str | os.PathLike):
        return os.path.isfile(os.path.join(source, manifest.NAME))
    return isinstance(source, Result)


def _stored(first: Source | Result | None, second: Stored | None) -> tuple[Result, Result]:
    """The run and the limit, from two results in either order or else the latest under outputs/."""
    if first is None and second is None:
        return latest_pair(OUTPUTS)
    if not isinstance(first, Result | str | os.PathLike) or second is None:
        raise InputError(
            "a comparison of stored results takes two: a run and a limit",
            "Give both folders, or a scenario alone. `ibmsim plot DIR` redraws a comparison.",
        )
    one, other = (each if isinstance(each, Result) else read(each) for each in (first, second))
    return (other, one) if one.command == "limit" else (one, other)


def _refuse_overwriting(out: Out, sides: Iterable[Result]) -> None:
    """Refuse an `out` whose replacement would remove the results being compared."""
    for result in sides if out is not None else ():
        if result.folder.resolve().is_relative_to(Path(out or "").expanduser().resolve()) and _is_stored(out):
            cause = "this folder holds the results being compared, which would be replaced"
            raise InputError(cause, "Choose another --out.", str(out))


def _finish(
    folder: Folder, sides: tuple[Result, Result], tolerance: float, plots: bool, progress: Progress | None
) -> Comparison:
    """Measure the gaps, and write them."""
    if progress:
        progress("Comparing", None)
    comparison = replace(measure(*sides, tolerance), folder=folder.path)
    _write(folder, comparison, plots, progress)
    return comparison


def _write(folder: Folder, outcome: Comparison | Convergence, plots: bool, progress: Progress | None) -> None:
    """Write the manifest, the tables, the figures and the report."""
    comparisons = outcome.comparisons if isinstance(outcome, Convergence) else [outcome]
    files = tables.tables(comparisons[-1])
    if isinstance(outcome, Convergence):
        rows = outcome.rows()
        headers = list(dict.fromkeys(key for row in rows for key in row))
        files[_CONVERGENCE] = tables.encode(headers, ([row.get(key) for key in headers] for row in rows))
    folder.update(
        method=comparisons[-1].limit.method,
        tolerance=outcome.tolerance,
        verdict=outcome.verdict,
        statement=outcome.statement,
        sources=[sources(each.run, each.limit, folder.path) for each in comparisons],
        warnings=[],
    )
    for name, content in files.items():
        manifest.replace(folder.path / name, content)
    add_figures(
        folder, lambda scratch: write_comparison(outcome, scratch, ("png",) if plots else ()), progress
    )
    comparisons[-1].warnings.extend(folder.manifest["warnings"])
