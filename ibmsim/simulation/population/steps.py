"""Choose the steps of motion that has no exact solution."""

import math

import numpy as np

from ibmsim.formula.evaluate import evaluate
from ibmsim.formula.interval import bounds
from ibmsim.formula.tree import Call, Expr, names
from ibmsim.simulation.population.plan import Plan
from ibmsim.simulation.population.state import State

# What one step of coupled motion may hold, on average over the individuals.
CORRECTION = 0.03  # as a share of the distance moved
TRAVEL = 0.25  # as a share of the range, or of twice the range of interaction
EVENTS = 0.2  # births and deaths per individual


def longest_step(plan: Plan, noisy: bool) -> float:
    """The step of one individual adapts to its surroundings, but could not see a brief change in time."""
    model = plan.model
    if model.run.step:
        return model.run.step
    rules = [plan.rules[r].expr for m in plan.motions for r in (m.drift, m.noise)]
    features = [_briefest(part, model.parameters, model.end) for r in rules for part in _of_time(r, plan)]
    return min([model.end / (200 if noisy else 20), *features])


def _of_time(expr: Expr, plan: Plan) -> list[Expr]:
    """The largest parts of a formula that depend on time alone."""
    if names(expr) - plan.model.parameters.keys() == {"t"}:
        return [expr]
    return [part for a in expr.args for part in _of_time(a, plan)] if isinstance(expr, Call) else []


def _briefest(expr: Expr, parameters: dict[str, float], end: float) -> float:
    """A step so short that the formula does nothing in it which its values at three times would hide."""
    low, high = bounds(expr, {**parameters, "t": (0.0, end)})
    spans, step = [0.0], end
    while spans and step > 1e-6 * end and math.isfinite(high - low):
        hiding = []
        for start in spans[:: 1 + len(spans) // 64]:
            seen = evaluate(expr, {**parameters, "t": np.linspace(start, start + step, 3)})
            least, most = bounds(expr, {**parameters, "t": (start, start + step)})
            if max(most - seen.max(), seen.min() - least) > 0.05 * (high - low):
                hiding += [start, start + step / 2]
        spans, step = hiding, step / 2
    return step / 2 if step < end / 2 else end


def next_coupled_step(s: State) -> float:
    """Follow the pace that the step just ended has shown. Only the past decides, so nothing is biased."""
    elapsed, living = s.time - s.step_start, max(s.living, 1)
    strain = s.strain.tolist()
    s.strain[:] = 0
    if elapsed <= 0:
        return s.step
    events = (s.events - s.step_events) / living
    paces = [events / EVENTS, elapsed * 0.02 * s.rate / living / EVENTS]
    # What births and deaths add to the corrections is noise, which biases little.
    allowed = CORRECTION * (1 + min(events / EVENTS, 1))
    for corrected, moved, travelled in zip(strain[::3], strain[1::3], strain[2::3], strict=True):
        paces += [corrected / moved / allowed if moved else 0.0, travelled / living / TRAVEL]
    wanted, weight = max(paces) / elapsed * s.step, min(elapsed / s.step, 1.0)
    # A small population shows its pace with noise, so average, unless the step is far too short.
    change = 0.25**weight if wanted < 0.01 else 1 + weight * (wanted - 1) / 2
    return min(max(s.step / change, 1e-9 * s.end), s.end / 50, s.longest_step)
