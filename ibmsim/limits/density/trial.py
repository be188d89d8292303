"""One solution on one grid, from the start to the end or to the first reason to stop."""

import bisect
import heapq
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from ibmsim.errors import RunError
from ibmsim.formula.breakpoints import breakpoints
from ibmsim.formula.evaluate import Floats
from ibmsim.limits.common.formulas import drawn_laws, rate_formulas
from ibmsim.limits.density import recording
from ibmsim.limits.density.jumps import Jumps
from ibmsim.limits.density.layout import Layout
from ibmsim.limits.density.occupancy import Occupancy
from ibmsim.limits.density.passages import Passages
from ibmsim.limits.density.stepping import OdeStepper, StalledError, Step, Stepper
from ibmsim.limits.density.system import System
from ibmsim.limits.solution import Progress
from ibmsim.model.environment_noise import EnvironmentNoise
from ibmsim.process import Arrays

_HEAVIEST = 1e150  # beyond this the square of a mass overflows


@dataclass(eq=False)
class Trial:
    layout: Layout
    tolerance: float
    occupancy: Occupancy
    rows: list[Floats] = field(default_factory=list)
    gross: list[Floats] = field(default_factory=list)  # the rows, as `recording.row` gives them with `gross`
    snapshots: list[Arrays] = field(default_factory=list)
    failure: str | None = None
    evaluations: int = 0
    cohorts: int = 0
    averaged: bool = False  # over the quantiles of a draw


def is_ode(layout: Layout) -> bool:
    """Whether there are only a few masses, at fixed states."""
    cells = sum(math.prod(variable.cells) for variable in layout.model.environment)
    return not layout.gridded and sum(layout.nodes) + cells <= 200


def stops(layout: Layout) -> Iterator[float]:
    """The times at which a step must end, so that no pulse is missed. The last is the model's end."""
    model = layout.model
    exprs = [expr for species in model.species for expr in rate_formulas(species)]
    exprs += [a for species in model.species for law in drawn_laws(species) for a in law.arguments]
    exprs += [formula.expr for variable in model.environment for formula in variable.formulas()]
    exprs += [passage.condition.expr for passage in model.passages]
    windows = {key[1]: window for key, window in layout.windows.items()}
    return itertools.chain(breakpoints(exprs, "t", 0.0, model.end, windows), [model.end])


def attempt(
    layout: Layout,
    tolerance: float,
    progress: Progress,
    give_up_at_edge: bool = False,
    noise: EnvironmentNoise | None = None,
) -> Trial:
    """With `give_up_at_edge`, stop as soon as mass reaches the edge of a window that could be wider."""
    trial = Trial(layout, tolerance, Occupancy(layout))
    progress(0)
    try:
        system = System(layout, noise=noise)
    except RunError as error:
        trial.failure = str(error)
        return trial
    trial.cohorts = sum(one.count for one in system.populations)
    meshes = [c.size.mesh for own in system.effects for effect in own for c in effect.channels]
    meshes += [amount.mesh for own in system.effects for effect in own for amount in effect.releases.values()]
    trial.averaged = any(not draw.exact for mesh in meshes for draw in mesh.draws)
    model, passages = system.model, Passages(system)
    observed = any(species.observe for species in model.species) or any(
        a.graded for a in layout.axes.values()
    )
    times = sorted(
        [(t, False) for t in model.times] + [(t, True) for t in model.snapshot_times], reverse=True
    )

    def record(step: Step, until: float) -> None:
        passages.watch(step)
        while times and times[-1][0] <= until and not (step.jumps and times[-1][0] == step.end):
            t, whole = times.pop()
            if whole:
                trial.snapshots += [recording.snapshot(system, step.at(t))] if t <= passages.end else []
            else:
                state = step.at(t)
                founders = not t and np.array_equal(state, system.initial)
                row = recording.first_row(system) if founders else recording.row(system, t, state)
                trial.rows.append(passages.completed(row, t))
                trial.gross.append(
                    passages.completed(recording.row(system, t, state, True) if observed else row, t)
                )
            progress(t / model.end if model.end else 1)

    last = None
    try:
        for last in march(system, tolerance):
            if error_at_end := system.check(last.stage):
                t, first = _first_error(system, last, error_at_end)
                record(last, t)
                raise first
            record(last, last.end)
            trial.occupancy.observe(system, last.stage)
            leaving = give_up_at_edge and bool(trial.occupancy.breaches())
            trial.occupancy.look(system, last.stage, leaving or last.end == model.end)
            if passages.end < last.end:
                record(_standstill(last, model.end), model.end)
            if leaving or passages.end < last.end:
                break
            if last.stage.state.max() > _HEAVIEST:
                raise StalledError
            progress(last.end / model.end if model.end else 1)
    except RunError as error:
        trial.failure = str(error)
    except StalledError:
        assert last is not None
        trial.failure = _why_stalled(system, last)
    trial.evaluations = system.evaluations
    return trial


