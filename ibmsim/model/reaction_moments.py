"""The mean and the covariance of the change that reactions make to counts, as formulas.

An event's draws are averaged over exactly. That takes a draw with a few values, or a formula that is at most
quadratic in it. Any other raises `NoClosedForm`.
"""

from collections.abc import Iterable, Mapping

from ibmsim.errors import InputError
from ibmsim.formula.derivative import derivative, simplify
from ibmsim.formula.moments import mean_and_variance
from ibmsim.formula.tree import ZERO, Call, Expr, Name, Number, names, substitute
from ibmsim.formula.written import Law
from ibmsim.model.compartments import Compartments, Litter, Reaction, total

Pair = tuple[int, int]


class NoClosedForm(InputError):
    """The mean over an event's draw is no formula."""


def litter_means(reaction: Reaction, litter: Litter) -> dict[int, Expr]:
    """How many of one litter fall in each compartment, on average."""
    size = mean_and_variance(litter.count)[0]
    return {c: expectation(size * chance, reaction.draws) for c, chance in litter.chances.items()}


def releases(compartments: Compartments, reaction: Reaction) -> dict[str, Expr]:
    """The mean amount that it adds to each variable of the environment, before it is divided by K."""
    amounts, who = reaction.event.releases.items(), (reaction.actor, reaction.partner)
    return {name: expectation(compartments.seen_by(f.expr, *who), reaction.draws) for name, f in amounts}


def mean_change(reaction: Reaction) -> dict[int, Expr]:
    """E[Δ], for each count that the reaction touches."""
    return {c: expectation(change, reaction.draws) for c, change in _given_draws(reaction).items()}


def second_moments(reaction: Reaction) -> dict[Pair, Expr]:
    """E[Δ Δᵀ], with both orders of each pair."""
    means = _given_draws(reaction)
    found = {(i, j): a * b for i, a in means.items() for j, b in means.items()}
    for litter in reaction.litters:
        size, variance = mean_and_variance(litter.count)
        for i, p in litter.chances.items():
            for j, q in litter.chances.items():
                found[i, j] += simplify(variance * p * q + size * p * (float(i == j) - q))
    return {pair: expectation(moment, reaction.draws) for pair, moment in found.items()}


def drift(reactions: Iterable[Reaction]) -> dict[int, Expr]:
    """The mean change of counts per unit of time: Σ rate × E[Δ]."""
    found: dict[int, Expr] = {}
    for reaction in reactions:
        for c, change in mean_change(reaction).items():
            found[c] = simplify(found.get(c, ZERO) + reaction.rate * change)
    return found


def covariance(reactions: Iterable[Reaction]) -> dict[Pair, Expr]:
    """The covariance of counts that a unit of time adds: Σ rate × E[Δ Δᵀ]."""
    found: dict[Pair, Expr] = {}
    for reaction in reactions:
        for pair, moment in second_moments(reaction).items():
            found[pair] = simplify(found.get(pair, ZERO) + reaction.rate * moment)
    return found


def expectation(expr: Expr, draws: Mapping[str, Law]) -> Expr:
    """The mean over named draws, each of which may use those before it."""
    for name, law in reversed(list(draws.items())):
        expr = simplify(expr)
        if name in names(expr):
            expr = _averaged(expr, name, law)
    return simplify(expr)


def _given_draws(reaction: Reaction) -> dict[int, Expr]:
    found: dict[int, Expr] = {}
    for litter in reaction.litters:
        size = mean_and_variance(litter.count)[0]
        for c, chance in litter.chances.items():
            found[c] = found.get(c, ZERO) + size * chance
    for c in reaction.removed:
        found[c] = found.get(c, ZERO) - 1
    return found


def _averaged(expr: Expr, name: str, law: Law) -> Expr:
    if law.name == "fixed":
        return substitute(expr, {name: law.arguments[0]})
    if law.name in ("choice", "bernoulli"):
        first = law.arguments[0]
        weights = [1 - first, first] if law.name == "bernoulli" else list(law.arguments)
        cases = [w * substitute(expr, {name: Number(float(i))}) for i, w in enumerate(weights)]
        return total(cases) / total(weights) if law.name == "choice" else total(cases)
    if _degree(expr, name) > 2 or law.name in ("weibull", "pareto"):
        cause = f"the mean effect of the draw {name}, from {law.text}, has no closed form"
        raise NoClosedForm(cause, "Simulate the model, or use a choice among a few values.", law.place)
    mean, variance = mean_and_variance(law)
    return substitute(expr, {name: mean}) + derivative(derivative(expr, name), name) * variance / 2


def _degree(expr: Expr, name: str) -> float:
    """As a polynomial in the name; infinite if it is none."""
    if name not in names(expr) or not isinstance(expr, Call):
        return float(expr == Name(name))
    degrees, last = [_degree(argument, name) for argument in expr.args], expr.args[-1]
    if expr.op in ("+", "-", "neg") or (expr.op, degrees[0]) == ("where", 0):
        return max(degrees)
    if expr.op == "*" or (expr.op, degrees[-1]) == ("/", 0):
        return sum(degrees)
    return 2 * degrees[0] if expr.op == "^" and last == Number(2.0) else float("inf")
