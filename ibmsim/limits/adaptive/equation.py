"""The trait substitution sequence and the canonical equation of a model, as text or LaTeX."""

from ibmsim.formula.derivative import simplify
from ibmsim.formula.tree import ZERO
from ibmsim.limits.adaptive.scope import mutating
from ibmsim.limits.common.notation import Notation
from ibmsim.model.population import PopulationModel


def substitution_equation(model: PopulationModel, latex: bool = False) -> list[str]:
    write = Notation(latex)
    jump = write.either(
        "a mutant y of the resident x invades at rate μ(x) b(x) n(x) M(x, dy) max(f(y), 0)/b(y)",
        r"x \to y \ \text{at rate}\ \mu(x)\,b(x)\,n(x)\,M(x, dy)\,\frac{[f(y)]_+}{b(y)}",
    )
    return [jump, *_terms(model, write)]


def canonical_equation(model: PopulationModel, latex: bool = False) -> list[str]:
    write = Notation(latex)
    motion = write.either(
        "dx/dt = μ(x) n(x) ∫ h max(h·∇f(x), 0) M(x, x + dh), which is ½ μ n Σ ∇f for symmetric steps h",
        r"\frac{dx}{dt} = \mu(x)\,n(x) \int h\,[h \cdot \nabla f(x)]_+\,M(x, x + dh)"
        r" = \tfrac12\,\mu\,n\,\Sigma\,\nabla f \quad\text{(symmetric steps)}",
    )
    return [motion, *_terms(model, write)]


def _terms(model: PopulationModel, write: Notation) -> list[str]:
    lines = [write.words("each resident's mass n is at equilibrium, where f = 0")]
    for index, species in enumerate(model.species):
        birth = sum((b.rate.expr for b in species.births if b.species == index), start=ZERO)
        growth = birth - (species.death.expr if species.death else ZERO)
        lines.append(f"{write.indexed('f', species.name)} = {write.formula(simplify(growth))}")
        for interaction in species.interactions:
            source = write.indexed("n", model.species[interaction.source].name)
            total = write.either("Σ ", r"\sum ") + write.times(interaction.kernel.expr, source)
            lines.append(f"{write.name(interaction.name)} = {total}")
        for kind in mutating(model, index):
            assert kind.mutation
            draws = [
                write.name(name) + write.either(" ~ ", r" \sim ") + write.law(law)
                for name, law in kind.mutation.offspring.items()
            ]
            parts = [
                f"b = {write.formula(kind.rate.expr)}",
                write.either("μ = ", r"\mu = ") + write.formula(kind.mutation.probability.expr),
                "M: " + ", ".join(draws),
            ]
            lines.append(write.either(", ", r",\quad ").join(parts))
    if any(s.immigration or any(b.species != i for b in s.births) for i, s in enumerate(model.species)):
        lines.append(
            write.words("for a species with immigrants or parents of another species, f n + arrivals = 0")
        )
    return lines
