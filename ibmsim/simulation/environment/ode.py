"""Follow the environment's drift while the population stays as it is.

Between frequent events one step of Heun's method is enough. Otherwise the steps are those of Shampine and
Reichelt's Rosenbrock pair of orders 2 and 3, which is L-stable, so a stiff variable does not shorten them.
"""

import math

from ibmsim.formula.enclosure import enclose
from ibmsim.simulation.compiled.block import inlined
from ibmsim.simulation.environment.state import (
    ABRUPT,
    BAD_DRIFT,
    END_SLOPE,
    MIDDLE_SLOPE,
    NONLINEAR,
    NOW,
    SLOPE,
    STAGE_1,
    STAGE_2,
    STAGE_3,
    TIME_SLOPE,
    TRIAL,
    EnvironmentBlock,
    linearise,
    slopes,
)

TOLERANCE = 1e-9  # of one step, relative to the level
MOST_STEPS = 20_000  # in one call
REACHED, LEFT_BOX, UNFINISHED = range(3)
_GAMMA, _E32 = 1 / (2 + math.sqrt(2)), 6 + math.sqrt(2)
_SLIDING = 2000  # short steps in succession, which show a variable held on a jump of its drift


@inlined
def follow(s: EnvironmentBlock, target: float) -> int:
    """Advance `level_time` to the target, unless a component leaves its box or it takes too many steps."""
    h = target - s.level_time
    if h <= 0:
        return REACHED
    slopes(s, s.level_time, NOW, SLOPE)
    if _heun(s, h) and not (NONLINEAR and _hides_peak(s, h)):
        _accept(s, target)
        return REACHED
    return _follow_in_steps(s, target)


@inlined
def _allowed(s: EnvironmentBlock, i: int) -> float:
    size = max(abs(s.level[i]), abs(s.level[TRIAL * s.components + i]))
    return TOLERANCE * (size + 1e-6 * s.level_peak[i]) + 1e-300


@inlined
def _heun(s: EnvironmentBlock, h: float) -> bool:
    """Whether even Euler's error is small, and the step ends in the box."""
    n, y, good = s.components, s.level, True
    for i in range(n):
        y[TRIAL * n + i] = y[i] + h * y[SLOPE * n + i]
    slopes(s, s.level_time + h, TRIAL, END_SLOPE)
    for i in range(n):
        correction = h / 2 * (y[END_SLOPE * n + i] - y[SLOPE * n + i])
        y[TRIAL * n + i] += correction
        good &= abs(correction) <= 100 * _allowed(s, i)
        good &= (s.box_low[i] <= y[TRIAL * n + i]) & (y[TRIAL * n + i] <= s.box_high[i])
        good &= (i < s.variables) | (y[SLOPE * n + i] >= 0)
    return good


@inlined
def _accept(s: EnvironmentBlock, time: float) -> None:
    for i in range(s.components):
        s.level[i] = min(max(s.level[TRIAL * s.components + i], s.level_floor[i]), s.level_ceiling[i])
    s.level_time = time


def _follow_in_steps(s: EnvironmentBlock, target: float) -> int:
    n = s.components
    for _ in range(MOST_STEPS):
        slopes(s, s.level_time, NOW, SLOPE)
        for i in range(n):
            slope, s.level_peak[i] = s.level[SLOPE * n + i], max(s.level_peak[i], abs(s.level[i]))
            if not abs(slope) < 1e300 or (i >= s.variables and slope < -1e-12):
                s.environment_fault, s.environment_culprit = BAD_DRIFT, i
                return UNFINISHED
        linearise(s, s.level_time)
        left = target - s.level_time
        h = _controlled_step(s, left)
        if s.environment_fault:
            return UNFINISHED
        outside = _outside(s)
        if outside:
            h = _time_of_exit(s, h)
        _accept(s, target if h == left else min(s.level_time + h, target))
        if outside or s.level_time == target:
            return LEFT_BOX if outside else REACHED
    return UNFINISHED


