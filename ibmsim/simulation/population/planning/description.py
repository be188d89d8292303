"""Say in words how a population model is simulated."""

from ibmsim.simulation.population.planning.plan import Kind, Plan
from ibmsim.simulation.population.planning.shape import Shape


def describe(plan: Plan) -> list[str]:
    """The algorithm and its accuracy, a sentence a line."""
    shape, step = Shape(plan), plan.model.run.step
    stepped = shape.COUPLED or shape.ODE or shape.SDE
    size = f"of {step:g} (run.step)" if step else "chosen as the run goes (run.step overrides it)"
    lines = [
        f"With a step {size}; births and deaths are thinned within it." if stepped else "Exact, by thinning."
    ]
    if plan.averaged and not stepped:
        lines = ["By thinning."]
    lines += [
        f"The rate {rate.text} is infinite at a point, and takes its mean over a short interval there."
        for rate in plan.averaged
    ]
    lines.append(
        {
            "bins": "Rates are bounded over bins of the states present.",
            "cells": "Neighbours are found in cell lists, so an event costs the same in any area.",
            "direct": "A rate or kernel has no bound over a range of states, so each individual's rates are "
            "kept: an event costs time in proportion to the population. Adding a small constant to a "
            "denominator avoids that.",
        }[plan.engine]
    )
    for term in {plan.rules[t.rule].written.place: t for t in plan.terms if t.kind == Kind.SUMMED}.values():
        sums = [plan.sums[q] for q in plan.rules[term.rule].needs if plan.costly(q)]
        if sums and not shape.DIRECT and not (shape.BINS and plan.has_tangent(term.rule)):
            over = (
                "distinct states"
                if shape.CLONED
                else "neighbours"
                if all(s.local for s in sums)
                else "everyone"
            )
            lines.append(f"The rate {plan.rules[term.rule].written.text} takes whole sums over {over}.")
    notes = {
        "Motion with constant coefficients is drawn exactly, when it is needed.": shape.EXACT_MOTION,
        "An ODE is followed when it is needed, by steps of order 3 unless it is linear.": shape.ODE,
        "An SDE is followed by steps of weak order 2 (1 at a wall), when it is needed.": shape.SDE,
        "Near a wall where the noise vanishes, steps are those of a square-root process.": shape.SQUARE_ROOT,
        "Steps are checked for narrow features by interval arithmetic.": (shape.NARROW or shape.STEP_LIMITED)
        and not step,
        "Motion depends on interactions: all advance together, to second order in the drift.": any(
            map(plan.frozen, range(shape.SPECIES))
        ),
        "Individuals and the environment take turns in common steps, to weak order 2.": shape.ENVIRONMENT,
        "Movers are kept in cells; a pair is missed with a chance under 1e-11.": shape.CELL_MOTION,
    }
    return lines + [note for note, holds in notes.items() if holds]
