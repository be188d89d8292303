"""Whether an individual's own step resolves its drift and noise, judged by interval arithmetic."""

from ibmsim.formula.enclosure import enclose
from ibmsim.simulation.population.bounds.intervals import bound
from ibmsim.simulation.population.motion.state import MotionState
from ibmsim.simulation.population.planning.state import OWN, PERIODIC, TIME

UNSEEN = 0.02  # the share of a step's change that a feature may hide
NONLINEAR = 0.04  # and by which a formula may depart from a straight line
# In `s.velocity`, for each motion: the least and the greatest drift within the step, and the noise.
SLOWEST, FASTEST, NOISE = range(3)


def departures(s: MotionState, formula: int, pieces: int) -> tuple[float, float, float]:
    """Examine a formula over the box in the registers, which is left changed.

    Returns its size at the centre, how far it can pass beyond what the centres of the box's faces suggest
    (a hidden window or peak), and its second differences (a jump or bend).
    """
    least, most, _ = bound(s, formula, pieces)
    if not most - least > 1e-3 * abs(most):
        return abs(most), 0.0, 0.0
    inputs = OWN + 2 * s.boxed + s.sums
    for r in range(inputs):
        s.box[2 * r], s.box[2 * r + 1] = s.low[r], s.high[r]
        s.low[r] = s.high[r] = (s.low[r] + s.high[r]) / 2
    centre = low = high = enclose(s.code, s.handle[formula], s.low, s.high)[0]
    bend = 0.0
    for r in range(inputs):
        if s.reads[formula * inputs + r] and s.box[2 * r] < s.box[2 * r + 1]:
            middle = s.low[r]
            s.low[r] = s.high[r] = s.box[2 * r]
            down = enclose(s.code, s.handle[formula], s.low, s.high)[0] - centre
            s.low[r] = s.high[r] = s.box[2 * r + 1]
            up = enclose(s.code, s.handle[formula], s.low, s.high)[0] - centre
            s.low[r] = s.high[r] = middle
            low, high, bend = low + min(down, up), high + max(down, up), bend + abs(down + up) / 2
    return abs(centre), max(max(low - least, most - high), 0.0), bend


def irregularity(
    s: MotionState, species: int, i: int, step: float, steps: float, deviations: float, along: int
) -> tuple[float, float]:
    """What is hidden in row i's drifts and noises, and what bends, as shares of its change in one step.

    The box reaches as far as the drift leads in `steps` steps, and `deviations` sd of one step's noise.
    It extends in all directions, or only along motion `along` if that is not negative.
    """
    hidden, bend, root = 0.0, 0.0, step**0.5
    for m in range(s.first_motion[species], s.first_motion[species + 1]):
        v, at = species * s.boxed + s.motion_column[m], 3 * m
        change = (
            max(-s.velocity[at + SLOWEST], s.velocity[at + FASTEST]) * step + s.velocity[at + NOISE] * root
        )
        change += 1e-7 * min(abs(s.rows[i + s.motion_column[m]]), s.range_high[v] - s.range_low[v]) + 1e-300
        for part in range(2):
            rule, weight = (s.motion_noise[m], root) if part else (s.motion_drift[m], step)
            for wrapped in range(2 * s.narrow_rule[rule]):
                crosses = _load_reach(s, species, i, step * steps, root * deviations, along, wrapped)
                _, beyond, second = departures(s, rule, 1)
                hidden, bend = max(hidden, beyond * weight / change), max(bend, second * weight / change)
                if not crosses:
                    break
    return hidden, bend


def _load_reach(
    s: MotionState, species: int, i: int, time: float, spread: float, along: int, wrapped: int
) -> bool:
    """Put in the registers the states that row i can reach. Returns whether they cross a periodic boundary.

    The part beyond that boundary is loaded if `wrapped`. The times are those of `s.span_of_step`.
    """
    s.low[TIME], s.high[TIME], crosses = s.span_of_step[0], s.span_of_step[1], False
    for c in range(s.boxed):
        s.low[OWN + c] = s.high[OWN + c] = s.rows[i + c]
    for m in range(s.first_motion[species], s.first_motion[species + 1]):
        if along >= 0 and m != along:
            continue
        c, at = s.motion_column[m], 3 * m
        v, noise = species * s.boxed + c, s.velocity[at + NOISE] * spread
        low = s.rows[i + c] + min(s.velocity[at + SLOWEST], 0.0) * time - noise
        high = s.rows[i + c] + max(s.velocity[at + FASTEST], 0.0) * time + noise
        if s.boundary[v] == PERIODIC and (low < s.range_low[v] or high > s.range_high[v]):
            shift = wrapped * (s.range_high[v] - s.range_low[v]) * (1 if low < s.range_low[v] else -1)
            low, high, crosses = low + shift, high + shift, True
        s.low[OWN + c], s.high[OWN + c] = max(low, s.range_low[v]), min(high, s.range_high[v])
    return crosses


def set_velocity(s: MotionState, m: int, slowest: float, fastest: float, noise: float) -> None:
    """Say how a motion moves in the step that is to be judged."""
    s.velocity[3 * m + SLOWEST], s.velocity[3 * m + FASTEST] = slowest, fastest
    s.velocity[3 * m + NOISE] = abs(noise)


def resolves(s: MotionState, species: int, i: int, start: float, end: float, at_jump: bool) -> bool:
    """Whether a step is short enough. A jump never looks straight, so if `at_jump` a step may cross one,
    provided that it is far shorter than any window whose edge the jump is.
    """
    s.span_of_step[0], s.span_of_step[1] = start, end
    hidden, bend = irregularity(s, species, i, end - start, 1.0, 4.0, -1)
    if hidden > UNSEEN or bend <= NONLINEAR:
        return hidden <= UNSEEN
    return at_jump and irregularity(s, species, i, end - start, 500.0, 12.0, -1)[0] <= UNSEEN


def safe_correction(s: MotionState, species: int, m: int, i: int, change: float, duration: float) -> float:
    """As much of a coupled step's correction to motion m as does not carry row i into or over a feature."""
    drift, noise = s.velocity[3 * m + FASTEST], s.velocity[3 * m + NOISE]
    speed = max(abs(drift), abs(change) / duration) * (1 if change > 0 else -1)
    s.span_of_step[0] = s.span_of_step[1] = s.time
    set_velocity(s, m, speed, speed, noise)
    for attempt in range(11 if change != 0 else 0):
        hidden, bend = irregularity(s, species, i, change / speed, 1.0, 0.0, m)
        if hidden <= UNSEEN and bend <= NONLINEAR:
            break
        change = change / 4 if attempt < 10 else 0.0
    set_velocity(s, m, drift, drift, noise)
    return change
