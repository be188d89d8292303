"""`ibmsim check`."""

from __future__ import annotations

import re
import textwrap
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from ibmsim.cli import screen
from ibmsim.cli.options import Json, Method, Quiet, Scenario, Settings, overrides
from ibmsim.errors import InputError

if TYPE_CHECKING:
    from ibmsim.model import Model


def check(
    scenario: Scenario,
    settings: Settings = None,
    method: Method = None,
    latex: Annotated[bool, Option("--latex", help="Write the limit's equation in LaTeX.")] = False,
    json: Json = False,
    quiet: Quiet = False,
) -> None:
    """Check a scenario, and show how it is understood.

    Prints the model, the algorithm that will simulate it, and the equation of its limit. Runs nothing.

    Examples:
      ibmsim check kisdi
      ibmsim check my-model.yaml --set K=100 --method fluctuations --latex
    """
    from ibmsim import simulation
    from ibmsim.model import load
    from ibmsim.model.outline import idle_parts, outline

    model = load(scenario, overrides(settings))
    algorithm, limit, sections = simulation.describe(model), _limit(model, method, latex), outline(model)
    warnings = [*model.notes, *idle_parts(model)]
    for warning in warnings:
        screen.warn(warning)
    if json:
        screen.print_json(
            {
                "name": model.name,
                "description": model.description,
                "parameters": {name: value for name, value in model.parameters.items() if name != "pi"},
                "columns": model.columns,
                "outline": sections,
                "algorithm": algorithm,
                "limit": limit,
                "warnings": warnings,
            }
        )
    elif not quiet:
        screen.say(f"{model.name}: {model.description}".removesuffix(": "), style="bold")
        for heading, lines in sections.items():
            screen.say(f"\n{heading}", style="bold")
            for label, text in lines:
                _indented(text, f"  {label:<12} ")
        screen.say("\nSimulation", style="bold")
        for line in algorithm:
            _indented(line)
        _show_limit(limit, latex)
        screen.say(f"\n{model.scenario.label} is valid.", wrap=False)


def _limit(model: Model, method: str | None, latex: bool) -> dict[str, Any]:
    """A model that has no limit can still be simulated: that is an error only if a method was asked for."""
    from ibmsim import limits

    fitting = limits.applicable(model)
    try:
        chosen = limits.choose(model, method)
    except InputError as error:
        if method or model.limit.method:
            raise
        return {"method": None, "equation": [], "methods": fitting, "refusal": error.cause}
    equation = limits.equation(model, chosen, latex)
    return {"method": chosen, "equation": equation, "methods": fitting, "refusal": None}


def _show_limit(limit: dict[str, Any], latex: bool) -> None:
    """Print the equation, and the other methods that fit."""
    screen.say(f"\nLimit ({limit['method']})" if limit["method"] else "\nLimit", style="bold")
    if limit["refusal"]:
        _indented(f"None by default: {limit['refusal'].rstrip('.')}.")
    for line in limit["equation"]:
        if latex:  # unbroken, to be copied
            screen.say(f"  {line}", wrap=False)
        else:
            _indented(line, hanging=4)
    if others := [method for method in limit["methods"] if method != limit["method"]]:
        _indented(f"With --method: {', '.join(others)}.")


def _indented(text: str, lead: str = "  ", hanging: int = 0) -> None:
    """Print wrapped text after `lead`, with later lines indented by `hanging` more."""
    width = max(screen.console().width, 40)
    wrapper = textwrap.TextWrapper(width, lead, " " * (len(lead) + hanging), break_on_hyphens=False)
    # Lines break between items and before signs, not within `a = 1` or after a sign.
    held = re.sub(r" ([=~]) ", "\xa0\\1\xa0", re.sub(r" ([-+]) ", " \\1\xa0", text))
    screen.say(wrapper.fill(held).replace("\xa0", " "), wrap=False)
