"""Who is to blame for a gap: the finite population, or the solver of the limit.

A larger K closes a gap of the first kind only, so it must not be advised for one of the second.
"""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from ibmsim.analysis.comparison.gaps import Gap, percent
from ibmsim.analysis.comparison.measurement import Measurement, solver_error
from ibmsim.model import Model
from ibmsim.model.population import PopulationModel

_UNDERESTIMATE = 10  # the factor by which a solver's estimate is allowed to be too small
_NUMEROUS = 100  # individuals, from which the bias of a mean is small beside the spread of the replicates
_DEVIATIONS = 5  # of the replicates: a larger gap is not such a bias
_EXACT_LIMITS = ("density", "fluctuations")  # no closure, and no other limit taken besides that of K


def differing(measured: Measurement) -> list[Gap]:
    """The judged columns that lie outside the tolerance."""
    return [gap for gap in measured.judged if gap.verdict == "differs"]


def solver_doubts(measured: Measurement) -> list[str]:
    """The reasons, if any, to put the differing columns on the solver. Each is a clause."""
    if measured.split and measured.split.explains:
        return []
    gaps = differing(measured)
    doubts = [
        f"it estimates its own error in {gap.column} at {percent(gap.limit_error)}"
        for gap in gaps
        if _UNDERESTIMATE * gap.limit_error >= gap.largest
    ]
    if unknown := [gap.column for gap in gaps if solver_error(measured.limit, gap.column) is None]:
        doubts.append(f"it could not estimate its error in {', '.join(unknown)}")
    if gaps and any(_concerns(warning, gaps, measured) for warning in _solver_warnings(measured)):
        doubts.append("it gave a warning")
    if converges_quickly(measured):
        doubts += [
            f"the gap in {gap.column} is over {_DEVIATIONS} times the spread of the replicates, "
            "although no species is rare"
            for gap in gaps
            if gap.largest > _DEVIATIONS * spread(gap, measured)
        ][:1]
    return doubts


def converges_quickly(measured: Measurement) -> bool:
    """Whether the gap of the mean should fall as 1/√K or faster, from this size on.

    That fails where a few individuals decide: the founders of a rare species, close neighbours in space, or
    the tail of an inherited trait. It also fails for a limit that makes a further approximation.
    """
    model, run = measured.run.model, measured.run
    if not isinstance(model, PopulationModel) or measured.limit.method not in _EXACT_LIMITS:
        return False
    if model.space or model.scaling.regime != "large-population" or inherits_traits(model):
        return False
    if measured.limit.model.K != model.K or measured.stopped or measured.split:
        return False
    categories = [gap.column for gap in measured.gaps if gap.kind == "category"]
    for column in [*(f"{name}.count" for name in model.species_names), *categories]:
        counts = run[column]
        # A species that starts empty is filled by others, or by arrivals.
        if (counts > 0).any() and (counts[:, 0 if counts[:, 0].any() else 1 :] < _NUMEROUS).any():
            return False
    return True


def inherits_traits(model: Model) -> bool:
    """Whether a child's state depends on its parent's, so that selection can act on a thin tail."""
    if not isinstance(model, PopulationModel):
        return False
    for parent in model.species:
        for child in (product for event in parent.actions for product in event.products):
            laws = [child.laws.get(v.name) for v in model.species[child.species].variables if not v.values]
            laws += [
                *(child.mutation.offspring.values() if child.mutation else ()),
                *filter(None, [child.dispersal]),
            ]
            if any(law is None or law.names - model.parameters.keys() - {"t"} for law in laws):
                return True
    return False


def solver_remedy(measured: Measurement) -> str:
    """The setting that makes this limit more accurate."""
    model = measured.limit.model
    species = model.species if isinstance(model, PopulationModel) else ()
    names = list(
        dict.fromkeys(name for one in species for name in (v.name for v in one.variables if not v.discrete))
    )
    if not names or measured.limit.method in ("canonical", "substitution"):
        return "set a small limit.step"
    return f"raise limit.grid.{names[0] if len(names) == 1 else 'VARIABLE'}.cells or set a small limit.step"


def _solver_warnings(measured: Measurement) -> list[str]:
    """The limit's warnings, but for those about the scenario, the figures and the effects of a finite K.

    Folders store warnings as plain sentences, so their words are all there is to go by.
    """
    return [
        warning
        for warning in measured.limit.manifest.get("warnings", [])
        if warning not in measured.limit.model.notes and not re.search(r"^The figure|\bK\b", warning)
    ]


def _concerns(warning: str, gaps: Sequence[Gap], measured: Measurement) -> bool:
    """A warning that names columns is about those alone."""
    named = {c for c in measured.limit.columns if re.search(rf"(?<![\w.]){re.escape(c)}(?!\.?\w)", warning)}
    named |= {column.removesuffix("count") + "density" for column in named if column.endswith(".count")}
    return not named or any(gap.column in named for gap in gaps)


def spread(gap: Gap, measured: Measurement) -> float:
    """The largest standard deviation over replicates up to the time of the gap, as a share of the scale."""
    until = measured.run.times <= gap.times[gap.worst] * (1 + 1e-12)
    samples = np.ma.masked_invalid(measured.run[gap.column][:, until])
    return float(samples.std(axis=0).max()) / gap.scale
