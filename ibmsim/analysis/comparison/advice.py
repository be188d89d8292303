"""What to try after a comparison."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence

import numpy as np

from ibmsim import limits
from ibmsim.analysis.comparison import causes
from ibmsim.analysis.comparison.gaps import percent
from ibmsim.analysis.comparison.measurement import Measurement
from ibmsim.analysis.comparison.shapes import Pairs
from ibmsim.errors import InputError
from ibmsim.model import Model, override
from ibmsim.model.population import PopulationModel
from ibmsim.model.predator_prey import PredatorPreyModel

# A method, the methods that it improves on, and why.
_BETTER = (
    (
        "moments",
        ("density", "local", "fluctuations"),
        "This limit ignores that individuals cluster or avoid each other: try --method moments.",
    ),
    ("density", ("local",), "This limit shrinks interactions to a point: try --method density."),
    ("substitution", ("canonical",), "This limit needs small mutation steps: try --method substitution."),
)


def advise(measured: Measurement, doubts: Sequence[str] = (), sizes_tried: bool = False) -> list[str]:
    """A sentence for each thing to try. `doubts` are further reasons to suspect the solver."""
    model = measured.run.model
    if measured.verdict == "undecided":
        return [_to_decide(measured), *_two_outcomes(measured)]
    if measured.verdict == "agrees":
        noisy = (measured.single_run_error or 0) > measured.tolerance
        if noisy and measured.limit.method == "density" and _fits(model, "fluctuations"):
            return ["The equation gives the mean, not one run: --method fluctuations predicts their spread."]
        return []
    if explained := _two_outcomes(measured):
        return explained
    said = _left_out(measured)
    if doubts := [*causes.solver_doubts(measured), *doubts]:
        remedy = f"To check, {causes.solver_remedy(measured)}, and see whether the limit moves."
        if isinstance(model, PopulationModel) and any(species.dynamics for species in model.species):
            remedy += " If it does not, try a smaller run.step."
        return [f"The solver of the limit may be at fault: {'; '.join(doubts)}. {remedy}", *said]
    if isinstance(model, PredatorPreyModel):
        ratio = _clock_ratio(model)
        said.append(
            f"The limit averages over searches and meals, whose clock here runs {ratio:.3g} times as fast as "
            "that of births and deaths. "
            f"--set prey.scale={10 * model.prey.scale:.10g} makes it ten times faster."
        )
        with contextlib.suppress(InputError):
            if _clock_ratio(override(model, {"K": 4 * model.K})) <= 1.001 * ratio:
                return [*said, "A larger K alone leaves that ratio as it is."]
    if sizes_tried:
        return said
    sizes = ",".join(f"{model.K * factor:.10g}" for factor in (1, 4, 16))
    return [*said, f"--K {sizes} measures how fast the gap closes as the population grows."]


def _to_decide(measured: Measurement) -> str:
    """More replicates, unless the solver's error alone keeps the verdict open."""
    if needed := measured.replicates_needed:
        return f"Add --replicates {needed}, or accept a wider --tolerance."
    if measured.stopped > measured.tolerance / 2:
        return (
            f"A passage stopped {percent(measured.stopped)} of the replicates while the limit went on, and "
            f"their later values are unknown. To follow them, add {without_stops(measured.run.model)}."
        )
    worst = max((g for g in measured.judged if g.verdict == "undecided"), key=lambda gap: gap.limit_error)
    if not worst.limit_error:
        return "The gap is too close to the tolerance to tell: choose another --tolerance."
    return (
        f"The limit's own error is in the way, {percent(worst.limit_error)} in {worst.column}: "
        f"{causes.solver_remedy(measured)}, or widen --tolerance."
    )


def without_stops(model: Model) -> str:
    """The flags that let every replicate run to the end."""
    passages = model.passages if isinstance(model, PopulationModel) else ()
    return " ".join(f"--set passages.{each.name}.stop=false" for each in passages if each.stop)


def _two_outcomes(measured: Measurement) -> list[str]:
    """The cause of the gap, if some replicates end as the limit does and the others clearly elsewhere."""
    if not (measured.split and measured.split.explains):
        return []
    return [
        "Chance decides between two outcomes, as between a minor and a major outbreak, and the equation "
        "describes one of them. Use the simulation for the chance of each. If a few founders decide, that "
        "chance follows their number: a larger K changes it only where they are given as a density."
    ]


def _left_out(measured: Measurement) -> list[str]:
    """What the individuals do and this limit ignores, with the method that includes it if there is one."""
    model, method = measured.run.model, measured.limit.method
    said = [text for better, after, text in _BETTER if method in after and _fits(model, better)]
    if method != "superprocess" and isinstance(model, PopulationModel) and model.scaling.eta == 1:
        said.append("Demographic noise survives in this scaling: try --method superprocess.")
    if not said and method != "moments":
        said += filter(None, map(_pattern, measured.pairs))
    if method == "moments":
        said.append("The closure is an approximation: try other weights with --set limit.closure=[1,1,1].")
    if not measured.limit.stochastic and any(each.share > 0.02 for each in measured.extinct.values()):
        said.append("Replicates that die out pull the mean down, and a deterministic limit cannot die out.")
    if isinstance(model, PopulationModel) and method in ("density", "fluctuations"):
        mutates = any(product.mutation for event in model.events for product in event.products)
        if mutates and any(gap.kind == "trait" for gap in causes.differing(measured)):
            said.append("A likely cause: the equation breeds from tails of far less than one individual.")
    return said


def _clock_ratio(model: Model) -> float:
    """How many times faster searches and meals are than births and deaths: K1/K2."""
    assert isinstance(model, PredatorPreyModel)
    return model.prey.scale / model.predator.scale


def _pattern(pairs: Pairs) -> str | None:
    """A sentence if near neighbours are clearly more or fewer than the limit supposes."""
    near, ours = slice(0, 4), pairs.simulation
    found, supposed = ours.value[near].mean(), np.interp(pairs.distances[near], *pairs.limit).mean()
    if not abs(found - supposed) > max(0.05 * supposed, 4 * np.sqrt(np.mean(ours.error[near] ** 2) / 2)):
        return None
    return (
        f"Individuals of {pairs.species} {'cluster' if found > supposed else 'keep apart'}, which this limit "
        f"ignores: their pair correlation at short range is {found:.2f}, where it supposes {supposed:.2f}."
    )


def _fits(model: Model, method: str) -> bool:
    """Whether this method accepts the model."""
    try:
        return limits.choose(model, method) == method
    except InputError:
        return False