def march(system: System, tolerance: float) -> Iterator[Step]:
    """Every step from the start to the end. The first has no length, and nor has that of a jump."""
    stepper, jumps = (OdeStepper if is_ode(system.layout) else Stepper)(system, tolerance), Jumps(system)

    def jumped(t: float, state: Floats) -> Step:
        after = jumps.apply(t, state)
        return Step(t, t, system.evaluate(t, after), lambda _: after)

    def steps(step: Step) -> Iterator[Step]:
        for stop in heapq.merge(_apart(stops(system.layout), jumps.times), jumps.times):
            while step.end < stop:
                for step in stepper.steps(step.end, stop, step.stage.state):  # noqa: B020
                    moment = jumps.first_within(step)
                    if moment is not None and moment < step.end:
                        step = Step(step.start, moment, system.evaluate(moment, step.at(moment)), step.at)
                    if moment is not None or jumps.is_set(step.end):
                        yield replace(step, jumps=True)
                        yield (step := jumped(step.end, step.stage.state))
                        break
                    yield step

    yield (earlier := jumped(0.0, system.initial))
    model, taken = system.model, 0
    undisturbed = not (jumps.times or model.environment or model.passages)
    closed = undisturbed and not any(species.arrivals for species in model.species)
    timeless = undisturbed and not any("t" in read for read in system.felt)
    for step in steps(earlier):
        yield step
        taken += 1
        over = closed and not any(step.stage.state[one.masses].any() for one in system.populations)
        if timeless and taken > 20 and step.end > 1.5 * earlier.end:
            change, elapsed = _change(earlier, step), step.end - earlier.end
            # Settled: no mass, however small, would move by the tolerance if it kept its pace.
            over |= change * model.end < 0.01 * tolerance * elapsed or (
                change < 1e-14 and elapsed > 1e-9 * model.end
            )
            if isinstance(stepper, Stepper):
                # Steps at the edge of stability would keep a steady state trembling for ever.
                calm = change < 100 * tolerance and model.end > 100 * step.end
                stepper.ceiling = min(
                    model.limit.step or math.inf, elapsed / taken * 0.7 if calm else math.inf
                )
            earlier, taken = step, 0
        if over:
            yield _standstill(step, model.end)
            return


def _apart(times: Iterator[float], others: list[float]) -> Iterator[float]:
    """Without those that are one of the `others` but for rounding."""
    for t in times:
        near = others[max((place := bisect.bisect(others, t)) - 1, 0) : place + 1]
        if all(other == t or abs(other - t) > 64 * math.ulp(t) for other in near):
            yield t


def _change(earlier: Step, now: Step) -> float:
    before, after = earlier.stage.state, now.stage.state
    return float((np.abs(after - before) / np.maximum(np.abs(after) + np.abs(before), 1e-300)).max())


def _standstill(step: Step, end: float) -> Step:
    return Step(step.end, end, step.stage, lambda _: step.stage.state)


def _first_error(system: System, step: Step, error: RunError) -> tuple[float, RunError]:
    """The last sound time of a step that ends in error, and the error that follows it."""
    sound, faulty = step.start, step.end
    while faulty - sound > 1e-7 * step.end:
        middle = (sound + faulty) / 2
        found = system.check(system.evaluate(middle, step.at(middle)))
        sound, faulty, error = (sound, middle, found) if found else (middle, faulty, error)
    return sound, error


def _why_stalled(system: System, step: Step) -> str:
    masses = [float(step.stage.state[one.masses].sum()) for one in system.populations]
    name, start = system.populations[int(np.argmax(masses))].species.name, system.initial.sum() or 1
    if max(masses) > 1e6 * start:
        return (
            f"the density of {name} grows without bound: it is {max(masses) / system.model.volume:.3g} "
            f"at t = {step.end:.6g}\nAdd a death rate that rises with an interaction, or end earlier."
        )
    return (
        f"the solution changes too fast to follow at t = {step.end:.6g}\n"
        "Look for a rate or a drift that becomes infinite there."
    )
