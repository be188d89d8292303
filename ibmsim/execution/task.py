"""What a worker is asked to do, and what it answers."""

from __future__ import annotations

import hashlib
import math
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ibmsim import limits, simulation
from ibmsim.execution.clock import ShiftedProcess, shifted_solution
from ibmsim.limits.solution import Progress, Solution
from ibmsim.model import Model, from_zero
from ibmsim.process import Arrays, Process
from ibmsim.results.manifest import versions
from ibmsim.results.piece import Piece

_ENGINE_SOURCES = ("formula", "model", "simulation", "limits", "execution/replicates.py")


@dataclass(frozen=True, eq=False)
class Recipe:
    """All that a worker needs to compute a result. Without a method, the individuals are simulated."""

    model: Model
    method: str | None = None
    # Functions that can be pickled, should a process or a solver of one's own take the place of ibmsim's.
    prepare: Callable[[Model], Process] | None = None
    solve: Callable[[Model, Progress], Solution] | None = None
    key: str = field(default_factory=lambda: uuid.uuid4().hex)

    @property
    def stochastic(self) -> bool:
        """Whether the result is random, and so has replicates and checkpoints."""
        return self.method is None or limits.is_stochastic(self.method, self.model)

    @property
    def replicates(self) -> int:
        return self.model.run.replicates if self.stochastic else 1

    def process(self) -> Process:
        """Compile the random process."""
        if self.prepare:
            return self.prepare(self.model)
        inner = from_zero(self.model)
        process = limits.prepare(inner, self.method) if self.method else simulation.prepare(inner)
        return ShiftedProcess(process, self.model, inner) if self.model.start else process

    def solution(self, progress: Progress) -> Solution:
        """Solve the deterministic limit."""
        if self.solve:
            return self.solve(self.model, progress)
        assert self.method
        solution = limits.solve(from_zero(self.model), self.method, progress)
        return shifted_solution(solution, self.model) if self.model.start else solution


@dataclass(frozen=True, eq=False)
class Task:
    """Replicates `first` to `stop - 1`. With none, the worker only makes ready."""

    recipe: Recipe
    first: int
    stop: int
    state: Arrays | None = None  # of `first`
    batch_seconds: float = math.inf  # after these, replicates that have not started are given back
    checkpoint_seconds: float = math.inf
    # Other work on the model, in place of replicates. Its second argument raises once it should stop.
    call: Callable[[Model, Callable[[], None]], Any] | None = None


@dataclass
class Report:
    """A message from a worker: results to store, progress, or the end of its task."""

    piece: Piece | None = None
    stop: int | None = None  # replicates from this one on are given back
    share: float = 0.0  # of the replicate under way
    last: bool = False
    error: BaseException | None = None  # of replicate `piece.next`; without a piece, of the worker
    shares_memory: bool = False  # the piece is a view of the worker's memory, valid until it goes on
    seconds: float = 0.0  # of work since the last report
    compile_seconds: float = 0.0
    answer: Any = None  # of a task's `call`


def seed_of(seed: int, replicate: int) -> np.random.SeedSequence:
    """The replicate's number is hashed after the seed has been padded, so no two pairs share a stream."""
    return np.random.SeedSequence(seed, spawn_key=(replicate,))


def branched_seed(seed: int, branch: int) -> int:
    """Another seed that follows from this one, for an ensemble that must be independent of its own."""
    return int(np.random.SeedSequence([branch, seed]).generate_state(1, np.uint64)[0] >> 16)


@cache
def engine() -> str:
    """A digest of the code on which a path and its saved state depend."""
    root = Path(__file__).parents[1]
    digest = hashlib.sha256(f"{versions()['numpy']} {versions()['numba']}".encode())
    for part in _ENGINE_SOURCES:
        paths = [root / part] if part.endswith(".py") else (root / part).rglob("*.py")
        for path in sorted(paths, key=Path.as_posix):
            digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:16]
