"""The moment equations of a model, as text or LaTeX."""

from ibmsim.formula import show
from ibmsim.formula.derivative import derivative, fold
from ibmsim.formula.tree import ZERO, Expr, Name
from ibmsim.formula.written import Formula
from ibmsim.limits.common.notation import Notation
from ibmsim.model.population import PopulationModel, Species


def equation(model: PopulationModel, latex: bool = False) -> list[str]:
    """The equations of densities and pairs, the closure and the kernels, a line each."""
    write = Notation(latex)
    lines = [_density(model, index, write) for index in range(len(model.species))]
    a, b, c = map(show.number, model.limit.closure)
    total = show.number(model.limit.closure[0] + model.limit.closure[2])
    lines += [
        write.either(
            "∂C_ij(ξ)/∂t = A_ij(ξ) + A_ji(−ξ), for pairs with j at ξ from i",
            r"\partial_t C_{ij}(\xi) = A_{ij}(\xi) + A_{ji}(-\xi)",
        ),
        write.either(
            "A_ij(ξ) = −R_ij[death](ξ) + Σ over births of i to p of (∫ m(s) R_pj[birth](ξ + s) ds "
            "+ δ_pj m(−ξ) B/K) + λ_i N_j + motion",
            r"A_{ij}(\xi) = -R_{ij}[d](\xi) + \sum_{b:\,p \to i} \Big( \int m(s)\,R_{pj}[b](\xi + s)\,ds"
            r" + \frac{\delta_{pj}}{K}\,m(-\xi)\,B \Big) + \lambda_i N_j + L_i^* C_{ij}",
        ),
        write.either(
            "R_ij[a + Σ w_k](ξ) = (a + w_j(ξ)/K) C_ij(ξ) + Σ ∫ w_k(ζ) T_ijk(ξ, ζ) dζ",
            r"R_{ij}[a + \textstyle\sum_k w_k](\xi) = \Big(a + \frac{w_j(\xi)}{K}\Big) C_{ij}(\xi)"
            r" + \sum_k \int w_k(\zeta)\,T_{ijk}(\xi, \zeta)\,d\zeta",
        ),
        write.either(
            f"{total} T_ijk(ξ, ζ) = {a} C_ij(ξ) C_ik(ζ)/N_i + {b} C_ij(ξ) C_jk(ζ − ξ)/N_j "
            f"+ {c} C_ik(ζ) C_jk(ζ − ξ)/N_k − {b} N_i N_j N_k",
            rf"{total}\,T_{{ijk}}(\xi, \zeta) = {a}\,\frac{{C_{{ij}}(\xi)\,C_{{ik}}(\zeta)}}{{N_i}}"
            rf" + {b}\,\frac{{C_{{ij}}(\xi)\,C_{{jk}}(\zeta - \xi)}}{{N_j}}"
            rf" + {c}\,\frac{{C_{{ik}}(\zeta)\,C_{{jk}}(\zeta - \xi)}}{{N_k}} - {b}\,N_i N_j N_k",
        ),
        write.words("m is a birth's dispersal, B its term in dN/dt, and λ the rate of immigration"),
    ]
    for species in model.species:
        for interaction in species.interactions:
            kernel = write.formula(interaction.kernel.expr)
            if interaction.within < float("inf"):
                kernel += write.either(" within ", r"\quad\text{within }") + f"{interaction.within:.6g}"
            lines.append(f"{write.indexed('w', interaction.name)} = {kernel}")
    return lines


def _density(model: PopulationModel, index: int, write: Notation) -> str:
    """The equation of one mean density."""
    species, minus = model.species[index], write.either(" − ", " - ")
    gains: list[str] = []
    losses: list[str] = []
    for owner in model.species:
        for event in owner.events:
            if change := event.count_changes.get(index, 0):
                arrival = event.actor is None
                term = write.formula(event.rate.expr) if arrival else _events(model, owner, event.rate, write)
                (gains if change > 0 else losses).extend([term] * abs(change))
    right = " + ".join(gains) or "0"
    if loss := " + ".join(losses):
        right += minus + (f"({loss})" if " + " in loss else loss)
    return f"{write.rate(write.indexed('N', species.name))} = {right}"


def _events(model: PopulationModel, species: Species, rate: Formula, write: Notation) -> str:
    """The mean number of events per unit of time and volume."""
    own = write.indexed("N", species.name)
    terms: list[tuple[Expr, str]] = [(fold(rate.expr, {i.name: 0.0 for i in species.interactions}), own)]
    for interaction in species.interactions:
        slope, kernel = derivative(rate.expr, interaction.name), write.indexed("w", interaction.name)
        source = model.species[interaction.source]
        pair = write.indexed("C", species.name, source.name)
        terms.append((slope, write.either(f"∫ {kernel} {pair}", rf"\int {kernel}\,{pair}")))
        if interaction.include_self and source is species:
            terms.append((slope / Name("K") if slope != ZERO else ZERO, f"{kernel}(0) {own}"))
    return " + ".join(write.times(a, text) for a, text in terms if a != ZERO) or "0"
