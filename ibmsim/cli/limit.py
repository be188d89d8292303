"""`ibmsim limit`."""

from functools import partial

import ibmsim
from ibmsim.cli import options
from ibmsim.cli.summary import conclude


def limit(
    file: options.Scenario,
    method: options.Method = None,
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
    """Solve the large-population limit.

    Writes the same columns as `run`. Only the random limits, superprocess and substitution, use a seed,
    replicates and checkpoints.

    Examples:
      ibmsim limit kisdi
      ibmsim limit logistic --method fluctuations --set K=1000
    """
    work = partial(
        ibmsim.limit,
        file,
        options.overrides(settings),
        method=method,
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
