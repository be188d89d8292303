"""The deterministic large-population equation of any population model, solved by finite volumes.

The operators are `interactions`, `effects` and `motion`. `system` assembles them on the grid that `layout`
describes, `stepping` and `jumps` advance it, and `refinement` chooses the grid.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from ibmsim.limits.density.numbers import with_numbers
from ibmsim.limits.density.regimes import limit_rules, obstacle
from ibmsim.limits.solution import Progress, Solution
from ibmsim.model.features import ENVIRONMENTS, EVENTS
from ibmsim.model.population import PopulationModel

if TYPE_CHECKING:
    from ibmsim.limits.density.layout import Layout

FEATURES = EVENTS | ENVIRONMENTS


def refusal(model: PopulationModel) -> str | None:
    return obstacle(model)


def equation(model: PopulationModel, latex: bool = False) -> list[str]:
    from ibmsim.limits.density.writer import density_equation

    return density_equation(limit_rules(model), latex)


def solve(model: PopulationModel, progress: Progress | None = None, local: bool = False) -> Solution:
    from ibmsim.limits.density.refinement import Search
    from ibmsim.limits.density.report import solution

    return solution(model, Search(first_layout(model, local), progress or (lambda _: None)))


def first_layout(model: PopulationModel, local: bool = False, drop_uniform: bool = True) -> Layout:
    """The coarse grid from which a search starts. `System(layout)` is the equation on it."""
    from ibmsim.limits.density.layout import Layout

    return Layout.first(with_numbers(limit_rules(model)), local, drop_uniform)
