"""`sweep`."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ibmsim.api.common import Out, Overrides, Source, add_figures, open_pool, resolve
from ibmsim.api.runs import complete, folder_for, limit_recipe, open_job
from ibmsim.errors import IbmsimError, InputError, RunError
from ibmsim.execution.grid import Grid
from ibmsim.execution.job import Job, check_interval
from ibmsim.execution.scheduler import Progress, Scheduler
from ibmsim.execution.stopping import time_limit
from ibmsim.execution.task import Recipe, branched_seed
from ibmsim.model import Model, override
from ibmsim.results import manifest, passages, read
from ibmsim.results.folder import Folder, status_after
from ibmsim.results.store import SERIES
from ibmsim.results.summary import summarise
from ibmsim.results.sweep import POINTS, SERIES_COLUMNS, TABLE, Row, Sweep, TableWriter, point_folder

if TYPE_CHECKING:
    from distributed import Client

_PARTS: dict[str, tuple[str | None, ...]] = {"run": (None,), "limit": (None,), "compare": ("limit", "run")}
_MOST_TRIED = 1000  # points, in search of one that is valid
_STOPPED = "Means leave out the replicates that a passage has stopped; sweep.csv says how many remain."
_MOST_WARNINGS = 10


def sweep(
    scenario: Source,
    vary: Mapping[str, str | Iterable[Any]],
    overrides: Overrides = None,
    *,
    command: str = "run",
    method: str | None = None,
    tolerance: float = 0.05,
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
) -> Sweep:
    """Do `command` ("run", "limit" or "compare") at every combination of the values in `vary`.

    `vary` maps paths of the scenario to lists, or to text such as "log:10:1e4:4". All points share one
    seed. A point that fails is recorded and raises nothing: see `Sweep.failed`. `tolerance` is that of
    `compare`, and the other arguments are those of `run` and `limit`.
    """
    with time_limit(max_seconds):
        check_interval(checkpoint_seconds)
        grid = Grid(vary)
        _check(grid, command, method, tolerance, overrides, {"run.seed": seed, "run.replicates": replicates})
        model = _base(scenario, grid, overrides, seed, replicates, command, method)
        plan = {"of": command, "vary": grid.values, "method": method, "tolerance": float(tolerance)}
        with (
            contextlib.closing(open_pool(workers, cluster)) as pool,
            Folder(model, "sweep", out, force=force, resume=resume, seeded=True) as folder,
        ):
            # As text, since the order of the paths numbers the points.
            if folder.resumed and any(repr(folder.manifest.get(k)) != repr(v) for k, v in plan.items()):
                raise _changed(folder)
            folder.reserve(TABLE, POINTS)
            folder.manifest.update(
                plan, points=grid.size, finished=0, failed=0, warnings=[], stochastic=False
            )
            folder.begin()
            automatic = command == "compare" and replicates is None and "run.replicates" not in grid.values
            study = _Study(folder, grid, automatic, checkpoint_seconds)
            with contextlib.closing(study.table):
                Scheduler(pool, study.jobs(), grid.size * len(_PARTS[command]), study.ended, progress).run()
            folder.update(status="failed" if folder.manifest["failed"] else "complete")
            if plots:
                from ibmsim.figures import sweep as figures

                add_figures(folder, lambda scratch: figures.draw(folder.path, into=scratch), progress)
        return Sweep(folder.path, folder.manifest)


@dataclass
class _Point:
    """One combination of values, while it is being worked on."""

    values: dict[str, str]
    parts: int  # still to end
    model: Model | None = None
    status: str = "complete"
    error: str | None = None

    def fail(self, status: str, error: str) -> None:
        """Record the first failure."""
        if self.error is None:
            self.status, self.error = status, error


class _Study:
    """Opens the jobs of each point in turn, and tabulates the points in order as they end."""

    def __init__(self, folder: Folder, grid: Grid, automatic: bool, checkpoint_seconds: float | None) -> None:
        self._folder, self._grid, self._stored = folder, grid, folder.manifest
        self._automatic, self._checkpoint_seconds = automatic, checkpoint_seconds
        self._comparing = self._stored["of"] == "compare"
        self._points: dict[int, _Point] = {}
        self._owners: dict[Job, _Point] = {}
        self.table = TableWriter(
            folder.path / TABLE, grid.values, None if self._comparing else SERIES_COLUMNS
        )

    def jobs(self) -> Iterator[Job | None]:
        """A job for each part of each point; None where there is nothing to compute."""
        parts = _PARTS[self._stored["of"]]
        for index, values in enumerate(self._grid):
            point = self._points[index] = _Point(values, len(parts))
            for part in parts:
                try:
                    job = None if point.error else self._open(point, index, part)
                except InputError as error:
                    job = None
                    point.fail("failed", str(error))
                if job:
                    self._owners[job] = point
                else:
                    self._part_ended(point)
                yield job

    def ended(self, job: Job, error: BaseException | None) -> None:
        """Close the folder of a job that has ended, and record how it did."""
        point = self._owners.pop(job)
        if error is not job.error:  # the whole sweep stops, and reports why
            with contextlib.suppress(RunError):
                job.folder.__exit__(None, error, None)
            return
        if error is None:
            with contextlib.ExitStack() as stack:
                complete(stack.push(job.folder))
        else:
            job.folder.__exit__(None, error, None)
            known = isinstance(error, IbmsimError)
            point.fail(status_after(error), str(error) if known else f"{type(error).__name__}: {error}")
        self._note(job.folder.manifest)
        self._part_ended(point)

    def _open(self, point: _Point, index: int, part: str | None) -> Job | None:
        """The job of one part of a point; None if it was finished, or failed, before a resumption."""
        point.model = point.model or self._model(point.values)
        is_run = (part or self._stored["of"]) == "run"
        recipe = Recipe(point.model) if is_run else limit_recipe(point.model, self._stored["method"])
        if part == "limit" and recipe.stochastic:
            seed = branched_seed(point.model.run.seed or 0, 0)
            recipe = replace(recipe, model=override(recipe.model, {"run.seed": seed}))
        self._stored["stochastic"] |= recipe.stochastic
        path = point_folder(self._folder.path, index, part)
        old = manifest.read(path)
        if old and old["status"] in ("capped", "failed") and old.get("failed_replicate") is not None:
            point.fail(old["status"], old["error"])  # it would fail in the same way
            return None
        if old and old["status"] == "complete" and old["replicates"] == recipe.replicates:
            self._note(old)
            return None
        with contextlib.ExitStack() as stack:
            folder = stack.enter_context(folder_for(recipe, path, force=False, resume=True))
            job = open_job(recipe, folder, self._checkpoint_seconds)
            stack.pop_all()
        return job

    def _model(self, values: dict[str, str]) -> Model:
        """The model at one point, with enough replicates for a verdict if it is to be compared."""
        model = override(self._folder.model, values)
        if self._automatic and model.run.replicates == 1:
            from ibmsim.analysis.comparison import default_replicates

            return override(model, {"run.replicates": default_replicates(model)})
        return model

    def _note(self, stored: manifest.Manifest) -> None:
        """Add a point's warnings to the sweep's."""
        warnings = dict.fromkeys([*self._stored["warnings"], *stored["warnings"]])
        self._stored["warnings"] = list(warnings)[:_MOST_WARNINGS]

    def _part_ended(self, point: _Point) -> None:
        """Tabulate the points that are complete and next in order."""
        point.parts -= 1
        while (head := self._points.get(index := self._stored["finished"])) and not head.parts:
            del self._points[index]
            try:
                rows = () if head.error else self._rows(head, index)
            except IbmsimError as error:
                rows = ()
                head.fail("failed", str(error))
            self.table.add({"point": index, **head.values, "status": head.status, "error": head.error}, rows)
            self._stored["finished"] += 1
            self._stored["failed"] += head.error is not None

    def _rows(self, point: _Point, index: int) -> Iterable[Row]:
        """The rows of `sweep.csv` for one point."""
        folder = point_folder(self._folder.path, index)
        if self._comparing:
            from ibmsim.analysis.comparison import measure

            return [measure(read(folder / "run"), read(folder / "limit"), self._stored["tolerance"]).row()]
        assert point.model
        if passages.stopping(point.model):
            self._note({"warnings": [_STOPPED]})
        return _series_rows(folder, point.model)


def _series_rows(folder: Path, model: Model) -> Iterator[Row]:
    """A row for each time and quantity, with statistics over the replicates."""
    stochastic = read(folder).stochastic
    try:
        summary = summarise(folder / SERIES, model.times)
    except (OSError, ValueError):
        raise InputError(
            "this file is damaged", "Delete its folder and resume.", str(folder / SERIES)
        ) from None
    if stochastic:
        summary = summary.with_shares(list(passages.passages_of(model)), model.run.replicates)
    statistics = summary.mean, summary.se, summary.sd, summary.count
    return (
        dict(zip(SERIES_COLUMNS[: None if stochastic else 3], (time, *cells), strict=False))
        for time, *lines in zip(summary.times, *statistics, strict=True)
        for cells in zip(summary.columns, *lines, strict=True)
    )


def _check(
    grid: Grid,
    command: str,
    method: str | None,
    tolerance: float,
    overrides: Overrides,
    named: dict[str, Any],
) -> None:
    """Refuse options that contradict each other."""
    if command not in _PARTS:
        raise InputError(f"'{command}' cannot be swept", "Choose run, limit or compare.", "--command")
    if "time" in grid.values:  # the table has a column of that name
        raise InputError("`time` cannot be varied as a whole", "Vary time.end or time.every.", "--vary")
    if method and command == "run":
        raise InputError("a run has no method", "Add --command limit or --command compare.", "--method")
    if command == "compare":
        from ibmsim.analysis.comparison import check_tolerance

        check_tolerance(tolerance)
    fixed = {
        *(overrides or ()),
        *(p for p, value in (named | {"limit.method": method}).items() if value is not None),
    }
    for path in fixed & grid.values.keys():
        raise InputError(f"{path} is both varied and set", "Do one or the other.", "--vary")


def _base(
    scenario: Source,
    grid: Grid,
    overrides: Overrides,
    seed: int | None,
    replicates: int | None,
    command: str,
    method: str | None,
) -> Model:
    """The scenario that the points change. If none of them is valid, the fault is not a point's."""
    errors = []
    for values in itertools.islice(grid, 0, None, -(-grid.size // _MOST_TRIED)):
        try:
            model = resolve(scenario, {**(overrides or {}), **values}, seed, replicates)
            if command != "run":
                limit_recipe(model, method)
        except InputError as error:
            errors.append(error)
        else:
            with contextlib.suppress(InputError):  # it may be whole only with a point's values
                model = resolve(scenario, overrides, seed, replicates)
            return model
    raise errors[0]


def _changed(folder: Folder) -> InputError:
    """The error for resuming a sweep with other options."""
    cause = "the sweep stored here has other values, or another command, method or tolerance"
    remedy = "Repeat the first command with --resume, or start afresh with --force or another --out."
    return InputError(cause, remedy, str(folder.path))
