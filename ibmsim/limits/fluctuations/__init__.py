"""The density limit, with the standard deviation that the central limit theorem gives it at this K."""

from __future__ import annotations

import math

from ibmsim.limits import density
from ibmsim.limits.common.notation import Notation
from ibmsim.limits.density.numbers import with_numbers
from ibmsim.limits.solution import Progress, Solution
from ibmsim.model.events import Schedule
from ibmsim.model.features import ENVIRONMENTS, EVENTS, Feature
from ibmsim.model.population import PopulationModel

FEATURES = (EVENTS | ENVIRONMENTS) - {Feature.RANDOM_ENVIRONMENT, Feature.ENVIRONMENT_THRESHOLDS}
_MOST_CELLS = 400  # of all fields together


def refusal(model: PopulationModel) -> str | None:
    if reason := density.refusal(model):
        return reason
    if model.scaling.eta == 1:
        return "with `eta` 1 the fluctuations stay as large as the density, and are not Gaussian"
    for species in with_numbers(model).species:
        if "density_sd" in species.observe:
            return f"it writes the column `{species.name}.density_sd`, which an `observe` entry has taken"
        felt = {one.name for one in species.interactions} | {one.name for one in model.environment}
        for event in species.actions:
            drawn = [
                law for product in event.products for law in product.every_law() if law is not product.count
            ]
            for law in (law for law in (*drawn, *event.draws.values()) if law.names & felt):
                return f"the law `{law.text}` depends on an interaction or on the environment"
            if isinstance(event.trigger, Schedule) and event.uses_up_partners:
                return f"in `{event.name}` those who act at one instant compete for partners"
            if event in species.thresholds and "t" in event.formula.names:
                return f"the `when` of `{event.name}` depends on `t`"
    for variable in model.environment:
        if any(jump.to.names & {one.name for one in variable.interactions} for jump in variable.jumps):
            return f"a jump of {variable.name} depends on an interaction"
    if sum(math.prod(variable.cells) for variable in model.environment) > _MOST_CELLS:
        return f"the environment has over {_MOST_CELLS} cells"
    return None


def equation(model: PopulationModel, latex: bool = False) -> list[str]:
    write = Notation(latex)
    turnover = ""
    if model.scaling.turnover:
        factor = f"2 K^{model.scaling.eta:g}" if not latex else f"2 K^{{{model.scaling.eta:g}}}"
        turnover = f" + {factor} " + write.times(
            model.scaling.turnover.expr, write.either("φ²", r"\varphi^2")
        )
    return [
        *density.equation(model, latex),
        write.either(
            "dΣ/dt = J Σ + Σ Jᵀ + Q, for Σ = K × the covariance of the simulation, J being the Jacobian",
            r"\dot\Sigma = J \Sigma + \Sigma J^\top + Q, \qquad \Sigma = K\,\mathrm{Cov}",
        ),
        write.either(
            f"Q(φ) = ∫ (Σ rate E[Δφ²] + |noise ∇φ|²{turnover}) n + immigration E[Δφ²], "
            "where Δφ is what an event adds to the sum of φ",
            r"Q(\varphi) = \int \big( \sum_e r_e\,\mathrm{E}[(\Delta_e \varphi)^2]"
            rf" + |\sigma \nabla\varphi|^2{turnover} \big)\,n + \lambda\,\mathrm{{E}}[(\Delta \varphi)^2]",
        ),
    ]


def solve(model: PopulationModel, progress: Progress | None = None) -> Solution:
    from ibmsim.limits.fluctuations.solver import with_spread

    return with_spread(model, progress or (lambda share: None))
