"""A finished search as a Solution, with what the user should know about it."""

import math

import numpy as np

from ibmsim.formula.tree import Call, Name, walk
from ibmsim.limits.common.formulas import names_read, rate_formulas
from ibmsim.limits.density.accuracy import PROMISED, doubtful_columns
from ibmsim.limits.density.layout import Layout
from ibmsim.limits.density.refinement import Search
from ibmsim.limits.density.regimes import bias_warnings
from ibmsim.limits.density.scales import unresolved
from ibmsim.limits.density.structure import SPACE, Key
from ibmsim.limits.density.trial import is_ode
from ibmsim.limits.solution import Solution
from ibmsim.model.population import Census, PopulationModel

_UNCONVERGED = 0.2  # an error of a density beyond which two grids may agree on its shape by chance
_AT_EDGE = 1e-4  # the share of a species at a truncated end that is worth a warning


def solution(model: PopulationModel, search: Search) -> Solution:
    trial = search.best
    rows = np.array(trial.rows).reshape(-1, len(model.columns))
    errors = dict(zip(model.columns, search.errors.tolist(), strict=True))
    lost = [one for one in model.species if errors[f"{one.name}.density"] > _UNCONVERGED]
    for species in lost:
        least = errors[f"{species.name}.density"]
        errors |= {column: max(errors[column], least) for column in species.columns}
    worst = max(errors.values())
    warnings = _warnings(model, search)
    if lost and search.best.layout.gridded and not trial.failure:
        warnings.append(
            f"The density of {lost[0].name} has not converged, so none of its columns can be trusted. If "
            "growth is ever faster along an unbounded variable, the true solution may be infinite."
        )
    return Solution(
        times=model.times[: len(rows)],
        columns=dict(zip(model.columns, rows.T, strict=True)),
        snapshots=trial.snapshots,
        error_estimate=worst if math.isfinite(worst) else None,
        notes=_notes(search),
        warnings=warnings,
        failure=trial.failure,
        column_errors=errors,
    )


def _label(layout: Layout, key: Key) -> str:
    alone = key[0] == SPACE or len(layout.model.species) == 1
    return key[1] if alone else f"{key[1]} of {layout.model.species[key[0]].name}"


def _window(layout: Layout, key: Key) -> str:
    return "[{:.4g}, {:.4g}]".format(*layout.windows[key])


def _notes(search: Search) -> list[str]:
    layout, notes = search.best.layout, []
    if layout.uniform:
        axes = " and ".join(key[1] for key in layout.variables if key in layout.uniform)
        notes.append(f"The density stays uniform along {axes}.")
    if is_ode(layout):
        notes.append("Solved as ordinary differential equations (LSODA).")
    elif layout.gridded:
        grids = [
            f"{layout.cells[k]}{' graded' * bool(layout.gradings[k].foci)} cells "
            f"for {_label(layout, k)} on {_window(layout, k)}"
            for k in layout.gridded
        ]
        notes.append(f"Finite volumes: {', '.join(grids)}.")
    for key, values in layout.values.items():
        if (count := len(values.atoms)) and not layout.variables[key].discrete:
            held = f"{values.atoms[0]:.6g}" if count == 1 else f"{count} values"
            notes.append(
                f"The mass at {held} of {_label(layout, key)} is kept off the grid."
                if values.continuous
                else f"{_label(layout, key)} takes only {held}."
            )
    if count := search.best.cohorts:
        notes.append(f"The founders are followed off the grid, as {count:,} cohort{'s' * (count > 1)}.")
    return notes


def _blame(search: Search) -> dict[str, dict[str, float]]:
    """The errors of the doubtful columns, each under its largest cause."""
    totals = search.errors
    causes = {"refinement": totals - sum(search.doubts.values()), **search.doubts}
    found: dict[str, dict[str, float]] = {}
    for i, column in enumerate(search.best.layout.model.columns):
        if totals[i] > PROMISED:
            _, cause = max((errors[i], cause) for cause, errors in causes.items())
            found.setdefault(cause, {})[column] = float(totals[i])
    return found


