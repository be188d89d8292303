"""What a random process offers to those who run it: the simulations and the stochastic limits."""

from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from ibmsim.formula.evaluate import Floats

Arrays = dict[str, NDArray[Any]]  # numbers or fixed-width text, so that NPZ files need no pickle


def progress_arrays(time: float, events: int, proposals: int, generator: Any, failed: bool = False) -> Arrays:
    """The part of a portable state that all processes share. `generator` is the four words of an SFC64."""
    numbers = {"time": float(time), "events": events, "proposals": proposals, "failed": failed}
    return {key: np.array(x) for key, x in numbers.items()} | {"generator": np.array(generator, np.uint64)}


class Path(Protocol):
    """One replicate under way."""

    @property
    def time(self) -> float: ...

    @property
    def events(self) -> int: ...

    @property
    def proposals(self) -> int: ...

    def advance(self, times: Floats, rows: Floats) -> int:
        """Work towards `times[-1]` for a fraction of a second; return how many of `rows` are filled.

        `rows[i]` gets the model's columns at `times[i]`, with NaN where there is no value. The caller
        calls again with the times that remain. How times are split over calls never changes the path.
        Rows that precede a failure are returned first, and the next call raises RunError.
        """
        ...

    def snapshot(self) -> Arrays:
        """The state at `times[-1]`, once `advance` has filled that row.

        Individuals are `SPECIES.VARIABLE` arrays. Gridded densities are laid out by `limits.solution`.
        """
        ...

    def records(self) -> Arrays:
        """What the path has gathered besides rows and snapshots, such as `genealogy.*`."""
        ...

    def notes(self) -> list[str]:
        """What the user should be told about this path, a sentence each."""
        ...

    def save(self) -> Arrays:
        """The whole state, random numbers included, between two calls of `advance`."""
        ...

    def portable(self, saved: Arrays) -> Arrays:
        """The same state in terms of the model alone, for later versions; `progress_arrays` is part of it.

        `saved` is what `save` has just returned, so that the two can share large arrays.
        """
        ...


class Process(Protocol):
    """A model made ready to run. Each worker builds its own, and runs one path at a time."""

    @property
    def compile_seconds(self) -> float: ...

    def start(self, seed: np.random.SeedSequence) -> Path: ...

    def resume(self, saved: Arrays) -> Path:
        """Go on, bit for bit, from what this very code saved."""
        ...

    def restart(self, portable: Arrays, seed: np.random.SeedSequence) -> Path:
        """Go on from a portable state, with the same law and new random numbers."""
        ...
