"""The density limit, with the standard deviation that the central limit theorem gives it at this K."""

from __future__ import annotations

from ibmsim.limits import density
from ibmsim.limits.common.formulas import drawn_laws
from ibmsim.limits.common.notation import Notation
from ibmsim.limits.density.numbers import with_numbers
from ibmsim.limits.solution import Progress, Solution
from ibmsim.model.features import BIRTH_AND_DEATH
from ibmsim.model.population import PopulationModel

FEATURES = BIRTH_AND_DEATH


def refusal(model: PopulationModel) -> str | None:
    if reason := density.refusal(model):
        return reason
    if model.scaling.eta == 1:
        return "with `eta` 1 the fluctuations stay as large as the density, and are not Gaussian"
    for species in with_numbers(model).species:
        if "density_sd" in species.observe:
            return f"it writes the column `{species.name}.density_sd`, which an `observe` entry has taken"
        for law in drawn_laws(species):
            if law.names & {interaction.name for interaction in species.interactions}:
                return f"the law `{law.text}` depends on an interaction"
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
            f"Q(φ) = ∫ (death φ² + birth E[φ(child)²] + |noise ∇φ|²{turnover}) n + immigration E[φ²]",
            r"Q(\varphi) = \int \big( d\,\varphi^2 + b\,\mathrm{E}[\varphi(\text{child})^2]"
            rf" + |\sigma \nabla\varphi|^2{turnover} \big)\,n + \lambda\,\mathrm{{E}}[\varphi^2]",
        ),
    ]


def solve(model: PopulationModel, progress: Progress | None = None) -> Solution:
    from ibmsim.limits.fluctuations.solver import with_spread

    return with_spread(model, progress or (lambda share: None))