def _explained(search: Search, cause: str, doubtful: str) -> str:
    layout, occupancy = search.best.layout, search.best.occupancy
    if cause == "tails":
        key = next(iter(occupancy.tails()))
        remedy = (
            f"Widen limit.grid.{key[1]}.range."
            if layout.settings(key).range
            else "The true value may be infinite."
        )
        tail = f"{_label(layout, key)} beyond {_window(layout, key)}"
        return f"The tail of {tail} still counts: {doubtful}. {remedy}"
    if cause == "draws":
        return (
            f"The mean over an event's `draw` is not exact: {doubtful}. A test on a draw, if any, is better "
            "written as a law."
        )
    if cause == "cells" and (ties := occupancy.ties()):
        return (
            f"Mass lies on the threshold of a test in `{next(iter(ties))}`, and a grid cannot tell on "
            f"which side: {doubtful}. Move the threshold off the mass, or simulate the model."
        )
    if cause == "cells":
        return f"A formula varies within single cells: {doubtful}."
    worst = max(search.directions, key=lambda direction: direction.error)
    if not worst.keys:
        return f"The time step is too coarse: {doubtful}. Set a small limit.step."
    most = {key[1]: layout.cells[key] for key in sorted(worst.keys, key=layout.cells.__getitem__)}
    cells = [f"limit.grid.{name}.cells={2 * count}" for name, count in most.items()]
    return f"The grid is too coarse: {doubtful}. For a finer and slower one, set {' and '.join(cells)}."


def _warnings(model: PopulationModel, search: Search) -> list[str]:
    layout, warnings = search.best.layout, []
    for cause, columns in _blame(search).items() if not search.best.failure else ():
        warnings.append(_explained(search, cause, doubtful_columns(columns)))
    steep = [key[1] for key, gain in search.best.occupancy.steepness.items() if gain > 1]
    if steep and "without bound" in (search.best.failure or ""):
        warnings.append(
            f"Growth differs so much between neighbouring cells of {steep[0]} that the grid itself may cause "
            f"the blow-up. To check, set a range and more cells in limit.grid.{steep[0]}."
        )
    causes: dict[str, list[str]] = {}
    for key, cause in unresolved(layout).items():
        causes.setdefault(cause, []).append(key[1])
    for cause, axes in causes.items():
        warnings.append(
            f"The cells of {' and '.join(axes)} are wider than {cause}, so the error estimate may miss a "
            "pattern on that scale. Set more cells in limit.grid to check."
        )
    for key, shares in search.best.occupancy.ends.items():
        if shares.max() > _AT_EDGE:
            warnings.append(
                f"Up to {shares.max():.2%} of the mass reaches the edge of the grid for "
                f"{_label(layout, key)}, {_window(layout, key)}, and is held there. "
                f"Widen limit.grid.{key[1]}.range."
            )
    warnings += bias_warnings(model)
    if model.scaling.eta == 1:
        warnings.append(
            "With `eta` 1 the noise outlasts K and this equation leaves it out, so no K brings a single run "
            "close to it. `--method superprocess` keeps the noise."
        )
    for index, species in enumerate(layout.model.species):
        for key in (key for key in layout.keys_of(index) if key in layout.gridded):
            exprs = [*rate_formulas(species), *(f.expr for f in species.observe.values())]
            tests = [node for expr in exprs for node in walk(expr) if isinstance(node, Call)]
            if not (len(layout.values[key].atoms) or any(layout.needs[key].sticky)) and any(
                test.op in ("==", "!=") and Name(key[1]) in test.args for test in tests
            ):
                warnings.append(
                    f"A formula tests {_label(layout, key)} for equality, but its values are spread over "
                    "cells, where that test almost never holds. Test a range of values instead."
                )
        felt = names_read(species)
        selfish = [
            i for i in species.interactions if i.source == index and i.name in felt and not i.include_self
        ]
        ranged = any(math.isfinite(i.within) or "distance" in i.kernel.names for i in selfish)
        if ranged and any(isinstance(entry, Census) for entry in species.initial):
            warnings.append(
                f"In the limit each {species.name} of the census is a mass 1/K at one point, which interacts "
                "with itself. In the simulation an individual does not, so the two differ unless K is large."
            )
    return warnings
