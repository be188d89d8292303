"""`fit`."""

from __future__ import annotations

import contextlib
import hashlib
import json
import math
import os
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ibmsim.analysis.comparison.tables import encode
from ibmsim.api.common import Out, Overrides, Source, add_figures, open_pool, resolve
from ibmsim.errors import InputError
from ibmsim.execution.calls import Caller
from ibmsim.execution.job import CHECKPOINT_SECONDS, check_interval
from ibmsim.execution.pool import Pool
from ibmsim.execution.scheduler import Progress
from ibmsim.execution.stopping import signals_noted, time_limit
from ibmsim.fitting import by_limit
from ibmsim.fitting.findings import Findings
from ibmsim.fitting.problem import Problem, as_overrides, problem_of
from ibmsim.model import Model, override
from ibmsim.model.resolve import stored_files
from ibmsim.results import manifest
from ibmsim.results.fit import FITTED, SUMMARY, TABLES, read_columns
from ibmsim.results.folder import SCENARIO, Folder

if TYPE_CHECKING:
    from distributed import Client

METHODS = ("limit", "simulation")
_PROGRESS = "checkpoint.json"


@dataclass(frozen=True)
class Fit:
    """`estimates[NAME]` has `value`, `low` and `high` and, from chains, `rhat` and `ess`."""

    folder: Path
    model: Model = field(repr=False)  # at the estimates
    method: str
    estimates: dict[str, dict[str, float]]
    log_likelihood: float
    log_likelihood_se: float
    aic: float
    warnings: list[str]
    notes: list[str]

    @property
    def samples(self) -> dict[str, Any]:
        """The posterior sample, as an array for each column of samples.csv. Empty for a fit on the limit."""
        return read_columns(self.folder / "samples.csv")

    def summary(self) -> dict[str, Any]:
        """The content of fit.json."""
        return dict(json.loads((self.folder / SUMMARY).read_text(encoding="utf-8")))


def fit(
    scenario: Source,
    overrides: Overrides = None,
    *,
    data: str | os.PathLike[str] | None = None,
    method: str = "limit",
    evaluate: bool = False,
    ess: float = 400,
    particles: int | None = None,
    seed: int | None = None,
    out: Out = None,
    workers: int | None = None,
    cluster: str | Client | None = None,
    force: bool = False,
    resume: bool = False,
    max_seconds: float | None = None,
    checkpoint_seconds: float | None = None,
    plots: bool = False,
    progress: Progress | None = None,
) -> Fit:
    """Estimate the parameters under the scenario's `fit`, and write to `out`, else to `outputs/NAME/fit-N`.

    `method` is "limit" for maximum likelihood on the equation, or "simulation" for the posterior under the
    exact process, whose chains run until the effective sample size is `ess`. With `evaluate`, only the
    log-likelihood at the scenario's values is found. The other arguments and the errors are those of `run`.
    """
    with time_limit(max_seconds):
        check_interval(checkpoint_seconds)
        table = {} if data is None else {"fit.data": str(Path(data).expanduser().absolute())}
        model = resolve(scenario, {**(overrides or {}), **table}, seed)
        _check(problem_of(model), method, evaluate, ess, particles)
        with (
            contextlib.closing(open_pool(workers, cluster)) as pool,
            Folder(model, "fit", out, force=force, resume=resume, seeded=True) as folder,
        ):
            began, problem = time.monotonic(), problem_of(folder.model)
            _open(folder, problem, method, evaluate, particles)
            with _caller(folder, pool, checkpoint_seconds, progress) as caller:
                found = _find(problem, caller, method, evaluate, ess, particles)
            seconds = folder.manifest.get("run_seconds", 0) + round(time.monotonic() - began, 3)
            model = _write(folder, problem, method, found)
            folder.update(run_seconds=seconds, notes=found.notes, warnings=found.warnings)
            if found.estimates:
                from ibmsim.figures.fit import write_fit

                add_figures(folder, lambda into: write_fit(folder.path, into, ("png",) * plots), progress)
            numbers = found.log_likelihood, found.log_likelihood_se, _aic(found)
            return Fit(
                folder.path,
                model,
                method,
                found.estimates,
                *numbers,
                folder.manifest["warnings"],
                found.notes,
            )


