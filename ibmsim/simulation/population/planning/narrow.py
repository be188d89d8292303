"""Find the formulas that can have a narrow feature: a window or peak that a step might pass over unseen.

Only these are examined as a model runs, so that the others cost nothing. A polynomial has no such feature,
and a single threshold shows at the ends of a step. It takes two steep parts, or one of an argument that
turns back, as in (x > 3)*(x < 3.5) or abs(x - 3) < 0.1.
"""

import math
from collections.abc import Set

from ibmsim.formula.derivative import is_affine, is_continuous
from ibmsim.formula.interval import Box, bounds
from ibmsim.formula.tree import ZERO, Call, Expr, Name, names, walk
from ibmsim.simulation.population.planning.plan import Motion, Plan, state_ranges
from ibmsim.simulation.population.planning.state import THRESHOLD, WINDOW

BROAD = 20.0  # the widest span of the argument of exp, tanh or sin, or ratio of a denominator, that is smooth
LOW_DEGREE = 4.0
_SMOOTH = ("+", "-", "*", "neg", "abs", "sqrt", "and", "or", "not")


def may_be_narrow(expr: Expr, changing: Set[str], ranges: Box) -> bool:
    """Whether the formula can have a narrow feature in the names that change."""
    return _steep_parts(expr, frozenset(changing), ranges) > 1


def _steep_parts(expr: Expr, changing: frozenset[str], ranges: Box) -> int:
    """How many times the formula can change abruptly along a path. Any number above 1 means several."""
    if not isinstance(expr, Call) or not names(expr) & changing:
        return 0
    inner = [_steep_parts(a, changing, ranges) for a in expr.args]
    if expr.op == "where":
        return max(inner[0], bool(names(expr.args[0]) & changing)) + inner[1] + inner[2]
    if _is_smooth(expr, changing, ranges):
        return sum(inner)
    if expr.op == "/":
        return inner[0] + max(inner[1], 1 if _is_monotone(expr.args[1], changing, ranges) else 2)
    return max(sum(inner), 1 if _is_monotone(expr, changing, ranges) else 2)


def _is_smooth(expr: Call, changing: frozenset[str], ranges: Box) -> bool:
    """Whether the outermost operation varies only on the scale of the ranges."""
    if expr.op in _SMOOTH:
        return True
    low, high = bounds(expr.args[-1], ranges)
    if expr.op in ("exp", "tanh", "sin", "cos"):
        return high - low <= BROAD
    if expr.op in ("/", "log", "log10"):
        return 0 < high <= BROAD * low or _is_power_law(expr.args[-1], changing)
    if expr.op == "^" and not names(expr.args[1]) & changing:
        return max(-low, high) <= LOW_DEGREE and (low >= 0 or _is_power_law(expr.args[0], changing))
    return False


def _is_power_law(expr: Expr, changing: frozenset[str]) -> bool:
    """Whether the formula is a product of powers of the changing names."""
    if not isinstance(expr, Call) or not names(expr) & changing:
        return True
    if expr.op == "^" and names(expr.args[1]) & changing:
        return False
    return expr.op in ("*", "/", "^", "sqrt") and all(_is_power_law(a, changing) for a in expr.args)


def _is_monotone(expr: Expr, changing: frozenset[str], ranges: Box) -> bool:
    """Whether the formula goes one way in each changing name. A distance falls and rises as two pass."""
    if "distance" in names(expr) & changing:
        return False
    if not isinstance(expr, Call) or is_affine(expr, changing):
        return True
    turns = expr.op in ("abs", "^") and bounds(expr.args[0], ranges)[0] < 0 and names(expr.args[0]) & changing
    used = [name for a in expr.args for name in names(a) & changing]
    apart = len(used) == len(set(used)) or (expr.op != "*" and all(is_affine(a, changing) for a in expr.args))
    if turns or expr.op in ("sin", "cos", "==", "!=") or not apart:
        return False
    return all(_is_monotone(a, changing, ranges) for a in expr.args)


