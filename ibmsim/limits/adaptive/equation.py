"""The trait substitution sequence and the canonical equation of a model, as text or LaTeX."""

from ibmsim.limits.adaptive.rates import net_rate
from ibmsim.limits.adaptive.scope import mutating
from ibmsim.limits.common.notation import Notation
from ibmsim.model.population import PopulationModel


def substitution_equation(model: PopulationModel, latex: bool = False) -> list[str]:
    """The rate of a jump, then its terms, a line each."""
    write = Notation(latex)
    jump = write.either(
        "a mutant y of the resident x invades at rate μ(x) b(x) n(x) M(x, dy) max(f(y), 0)/b(y)",
        r"x \to y \ \text{at rate}\ \mu(x)\,b(x)\,n(x)\,M(x, dy)\,\frac{[f(y)]_+}{b(y)}",
    )
    return [jump, *_terms(model, write)]


def canonical_equation(model: PopulationModel, latex: bool = False) -> list[str]:
    """The velocity of the traits, then its terms, a line each."""
    write = Notation(latex)
    motion = write.either(
        "dx/dt = μ(x) n(x) ∫ h max(h·∇f(x), 0) M(x, x + dh), which is ½ μ n Σ ∇f for symmetric steps h",
        r"\frac{dx}{dt} = \mu(x)\,n(x) \int h\,[h \cdot \nabla f(x)]_+\,M(x, x + dh)"
        r" = \tfrac12\,\mu\,n\,\Sigma\,\nabla f \quad\text{(symmetric steps)}",
    )
    return [motion, *_terms(model, write)]


def _terms(model: PopulationModel, write: Notation) -> list[str]:
    """Each species' fitness, interactions and mutations."""
    lines = [write.words("each resident's mass n is at equilibrium, where f = 0")]
    for index, species in enumerate(model.species):
        lines.append(
            f"{write.indexed('f', species.name)} = {write.formula(net_rate(species.actions, index))}"
        )
        for interaction in species.interactions:
            source = write.indexed("n", model.species[interaction.source].name)
            total = write.either("Σ ", r"\sum ") + write.times(interaction.kernel.expr, source)
            lines.append(f"{write.name(interaction.name)} = {total}")
        for event, mutation in mutating(model, index):
            draws = [
                write.name(name) + write.either(" ~ ", r" \sim ") + write.law(law)
                for name, law in mutation.offspring.items()
            ]
            parts = [
                f"b = {write.formula(event.rate.expr)}",
                write.either("μ = ", r"\mu = ") + write.formula(mutation.probability.expr),
                "M: " + ", ".join(draws),
            ]
            lines.append(write.either(", ", r",\quad ").join(parts))
    if any(product.species != event.actor for event in model.events for product in event.products):
        lines.append(
            write.words("for a species with immigrants or parents of another species, f n + arrivals = 0")
        )
    return lines
