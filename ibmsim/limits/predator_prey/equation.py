"""The averaged equation of a model, as text or LaTeX."""

from ibmsim.formula.derivative import simplify
from ibmsim.formula.tree import ZERO, Expr, Name, substitute
from ibmsim.formula.written import Law
from ibmsim.limits.common.notation import Notation
from ibmsim.model.predator_prey import PredatorPreyModel


def equation(model: PredatorPreyModel, latex: bool = False) -> list[str]:
    write = Notation(latex)
    # The usual letters, unless a parameter has taken them.
    x = "prey" if "x" in model.parameters else "x"
    a = "age" if "a" in model.parameters else "a"
    X, A, y = write.name(x), write.name(a), write.name("predator" if "y" in model.parameters else "y")
    phi, psi = write.either(f"φ({X})", rf"\varphi({X})"), write.either(f"ψ({X})", rf"\psi({X})")
    space, integral = write.either(" ", r"\,"), write.either("∫ ", r"\int_0^\infty ")

    def renamed(expr: Expr) -> Expr:
        return simplify(substitute(expr, {"prey": Name(x), "age": Name(a)}))

    means, gains, survivals = [], [], []
    for name, status in model.predator.statuses.items():
        p = f"{write.indexed('p', name)}({X}, {A})"
        means.append(f"{integral}{p}{space}d{A}")
        if (net := renamed(status.birth.expr - status.death.expr)) != ZERO:
            gains.append(f"{integral}{write.times(net, p)}{space}d{A}")
        if isinstance(rule := status.ending, Law):
            law = write.law(Law(rule.name, tuple(map(renamed, rule.arguments))))
            survivals.append(f"{p} = P(T > {A})" + write.either(", T ~ ", r",\quad T \sim ") + law)
        else:
            start = write.either(f"∫[0, {A}] ", rf"\int_0^{{{A}}} ")
            hazard = start + write.times(renamed(rule.expr), f"d{A}")
            survivals.append(f"{p} = " + write.either(f"exp(-{hazard})", rf"\exp\left(-{hazard}\right)"))

    def bracket(terms: list[str]) -> str:
        return write.bracket(" + ".join(terms))

    growth = renamed(model.prey.birth.expr - model.prey.death.expr)
    gained = "-" if growth == ZERO else f"{write.times(growth, X)} - "
    return [
        f"{write.rate(X)} = {gained}{y}{space}{phi}",
        f"{write.rate(y)} = {y}{space}{psi}",
        f"{phi} = 1/{bracket(means)}",
        f"{psi} = " + (f"{phi}{space}{bracket(gains)}" if gains else "0"),
        *survivals,
        write.either(
            f"{X} and {y} are the densities of prey and predators, {A} the time spent in a status",
            rf"{X}:\ \text{{prey}},\quad {y}:\ \text{{predators}},\quad {A}:\ \text{{time in a status}}",
        ),
    ]