def in_state(plan: Plan) -> set[int]:
    """The drifts and noises (as rules) whose features an individual's own steps must resolve.

    A jump in a noise counts too, since it biases every step that reaches across it.
    """
    found = set()
    for m in plan.motions:
        moving, ranges = frozenset(plan.model.species[m.species].dynamics), plan.ranges(m.species)
        found |= {r for r in (m.drift, m.noise) if may_be_narrow(plan.rules[r].expr, moving, ranges)}
        found |= set() if is_continuous(plan.rules[m.noise].expr, moving) else {m.noise}
    return found


def in_interactions(plan: Plan) -> dict[int, int]:
    """The drifts and noises (as rules) that have a feature in the interactions, each with its kind."""
    found = {}
    for m in plan.motions:
        sums = frozenset(plan.sums_of(m.species))
        for r in (m.drift, m.noise):
            if may_be_narrow(plan.rules[r].expr, sums, plan.ranges(m.species)):
                found[r] = WINDOW
            elif not is_continuous(plan.rules[r].expr, sums):
                found[r] = THRESHOLD
    return found


def in_kernels(plan: Plan) -> dict[int, int]:
    """The sums that drive motion and can pulse or jump as individuals move, each with its kind."""
    model, found = plan.model, {}
    for q in (q for i in range(len(model.species)) for q in plan.frozen(i)):
        one = plan.sums[q]
        own, other = model.species[one.species], model.species[one.interaction.source]
        mine, theirs = frozenset(own.dynamics), frozenset(f"other.{name}" for name in other.dynamics)
        moving = {*mine, *theirs}
        # With `within`, steps already resolve how neighbours pass each other.
        if not one.local and {*own.dynamics, *other.dynamics} & {axis.name for axis in model.space}:
            moving.add("distance")
        if may_be_narrow(one.kernel, moving, state_ranges(model, own, one.interaction)):
            found[q] = WINDOW
        # A cohort crosses a fixed value together, whereas pairs overtake each other one by one.
        elif is_continuous(one.kernel, mine) != is_continuous(one.kernel, theirs):
            found[q] = THRESHOLD
    return found


def in_rates(plan: Plan) -> bool:
    """Whether a rate can have a narrow feature in what jumps when a step of coupled motion is corrected."""
    model, everyone = plan.model, range(len(plan.model.species))
    corrected: list[set[str]] = [set() for _ in everyone]
    for m in plan.motions:
        if names(plan.rules[m.drift].expr) & plan.sums_of(m.species).keys():
            corrected[m.species].add(model.species[m.species].variable_names[m.column])
    axes = {axis.name for axis in model.space}
    jumping = [set(own) for own in corrected]
    for one in plan.sums:
        own, other = corrected[one.species], corrected[one.interaction.source]
        moved = own | {f"other.{name}" for name in other} | ({"distance"} if (own | other) & axes else set())
        if names(one.kernel) & moved:
            jumping[one.species].add(one.interaction.name)
    rules = (plan.rules[term.rule] for term in plan.terms)
    return any(may_be_narrow(rule.expr, jumping[rule.species], plan.ranges(rule.species)) for rule in rules)


def square_root_walls(plan: Plan, motion: Motion) -> tuple[bool, bool]:
    """For the lower and upper end of a range, whether the noise vanishes there like a square root."""
    noise, ranges = plan.rules[motion.noise].expr, plan.ranges(motion.species)
    v = plan.model.species[motion.species].variables[motion.column]
    if noise == ZERO or v.boundary == "periodic" or Name(v.name) not in walk(noise):
        return False, False
    # Any finite part of the other ranges shows the exponent.
    box = {name: _finite_part(*span) if isinstance(span, tuple) else span for name, span in ranges.items()}

    def vanishes(wall: float, side: int) -> bool:
        gap = 1e-9 * (v.length if math.isfinite(v.length) else abs(wall) or 1)
        near, far = (max(map(abs, bounds(noise, {**box, v.name: wall + side * k * gap}))) for k in (1, 4))
        return math.isfinite(wall) and 1.9 * near < far < 2.1 * near

    return vanishes(v.low, 1), vanishes(v.high, -1)


def _finite_part(low: float, high: float) -> tuple[float, float]:
    """A stretch inside a range, clear of its ends."""
    start = low if math.isfinite(low) else min(high - 1, 0)
    length = high - start if math.isfinite(high) else 1.0
    return start + 0.1 * length, start + 0.9 * length
