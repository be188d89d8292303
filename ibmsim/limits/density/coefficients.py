"""Formulas at the nodes of a grid. Constant parts are worked out once, and jumps averaged over cells."""

from collections.abc import Callable, Collection, Mapping

import numpy as np
from numpy.typing import ArrayLike

from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.formula.functions import straight_line
from ibmsim.formula.tree import (
    COMPARISONS,
    Call,
    Expr,
    Name,
    Number,
    call,
    names,
    stepped_names,
    substitute,
    walk,
)
from ibmsim.limits.density.axis import Axis

_LEAN = "#lean"  # the cells by which every threshold is moved
_JUMPS = (*COMPARISONS, "floor", "where", "and", "or", "not")


def along(values: Floats, index: int, dimensions: int) -> Floats:
    """A vector laid along one of several dimensions."""
    return values.reshape([-1 if i == index else 1 for i in range(dimensions)])


def coordinates(axes: Mapping[str, Axis]) -> dict[str, Floats]:
    return {name: along(axis.nodes, i, len(axes)) for i, (name, axis) in enumerate(axes.items())}


def jumps(expr: Expr) -> bool:
    return any(isinstance(node, Call) and node.op in _JUMPS for node in walk(expr)) or bool(
        stepped_names(expr)
    )


def sample(expr: Expr, axes: Mapping[str, Axis], over: Collection[str] | None = None) -> Floats:
    """A formula of the variables alone, with a dimension per axis, of length one if it is not read.

    The value at a node stands for its cell unless the formula jumps, or has a peak or a pole that the node
    misses. It is then averaged along the axes `over` (all by default).
    """
    read = [name for name in axes if name in names(expr)]
    nodes = coordinates(axes)
    shape = [axis.size if name in read else 1 for name, axis in axes.items()]
    middle = np.broadcast_to(evaluate(expr, nodes), shape)
    cut = [name for name in read if axes[name].cells > 1 and (over is None or name in over)]
    if not cut or isinstance(expr, Name):
        return middle
    count = 2 * max(1, int(min((2e5 / middle.size) ** (1 / len(cut)), 128 if jumps(expr) else 32) / 2))
    points = {name: values[..., None] for name, values in nodes.items()}
    for name, index in zip(cut, np.indices([count] * len(cut)).reshape(len(cut), -1), strict=True):
        points[name] = axes[name].samples(count)[:, index].reshape(*nodes[name].shape, -1)
        half = np.ptp(axes[name].extents, axis=0).reshape(*nodes[name].shape, 1) / count / 2
        points |= {f"#{name}-": points[name] - half, f"#{name}+": points[name] + half}
    with np.errstate(all="ignore"):
        if lean := sum(axes[name].lean for name in cut):
            for name in cut if jumps(expr) else ():
                points[name] = nodes[name][..., None] + 3 * (points[name] - nodes[name][..., None])
            extreme = (np.fmax if lean > 0 else np.fmin).reduce(evaluate(expr, points), axis=-1)
            return np.where(np.isfinite(extreme), extreme, middle)
        if jumps(expr):
            mean = evaluate(
                _softened(expr, frozenset(axes), frozenset(cut), True), points | {_LEAN: np.zeros(())}
            ).mean(axis=-1)
            return np.where(np.isfinite(mean), mean, middle)
        mean = evaluate(expr, points).mean(axis=-1)
        close = np.abs(mean - middle) <= 0.1 * np.max(np.abs(mean), where=np.isfinite(mean), initial=0)
    return np.where(close | ~np.isfinite(mean), middle, mean)


