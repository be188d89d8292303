"""One solution, at one fineness of the steps and of the nodes of laws."""

import math
from dataclasses import dataclass, field

import numpy as np

from ibmsim.errors import RunError
from ibmsim.formula.evaluate import Floats
from ibmsim.limits.cohorts.plan import Plan
from ibmsim.limits.cohorts.population import Cohorts
from ibmsim.limits.cohorts.recording import Recorder
from ibmsim.limits.cohorts.stepping import Counter, Population, Step, Stepper
from ibmsim.limits.cohorts.work import Unsolved, Work
from ibmsim.limits.solution import Progress

_FEWEST_STEPS = 24
_SHORTEST = 1e-9  # step, as a share of the longest
_SPENT = 1e-18  # a cohort is dropped below this share of both its own first mass and its species


@dataclass(eq=False)
class Trial:
    """What was recorded, up to the end or to a failure."""

    fineness: int
    rows: list[Floats] = field(default_factory=list)
    gross: list[Floats] = field(default_factory=list)  # the scales of `Recorder.row`
    snapshots: list[Population] = field(default_factory=list)
    failure: str | None = None
    doubt: float = 0.0  # an error that no refinement would show
    steps: int = 0
    cohorts: int = 0  # the most at one time


def attempt(plan: Plan, fineness: int, work: Work, progress: Progress) -> Trial:
    """Raises `Unsolved` if the work runs out."""
    trial = Trial(fineness)
    with np.errstate(all="ignore"):
        try:
            _Path(plan, trial, work).run(progress)
        except RunError as error:
            trial.failure = str(error)
    return trial


class _Path:
    """The population as it advances."""

    def __init__(self, plan: Plan, trial: Trial, work: Work) -> None:
        self._plan, self._trial, self._stepper = plan, trial, Stepper(plan, trial.fineness, work)
        model = plan.model
        self._population = [self._stepper.nursery.founders(i) for i in range(len(model.species))]
        self._population.append(Cohorts.points(np.array([model.volume]), np.zeros((1, 0))))
        self._counts: dict[Counter, float] = {}
        self._slopes: dict[str, float] = {}
        self._time, self._span = 0.0, math.inf

    def run(self, progress: Progress) -> None:
        plan, trial, model, recorder = self._plan, self._trial, self._plan.model, Recorder(self._stepper)
        rows, pictures = set(model.times.tolist()), set(model.snapshot_times.tolist())
        longest = min(model.end / _FEWEST_STEPS, model.limit.step or math.inf)
        for stop in sorted({*rows, *pictures, *plan.due}):
            if gap := stop - self._time:
                self._advance(stop, gap / math.ceil(gap / longest - 1e-9) / trial.fineness, progress)
            else:
                self._settle()
            for event in plan.due.get(stop, ()):
                self._keep(*self._stepper.jump(self._population, event, stop))
                self._settle()
            if stop in rows:
                values, scales = recorder.row(self._population, self._counts, stop)
                trial.rows.append(values)
                trial.gross.append(scales)
            if stop in pictures:
                trial.snapshots.append(self._population)

    def _settle(self) -> None:
        self._slopes = {}
        if any(life.thresholds for life in self._plan.lives):
            self._accept(self._stepper.settle(self._population, self._time))

    def _advance(self, stop: float, longest: float, progress: Progress) -> None:
        stepper = self._stepper
        while self._time < stop:
            pieces = math.ceil((stop - self._time) / min(self._span, longest) - 1e-6)
            end = stop if pieces <= 1 else self._time + (stop - self._time) / pieces
            span = end - self._time
            try:
                step = stepper.step(self._population, self._time, end, self._slopes)
            except RunError:
                if span < 1e-4 * longest:
                    raise
                self._span = span / 4  # to find when it begins
                continue
            # A sum that jumps bends as much in any step, but matters less in a shorter one.
            error = step.error / stepper.tolerance * min(1, 64 * span / longest)
            if error <= 1:
                self._accept(step)
                stepper.note_peaks()
                self._time, self._slopes = end, step.slopes
                self._trial.steps += 1
                progress(end / self._plan.model.end)
            elif span < _SHORTEST * longest:
                raise Unsolved(f"the solution makes no headway at t = {self._time:.6g}")
            grown = span * min(max(0.85 / math.sqrt(error + 1e-9), 0.25), 3) if error == error else span / 4
            self._span = max(grown, self._span) if error < 0.5 else grown

    def _accept(self, step: Step) -> None:
        if step.failure:
            raise step.failure
        self._trial.doubt += step.doubt
        self._keep(step.population, step.counts)

    def _keep(self, population: Population, counts: dict[Counter, float]) -> None:
        for key, amount in counts.items():
            self._counts[key] = self._counts.get(key, 0.0) + amount
        kept = []
        for life, cohorts, before in zip(self._plan.lives, population, self._population, strict=True):
            if not life.mobile and len(cohorts.mass) > len(before.mass):
                cohorts = cohorts.merged()
            alive = cohorts.mass > _SPENT * bool(life.mobile) * np.minimum(
                cohorts.first_mass, cohorts.mass.sum()
            )
            kept.append(cohorts if alive.all() else cohorts.take(alive))
        self._population = kept
        self._trial.cohorts = max(self._trial.cohorts, sum(len(cohorts.mass) for cohorts in kept[:-1]))
