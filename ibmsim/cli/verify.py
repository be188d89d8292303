"""`ibmsim verify`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated

import typer

import ibmsim
from ibmsim.cli import options, screen
from ibmsim.cli.progress import progress_bar

if TYPE_CHECKING:
    from ibmsim.analysis.martingales.verification import Verification

Effort = Annotated[
    float,
    typer.Option(
        "--effort", metavar="X", help="Multiplies the work. Four times as much sees errors half as large."
    ),
]


def verify(
    file: options.Scenario,
    settings: options.Settings = None,
    seed: options.Seed = None,
    effort: Effort = 1.0,
    out: options.Out = None,
    force: options.Force = False,
    quiet: options.Quiet = False,
    as_json: options.Json = False,
) -> None:
    """Test the simulation of this very model against its generator.

    Each observable minus its compensator must have mean zero and the variance that the bracket predicts.
    The generator is evaluated apart from the simulation's code. Exits with 1 if the two disagree.

    Examples:
      ibmsim verify kisdi
      ibmsim verify model.yaml --effort 10 --seed 2
    """
    with progress_bar(quiet) as progress:
        found = ibmsim.verify(
            file,
            options.overrides(settings),
            seed=seed,
            effort=effort,
            out=out,
            force=force,
            progress=progress,
        )
    for warning in _warnings(found):
        screen.warn(warning)
    if as_json:
        screen.print_json(found.summary())
    elif not quiet:
        _show(found)
    if not found.agrees:
        failed = [*(check.observable for check in found.checks if not check.agrees), *found.wrong_columns]
        screen.fail(
            f"the simulation disagrees with the generator on {', '.join(failed)}\n"
            "Try another --seed, and a smaller run.step if the model has dynamics. "
            "If it still disagrees, do not trust this simulation, and report the scenario as a fault."
        )
        raise typer.Exit(1)


def _warnings(found: Verification) -> list[str]:
    """Those stored in the folder of the verification."""
    from ibmsim.results import manifest

    stored = manifest.read(found.folder) if found.folder else None
    return list(stored["warnings"]) if stored else []


def _show(found: Verification) -> None:
    """Print the verdict, the scores, and the smallest errors that the test would have seen."""
    summary = found.summary()
    screen.say(f"The simulation {summary['verdict']} with the generator.", style="bold")
    counts = (screen.count(found.events, "event"), screen.count(found.windows, "window"))
    screen.say(f"{' in '.join(counts)} of {screen.count(found.replicates, 'replicate')}, seed {found.seed}\n")
    rows = [
        [
            check.observable,
            f"{check.mean_score:+.1f}",
            "-" if check.variance_ratio != check.variance_ratio else f"{check.variance_ratio:.3f}",
            f"{check.variance_score:+.1f}",
            "" if check.agrees else "disagrees",
        ]
        for check in found.checks
    ]
    screen.say(screen.table(["observable", "mean: score", "variance: ratio", "score", ""], rows))
    screen.say(
        f"\nScores are in standard errors. A right simulation has one beyond ±{found.threshold:.1f} "
        f"about once in {1 / summary['false_alarms']:,.0f} tries, or less.\n"
    )
    if found.resolution:
        seen = [[rule, f"{share:.1%}" if share < 1 else "none"] for rule, share in found.resolution.items()]
        screen.say(screen.table(["formula", f"error seen with {summary['power']:.0%} chance"], seen))
        screen.say()
    for column in found.wrong_columns:
        screen.say(f"The column {column} does not follow from the individuals.")
    for note in found.notes:
        screen.say(note)
    screen.say(f"Results in {found.folder}", wrap=False)