def _controlled_step(s: EnvironmentBlock, left: float) -> float:
    """Leaves in TRIAL the end of a step that is accurate, and returns its length."""
    span = s.environment_span
    shortest = span * (1e-6 if ABRUPT and s.short_steps > _SLIDING else 1e-15)
    while True:
        h = min(max(s.level_step, shortest), left)
        error = _rosenbrock(s, h)
        if h <= shortest and not error < math.inf:
            s.environment_fault = BAD_DRIFT
            return h
        factor = min(5.0, max(0.2, 0.8 / (error + 1e-9) ** (1 / 3)))
        sound = error <= 1 and not (
            _passes_wall(s) or _turns_outside(s, h) or (NONLINEAR and _hides_peak(s, h))
        )
        if sound or h <= shortest:
            s.level_step = max(h * factor, s.level_step) if h == left else h * factor
            s.short_steps = 0 if h > 1e-5 * span else s.short_steps + int(h < left and h < 1e-7 * span)
            return h
        s.level_step = h * min(factor, 0.5)


def _rosenbrock(s: EnvironmentBlock, h: float) -> float:
    """Fills TRIAL and END_SLOPE. Returns the error as a share of that allowed, and names its culprit."""
    n, y, t = s.components, s.level, s.level_time
    _factorise(s, h * _GAMMA)
    for i in range(n):
        y[STAGE_1 * n + i] = y[SLOPE * n + i] + h * _GAMMA * y[TIME_SLOPE * n + i]
    _solve(s, STAGE_1 * n)
    for i in range(n):
        y[TRIAL * n + i] = y[i] + h / 2 * y[STAGE_1 * n + i]
    slopes(s, t + h / 2, TRIAL, MIDDLE_SLOPE)
    for i in range(n):
        y[STAGE_2 * n + i] = y[MIDDLE_SLOPE * n + i] - y[STAGE_1 * n + i]
    _solve(s, STAGE_2 * n)
    for i in range(n):
        y[STAGE_2 * n + i] += y[STAGE_1 * n + i]
        y[TRIAL * n + i] = y[i] + h * y[STAGE_2 * n + i]
    slopes(s, t + h, TRIAL, END_SLOPE)
    for i in range(n):
        y[STAGE_3 * n + i] = (
            y[END_SLOPE * n + i]
            - _E32 * (y[STAGE_2 * n + i] - y[MIDDLE_SLOPE * n + i])
            - 2 * (y[STAGE_1 * n + i] - y[SLOPE * n + i])
            + h * _GAMMA * y[TIME_SLOPE * n + i]
        )
    _solve(s, STAGE_3 * n)
    worst = 0.0
    for i in range(n):
        error = h / 6 * abs(y[STAGE_1 * n + i] - 2 * y[STAGE_2 * n + i] + y[STAGE_3 * n + i]) / _allowed(s, i)
        if not error <= worst:
            worst, s.environment_culprit = error if error == error else math.inf, i
    for i in range(n):
        # The scheme is rational, and would follow y′ = y² through infinity without an error.
        if (
            h * s.jacobian[i * (n + 1)] > 1
            and y[SLOPE * n + i] * y[END_SLOPE * n + i] > 0 > y[i] * y[TRIAL * n + i]
        ):
            worst, s.environment_culprit = math.inf, i
    return worst


def _factorise(s: EnvironmentBlock, scale: float) -> None:
    """LU of I − scale × Jacobian, with partial pivoting."""
    n, a = s.components, s.factors
    for k in range(n * n):
        a[k] = 1.0 * (k % (n + 1) == 0) - scale * s.jacobian[k]
    for k in range(n):
        p = k
        for i in range(k + 1, n):
            p = i if abs(a[i * n + k]) > abs(a[p * n + k]) else p
        s.pivots[k] = p
        for j in range(k, n):
            a[k * n + j], a[p * n + j] = a[p * n + j], a[k * n + j]
        for i in range(k + 1, n):
            a[i * n + k] /= a[k * n + k]
            for j in range(k + 1, n):
                a[i * n + j] -= a[i * n + k] * a[k * n + j]


def _solve(s: EnvironmentBlock, at: int) -> None:
    n, a, y = s.components, s.factors, s.level
    for k in range(n):
        y[at + k], y[at + s.pivots[k]] = y[at + s.pivots[k]], y[at + k]
        for i in range(k + 1, n):
            y[at + i] -= a[i * n + k] * y[at + k]
    for k in range(n - 1, -1, -1):
        for j in range(k + 1, n):
            y[at + k] -= a[k * n + j] * y[at + j]
        y[at + k] /= a[k * n + k]


