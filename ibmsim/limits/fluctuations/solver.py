"""Solve the density equation, then find the spread on grids that are coarse enough to linearise on."""

import math
from dataclasses import replace

import numpy as np

from ibmsim.errors import RunError
from ibmsim.formula.evaluate import Floats
from ibmsim.formula.tree import Call, names, walk
from ibmsim.limits.common.formulas import rate_formulas
from ibmsim.limits.density import first_layout, report
from ibmsim.limits.density.accuracy import PROMISED, doubtful_columns
from ibmsim.limits.density.coefficients import jumps
from ibmsim.limits.density.layout import Layout
from ibmsim.limits.density.refinement import Search
from ibmsim.limits.density.stepping import StalledError
from ibmsim.limits.density.structure import Key, field_cells
from ibmsim.limits.density.system import System
from ibmsim.limits.fluctuations.outcomes import TooLargeError
from ibmsim.limits.fluctuations.variance import variances
from ibmsim.limits.solution import Progress, Solution
from ibmsim.model.population import PopulationModel

# Nodes, by the number of gridded variables: of the first grid, and of the last unless cells are set.
_FIRST, _USUAL = (32, 200, 500), (600, 1700, 2000)
_MOST = 6000
_GAUSSIAN = 1 / 3  # the largest standard deviation, as a share of the density, that can be believed


def with_spread(model: PopulationModel, progress: Progress) -> Solution:
    search = Search(first_layout(model), lambda share: progress(0.3 * share))
    solution = report.solution(model, search)
    spread, errors = np.full((len(solution.times), len(model.species)), np.nan), np.zeros(len(model.species))
    notes, warnings, failure = list(solution.notes), list(solution.warnings), solution.failure
    try:
        if len(solution.times):
            with np.errstate(all="ignore"):
                spread, errors, nodes = _refined(model, search.best.layout, solution.times, progress)
            notes.append(
                f"The spread is that of K = {model.K:g}, to first order"
                + f", on {nodes:,} nodes" * bool(search.best.layout.gridded)
                + "."
            )
    except (RunError, StalledError, np.linalg.LinAlgError) as problem:
        cause = problem if isinstance(problem, RunError) else "it grows too large to follow"
        failure = failure or f"the spread could not be found: {cause}"
    columns = dict(solution.columns)
    for species, sd in zip(model.species, spread.T, strict=True):
        columns[f"{species.name}.density_sd"] = sd = (
            sd + 0 * columns[f"{species.name}.density"]
        )  # empty once stopped
        wide = (sd > _GAUSSIAN * columns[f"{species.name}.density"]) & (sd * model.K * model.volume > 0.1)
        if wide.any():
            warnings.append(
                f"At t = {solution.times[wide.argmax()]:.4g} the spread of {species.name} exceeds a third "
                "of its density. At this K it is then not Gaussian, and the simulation may leave the limit."
            )
    own = {f"{one.name}.density_sd": float(error) for one, error in zip(model.species, errors, strict=True)}
    if errors.max() > 2 * PROMISED:
        warnings.append(f"On the grid that the spread can afford, {doubtful_columns(own)}.")
    # The spread is no better than the density about which it is taken.
    column_errors = solution.column_errors | {
        name: max(error, solution.column_errors[name.removesuffix("_sd")]) for name, error in own.items()
    }
    if _jumps_with_interactions(search.best.layout.model):
        warnings.append(
            "A rate tests an interaction. If it jumps there, the spread misses the effect of the jump."
        )
    estimate = None if solution.error_estimate is None else max(column_errors.values())
    return replace(
        solution,
        columns=columns,
        error_estimate=estimate,
        notes=notes,
        warnings=warnings,
        failure=failure,
        column_errors=column_errors,
    )


def _refined(
    model: PopulationModel, best: Layout, times: Floats, progress: Progress
) -> tuple[Floats, Floats, int]:
    """The standard deviations of the densities, their relative errors, and the nodes of the last grid."""

    def spread(layout: Layout, tolerance: float, level: int) -> Floats:
        left = 0.7 * 0.6**level
        found = variances(
            model,
            System(layout, not model.environment),
            times,
            tolerance,
            lambda s: progress(1 - left * (1 - 0.4 * s)),
        )
        return np.sqrt(found) / model.volume

    if not best.gridded:
        loose, tight = spread(best, 1e-4, 0), spread(best, 1e-5, 1)
        return tight, _change(loose, tight), sum(best.nodes)
    axes = best.dimensions
    ratio = (2, 1.4, 1.22)[min(axes, 3) - 1]
    paired = axes > 1 and any(event.partner for event in model.events)
    layout = _coarsened(best, (_FIRST[min(axes, 3) - 1] / (1 + 3 * paired)) ** (1 / axes))
    results: list[Floats] = []
    error, nodes = np.array(math.inf), 0
    # The differences are of order 2, but less at a jump or an edge, and 1 at a threshold.
    order = 1 if any(species.thresholds for species in model.species) else 1.5
    ceiling = _USUAL[min(axes, 3) - 1]
    if any(best.settings(key).cells for key in best.gridded):
        ceiling = min(8 * sum(best.nodes), _MOST) if order == 1 else _MOST
    while True:
        if sum(layout.nodes) > _MOST:
            raise RunError(f"the coarsest grid has over {_MOST:,} nodes", "Use fewer variables or species.")
        try:
            results.append(spread(layout, 1e-3, len(results)))
        except TooLargeError:
            if len(results) < 2:
                raise
            return results[-1], error, nodes
        nodes = sum(layout.nodes)
        error = _change(*results[-2:]) / (ratio**order - 1) if len(results) > 1 else error
        finer = layout.with_cells(
            {key: _whole_cells(layout, key, round(layout.cells[key] * ratio)) for key in layout.gridded}
        )
        settled = error.max() < PROMISED and len(results) + axes > 3
        if len(results) > 1 and (settled or sum(finer.nodes) > ceiling):
            return results[-1], error, nodes
        layout = finer


def _coarsened(layout: Layout, typical: float) -> Layout:
    """In the proportions that the density needed."""
    mean = math.exp(np.mean([math.log(layout.cells[key]) for key in layout.gridded]))
    return layout.with_cells(
        {
            key: _whole_cells(
                layout, key, layout.gradings[key].cells(round(typical * (layout.cells[key] / mean) ** 0.5))
            )
            for key in layout.gridded
        }
    )


def _whole_cells(layout: Layout, key: Key, count: int) -> int:
    """So many cells or more, none of which straddles two of a field."""
    unit = field_cells(layout.model, key)
    return unit * -(-count // unit)


def _change(old: Floats, new: Floats) -> Floats:
    """The largest relative change for each species."""
    scale = np.maximum(new, 0.01 * np.maximum.accumulate(new)) + 1e-300
    return np.asarray((np.abs(new - old) / scale).max(axis=0))


def _jumps_with_interactions(model: PopulationModel) -> bool:
    return any(
        jumps(node)
        and not any(map(jumps, node.args))
        and names(node) & {i.name for i in species.interactions}
        for species in model.species
        for expr in rate_formulas(species)
        for node in walk(expr)
        if isinstance(node, Call)
    )
