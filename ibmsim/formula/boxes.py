"""What interval arithmetic shows about formulas on boxes: bounds, continuity, and room for a narrow feature.

Unlike `interval_arrays`, whose rules it uses, it takes several formulas at once and rounds outwards, so that
a box of one point gives the rounding error. Callers silence NumPy's warnings.
"""

import itertools
from collections.abc import Callable, Sequence, Set
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ibmsim.formula import enclosure as rule
from ibmsim.formula.evaluate import Floats
from ibmsim.formula.interval import Program
from ibmsim.formula.interval_arrays import array_step
from ibmsim.formula.knots import knots
from ibmsim.formula.lookup import Lookup
from ibmsim.formula.lookup_bounds import bound_lookup
from ibmsim.formula.tree import Call, Expr, names

Mask = NDArray[np.bool_]

_UNARY = {rule.NEGATE, rule.TRUTH, rule.ABS, rule.EXP, rule.LOG, rule.SQRT, rule.TANH, rule.FLOOR, rule.SIN,
          rule.COS}  # fmt: skip
_TERNARY = {rule.WHERE, rule.OVERLAP, rule.COVERED, rule.LOOKUP}
_JUMPS = {rule.LESS, rule.AT_MOST, rule.EQUAL, rule.TRUTH, rule.FLOOR}
_EXACT = _JUMPS | {rule.NEGATE, rule.MIN, rule.MAX, rule.ABS, rule.WHERE, rule.MEET}
_ROUNDING = 2.3e-16
_NARROWEST = 1e-14  # of a piece, relative to its place


class Bounds(NamedTuple):
    """Of formulas over boxes."""

    low: Floats
    high: Floats
    continuous: Mask  # defined throughout the box, and without a jump
    undefined: Mask  # throughout the box


class Enclosures:
    """Formulas of `variables` alone. Boxes are given by their corners, as arrays [variable, box]."""

    def __init__(self, exprs: Sequence[Expr], variables: Sequence[str]) -> None:
        program = Program({}, len(variables))
        handles = [program.add(expr, {name: i for i, name in enumerate(variables)}) for expr in exprs]
        self._tables, self._constants = program.tables, program.registers()
        self._steps: dict[tuple[int, ...], int] = {}
        # Formulas share their equal parts, as a formula and its derivatives have many.
        written = {step[1] for handle in handles for step in program.steps(handle)}
        first: dict[float, int] = {}
        same = [
            i if i < len(variables) or i in written else first.setdefault(value, i)
            for i, value in enumerate(self._constants.tolist())
        ]
        for handle in handles:
            for op, out, *operands in program.steps(handle):
                count = 1 if op in _UNARY else 3 if op in _TERNARY else 2
                same[out] = self._steps.setdefault((op, *(same[i] for i in operands[:count])), out)
        self._results = [same[program.result(handle)] for handle in handles]
        self._fixed = {i: Bounds(c := self._constants[i], c, np.True_, np.False_) for i in first.values()}  # type: ignore[arg-type]

    @property
    def size(self) -> int:
        """The number of operations."""
        return len(self._steps)

    def bounds(self, low: Floats, high: Floats) -> Bounds:
        """Each field is an array [formula, box]."""
        registers = self._run(low, high)
        shape = (len(self._results), low.shape[1])
        found = Bounds(np.empty(shape), np.empty(shape), np.empty(shape, bool), np.empty(shape, bool))
        for row, result in enumerate(self._results):
            for table, value in zip(found, registers[result], strict=True):
                table[row] = value
        return found

    def resolved(self, low: Floats, high: Floats) -> Mask:
        """Whether a box is too small to hide a jump, a kink or a peak from a few samples.

        That is so if no test switches within it, and no denominator, exponent or angle changes much. These
        are pure numbers, so the answer does not depend on units.
        """
        registers, resolved = self._run(low, high), np.ones(low.shape[1], bool)
        for (op, *operands), out in self._steps.items():
            result = registers[out]
            if op == rule.LOOKUP:
                table = self._tables[int(self._constants[operands[2]])]
                resolved &= (
                    _is_unbroken(table, result, *(registers[i] for i in operands[:2])) | result.undefined
                )
            else:
                resolved &= _is_gentle(op, result, *(registers[i] for i in operands)) | result.undefined
        return resolved

    def _run(self, low: Floats, high: Floats) -> dict[int, Bounds]:
        """The bounds in every register."""
        registers = dict(self._fixed)
        for i, ends in enumerate(zip(low, high, strict=True)):
            registers[i] = Bounds(*ends, np.True_, np.False_)  # type: ignore[arg-type]
        for (op, *operands), out in self._steps.items():
            if op == rule.LOOKUP:
                table = self._tables[int(self._constants[operands[2]])]
                registers[out] = _look_up(table, *(registers[i] for i in operands[:2]))
            else:
                registers[out] = _apply(op, *(registers[i] for i in operands))
        return registers


