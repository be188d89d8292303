"""`ibmsim init`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ibmsim.cli import screen
from ibmsim.cli.options import Quiet


def init(
    name: Annotated[str, Argument(metavar="NAME", help="A name from `ibmsim examples`.", show_default=False)],
    out: Annotated[
        Path | None, Option("--out", metavar="DIR", help="The folder to write to. Default: this one.")
    ] = None,
    force: Annotated[bool, Option("--force", help="Replace files of the same names.")] = False,
    quiet: Quiet = False,
) -> None:
    """Copy a bundled scenario here, to edit.

    A schema is written beside it, from which editors with a YAML plug-in complete and explain keys.

    Examples:
      ibmsim init logistic
      ibmsim init forest --out stand
    """
    from ibmsim.api.scenarios import copy_example

    files = copy_example(name, out or Path(), force)
    if not quiet:
        screen.say(f"Wrote {', '.join(map(str, files))}.", wrap=False)
        path = f'"{files[0]}"' if " " in str(files[0]) else files[0]
        screen.say(f"Edit the scenario, then:\n  ibmsim check {path}\n  ibmsim compare {path}", wrap=False)
