"""Make a state that another version of ibmsim saved fit for this one."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np

from ibmsim.errors import InputError
from ibmsim.execution import checkpoint, format_1
from ibmsim.execution.task import Recipe
from ibmsim.process import Arrays
from ibmsim.results.store import Pause, Store


def upgrader(recipe: Recipe, store: Store) -> Callable[[Pause], Arrays | None]:
    """A function that reads such a state and gives its portable part, or None if that cannot be used."""
    grids = cache(lambda: format_1.superprocess_nodes(recipe, store.grid_edges()))
    stops = np.union1d(recipe.model.times, recipe.model.snapshot_times)

    def upgraded(pause: Pause) -> Arrays | None:
        state = store.state(pause)
        try:
            position, portable = state[checkpoint.POSITION], checkpoint.portable_part(state)
            if portable and portable["version"] > checkpoint.VERSION:
                cause = "this state was saved by a later version of ibmsim"
                raise InputError(cause, "Upgrade ibmsim.", str(store.file_of(pause)))
            portable = portable or format_1.portable(recipe, state, grids)
            # A path that has met an error stands before its last row, or says that it failed.
            if not portable or portable.get("failed", False):
                return None
            if position[0] and portable["time"] < stops[position[0] - 1] * (1 - 1e-12):
                return None
        except (LookupError, ValueError, TypeError):
            raise store.unreadable(pause) from None
        return checkpoint.wrapped(portable, position)

    return upgraded
