"""`ibmsim run`."""

from functools import partial
from typing import Annotated

from typer import Option

import ibmsim
from ibmsim.cli import options
from ibmsim.cli.summary import conclude


def run(
    file: options.Scenario,
    settings: options.Settings = None,
    seed: options.Seed = None,
    replicates: options.Replicates = None,
    only: Annotated[
        int | None,
        Option(
            metavar="N", parser=options.whole, help="Simulate replicate N alone, as it was among the others."
        ),
    ] = None,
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
    """Simulate the individuals.

    Writes series.csv, snapshots.npz, the scenario and figures to one folder. Ctrl-C saves the run and
    prints the command that resumes it.

    Examples:
      ibmsim run kisdi
      ibmsim run model.yaml --set K=1e4 --replicates 100 --seed 1 --out big
      ibmsim run big/scenario.yaml --only 17
    """
    work = partial(
        ibmsim.run,
        file,
        {**options.overrides(settings), **({} if only is None else {"run.first": only})},
        seed=seed,
        replicates=replicates if only is None else 1,
        out=out,
        force=force,
        resume=resume,
        workers=workers,
        cluster=cluster,
        max_seconds=max_seconds,
        checkpoint_seconds=checkpoint_seconds,
        plots=not no_plots,
    )
    conclude(work, quiet, as_json)