def _outside(s: EnvironmentBlock) -> bool:
    found = False
    for i in range(s.components):
        value = min(max(s.level[TRIAL * s.components + i], s.level_floor[i]), s.level_ceiling[i])
        found |= (value < s.box_low[i]) | (value > s.box_high[i])
    return found


def _passes_wall(s: EnvironmentBlock) -> bool:
    """By more than the tolerance. Steps shorten until one ends on the wall, where the variable rests."""
    found = False
    for i in range(s.variables):
        value = s.level[TRIAL * s.components + i]
        found |= max(s.level_floor[i] - value, value - s.level_ceiling[i]) > _allowed(s, i)
    return found


def _turns_outside(s: EnvironmentBlock, h: float) -> bool:
    """Whether a variable may leave the box and come back within the step."""
    n, found = s.components, False
    for i in range(s.variables):
        first, last = s.level[SLOPE * n + i], s.level[END_SLOPE * n + i]
        if first * last < 0:
            beyond = h / 2 * first * first / (first - last)
            extreme = min(max(s.level[i] + beyond, s.level_floor[i]), s.level_ceiling[i])
            found |= (abs(beyond) > _allowed(s, i)) & ((extreme < s.box_low[i]) | (extreme > s.box_high[i]))
    return found


def _time_of_exit(s: EnvironmentBlock, h: float) -> float:
    """By bisection, so that it does not depend on the proposal at which the step was to end."""
    inside = 0.0
    for _ in range(36):
        middle = (inside + h) / 2
        _rosenbrock(s, middle)
        inside, h = (inside, middle) if _outside(s) else (middle, h)
    _rosenbrock(s, h)
    return h


@inlined
def _hides_peak(s: EnvironmentBlock, h: float) -> bool:
    moved = ABRUPT
    for i in range(s.variables):
        moved |= abs(s.level[TRIAL * s.components + i] - s.level[i]) > 1e-4 * abs(s.level[i])
    return moved and _search_peaks(s, h)


def _search_peaks(s: EnvironmentBlock, h: float) -> bool:
    """Whether a slope goes far beyond its values at the ends of the step.

    Interval bounds are loose in proportion to the step, so an excess that halving leaves is a real one.
    """
    n = s.components
    for k in range(s.sum_count):
        s.slope_low[1 + n + k] = s.slope_high[1 + n + k] = s.environment_sums[k]
    for i in range(n):
        least, most = _slope_between(s, i, h, 0.0, 1.0)
        first, last = s.level[SLOPE * n + i], s.level[END_SLOPE * n + i]
        if h * max(most - max(first, last), min(first, last) - least) <= _allowed(s, i):
            continue
        first, middle, last = _slope_at(s, i, h, 0.0), _slope_at(s, i, h, 0.5), _slope_at(s, i, h, 1.0)
        low, high = min(min(first, last), middle), max(max(first, last), middle)
        whole = max(most - high, low - least)
        if h * whole > _allowed(s, i) and whole > (high - low) / 4:
            for half in range(2):
                least, most = _slope_between(s, i, h, half / 2, (half + 1) / 2)
                if max(most - high, low - least) >= 0.75 * whole and whole < math.inf:
                    return True
    return False


def _slope_at(s: EnvironmentBlock, i: int, h: float, share: float) -> float:
    return _slope_between(s, i, h, share, share)[0]


def _slope_between(s: EnvironmentBlock, i: int, h: float, start: float, end: float) -> tuple[float, float]:
    """Its bounds between two shares of the step's chord."""
    s.slope_low[0], s.slope_high[0] = s.level_time + start * h, s.level_time + end * h
    for j in range(s.variables):
        change = (
            min(max(s.level[TRIAL * s.components + j], s.level_floor[j]), s.level_ceiling[j]) - s.level[j]
        )
        a, b = s.level[j] + start * change, s.level[j] + end * change
        s.slope_low[1 + j], s.slope_high[1 + j] = min(a, b), max(a, b)
    least, most, _ = enclose(s.slope_code, s.slope_handle[i], s.slope_low, s.slope_high)
    return least, most
