"""`ibmsim fit`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

import ibmsim
from ibmsim.cli import options, screen
from ibmsim.cli.summary import watched

if TYPE_CHECKING:
    from ibmsim.api.fit import Fit

Method = Annotated[
    str,
    Option(
        "--method",
        metavar="M",
        autocompletion=lambda: ["limit", "simulation"],
        help="limit: maximum likelihood on the equation. simulation: the posterior under the exact process.",
    ),
]


def fit(
    file: options.Scenario,
    data: Annotated[Path | None, Option(metavar="FILE", help="The table of data. Default: fit.data.")] = None,
    method: Method = "limit",
    evaluate: Annotated[
        bool, Option("--evaluate", help="Give only the log-likelihood at the scenario's values.")
    ] = False,
    ess: Annotated[
        int, Option(metavar="N", parser=options.whole, help="The effective sample size sought.")
    ] = 400,
    particles: Annotated[
        int | None,
        Option(metavar="N", parser=options.whole, help="Default: enough for a log-likelihood of variance 1."),
    ] = None,
    settings: options.Settings = None,
    seed: options.Seed = None,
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
    """Estimate parameters from a time series, on the equation or on the exact process.

    Writes the estimates, the scenario at those values, and a report. After a fit on the equation, it says
    whether the population is large enough for that.

    Examples:
      ibmsim fit influenza
      ibmsim fit eyam --method simulation
      ibmsim fit model.yaml --data counts.xlsx
    """
    with watched(quiet, as_json) as progress:
        found = ibmsim.fit(
            file,
            options.overrides(settings),
            data=data,
            method=method,
            evaluate=evaluate,
            ess=ess,
            particles=particles,
            seed=seed,
            out=out,
            workers=workers,
            cluster=cluster,
            force=force,
            resume=resume,
            max_seconds=max_seconds,
            checkpoint_seconds=checkpoint_seconds,
            plots=not no_plots,
            progress=progress,
        )
    if as_json:
        screen.print_json({"folder": found.folder} | found.summary())
    elif not quiet:
        _show(found)
    for warning in found.warnings:
        screen.warn(warning)


def _show(found: Fit) -> None:
    from ibmsim.results.fit import estimate_rows

    simulated, summary = found.method == "simulation", found.summary()
    if found.estimates:
        title = "The posterior under the exact process" if simulated else "Maximum likelihood on the limit"
        screen.say(f"{found.model.name}: {title.lower()}", style="bold")
        if simulated:
            chains = f"{summary['chains']} chains of {summary['steps']:,} steps"
            screen.say(f"{chains}, {summary['particles']:,} particles, seed {summary['seed']}")
        screen.say()
        screen.say(screen.table(*estimate_rows(found.estimates)))
        screen.say()
    error = f" ± {max(found.log_likelihood_se, 0.01):.2f}" if found.log_likelihood_se > 0 else ""
    value = f"{found.log_likelihood:.{2 if simulated else 4}f}{error}"
    screen.say(f"Log-likelihood {value}" + f", AIC {found.aic:.2f}" * bool(found.estimates))
    for note in found.notes:
        screen.say(note)
    screen.say(f"Results in {found.folder}", wrap=False)
