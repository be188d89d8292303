"""See events through that need more memory than compiled code has."""

import numpy as np

from ibmsim.simulation.population.control import RELAYOUT
from ibmsim.simulation.population.driver.windows import Windows
from ibmsim.simulation.population.engine import CHOOSE_ACTORS, COMMIT, INSERT_STAGED, RESUME_TURNS, TAKE_TURNS
from ibmsim.simulation.population.state import State


def finish_event(s: State, windows: Windows) -> None:
    """Commit an event that waits for room, and insert what is still staged. A layout is then due."""
    if s.needed and s.status <= RELAYOUT:
        make_room(s, windows)
        windows.call(s, COMMIT)
    _insert_rest(s, windows)


def run_scheduled(s: State, windows: Windows, event: int) -> None:
    """Carry out an event at a set time."""
    s.event, (s.turn_row, s.turn_bucket) = (
        event,
        np.zeros((2, s.total[s.event_species[event]] * s.event_has_actor[event] + 1), np.int64),
    )
    windows.call(s, CHOOSE_ACTORS)
    windows.call(s, TAKE_TURNS)
    while s.needed and s.status <= RELAYOUT:
        make_room(s, windows)
        windows.call(s, RESUME_TURNS)
    s.turn_row = s.turn_bucket = np.zeros(1, np.int64)
    windows.call(s, INSERT_STAGED)
    _insert_rest(s, windows)


def _insert_rest(s: State, windows: Windows) -> None:
    while s.staged_count and s.status <= RELAYOUT:
        if windows.shape.CLONED:  # a layout numbers the clones anew
            s.staged[windows.shape.CLONE :: s.width] = -1
        windows.lay_out(s, None)
        windows.call(s, INSERT_STAGED)
        s.status = max(s.status, RELAYOUT)


def make_room(s: State, windows: Windows) -> None:
    """Let `s.needed` more products be staged. No row or node is moved."""
    if windows.shape.GENEALOGY:
        windows.ancestry.reserve(s, s.needed)
    if s.staged_count + s.needed > s.staged_room:
        allocate_staging(s, 2 * s.staged_count + s.needed + s.needed // 2)
    s.needed = 0


def allocate_staging(s: State, room: int) -> None:
    """New arrays for so many staged products, which keep those that are there."""
    for name, each in (("staged", s.width), ("staged_species", 1), ("staged_copies", 1)):
        old, held = getattr(s, name), s.staged_count * each
        new = np.zeros(room * each, dtype=old.dtype)
        new[:held] = old[:held]
        setattr(s, name, new)
    s.staged_room = room