def subdivide(edges: Floats, wanted: Callable[[Floats, Floats], Mask], most: int) -> tuple[Floats, bool]:
    """Cut in four each piece that is `wanted`, given its ends, until none is or it is as narrow as rounding.

    Also returns whether that was reached with at most `most` further edges. If not, the lowest came first.
    """
    low, high, found, complete = edges[:-1], edges[1:], [edges], True
    least = 1e-60 * (edges[-1] - edges[0] if edges[0] <= 0 else 0)
    while len(low):
        split = wanted(low, high) & (high - low > np.maximum(_NARROWEST * np.abs(low), least))
        room = (most + 11) // 12 if most > 0 else 0
        complete &= bool(split.sum() <= room)
        low, high = low[split][:room], high[split][:room]
        cuts = low[:, None] + np.outer(high - low, [0.25, 0.5, 0.75])
        found.append(cuts.ravel())
        most -= cuts.size
        low, high = np.c_[low, cuts].ravel(), np.c_[cuts, high].ravel()
    return np.unique(np.concatenate(found)), complete


def partition(exprs: Sequence[Expr], variable: str, edges: Floats, most: int = 20_000) -> tuple[Floats, bool]:
    """`edges`, subdivided until formulas of one variable are resolved on each piece, and whether they are."""
    enclosures = Enclosures(exprs, [variable])
    edges = np.union1d(edges, knots(exprs, variable, edges[0], edges[-1], most))
    with np.errstate(all="ignore"):
        return subdivide(edges, lambda low, high: ~enclosures.resolved(low[None], high[None]), most)


def narrow_features(exprs: Sequence[Expr], variable: str, low: float, high: float) -> Floats:
    """Points in and around each jump, kink and narrow peak that formulas have in one positive variable.

    Its other names may take any value, so only the parts that use the variable alone are examined.
    """
    parts = [part for expr in exprs for part in parts_of(expr, {variable})]
    edges, _ = partition(parts, variable, np.geomspace(low, high, int(4 * np.log(high / low))), 6000)
    enclosures, idle = Enclosures(parts, [variable]), 0
    # Pieces shrink gradually towards a jump. Merge them again, as far as they stay resolved.
    for turn in itertools.count():
        inner = np.arange(1 + turn % 2, len(edges) - 1, 2)
        with np.errstate(all="ignore"):
            spare = inner[enclosures.resolved(edges[None, inner - 1], edges[None, inner + 1])]
        edges, idle = np.delete(edges, spare), 0 if len(spare) else idle + 1
        if idle == 2:
            break
    narrow = edges[1:] < 1.15 * edges[:-1]
    marks = np.union1d(edges[:-1][narrow], edges[1:][narrow])
    marks = np.union1d(marks, knots(parts, variable, low, high, 6000))
    return np.union1d(marks, (marks[:-1] + marks[1:]) / 2)


def parts_of(expr: Expr, variables: Set[str]) -> list[Expr]:
    """The largest parts of a formula that use some of these variables and no other name."""
    if not isinstance(expr, Call) or not names(expr) & variables:
        return []
    return [expr] if names(expr) <= variables else [p for a in expr.args for p in parts_of(a, variables)]


def _apply(op: int, *operands: Bounds) -> Bounds:
    """One operation of `enclosure`."""
    x, y = operands[0], operands[-1]
    if op == rule.WHERE:
        yes, no, z = x.low == 1, x.high == 0, operands[1]
        first, second = yes | (y.undefined & ~no), no | (z.undefined & ~yes)
        return Bounds(
            np.where(first, z.low, np.where(second, y.low, np.minimum(z.low, y.low))),
            np.where(first, z.high, np.where(second, y.high, np.maximum(z.high, y.high))),
            x.continuous & np.where(yes, z.continuous, y.continuous),
            (z.undefined | no) & (y.undefined | yes),
        )
    if op == rule.MEET:  # the second bound is of the same formula
        low = np.maximum(x.low, y.low)
        return Bounds(low, np.maximum(np.minimum(x.high, y.high), low), x.continuous, x.undefined)
    low, high = array_step(op, *(end for operand in (*operands, x, x)[:3] for end in operand[:2]))
    continuous = _is_defined(op, x, y)
    undefined: Any = np.False_
    if op in (rule.LOG, rule.SQRT, rule.POWER):
        undefined = (x.high < 0) & ((op != rule.POWER) | ((y.low == y.high) & (y.low % 1 != 0)))
    for operand in operands:
        continuous, undefined = continuous & operand.continuous, undefined | operand.undefined
    if op not in _EXACT:
        low = np.minimum(low * (1 - _ROUNDING), low * (1 + _ROUNDING))
        high = np.maximum(high * (1 - _ROUNDING), high * (1 + _ROUNDING))
    if op in _JUMPS:
        continuous = continuous & (low == high)
    # `and` and `or` may pass over an operand that is undefined.
    return Bounds(np.fmax(low, -np.inf), np.fmin(high, np.inf), continuous, undefined & (op != rule.TRUTH))


