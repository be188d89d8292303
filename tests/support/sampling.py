"""Samples of a random scenario from the engines and the reference simulators, and its limit."""

import hashlib
import os
import time
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from ibmsim import limits, simulation
from ibmsim.model.population import PopulationModel
from ibmsim.simulation import reference
from ibmsim.simulation.predator_prey import reference as predator_reference
from tests.support.random_scenarios import SMALLEST, draw

CACHE = "IBMSIM_STUDY_CACHE"  # the environment variable that names a folder for samples at two sizes
RATIO = 16  # of the two sizes
_SIZES = [SMALLEST * RATIO * 2**k for k in range(2, 15)]
_REPLICATES = 24
_PATIENCE = 40  # CPU seconds, after which a limit or a sample is given up


class TooSlow(Exception):
    """A study gave up waiting. It is counted, like a refusal."""


def _patience(seconds):
    """A function that raises once this much more CPU time has been used."""
    deadline = time.process_time() + seconds

    def check(*_):
        if time.process_time() > deadline:
            raise TooSlow(f"not done in {seconds} CPU seconds")

    return check


def _paths(model, seed):
    """The engine's rows, one replicate after another, each with the CPU seconds that it took."""
    process, seeds = simulation.prepare(model), np.random.SeedSequence(seed)
    check = _patience(_PATIENCE)
    while True:
        began, rows, done = time.process_time(), np.empty((len(model.times), len(model.columns))), 0
        path = process.start(*seeds.spawn(1))
        while done < len(rows):
            done += path.advance(model.times[done:], rows[done:])
            check()
        yield rows, time.process_time() - began


def runs(model, replicates, seed, seconds=None):
    """[replicate, time, column]. With `seconds`, from a third to thrice as many, as that time allows."""
    samples, spent = [], 0.0
    for rows, cost in islice(_paths(model, seed), replicates * (3 if seconds else 1)):
        samples.append(rows)
        spent += cost
        if seconds and spent > seconds and 3 * len(samples) >= replicates:
            break
    return np.array(samples)


def reference_runs(model, replicates, seed):
    """The same from a reference simulator. That for predators gives only the last row."""
    rng = np.random.default_rng(seed)
    if isinstance(model, PopulationModel):
        return np.array([reference.simulate(model, rng, model.end / 100) for _ in range(replicates)])
    prey, predators, searching = predator_reference.simulate(model, rng, replicates).T
    share = np.divide(searching, predators, out=np.full(replicates, np.nan), where=predators > 0)
    columns = prey, prey / model.prey.scale, predators, predators / model.predator.scale, share
    return np.column_stack(columns)[:, None, :]


def limit(seed, other_units=False, overrides=None):
    """The scenario and its solution. A census grows with the size, so it is solved at its shortest."""
    scenario = draw(seed, SMALLEST, other_units)
    if not scenario.files:
        scenario = draw(seed, _SIZES[-1], other_units)
    model = scenario.model(overrides)
    return scenario, limits.solve(model, limits.choose(model), _patience(_PATIENCE))


@dataclass(frozen=True)
class TwoSizes:
    """Runs at `size` and at `size`/RATIO. The change between them shows how far the limit still is."""

    size: int
    large: np.ndarray
    small: np.ndarray


def two_sizes(seed, size, seconds=None):
    large = runs(draw(seed, size).model(), _REPLICATES, (seed, 1), seconds)
    small = runs(draw(seed, size // RATIO).model(), 3 * _REPLICATES, (seed, 2), seconds and seconds / 4)
    return TwoSizes(size, large, small)


def affordable(seed, seconds, fresh=False):
    """`two_sizes` at the largest size that takes about so many CPU seconds, from the cache if it is there."""
    folder, scenario = os.environ.get(CACHE), draw(seed)
    key = hashlib.sha256(repr((scenario.text, scenario.files, seed, seconds)).encode()).hexdigest()[:16]
    path = Path(folder, f"{seed}-{key}.npz") if folder else None
    if path and path.exists() and not fresh:
        with np.load(path) as stored:
            return TwoSizes(int(stored["size"]), stored["large"], stored["small"])
    sample = two_sizes(seed, _affordable_size(seed, seconds / _REPLICATES), seconds)
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)
        unfinished = path.with_suffix(f".{os.getpid()}.npz")
        np.savez(unfinished, **vars(sample))
        unfinished.replace(path)
    return sample


def _affordable_size(seed, seconds):
    """The size at which one replicate takes about so long. A census is kept short enough to read quickly."""

    def cost(size):
        # Some parts of an engine are compiled at their first use, so a short run is tried twice.
        costs = (cost for _, cost in _paths(draw(seed, size).model(), (seed, 0)))
        first = next(costs)
        return min(first, next(costs)) if size == SMALLEST or seconds < 3 * first < 0.5 else first

    # Where even a handful of individuals takes that long, more of them come almost free.
    seconds = max(seconds, 3 * cost(SMALLEST))
    sizes = _SIZES[:6] if draw(seed).files else _SIZES
    for index in range(0, len(sizes), 2):
        spent = cost(sizes[index])
        if 2.5 * spent > seconds:
            return sizes[min(index + (1.5 * spent < seconds), len(sizes) - 1)]
    return sizes[-1]