def _check(problem: Problem, method: str, evaluate: bool, ess: float, particles: int | None) -> None:
    if method not in METHODS:
        raise InputError(f"there is no method '{method}'", f"Choose {' or '.join(METHODS)}.", "--method")
    if not 20 <= ess <= 1e6:
        raise InputError(f"{ess:g} is out of range", "Choose between 20 and 1,000,000.", "--ess")
    if particles is not None and (method == "limit" or not 2 <= particles <= 10_000_000):
        remedy = "Give from 2 to 10,000,000, with --method simulation."
        raise InputError(f"{particles:,} particles cannot be used", remedy, "--particles")
    if not (evaluate or problem.names):
        remedy = "List them under `parameters`, as in `beta: {range: [0.1, 10]}`, or add --evaluate."
        raise problem.model.scenario.error(("fit",), "no parameter is to be estimated", remedy)
    if method == "limit":
        by_limit.check(problem)


def _open(folder: Folder, problem: Problem, *settings: Any) -> None:
    """The scenario's fingerprint leaves out what only a fit reads, so that has one of its own."""
    data, fit = problem.data, problem.fit
    arrays = [x.tolist() for x in (data.group, data.times, data.now, *data.values.values())]
    unknown = [(one.name, one.low, one.high, one.prior and one.prior.text) for one in fit.estimated]
    described = [arrays, unknown, [law.text for law in fit.observed.values()], settings]
    digest = hashlib.sha256(json.dumps(described).encode()).hexdigest()
    if folder.resumed and folder.manifest.get("fit_fingerprint") != digest:
        cause = (
            "the data, the `fit` section or the method differ from those stored here; only --ess may change"
        )
        raise InputError(cause, "Start afresh with --force or another --out.", str(folder.path))
    folder.reserve(SUMMARY, FITTED, _PROGRESS, *TABLES)
    folder.update(fit_fingerprint=digest, method=settings[0])


@contextlib.contextmanager
def _caller(
    folder: Folder, pool: Pool, interval: float | None, progress: Progress | None
) -> Iterator[Caller]:
    path, answers = folder.path / _PROGRESS, {}
    with contextlib.suppress(OSError, ValueError):  # what is lost is computed again
        answers = json.loads(path.read_bytes())

    def save(answers: dict[str, Any]) -> None:
        manifest.replace(path, json.dumps(answers).encode())

    with signals_noted() as signals:
        seconds = CHECKPOINT_SECONDS if interval is None else interval
        try:
            yield Caller(folder.model, pool, answers, save, seconds, signals, progress)
        finally:
            save(answers)


def _find(
    problem: Problem, caller: Caller, method: str, evaluate: bool, ess: float, particles: int | None
) -> Findings:
    seed = problem.model.run.seed
    assert seed is not None
    if method == "limit":
        return by_limit.evaluate(problem, caller) if evaluate else by_limit.fit(problem, caller, seed)
    from ibmsim.fitting import by_simulation

    if evaluate:
        return by_simulation.evaluate(problem, caller, seed, particles)
    return by_simulation.fit(problem, caller, seed, particles, ess)


def _aic(found: Findings) -> float:
    return 2 * len(found.estimates) - 2 * found.log_likelihood if found.estimates else math.nan


def _write(folder: Folder, problem: Problem, method: str, found: Findings) -> Model:
    """Returns the model at the estimates."""
    found.notes = list(dict.fromkeys([*problem.data.notes, *found.notes]))
    found.warnings += folder.model.notes
    summary = {"method": method, "estimates": found.estimates, "log_likelihood": found.log_likelihood}
    summary |= {"log_likelihood_se": found.log_likelihood_se, "aic": _aic(found), **found.details}
    summary |= {"seed": folder.model.run.seed, "warnings": found.warnings, "notes": found.notes}
    strict = json.loads(json.dumps(summary), parse_constant=lambda _: None)  # JSON has no infinity
    files = {
        name: encode(list(table), zip(*table.values(), strict=True)) for name, table in found.tables.items()
    }
    model = override(
        folder.model, as_overrides({name: one["value"] for name, one in found.estimates.items()})
    )
    if found.estimates:
        files[FITTED] = stored_files(model)[SCENARIO]
    files[SUMMARY] = (json.dumps(strict, indent=2) + "\n").encode()
    for name, content in files.items():
        manifest.replace(folder.path / name, content)
    folder.manifest["files"] = [name for name in folder.manifest["files"] if (folder.path / name).exists()]
    return model
