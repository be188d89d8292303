"""Follow each cohort along its characteristic for one step of the population. Compiled by `compiled`.

A cohort takes its own steps, by the Bogacki-Shampine pair, so a threshold or a singular hazard that one of
them meets costs the others nothing. Formulas are the registers of an `interval.Program`. They are evaluated
at the stages and bounded between them, and a step is cut if the bounds show that the stages missed something.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ibmsim.formula import enclosure as rule
from ibmsim.formula.evaluate import Floats

Ints = NDArray[np.int64]

CLOSED, PERIODIC, ABSORBING = range(3)
# The columns of `Batch.report`.
DOUBT, THRESHOLD, THRESHOLD_TIME, FAULT, FAULT_VALUE, FAULT_MASS, FAULT_INPUTS = range(7)
HEAVIEST = 1e150  # beyond this the square of a mass overflows

_TIE = 1e-12  # values this close are equal: an age that is summed over steps must still equal `t`
_PATIENCE = 80  # cuts without a find, before bounds are taken to be merely loose
_STAGES = (0.0, 0.5, 0.75, 1.0)
_WEIGHTS = (2 / 9, 1 / 3, 4 / 9, 0.0)
_ERRORS = (-5 / 72, 1 / 12, 1 / 9, -1 / 8)


class Rules(NamedTuple):
    """The formulas of one species. Their inputs are `t`, the variables, then the sums over others."""

    steps: Ints  # [step, (operation, target, three operands)]
    results: Ints  # the register of each formula; the drifts come first
    domains: Floats  # [formula, (least, most, how far beyond these counts as a fault)]
    growth: Floats  # the weight of each formula in the growth rate of the cohort's own mass
    integrated: Ints  # the formulas that are integrated against the mass
    thresholds: Ints  # the conditions at which a cohort stops, so that an event can take effect
    mobile: Ints  # the variable that each drift moves
    boundaries: Ints
    ranges: Floats  # [drift, (low, high)]


class Batch(NamedTuple):
    """Cohorts, which are changed in place, and what happened to them."""

    mass: Floats
    states: Floats  # [cohort, variable]
    armed: Ints  # a bit for each threshold that has been false since it last fired
    start: Floats  # the time into the step at which each begins
    sums: Floats  # [cohort or 1, sum, power]: parabolas in the share of the step that has passed
    moments: Floats  # [cohort, integrated, ·]: against 1, time, time² and the displacement of each drift
    report: Floats


class Scratch(NamedTuple):
    """Working memory, since compiled code does not allocate."""

    registers: Floats  # [stage, register], then the lower and the upper bounds
    values: Floats  # [stage, formula]
    slopes: Floats  # [stage, ·]: of each mobile variable, then of the logarithm of the mass
    moved: Floats  # [stage, ·]: the same quantities' change since the start of the cohort's step
    fluxes: Floats  # [stage, integrated]
    memory: Floats  # [·, ·]: rounding left over, displacement, largest move, largest integral


class Clock(NamedTuple):
    """The step of the population, and how closely to follow it."""

    start: float
    span: float
    horizon: float  # the model's end
    tolerance: float
    sliding_step: float  # of a cohort that slides along a jump of its drift
    timed: bool  # whether a formula reads `t`
    most_steps: int


def advance(rules: Rules, batch: Batch, work: Scratch, clock: Clock) -> int:
    """Take every cohort to the end of the step. Returns the steps taken, at most about `most_steps`."""
    taken = 0
    for i in range(len(batch.mass)):
        if batch.mass[i] > 0 and taken < clock.most_steps:
            taken += _follow(rules, batch, work, clock, i, clock.most_steps - taken)
    return taken


def _follow(rules: Rules, batch: Batch, work: Scratch, clock: Clock, i: int, most: int) -> int:
    """One cohort. Its time counts from its own start, so that the first steps can be as short as need be."""
    drifts, span = len(rules.mobile), clock.span - batch.start[i]
    for j in range(work.memory.shape[1]):
        for row in range(4):
            work.memory[row, j] = 0.0
    log_mass, elapsed, h, taken = math.log(batch.mass[i]), 0.0, span, 0
    patience, reversals, last_reversal, fresh, fault = _PATIENCE, 0, 0.0, True, -1
    while taken < most:
        if fresh:
            fault, fresh = _stage(rules, batch, work, clock, i, 0, elapsed, h, log_mass, False), False
        if _fires(rules, batch, work, i, elapsed) or elapsed >= span:
            break
        taken += 1
        left, sliding = span - elapsed, reversals > 6
        if sliding:
            # Euler steps zigzag along the jump in Filippov's proportions, and close in on it at the end.
            h = min(clock.sliding_step, max(left / 6, 1e-12 * span))
        h = left if h > 0.999 * left else h
        later_fault = -1
        for stage in range(1, 4):
            found = _stage(rules, batch, work, clock, i, stage, elapsed, h, log_mass, sliding)
            later_fault = max(later_fault, found)
        error = 0.0 if sliding else _error(rules, batch, work, clock, i, h)
        forced = h <= 2e-15 * elapsed + 1e-290 * span
        if error > 1 and not forced:
            h *= max(0.2, 0.8 * error ** (-1 / 3))
            patience = _PATIENCE
            continue
        crossing = _crosses(rules, batch, work, i)
        if not sliding:
            if h > 1e-13 * clock.span and not forced and _switches(rules, work):
                h /= 2
                continue
            if (crossing or later_fault > fault == -1) and h > 1e-8 * clock.span:
                h /= 2
                continue
            if patience > 0 and h > 1e-13 * span and not forced and _hides(rules, batch, work, clock, i):
                h, patience = h / 2, patience - 1
                continue
            if _reverses(rules, work):
                reversals = reversals + 1 if elapsed - last_reversal < clock.sliding_step else 0
                last_reversal = elapsed
        if min(fault, found) >= 0 and h > 1e-9 * clock.span:
            _note_fault(rules, batch, work, i, fault, log_mass)
            if rules.growth[fault] < 0 and work.registers[0, rules.results[fault]] == math.inf:
                log_mass = -math.inf
        if forced or _at_round_off(rules, work, clock, h):
            batch.report[i, DOUBT] += 4 * abs(work.moved[3, drifts])
        _integrate(rules, batch, work, i, batch.start[i] + elapsed, h)
        log_mass += work.moved[3, drifts]
        if not _move(rules, batch, work, i):
            log_mass = -math.inf
        for j in range(drifts):
            if not abs(batch.states[i, rules.mobile[j]]) < HEAVIEST**2:
                log_mass = math.inf  # a state that runs away counts as a blow-up too
        if not -745 < log_mass < 350:
            break
        elapsed = span if h == left else elapsed + h
        h *= 4.0 if error < 0.01 else max(1.0, 0.8 * error ** (-1 / 3))
        fresh, fault = crossing, found
        _reuse_last_stage(work)
    batch.mass[i] *= math.exp(min(log_mass - math.log(batch.mass[i]), 709.0))
    return taken


def _stage(
    rules: Rules,
    batch: Batch,
    work: Scratch,
    clock: Clock,
    i: int,
    stage: int,
    elapsed: float,
    h: float,
    log_mass: float,
    euler: bool,
) -> int:
    """Evaluate every formula at one stage. Returns the first that is outside its domain, or -1."""
    at, slopes, moved = work.registers, work.slopes, work.moved
    drifts, variables = len(rules.mobile), batch.states.shape[1]
    for j in range(drifts + 1):
        if stage == 3 and not euler:
            first = slopes[0, j]
            moved[3, j] = h * (first + (slopes[1, j] - first) / 3 + (slopes[2, j] - first) * (4 / 9))
        else:
            moved[stage, j] = h * _STAGES[stage] * slopes[0 if euler else stage - 1, j] if stage else 0.0
    time = batch.start[i] + elapsed + h * _STAGES[stage]
    at[stage, 0] = min(clock.start + time, clock.horizon)
    for v in range(variables):
        at[stage, 1 + v] = batch.states[i, v]
    for j in range(drifts):
        x = batch.states[i, rules.mobile[j]] + (work.memory[0, j] + moved[stage, j])
        at[stage, 1 + rules.mobile[j]] = min(max(x, rules.ranges[j, 0]), rules.ranges[j, 1])
    sums, share, row = batch.sums, time / clock.span, min(i, len(batch.sums) - 1)
    for k in range(sums.shape[1]):
        at[stage, 1 + variables + k] = sums[row, k, 0] + share * (sums[row, k, 1] + share * sums[row, k, 2])
    steps = rules.steps
    for n in range(len(steps)):
        a, b, c = at[stage, steps[n, 2]], at[stage, steps[n, 3]], at[stage, steps[n, 4]]
        at[stage, steps[n, 1]] = _value(steps[n, 0], a, b, c)
    fault, growth = -1, 0.0
    for f in range(len(rules.results)):
        raw = at[stage, rules.results[f]]
        held = min(max(raw, rules.domains[f, 0]), rules.domains[f, 1]) if math.isfinite(raw) else 0.0
        if fault < 0 and not abs(raw - held) <= rules.domains[f, 2]:
            fault = f
        work.values[stage, f] = held
        growth += rules.growth[f] * held
    for j in range(drifts):
        speed, x = work.values[stage, j], at[stage, 1 + rules.mobile[j]]
        blocked = rules.boundaries[j] == CLOSED and x == rules.ranges[j, 1 if speed > 0 else 0]
        slopes[stage, j] = 0.0 if blocked else speed
    slopes[stage, drifts] = growth
    mass = math.exp(min(log_mass + moved[stage, drifts], 360.0)) if len(rules.integrated) else 0.0
    for k in range(len(rules.integrated)):
        work.fluxes[stage, k] = mass * work.values[stage, rules.integrated[k]]
    return fault


def _value(op: int, a: float, b: float, c: float) -> float:
    """One operation on numbers. NaN passes through, as in `evaluate`."""
    if op == rule.ADD:
        return a + b
    if op == rule.SUBTRACT:
        return a - b
    if op == rule.MULTIPLY:
        return a * b
    if op == rule.DIVIDE:
        return a / b
    if op == rule.POWER:
        return a * a if b == 2 else a**b
    if op == rule.EXP:
        return math.exp(a)
    if op == rule.WHERE:
        return a if a != a else b if a != 0 else c
    if op == rule.MEET or a != a or (op == rule.LOG and a == math.inf):
        return a
    if (op == rule.LOG or op == rule.SQRT) and a < 0:
        return math.nan
    if rule.LESS <= op <= rule.EQUAL:
        tied = a == b or abs(a - b) < _TIE * abs(a)
        return b if b != b else 1.0 * (op != rule.LESS if tied else op != rule.EQUAL and a < b)
    if (op == rule.MIN or op == rule.MAX) and b != b:
        return a if a == (op == rule.MAX) else b  # as `and` and `or`, which stop at their first operand
    return rule.step(op, a, a, b, b, c, c)[0]


def _error(rules: Rules, batch: Batch, work: Scratch, clock: Clock, i: int, h: float) -> float:
    """The largest error of the step, as a multiple of what is allowed. No unit enters."""
    slopes, memory, drifts, worst = work.slopes, work.memory, len(rules.mobile), 0.0
    for j in range(drifts + 1):
        error, slowest = 0.0, math.inf
        for stage in range(4):
            error += h * _ERRORS[stage] * (slopes[stage, j] - slopes[0, j])
            slowest = min(slowest, abs(slopes[stage, j]))
        scale = abs(work.moved[3, j])
        if j == drifts:
            allowed = clock.tolerance * (min(scale, 1.0) + clock.span / clock.horizon) + 1e-14 * scale
        else:
            # An error of position is one of time, which is what carries over to a faster or slower zone.
            memory[2, j] = max(memory[2, j], h * min(abs(slopes[1, j]), abs(slopes[2, j])))
            allowed = clock.tolerance * (scale + slowest * clock.span + 1e-9 * memory[2, j])
            allowed += 1e-14 * abs(batch.states[i, rules.mobile[j]])
        worst = _worse(worst, error, allowed)
    for k in range(len(rules.integrated)):
        error = gain = 0.0
        for stage in range(4):
            error += h * _ERRORS[stage] * work.fluxes[stage, k]
            gain += h * _WEIGHTS[stage] * abs(work.fluxes[stage, k])
        if work.moved[2, drifts] < 1:
            memory[3, k] = max(memory[3, k], gain, h * abs(work.fluxes[3, k]))
        scale = gain + abs(batch.moments[i, k, 0]) + 0.01 * memory[3, k]
        worst = _worse(worst, error, clock.tolerance * scale)
    return worst


def _worse(worst: float, error: float, allowed: float) -> float:
    ratio = abs(error) / (allowed + 1e-300)
    return max(worst, ratio) if ratio == ratio else math.inf


def _fires(rules: Rules, batch: Batch, work: Scratch, i: int, elapsed: float) -> bool:
    """Whether a threshold has turned true. The first such is reported, and they are numbered from 1 there."""
    for k in range(len(rules.thresholds)):
        if work.values[0, rules.thresholds[k]] == 0:
            batch.armed[i] |= 1 << k
        elif batch.armed[i] >> k & 1 and batch.report[i, THRESHOLD] == 0:
            batch.armed[i] ^= 1 << k
            batch.report[i, THRESHOLD], batch.report[i, THRESHOLD_TIME] = k + 1, batch.start[i] + elapsed
    return batch.report[i, THRESHOLD] > 0


def _switches(rules: Rules, work: Scratch) -> bool:
    """Whether a threshold changes within the step."""
    changes = False
    for k in range(len(rules.thresholds)):
        least, most = _seen(work.values, rules.thresholds[k])
        changes |= least < most
    return changes


def _crosses(rules: Rules, batch: Batch, work: Scratch, i: int) -> bool:
    """Whether the step ends beyond an end that absorbs or wraps."""
    for j in range(len(rules.mobile)):
        x = batch.states[i, rules.mobile[j]] + (work.memory[0, j] + work.moved[3, j])
        if rules.boundaries[j] != CLOSED and _beyond(rules, j, x):
            return True
    return False


def _beyond(rules: Rules, j: int, x: float) -> bool:
    """Both ends belong to the range, however the steps that led there were rounded."""
    slack = _TIE * abs(x) if abs(x) < math.inf else 0.0
    return not rules.ranges[j, 0] - slack <= x <= rules.ranges[j, 1] + slack


def _seen(at: Floats, register: int) -> tuple[float, float]:
    """The range of a register over the stages."""
    a, b, c, d = at[0, register], at[1, register], at[2, register], at[3, register]
    return min(min(a, b), min(c, d)), max(max(a, b), max(c, d))


def _hides(rules: Rules, batch: Batch, work: Scratch, clock: Clock, i: int) -> bool:
    """Whether some part of a formula may go far beyond its values at the stages: a window, peak or dip."""
    at, steps = work.registers, rules.steps
    for register in range(1 + batch.states.shape[1] + batch.sums.shape[1]):
        at[4, register], at[5, register] = _seen(at, register)
    for n in range(len(steps)):
        op, target, a, b, c = steps[n, 0], steps[n, 1], steps[n, 2], steps[n, 3], steps[n, 4]
        least, most = _seen(at, target)
        at[4, target], at[5, target] = least, most
        if at[4, a] == at[5, a] and op >= rule.ABS and op < rule.WHERE:
            continue
        low, high, _ = rule.step(op, at[4, a], at[5, a], at[4, b], at[5, b], at[4, c], at[5, c])
        if (
            rule.LESS <= op <= rule.EQUAL
            and at[5, a] - at[4, b] <= _TIE * abs(at[5, a]) >= at[5, b] - at[4, a]
        ):
            continue
        at[4, target], at[5, target] = min(least, low), max(most, high)
        # Bounds of arithmetic are loose where its operands cancel, and it makes no narrow feature alone.
        slack = 2 * (most - least) + (0.5 if op <= rule.DIVIDE else 0.01) * max(-least, most)
        if max(high - most, least - low) > slack + 1e-300 and op != rule.SUBTRACT and op != rule.ADD:
            return True
    return False


def _reverses(rules: Rules, work: Scratch) -> bool:
    """Whether a drift changes sign where a test switches."""
    turned = False
    for j in range(len(rules.mobile)):
        least, most = _seen(work.slopes, j)
        turned |= least < 0 < most
    for n in range(len(rules.steps) if turned else 0):
        op = rules.steps[n, 0]
        least, most = _seen(work.registers, rules.steps[n, 1])
        if least < most and (rule.LESS <= op <= rule.TRUTH or op == rule.FLOOR):
            return True
    return False


def _at_round_off(rules: Rules, work: Scratch, clock: Clock, h: float) -> bool:
    """Whether the step is too short to change its arguments much, as beside a singular point."""
    if h > 1e-9 * clock.span or (clock.timed and h > 1e-14 * work.registers[0, 0]):
        return False
    for j in range(len(rules.mobile)):
        if abs(work.moved[3, j]) > 1e-14 * abs(work.registers[0, 1 + rules.mobile[j]]):
            return False
    return True


def _note_fault(rules: Rules, batch: Batch, work: Scratch, i: int, formula: int, log_mass: float) -> None:
    """Keep the first fault of a cohort. Formulas are numbered from 1 here."""
    report = batch.report
    if report[i, FAULT] == 0:
        report[i, FAULT], report[i, FAULT_MASS] = formula + 1, math.exp(log_mass)
        report[i, FAULT_VALUE] = work.registers[0, rules.results[formula]]
        for register in range(report.shape[1] - FAULT_INPUTS):
            report[i, FAULT_INPUTS + register] = work.registers[0, register]


def _integrate(rules: Rules, batch: Batch, work: Scratch, i: int, time: float, h: float) -> None:
    """Add an accepted step to the cohort's moments."""
    for k in range(len(rules.integrated)):
        for stage in range(3):
            gain, when = h * _WEIGHTS[stage] * work.fluxes[stage, k], time + h * _STAGES[stage]
            batch.moments[i, k, 0] += gain
            batch.moments[i, k, 1] += gain * when
            batch.moments[i, k, 2] += gain * when * when
            for j in range(len(rules.mobile)):
                batch.moments[i, k, 3 + j] += gain * (work.memory[1, j] + work.moved[stage, j])


def _move(rules: Rules, batch: Batch, work: Scratch, i: int) -> bool:
    """Apply an accepted step, with Kahan's compensation. Returns whether the cohort is still in the range."""
    memory = work.memory
    for j in range(len(rules.mobile)):
        low, high, before = rules.ranges[j, 0], rules.ranges[j, 1], batch.states[i, rules.mobile[j]]
        change = memory[0, j] + work.moved[3, j]
        x = before + change
        memory[0, j], memory[1, j] = change - (x - before), memory[1, j] + work.moved[3, j]
        if rules.boundaries[j] == ABSORBING and _beyond(rules, j, x):
            return False
        if not low <= x <= high:
            wraps = rules.boundaries[j] == PERIODIC and _beyond(rules, j, x)
            x = x - (high - low) * np.floor((x - low) / (high - low)) if wraps else min(max(x, low), high)
            memory[0, j] *= rules.boundaries[j] != CLOSED
        batch.states[i, rules.mobile[j]] = x
    return True


def _reuse_last_stage(work: Scratch) -> None:
    """The last stage of a step is the first of the next."""
    for table in (work.registers, work.values, work.slopes, work.fluxes):
        for column in range(table.shape[1]):
            table[0, column] = table[3, column]
