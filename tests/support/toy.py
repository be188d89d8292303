"""A process that needs no compiler, for testing the machinery around the engines.

`launch` starts the `ibmsim` command with this process in the place of the simulation.
"""

import os
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np

from ibmsim import cli
from ibmsim.api import runs, sweeps
from ibmsim.errors import CappedError, RunError
from ibmsim.execution import scheduler
from ibmsim.execution.task import Recipe
from ibmsim.model import load
from ibmsim.process import progress_arrays

SCENARIO = """
name: toy
parameters:
  chunk: 1000   # events in each call of `advance`
  fault: -1     # the replicate that fails, half way
species:
  bug:
    traits: {x: {}}
    death: 0 * chunk * fault
    initial: {count: 20, state: {x: 0}}
time: {end: 5, every: 1}
output: {snapshots: [0, 2.5, 5]}
run: {seed: 1}
"""
PAUSE = "TOY_PAUSE"  # in the environment: seconds slept in each call of `advance`
RATE = 8.0  # events per unit of time


class Walk:
    """At each event, one individual is born or dies."""

    def __init__(self, model, generator, x, numbers):
        self.model, self.generator, self.x = model, generator, x
        self.time, self.next_event = numbers[:2]
        self.events, self.replicate = map(int, numbers[2:])

    @property
    def proposals(self):
        return 2 * self.events

    def advance(self, times, rows):
        parameters, filled = self.model.parameters, 0
        if pause := os.environ.get(PAUSE):
            time.sleep(float(pause))
        for _ in range(int(parameters["chunk"])):
            while filled < len(times) and times[filled] < self.next_event:
                x = self.x
                rows[filled] = (len(x), len(x), x.mean(), x.std()) if len(x) else (0, 0, np.nan, np.nan)
                filled += 1
            if filled == len(times):
                break
            if error := self._error():
                if filled:
                    break
                raise error
            born = self.generator.random() < 0.5
            self.x = np.append(self.x, self.generator.normal()) if born else self.x[1:]
            self.time, self.events = self.next_event, self.events + 1
            self.next_event += self.generator.exponential(1 / RATE)
        return filled

    def _error(self):
        if self.replicate == self.model.parameters["fault"] and self.next_event > self.model.end / 2:
            return RunError("the rate is negative", "Mend it.")
        if len(self.x) > (self.model.run.max_individuals or np.inf):
            return CappedError("there are too many individuals")
        return None

    def snapshot(self):
        return {"bug.x": self.x}

    def records(self):
        return {"toy.events": np.array([self.events])}

    def notes(self):
        return ["It is a toy.", *["Its number is odd."] * (self.replicate % 2)]

    def save(self):
        numbers = np.array([self.time, self.next_event, self.events, self.replicate])
        return {
            "x": self.x,
            "numbers": numbers,
            "random": self.generator.bit_generator.state["state"]["state"],
        }

    def portable(self, saved):
        time = self.next_event  # the rows before it may have been written
        return saved | progress_arrays(time, self.events, self.proposals, saved["random"])


class Toy:
    compile_seconds = 0.25

    def __init__(self, model):
        self.model = model

    def start(self, seed):
        generator = np.random.Generator(np.random.SFC64(seed))
        x = np.zeros(self.model.species[0].initial[0].count)
        return Walk(self.model, generator, x, [0.0, generator.exponential(1 / RATE), 0, seed.spawn_key[0]])

    def resume(self, saved):
        bits = np.random.SFC64()
        bits.state = bits.state | {"state": {"state": saved["random"]}}
        return Walk(self.model, np.random.Generator(bits), saved["x"], saved["numbers"].tolist())

    def restart(self, portable, seed):
        generator = np.random.Generator(np.random.SFC64(seed))
        return Walk(self.model, generator, portable["x"], portable["numbers"].tolist())


def model(folder, overrides=None):
    path = folder / "toy.yaml"
    path.write_text(SCENARIO)
    return load(path, overrides)


def run(model, out, workers=1, **options):
    return runs.produce(Recipe(model, prepare=Toy), out, workers, **options)


def data(folder):
    """The files that must not depend on how a result was computed."""
    return {name: (folder / name).read_bytes() for name in ("series.csv", "snapshots.npz", "scenario.yaml")}


def launch(*arguments, pause=0, **options):
    command = [sys.executable, "-c", "from tests.support.toy import main; main()", *map(str, arguments)]
    environment = os.environ | {PAUSE: str(pause), "PYTHONPATH": str(Path(__file__).parents[2])}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([*command, "--no-plots"], env=environment, **pipes | options)


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.005)
    return value


def main():
    runs.Recipe = sweeps.Recipe = partial(Recipe, prepare=Toy)
    scheduler._WORTH_A_PROCESS = scheduler._TRIAL_SECONDS = 0
    cli.main()
