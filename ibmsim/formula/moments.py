"""The mean and the variance of a law, as formulas of its arguments."""

from ibmsim.formula.tree import ONE, ZERO, Expr, call
from ibmsim.formula.written import Law


def mean_and_variance(law: Law) -> tuple[Expr, Expr]:
    """For any law but `weibull`, `pareto`, `spaced` and `choice`."""
    a, b = law.arguments[0], law.arguments[-1]
    return {
        "fixed": (a, ZERO),
        "normal": (a, b**2),
        "uniform": ((a + b) / 2, (b - a) ** 2 / 12),
        "exponential": (a, a**2),
        "laplace": (a, 2 * b**2),
        "gamma": (a * b, a * b**2),
        "lognormal": (call("exp", a + b**2 / 2), (call("exp", b**2) - 1) * call("exp", 2 * a + b**2)),
        "beta": (a / (a + b), a * b / ((a + b) ** 2 * (a + b + 1))),
        "poisson": (a, a),
        "binomial": (a * b, a * b * (ONE - b)),
        "bernoulli": (a, a * (ONE - a)),
        "geometric": ((1 - a) / a, (1 - a) / (a * a)),
        "negative_binomial": (a, a + a * a / b),
    }[law.name]
