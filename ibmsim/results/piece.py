"""What a worker hands over to be stored."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from ibmsim.process import Arrays
from ibmsim.results.archive import Bytes

_MOST_NOTES = 20


@dataclass
class Tally:
    """Sums over replicates."""

    events: int = 0
    proposals: int = 0
    notes: dict[str, int] = field(default_factory=dict)  # and how many replicates made each

    def __add__(self, other: Tally) -> Tally:
        notes = dict(self.notes)
        for note, count in other.notes.items():
            if note in notes or len(notes) < _MOST_NOTES:
                notes[note] = notes.get(note, 0) + count
        return Tally(self.events + other.events, self.proposals + other.proposals, notes)


@dataclass
class Piece:
    """A stretch of `series.csv` and of `snapshots.npz`.

    It starts within replicate `first` and ends within `next`; those before `next` are finished.
    """

    first: int
    next: int
    # The ends of the replicates that it finishes, then what there is of `next`.
    rows: tuple[bytes, bytes] = (b"", b"")
    arrays: tuple[list[Bytes], list[Bytes]] = field(default_factory=lambda: ([], []))
    finished: Tally = field(default_factory=Tally)
    unfinished: Tally = field(default_factory=Tally)  # of `next` since its start
    snapshots: int = 0  # how many of those of `next` have been handed over in full
    share: float = 0.0  # of `next`
    state: Arrays | None = None  # from which `next` can go on
    entries: dict[str, Any] = field(default_factory=dict)  # for the manifest
