"""Drives one of SciPy's ODE solvers so that no step passes over a narrow feature of the equation."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ibmsim.formula.evaluate import Floats

Path = Callable[[Any], Floats]  # the state at times within a step


def checked_steps(
    start: Callable[[float, Floats, float], Any],
    time: float,
    state: Floats,
    end: float,
    missed: Callable[[float, float, Path], float | None],
) -> Iterator[Any]:
    """Yields the solver after each step, up to `end` or a step that failed.

    `start(time, state, stop)` makes a solver. `missed(first, last, path)` gives the share of a step at which
    it should have ended, or None. Such a step is taken again, by a solver that stops there.
    """
    stop = end
    while time < end:
        stop = stop if time < stop else end
        solver = start(time, state, stop)
        while solver.status == "running":
            solver.step()
            if solver.status == "failed":
                yield solver
                return
            share = missed(time, solver.t, solver.dense_output()) if solver.t > time else None
            margin = 64 * math.ulp(solver.t)
            if share and time + margin < (sooner := time + share * (solver.t - time)) < solver.t - margin:
                stop = sooner
                break
            time, state = solver.t, solver.y.copy()
            yield solver


def first_step(speeds: Floats, jacobian: Floats, room: float) -> float:
    """For LSODA on logarithms. Its own guess ignores stiffness, and fails where the state is at rest."""
    fastest = np.nan_to_num(np.abs(np.r_[speeds, jacobian.ravel()]), posinf=0).max()
    return float(min(room, 1e-4 / fastest) if fastest else room)
