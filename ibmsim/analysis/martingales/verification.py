"""Run the tests on a process, and hold what they found."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ibmsim.analysis.martingales.generator import Generator, Window
from ibmsim.analysis.martingales.population import PopulationGenerator
from ibmsim.analysis.martingales.sampling import Sampler
from ibmsim.analysis.martingales.scores import FALSE_ALARMS, POWER, Check, Scores, forgiven
from ibmsim.model import Model, features
from ibmsim.model.population import PopulationModel
from ibmsim.process import Process

FEATURES = (features.EVENTS | features.ENVIRONMENTS) - {features.Feature.ENVIRONMENT_THRESHOLDS}
_BATCH = 1e5  # microseconds of evaluation at a time
_LARGEST_TERMS = 1e6  # windows × rules × observables


@dataclass(frozen=True)
class Verification:
    """Whether a simulation behaves as the generator of its model says."""

    checks: tuple[Check, ...]
    threshold: float  # the largest score that agrees
    resolution: dict[str, float]  # by rule, the smallest relative error that would have been seen
    wrong_columns: tuple[str, ...]  # recorded values that do not follow from the individuals
    seed: int
    replicates: int
    windows: int
    events: int  # inside the windows
    notes: tuple[str, ...]
    folder: Path | None = None

    @property
    def agrees(self) -> bool:
        return all(check.agrees for check in self.checks) and not self.wrong_columns

    def summary(self) -> dict[str, Any]:
        """What `--json` prints."""
        verdict = {"verdict": "agrees" if self.agrees else "disagrees"}
        levels = {"false_alarms": FALSE_ALARMS, "power": POWER}
        return verdict | levels | asdict(self) | {"folder": self.folder and str(self.folder)}


def unstopped(model: Model) -> Model:
    """The model with no passage that ends a path, since a path is observed to its end."""
    if not isinstance(model, PopulationModel):
        return model
    return replace(model, passages=tuple(replace(passage, stop=False) for passage in model.passages))


def examine(
    model: Model,
    process: Process,
    seed: int,
    effort: float = 1.0,
    progress: Callable[[str, float | None], None] | None = None,
) -> Verification:
    """Test the paths of `process` against the generator of `model`."""
    generator = _generator(model)
    sampler = Sampler(model, process, generator, np.random.SeedSequence(seed), effort)
    if progress:
        sampler.waiting = lambda: progress("Verifying", min(1.0, sampler.spent / sampler.budget))
    scores, rng = Scores(generator, model.end), np.random.default_rng([seed, 1])
    most = _LARGEST_TERMS / (len(generator.rules) * len(generator.observables))
    batch: list[Window] = []
    wrong: dict[str, None] = {}
    windows, events, work = 0, 0, 0.0

    def flush() -> None:
        with np.errstate(all="ignore"):
            scores.add(batch, generator.measure(batch, rng))
            wrong.update(dict.fromkeys(generator.wrong_columns(batch[rng.integers(len(batch))].probe)))
        batch.clear()
        sampler.waiting()

    for window, cost in sampler.windows():
        batch.append(window)
        windows, events, work = windows + 1, events + window.end.events - window.start.events, work + cost
        if work >= _BATCH or len(batch) >= most:
            flush()
            work = 0.0
    if batch:
        flush()

    checks, notes = scores.checks(), list(generator.notes)
    tested = {check.observable for check in checks}
    notes += [
        f"{name} is left out: it was not always finite."
        for name in generator.observables
        if name not in tested
    ]
    if error := forgiven(generator):
        notes.append(f"States may move by steps, so an error of {error:.1%} in all rates is forgiven.")
    if generator.thresholds:
        notes.append("Events with `when` have no rate, so means are tested and variances are not.")
    if sampler.skipped:
        notes.append("Some events with `at` were not tested: they involve too many pairs. Try a smaller K.")
    return Verification(
        tuple(checks),
        scores.threshold,
        scores.resolution(),
        tuple(wrong),
        seed,
        sampler.replicates,
        windows,
        int(events),
        tuple(notes),
    )


def _generator(model: Model) -> Generator:
    if isinstance(model, PopulationModel):
        features.require(model, FEATURES, "`verify`", "Use `ibmsim compare`.")
        return PopulationGenerator(model)
    from ibmsim.analysis.martingales.predators import Predators

    return Predators(model)
