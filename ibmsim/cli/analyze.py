"""`ibmsim analyze`."""

from typing import Annotated, Any

from typer import Option

import ibmsim
from ibmsim.cli import options, screen

_ANSWERS = {True: "yes", False: "no", None: "undecided"}
_HEADERS = {"phi": "captures φ", "psi": "growth ψ", "search_time": "search", "handling_time": "handling"}


def analyze(
    file: options.Scenario,
    settings: options.Settings = None,
    out: options.Out = None,
    force: options.Force = False,
    formats: Annotated[
        list[str] | None,
        Option("--format", metavar="F", help="png, svg or pdf; repeatable, or a list. Default: png."),
    ] = None,
    no_plots: options.NoPlots = False,
    quiet: options.Quiet = False,
    as_json: options.Json = False,
) -> None:
    """Find equilibria, stability, responses and invasion fitness.

    For species with traits: the resident equilibrium, a pairwise invasibility plot and the singular
    strategies. For counts and categories: the equilibria, their stability and R0. For predators: the
    functional and numerical responses too. Writes analysis.json and figures.

    Examples:
      ibmsim analyze kisdi
      ibmsim analyze two-species --json
    """
    analysis = ibmsim.analyze(
        file,
        options.overrides(settings),
        out=out,
        force=force,
        plots=not no_plots,
        formats=",".join(formats or ["png"]).split(","),
    )
    for warning in analysis.warnings:
        screen.warn(warning)
    summary = analysis.summary()
    if as_json:
        screen.print_json(summary | {"folder": analysis.folder})
    elif not quiet:
        show = {"invasion": _show_invasion, "equilibria": _show_equilibria, "responses": _show_responses}
        show[summary["analysis"]](summary)
        if analysis.notes:
            screen.say("\n" + "\n".join(analysis.notes))
        screen.say(f"\nWrote {analysis.folder}", wrap=False)


def _show_invasion(summary: dict[str, Any]) -> None:
    resident, strategies = summary["resident"], summary["singular_strategies"]
    screen.say(f"{summary['name']}: invasion analysis\n", style="bold")
    screen.say(f"Initial resident: {_listed(resident['traits'])}")
    rows = [
        ("  equilibrium density", _listed(resident["density"]) if "density" in resident else "none found")
    ]
    rows += [("  selection gradient", _listed(resident["gradient"]))] if "gradient" in resident else []
    screen.say(screen.table(("", ""), rows, left=2))
    if not strategies:
        screen.say("\nNo singular strategy was found.")
    for strategy in strategies:
        screen.say(f"\nSingular strategy: {_listed(strategy['traits'])}: {strategy['kind']}", style="bold")
        uninvadable = _ANSWERS[strategy["uninvadable"]]
        if strategy["uninvadable"] and strategy["invadable_from_afar"]:
            uninvadable = "by nearby mutants; distant ones can invade"
        rows = [
            ("  equilibrium density", _listed(strategy["density"])),
            ("  attracting", _ANSWERS[strategy["attracting"]]),
            ("  uninvadable", uninvadable),
            ("  branching", _ANSWERS[strategy["branching"]]),
        ]
        if not strategy["smooth"]:
            rows.append(("  fitness", "has a kink here"))
        elif len(strategy["traits"]) == 1:
            rows.append(("  slope of the gradient", screen.number(strategy["jacobian"][0][0])))
            rows.append(("  curvature of fitness", screen.number(strategy["hessian"][0][0])))
        screen.say(screen.table(("", ""), rows, left=2))


def _show_equilibria(summary: dict[str, Any]) -> None:
    points = summary["equilibria"]
    screen.say(f"{summary['name']}: equilibrium densities\n", style="bold")
    if not points:
        screen.say("No equilibrium was found.")
        return
    rows = [
        (
            point["kind"]
            + ("" if point.get("isolated", True) else ", one of a continuum")
            + " *" * point.get("reached", 0),
            *(screen.number(density, 7) for density in point["density"].values()),
            _leading(point["eigenvalues"]),
        )
        for point in points
    ]
    screen.say(screen.table(("kind", *points[0]["density"], "leading eigenvalue"), rows))
    if any(point.get("reached") for point in points):
        screen.say("* reached from the initial state")
    rows = [
        (
            ", ".join(invader["compartments"]),
            ", ".join(f"{name} = {screen.number(x)}" for name, x in point["density"].items() if x)
            or "nobody",
            "∞" if invader["R0"] is None else screen.number(invader["R0"]),
        )
        for point in points
        for invader in point.get("invaders", ())
    ]
    if rows:
        screen.say()
        screen.say(screen.table(("invader", "among", "R0"), rows, left=2))


def _show_responses(summary: dict[str, Any]) -> None:
    screen.say(f"{summary['name']}: responses of a predator\n", style="bold")
    rows = list(zip(*summary["responses"].values(), strict=True))
    headers = [_HEADERS.get(name, name) for name in summary["responses"]]
    screen.say(screen.table(headers, rows[len(rows) // 10 - 1 :: len(rows) // 10], left=0))
    screen.say()
    _show_equilibria(summary)
    if summary["first_integral"]:
        screen.say(f"\nConstant along each orbit: {summary['first_integral']}")


def _listed(values: dict[str, float]) -> str:
    return ", ".join(f"{name} = {screen.number(value + 0.0, 7)}" for name, value in values.items())


def _leading(eigenvalues: list[list[float]]) -> str:
    if not eigenvalues:
        return "-"
    real, imaginary = eigenvalues[0]
    real = real if abs(real) > 1e-12 * max(abs(part) for pair in eigenvalues for part in pair) else 0
    return screen.number(real) + (f" ± {screen.number(abs(imaginary))}i" if imaginary else "")
