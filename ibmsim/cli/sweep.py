"""`ibmsim sweep`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Any

import typer

import ibmsim
from ibmsim.cli import options, screen
from ibmsim.cli.compare import Tolerance, share
from ibmsim.cli.summary import public, show_files, watched
from ibmsim.errors import InputError

if TYPE_CHECKING:
    from ibmsim.results.sweep import Sweep

_MOST_ROWS = 30
_MOST_ERRORS = 3
_COMPARED = ("verdict", "largest_gap", "leaves_at")


def sweep(
    file: options.Scenario,
    vary: Annotated[
        list[str],
        typer.Option(
            metavar="PATH=VALUES",
            help="A list, as in K=10,20,50, or a range: linear:FIRST:LAST:COUNT or log:FIRST:LAST:COUNT. "
            "Repeat it for a grid.",
        ),
    ],
    command: Annotated[
        str, typer.Option(metavar="C", help="What to do at each point: run, limit or compare.")
    ] = "run",
    method: options.Method = None,
    tolerance: Tolerance = "5%",
    settings: options.Settings = None,
    seed: options.Seed = None,
    replicates: options.Replicates = None,
    out: options.Out = None,
    force: options.Force = False,
    resume: options.Resume = False,
    workers: options.Workers = None,
    cluster: options.Cluster = None,
    max_seconds: options.MaxSeconds = None,
    checkpoint_seconds: options.CheckpointSeconds = None,
    no_plots: options.NoPlots = False,
    quiet: options.Quiet = False,
    as_json: options.Json = False,
) -> None:
    """Run, solve or compare over a grid of values.

    Writes one table, sweep.csv, with a line plot or a heat map, and the full result of each point. A point
    that fails is recorded and the others go on; the exit code is then 1.

    Examples:
      ibmsim sweep logistic --vary K=10,100,1000 --replicates 200
      ibmsim sweep kisdi --command limit --vary parameters.mu=log:0.01:1:5
    """
    varied = [options.split(entry, "--vary") for entry in vary]
    if len(dict(varied)) < len(varied):
        raise InputError("a path is varied twice", "Give all its values in one list.", "--vary")
    with watched(quiet, as_json) as progress:
        result = ibmsim.sweep(
            file,
            dict(varied),
            options.overrides(settings),
            command=command,
            method=method,
            tolerance=share(tolerance),
            seed=seed,
            replicates=replicates,
            out=out,
            force=force,
            resume=resume,
            workers=workers,
            cluster=cluster,
            max_seconds=max_seconds,
            checkpoint_seconds=checkpoint_seconds,
            plots=not no_plots,
            progress=progress,
        )
    points = result.points() if as_json or result.failed or not quiet else []
    if as_json:
        screen.print_json(public(result.folder, result.manifest) | {"end": points})
    elif not quiet:
        _show(result, points)
    for warning in result.manifest["warnings"]:
        screen.warn(warning)
    if result.failed:
        for point in [point for point in points if point["error"]][:_MOST_ERRORS]:
            values = ", ".join(f"{path}={_label(point[path])}" for path in result.vary)
            screen.fail(f"at {values}: {point['error']}")
        screen.remark(
            f"{result.failed:,} of {screen.count(len(points), 'point')} failed; sweep.csv says why."
        )
        raise typer.Exit(1)


def _show(result: Sweep, points: list[dict[str, Any]]) -> None:
    """Print a table of the first points and their main quantities."""
    stored = result.manifest
    seed = f", seed {stored['seed']}" if stored["stochastic"] else ""
    screen.say(
        f"{stored['name']}: {result.command} at {screen.count(len(points), 'point')}{seed}", style="bold"
    )
    if result.command == "compare":
        shown = list(_COMPARED)
    else:
        screen.say("Means at the last time." if seed else "Values at the last time.")
        quantities = [q for q in result.main_quantities(points) if not q.endswith((".sd", "_sd"))]
        varying = [q for q in quantities if len({point.get(q) for point in points}) > 1]
        shown = (varying or quantities)[: max(1, 4 - len(result.vary))]
    labels = [*result.vary, *["status"] * bool(result.failed)]
    rows = [
        [*(_label(p[label]) for label in labels), *(_entry(q, p.get(q)) for q in shown)]
        for p in points[:_MOST_ROWS]
    ]
    screen.say()
    screen.say(
        screen.table(
            [*labels, *(q.replace("_", " ") if q in _COMPARED else q for q in shown)], rows, len(labels)
        )
    )
    if len(points) > _MOST_ROWS:
        screen.say(f"... and {len(points) - _MOST_ROWS:,} more")
    show_files(result.folder, stored)


def _entry(quantity: str, value: Any) -> Any:
    """A cell of that table; a gap is shown as a percentage."""
    return f"{value:.1%}" if quantity == "largest_gap" and value is not None else value


def _label(value: Any) -> str:
    """A varied value, as text."""
    return f"{value:.7g}" if isinstance(value, float) else str(value)