def _look_up(table: Lookup, x: Bounds, y: Bounds) -> Bounds:
    """One reading of a table."""
    low, high, defined = bound_lookup(table, x.low, x.high, y.low, y.high)
    continuous, undefined = defined & x.continuous & y.continuous, x.undefined | y.undefined
    for position, (argument, ends) in enumerate(zip(table.arguments, (x, y), strict=False)):
        if table.jumps(position):
            same = table.piece(position, ends.low) == table.piece(position, ends.high)
            continuous = continuous & (same | (low == high))
        if argument.outside == "error":
            first, last = argument.span
            undefined = undefined | (ends.high < first - argument.slack) | (ends.low > last + argument.slack)
    rounding = 0 if all(argument.stepped for argument in table.arguments) else 4 * _ROUNDING
    return Bounds(low - rounding * np.abs(low), high + rounding * np.abs(high), continuous, undefined)


def _is_unbroken(table: Lookup, result: Bounds, *operands: Bounds) -> Any:
    """Whether a table neither jumps nor bends within a box. It may on the box's sides."""
    unbroken: Any = np.True_
    for position, x in enumerate(operands[: len(table.arguments)]):
        margin = 1e-9 * (x.high - x.low)
        unbroken = unbroken & (
            table.piece(position, x.low + margin) == table.piece(position, x.high - margin)
        )
    return unbroken | ((result.low == result.high) & result.continuous)


def _is_defined(op: int, x: Bounds, y: Bounds) -> Any:
    """Whether an operation has a finite result on all of its operands."""
    if op == rule.DIVIDE:
        return (y.low > 0) | (y.high < 0)
    if op == rule.POWER:
        whole = (y.low == y.high) & (y.low % 1 == 0)
        return (x.low > 0) | (whole & (x.high < 0)) | ((y.low >= 0) & (whole | (x.low >= 0)))
    return x.low > 0 if op == rule.LOG else x.low >= 0 if op == rule.SQRT else np.True_


def _is_gentle(op: int, result: Bounds, *operands: Bounds) -> Any:
    """Whether an operation is smooth over the range of its operands, and not far from a polynomial."""
    x, y = operands[0], operands[-1]
    nearest = np.maximum(np.maximum(x.low, -x.high), 0)
    if op in _JUMPS:
        return result.low == result.high
    if op == rule.ABS:
        return (x.low >= 0) | (x.high <= 0)
    if op in (rule.MIN, rule.MAX):
        return (x.high <= y.low) | (y.high <= x.low)
    if op in (rule.EXP, rule.TANH):
        return (x.high - x.low <= 2 + nearest / 2) | (nearest > (745 if op == rule.EXP else 20))
    if op in (rule.SIN, rule.COS):
        return x.high - x.low <= 2
    if op == rule.OVERLAP:
        radius = np.minimum(operands[1].low, y.low)
        spread = sum(operand.high - operand.low for operand in operands)
        return (spread <= radius / 2) | (result.high - result.low <= 1e-14 * result.high)
    if op == rule.POWER and np.ndim(y.low):
        return _is_within(result, 10) | (result.high < 1e-300)
    if op in (rule.LOG, rule.SQRT) or (op == rule.POWER and y.low not in (1, 2, 3, 4)):
        return _is_within(x, 4.5)
    return _is_within(y, 4.5) if op == rule.DIVIDE else True


def _is_within(x: Bounds, factor: float) -> Any:
    """Whether values keep their sign and differ by at most a factor, or are all too extreme to matter."""
    same = (x.high <= factor * x.low) | (x.low >= factor * x.high)
    return same | (np.maximum(-x.low, x.high) < 1e-300) | (np.maximum(x.low, -x.high) > 1e300)
