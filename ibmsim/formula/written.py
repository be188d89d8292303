"""A formula or a law together with where the user wrote it, for error messages."""

from dataclasses import dataclass, field

from ibmsim.formula.tree import Expr, Name, names, substitute

# The arguments of each law, in order. `fixed` is a plain formula; `spaced` stands only in `initial`.
LAWS = {
    "fixed": ("value",),
    "normal": ("mean", "sd"),
    "uniform": ("low", "high"),
    "exponential": ("mean",),
    "laplace": ("mean", "scale"),
    "gamma": ("shape", "scale"),
    "lognormal": ("mu", "sigma"),
    "weibull": ("shape", "scale"),
    "pareto": ("shape", "minimum"),
    "spaced": ("low", "high"),
    "beta": ("a", "b"),
    "poisson": ("mean",),
    "binomial": ("n", "p"),
    "bernoulli": ("p",),
    "geometric": ("p",),
    "negative_binomial": ("mean", "size"),
    "choice": ("a=weight", "..."),  # once resolved, a weight for each value; it gives the index of one
}
DISCRETE = ("poisson", "binomial", "bernoulli", "geometric", "negative_binomial", "choice")


@dataclass(frozen=True)
class Function:
    """An entry of `functions`. A call of it is replaced by its body, so no later code meets the name."""

    arguments: tuple[str, ...]
    body: Expr  # of the parameters and of `placeholders`, which no name of the user's can be mistaken for

    @staticmethod
    def placeholders(count: int) -> tuple[Name, ...]:
        """What stands for the arguments in a body."""
        return tuple(Name(f"#{i}") for i in range(count))

    def __call__(self, *values: Expr) -> Expr:
        return substitute(self.body, {f"#{i}": value for i, value in enumerate(values)})


@dataclass(frozen=True)
class Formula:
    expr: Expr
    text: str = field(default="", compare=False)
    place: str = field(default="", compare=False)  # "kisdi.yaml, line 12 (species.animal.death)"

    @property
    def names(self) -> frozenset[str]:
        return names(self.expr)


@dataclass(frozen=True)
class Law:
    name: str  # a key of LAWS
    arguments: tuple[Expr, ...]
    text: str = field(default="", compare=False)
    place: str = field(default="", compare=False)
    labels: tuple[str, ...] = ()  # of a `choice`, the value that each argument weighs

    @property
    def names(self) -> frozenset[str]:
        return frozenset().union(*map(names, self.arguments))
