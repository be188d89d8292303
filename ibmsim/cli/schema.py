"""`ibmsim schema`."""


def schema() -> None:
    """Print the JSON Schema of scenarios, for editors.

    Point an editor at the file with this first line in a scenario:
    `# yaml-language-server: $schema=ibmsim.schema.json`. `ibmsim init` does both for you.

    Examples:
      ibmsim schema > ibmsim.schema.json
    """
    from ibmsim.scenario.json_schema import json_schema

    print(json_schema(), end="")