class Coefficient:
    """A formula of the state, the time and the interactions, ready to be evaluated many times."""

    def __init__(self, expr: Expr, static: Collection[str], tabulate: Callable[[Expr], Floats]) -> None:
        """`tabulate` gives the values of a part that reads only the `static` names."""
        self.tables: dict[str, ArrayLike] = {}

        def reduce(node: Expr) -> Expr:
            if isinstance(node, Number):
                return node
            if all(name in static for name in names(node)):
                key = f"#{len(self.tables)}"
                self.tables[key] = tabulate(node)
                return Name(key)
            return Call(node.op, tuple(map(reduce, node.args))) if isinstance(node, Call) else node

        self._expr = reduce(expr)
        self._function = straight_line(self._expr)
        self.unaveraged: Coefficient | None = None  # the values at the nodes, if these may differ
        self.constant = names(self._expr) <= set(self.tables)

    @classmethod
    def on_grid(cls, expr: Expr, axes: Mapping[str, Axis], as_written: bool = False) -> "Coefficient":
        """`as_written` keeps every value at its node, as the argument of a law must be."""
        if as_written:
            return cls(expr, axes, lambda part: evaluate(part, coordinates(axes)))
        varying = frozenset(name for name, axis in axes.items() if axis.cells > 1)
        coefficient = cls(_softened(expr, frozenset(axes), varying), axes, lambda part: sample(part, axes))
        coefficient.tables[_LEAN] = 1.5 * np.sign(sum(axes[name].lean for name in names(expr) & varying))
        if jumps(expr):
            coefficient.unaveraged = cls.on_grid(expr, axes, as_written=True)
        for i, (name, axis) in enumerate(axes.items()):
            for side, ends in zip("-+", axis.extents, strict=True):
                coefficient.tables[f"#{name}{side}"] = along(ends, i, len(axes))
        return coefficient

    @classmethod
    def at_points(cls, expr: Expr, still: Mapping[str, Floats], variables: Collection[str]) -> "Coefficient":
        """`still` holds those of the `variables` that never change."""
        softened = _softened(expr, frozenset(variables), frozenset())
        coefficient = cls(softened, still, lambda part: evaluate(part, still))
        if softened != expr:
            coefficient.unaveraged = cls(expr, still, lambda part: evaluate(part, still))
        return coefficient

    def __call__(self, values: Mapping[str, ArrayLike]) -> Floats:
        with np.errstate(all="ignore"):
            return np.asarray(self._function({**values, **self.tables}), dtype=np.float64)


def _softened(expr: Expr, static: frozenset[str], varying: frozenset[str], whole: bool = False) -> Expr:
    """Tests on the state give the share of each cell where they hold, and logic follows suit.

    Parts that read only `static` names are left to `sample`, unless the `whole` formula is asked for.
    """
    felt = names(expr) - static - {"t"}
    if (
        not isinstance(expr, Call)
        or (names(expr) <= static and not whole)
        or not (felt or names(expr) & varying)
    ):
        return expr
    args = [_softened(argument, static, varying, whole) for argument in expr.args]
    if expr.op in ("<", "<=", ">", ">=") and not any(map(jumps, expr.args)):
        excess = expr.args[0] - expr.args[1] if ">" in expr.op else expr.args[1] - expr.args[0]
        # A population held at a threshold of its own density would otherwise switch without end.
        squares = (1e-7 * (expr.args[0] + expr.args[1])) ** 2 if felt else Number(0.0)
        for name in sorted(names(expr) & varying):
            ends = [substitute(excess, {name: Name(f"#{name}{side}")}) for side in "-+"]
            squares = squares + (ends[0] - ends[1]) ** 2
        middle = 0.5 + Name(_LEAN) if names(expr) & varying else Number(0.5)
        share = call("min", 1, call("max", 0, middle + excess / call("sqrt", squares)))
        return call("where", squares, share, expr)
    if expr.op not in ("where", "and", "or", "not"):
        return Call(expr.op, tuple(args))
    tests = [
        soft if _is_test(hard) else call("!=", hard, 0) for hard, soft in zip(expr.args, args, strict=True)
    ]
    if expr.op == "not":
        return 1 - tests[0]
    yes, no = {"where": args[1:], "and": (tests[1], Number(0.0)), "or": (Number(1.0), tests[1])}[expr.op]
    mixed = tests[0] * yes + (1 - tests[0]) * no
    return call("where", 1 - tests[0], call("where", tests[0], mixed, no), yes)


def _is_test(expr: Expr) -> bool:
    return isinstance(expr, Call) and expr.op in (*COMPARISONS, "and", "or", "not")
