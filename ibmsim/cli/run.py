"""`ibmsim run`."""

from functools import partial

import ibmsim
from ibmsim.cli import options
from ibmsim.cli.summary import conclude


def run(
    file: options.Scenario,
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
    """Simulate the individuals.

    Writes series.csv, snapshots.npz, the scenario and figures to one folder. Ctrl-C saves the run and
    prints the command that resumes it.

    Examples:
      ibmsim run kisdi
      ibmsim run model.yaml --set K=1e4 --replicates 100 --seed 1 --out big
    """
    work = partial(
        ibmsim.run,
        file,
        options.overrides(settings),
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
    )
    conclude(work, quiet, as_json)
