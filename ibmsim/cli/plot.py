"""`ibmsim plot`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import ibmsim
from ibmsim.cli import options, screen
from ibmsim.cli.progress import progress_bar


def plot(
    folder: Annotated[
        Path,
        Argument(metavar="DIR", help="A folder that run, limit, compare or sweep wrote.", show_default=False),
    ],
    formats: Annotated[
        list[str] | None,
        Option("--format", metavar="F", help="png, svg or pdf; repeatable, or a list. Default: png."),
    ] = None,
    animate: Annotated[bool, Option("--animate", help="Also write the snapshots as animation.gif.")] = False,
    out: Annotated[
        Path | None, Option("--out", metavar="DIR", help="Write the figures here instead.")
    ] = None,
    force: Annotated[bool, Option("--force", help="Overwrite files that are not the folder's own.")] = False,
    quiet: options.Quiet = False,
    as_json: options.Json = False,
) -> None:
    """Redraw the figures of stored results.

    Examples:
      ibmsim plot outputs/kisdi/run-1 --format pdf,svg
      ibmsim plot outputs/forest/run-1 --animate
    """
    wanted = [name for listed in formats or ["png"] for name in listed.split(",")]
    with progress_bar(quiet) as progress:
        progress("Drawing", None)
        paths = ibmsim.plot(folder, wanted, animate=animate, out=out, force=force)
    if as_json:
        screen.print_json({"files": paths})
    elif not quiet:
        screen.say("\n".join(map(str, paths)), wrap=False)
