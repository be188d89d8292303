"""`ibmsim compare`."""

from __future__ import annotations

import math
import re
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, BadParameter, Option

import ibmsim
from ibmsim.cli import options, screen
from ibmsim.cli.progress import progress_bar
from ibmsim.errors import InputError

if TYPE_CHECKING:
    from rich.table import Table

    from ibmsim import Comparison, Convergence

First = Annotated[
    str | None,
    Argument(
        metavar="[FILE | RUN_DIR]",
        help="A scenario file or bundled name, or a run's folder.",
        show_default=False,
    ),
]
Second = Annotated[
    str | None, Argument(metavar="[LIMIT_DIR]", help="A limit's folder, after a run's.", show_default=False)
]
Sizes = Annotated[
    str | None,
    Option("--K", metavar="LIST", help="Compare at these sizes, and fit how the error falls with K."),
]
Tolerance = Annotated[
    str,
    Option(
        "--tolerance",
        metavar="SHARE",
        help="The gap that matters, as a share of the limit's largest magnitude.",
    ),
]
_COLOURS = {"agrees": "blue", "differs": "dark_orange", "undecided": "default"}


def compare(
    first: First = None,
    second: Second = None,
    sizes: Sizes = None,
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
    no_plots: options.NoPlots = False,
    quiet: options.Quiet = False,
    as_json: options.Json = False,
) -> None:
    """Say whether the limit can be trusted at this size.

    Simulates and solves a scenario, or takes a stored run and limit; without arguments, the latest two
    under outputs/. The verdict is agrees, differs or undecided, and the exit code is 0 for each. Writes
    comparison.csv, figures and report.html.

    Examples:
      ibmsim compare kisdi
      ibmsim compare logistic --K 100,1000,10000
      ibmsim compare spatial-logistic --method moments --tolerance 10%
      ibmsim compare outputs/kisdi/run-1 outputs/kisdi/limit-1
    """
    changes, listed = options.overrides(settings), _sizes(sizes)
    if listed and (first is None or second is not None):
        raise InputError(
            "stored results have one size", "Give a scenario, such as their scenario.yaml.", "--K"
        )
    common: dict[str, Any] = {
        "method": method, "tolerance": share(tolerance), "seed": seed, "replicates": replicates, "out": out,
        "workers": workers, "cluster": cluster, "force": force, "resume": resume, "max_seconds": max_seconds,
        "plots": not no_plots,
    }  # fmt: skip
    outcome: Comparison | Convergence
    with progress_bar(quiet) as progress:
        if first is not None and len(listed) > 1:
            outcome = study = ibmsim.convergence(first, changes, K=listed, progress=progress, **common)
            last = study.comparisons[-1]
        else:
            changes |= {"K": listed[0]} if listed else {}
            outcome = last = ibmsim.compare(first, second, overrides=changes, progress=progress, **common)
    for warning in dict.fromkeys([*last.run.model.notes, *outcome.warnings]):
        screen.warn(warning)
    if as_json:
        screen.print_json(outcome.summary() | {"folder": outcome.folder})
    elif not quiet:
        _show(outcome, last, stored=second is not None or first is None)


def share(text: str) -> float:
    """Read a share, written as 0.05 or as 5%."""
    try:
        return float(text.strip().removesuffix("%").replace(",", ".")) / (100 if "%" in text else 1)
    except ValueError:
        raise InputError(f"'{text}' is not a share", "Write 0.05 or 5%.", "--tolerance") from None


def _sizes(text: str | None) -> list[float]:
    """Read the list of `--K`."""
    if text is None:
        return []
    sizes = []
    for word in re.split(r"[,;\s]+", text.strip(" ,")):
        try:
            size = float(options.whole(word) if "^" in word else word)
        except (ValueError, BadParameter):
            size = math.nan
        # In 1,000 the comma would otherwise part two sizes.
        if not 0 < size < math.inf or re.match(r"0\d", word):
            raise InputError(
                f"'{word}' is not a size", "List positive numbers, as in --K 100,1000,1e4.", "--K"
            )
        sizes.append(size)
    return sizes


def _show(outcome: Comparison | Convergence, last: Comparison, stored: bool) -> None:
    """Print the table, the verdict and the advice. `last` is the comparison at the largest size."""
    from ibmsim.analysis.comparison import words

    run, model = last.run, last.run.model
    size = f"K = {model.K:g}, " if outcome is last else ""
    seed = "" if outcome is not last else f", seed {model.run.seed}"
    screen.say(
        f"{model.name}: {size}{screen.count(run.replicates, 'replicate')}{seed}, {last.limit.method} limit",
        "bold",
    )
    if stored:
        screen.say(f"{run.folder} against {last.limit.folder}", wrap=False)
    screen.say()
    if isinstance(outcome, ibmsim.Convergence):
        screen.say(screen.table(*outcome.table()))
        screen.say()
        _paragraphs([outcome.statement])
    else:
        screen.say(
            f"Largest gaps, their 95% intervals, and when each is first beyond {100 * last.tolerance:g}%:"
        )
        screen.say(_fitted(words.HEADERS, words.table_rows(last)))
        if last.distances:
            screen.say()
            screen.say(screen.table(*words.distance_table(last)))
        screen.say()
        _paragraphs(last.notes)
    screen.say(f"\nVerdict: {last.verdict}", f"bold {_COLOURS[last.verdict]}")
    _paragraphs([last.statement, *outcome.advice])
    if stored and any(re.search(r"--(replicates|method|set|K) ", each) for each in last.advice):
        screen.say("To try that, compare the scenario itself:")
        screen.say(f"  ibmsim compare {screen.quoted([str(run.folder / 'scenario.yaml')])}", wrap=False)
    if outcome.folder:
        screen.say(f"\nReport: {outcome.folder / 'report.html'}", wrap=False)


def _fitted(headers: Sequence[str], rows: list[list[str]]) -> Table:
    """A table for the screen's width. If too wide, it loses its padding and then the two raw values."""
    widths = [max(map(len, column)) for column in zip(headers, *rows, strict=True)]
    spare = screen.console().width - sum(widths)
    kept = [
        i for i, header in enumerate(headers) if spare >= len(headers) - 1 or header not in ("run", "limit")
    ]
    table = screen.table([headers[i] for i in kept], [[row[i] for i in kept] for row in rows])
    if spare < 2 * (len(headers) - 1) and len(kept) == len(headers):
        table.padding = (0, 1, 0, 0)
    return table


def _paragraphs(texts: Sequence[str]) -> None:
    """Print wrapped text, never breaking a line within `--method moments` or `t = 12`."""
    for text in texts:
        bound = re.sub(r"--\w+ |\b[tK] = ", lambda match: match[0].replace(" ", "\N{NO-BREAK SPACE}"), text)
        lines = textwrap.fill(bound, screen.console().width, break_on_hyphens=False)
        screen.say(lines.replace("\N{NO-BREAK SPACE}", " "), wrap=False)
