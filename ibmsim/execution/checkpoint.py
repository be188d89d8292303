"""What a state file holds, and how a path goes on from it.

The exact part serves only the code that wrote it, and gives the unbroken path bit for bit. The portable
part serves every later version, and gives a path of the same law.
"""

from __future__ import annotations

import numpy as np

from ibmsim.process import Arrays, Path, Process

VERSION = 1  # of the portable part
POSITION = "ibmsim.position"  # how many stops and how many snapshots are done
_PORTABLE = "portable/"


def state_of(path: Path, stops: int, snapshots: int) -> Arrays:
    """Both parts, for a path that has passed so many stops and snapshots."""
    saved = path.save()
    return saved | wrapped(path.portable(saved), np.array([stops, snapshots]))


def wrapped(portable: Arrays, position: np.ndarray) -> Arrays:
    """A state that has only its portable part."""
    versioned = portable | {"version": np.array(VERSION)}
    return {_PORTABLE + key: array for key, array in versioned.items()} | {POSITION: position}


def portable_part(state: Arrays) -> Arrays:
    """Empty for a state of format 1."""
    return {key.removeprefix(_PORTABLE): array for key, array in state.items() if key.startswith(_PORTABLE)}


def path_from(process: Process, state: Arrays) -> Path:
    """From the exact part if it is there, and else from the portable one."""
    if saved := {k: v for k, v in state.items() if k != POSITION and not k.startswith(_PORTABLE)}:
        return process.resume(saved)
    portable = portable_part(state)
    # The words that come next may already have shaped the path, so they only seed a new stream.
    return process.restart(portable, np.random.SeedSequence(portable["generator"].tolist()))
