"""`ibmsim examples`."""

from ibmsim.cli import screen
from ibmsim.cli.options import Json


def examples(json: Json = False) -> None:
    """List the bundled scenarios.

    Any command takes one of these names in place of a file.

    Examples:
      ibmsim examples
    """
    from ibmsim.api.scenarios import descriptions

    found = descriptions()
    if json:
        return screen.print_json([{"name": name, "description": text} for name, text in found.items()])
    screen.say(screen.table(["Name", "What it shows"], found.items(), left=2))
    screen.say("\nTry one with `ibmsim compare NAME`, or copy it with `ibmsim init NAME`.")
