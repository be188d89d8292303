"""The arguments and flags that commands share."""

import re
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, BadParameter, Option

from ibmsim.errors import InputError


def whole(text: str) -> int:
    """Read a whole number exactly, also when written as 1e4 or 2^32."""
    if match := re.fullmatch(r"([0-9]{1,100})(?:(e\+?|\^|\*\*)([0-9]{1,2}))?", str(text).strip().lower()):
        number, sign, power = int(match[1]), match[2] or "e", int(match[3] or 0)
        return number * 10**power if sign.startswith("e") else number**power
    raise BadParameter(f"'{text}' is not a whole number of 0 or more")


def _folder(text: str) -> Path:
    """Read the value of `--out`."""
    if not str(text).strip():  # as a variable of the shell gives when it is not set
        raise BadParameter("the name of the folder is empty")
    return Path(text)


def _scenarios(incomplete: str) -> list[str]:
    """Completions of FILE. With nothing to offer, the shell completes file names by itself."""
    from ibmsim.scenario.files import bundled

    names = [name for name in bundled() if name.startswith(incomplete)]
    return names and names + sorted(p.name for p in Path().iterdir() if p.name.startswith(incomplete))


def _methods() -> list[str]:
    """Completions of `--method`."""
    from ibmsim.limits import METHODS

    return list(METHODS)


Scenario = Annotated[
    str,
    Argument(
        metavar="FILE",
        help="A scenario file, or the name of a bundled one.",
        show_default=False,
        autocompletion=_scenarios,
    ),
]
Out = Annotated[
    Path | None,
    Option(
        "--out", metavar="DIR", parser=_folder, help="The folder to write. Default: outputs/NAME/COMMAND-N."
    ),
]
Settings = Annotated[
    list[str] | None,
    Option("--set", metavar="PATH=VALUE", help="Change the scenario, as in parameters.mu=0.1. Repeatable."),
]
Seed = Annotated[
    int | None,
    Option("--seed", metavar="N", parser=whole, help="The seed. Default: the scenario's, else a fresh one."),
]
Replicates = Annotated[
    int | None,
    Option("--replicates", metavar="N", parser=whole, help="How many independent paths to simulate."),
]
Workers = Annotated[
    int | None, Option("--workers", metavar="N", help="How many processes may work. Default: one per core.")
]
Method = Annotated[
    str | None,
    Option(
        "--method",
        metavar="M",
        autocompletion=_methods,
        help="The limit: density, superprocess, substitution, canonical, local, moments or fluctuations. "
        "Default: the one that the scenario's scaling leads to.",
    ),
]
NoPlots = Annotated[bool, Option("--no-plots", help="Draw no figures.")]
Quiet = Annotated[bool, Option("--quiet", help="Print only warnings and errors.")]
Json = Annotated[bool, Option("--json", help="Print the summary as JSON.")]
Force = Annotated[bool, Option("--force", help="Replace the results in --out. Other files stay.")]
Resume = Annotated[bool, Option("--resume", help="Go on with the results in --out, else with the latest.")]
Cluster = Annotated[
    str | None, Option("--cluster", metavar="ADDRESS", help="Work on the Dask scheduler at this address.")
]
MaxSeconds = Annotated[
    float | None, Option("--max-seconds", metavar="S", help="Save and stop after this many seconds.")
]
CheckpointSeconds = Annotated[
    float | None,
    Option("--checkpoint-seconds", metavar="S", help="Save the paths under way this often. Default: 30."),
]


def overrides(settings: list[str] | None) -> dict[str, Any]:
    """The values of `--set` stay text, to be read as they would be in the file."""
    changes: dict[str, Any] = {}
    for path, value in (split(setting, "--set") for setting in settings or ()):
        changes.pop(path, None)  # they apply in order
        changes[path] = value
    return changes


def split(setting: str, flag: str) -> tuple[str, str]:
    """The two sides of PATH=VALUE."""
    path, sign, value = setting.partition("=")
    if not (sign and path.strip()):
        example = "K=1000" if flag == "--set" else "K=10,100,1000"
        raise InputError(f"'{setting}' is not of the form PATH=VALUE", f"For example: {flag} {example}", flag)
    return path.strip(), value.strip()
