"""Writes pieces that arrive in any order into files that are the same whatever that order was.

Consecutive replicates make a segment. The one that starts at replicate 0 is `series.csv` and
`snapshots.npz`; the others wait in `checkpoint/` until it reaches them. Files only grow, and the manifest
says how much of each counts. So a crash at any moment leaves a state that cutting the files restores.
"""

from __future__ import annotations

import contextlib
import os
import shutil
import time
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, BinaryIO

from ibmsim.errors import InputError
from ibmsim.process import Arrays
from ibmsim.results import archive, series
from ibmsim.results.archive import Bytes
from ibmsim.results.folder import CHECKPOINT, Folder
from ibmsim.results.piece import Piece, Tally

SERIES = "series.csv"
SNAPSHOTS = "snapshots.npz"
_BLOCK = 1 << 20
_COMMIT_SECONDS = 1.0
_PAYBACK = 10  # times as long as a commit took, before the next
_MOST_SEGMENTS = 256  # beyond this, waiting segments are joined to each other


@dataclass(frozen=True)
class Mark:
    """A point in the two files of a segment."""

    rows: int = 0  # bytes
    crc: int = 0  # of those bytes
    arrays: int = 0  # bytes


@dataclass(frozen=True)
class Pause:
    """A saved state, and how far the files had got when it was saved."""

    file: str
    size: int
    engine: str
    mark: Mark
    share: float  # of the replicate


@dataclass
class Segment:
    """Consecutive replicates, in one pair of files."""

    first: int
    next: int  # the first that is not finished
    whole: Mark = Mark()  # the end of the finished ones
    pause: Pause | None = None  # within `next`
    tally: Tally = field(default_factory=Tally)  # of the finished ones
    end: Mark = Mark()
    unfinished: Tally = field(default_factory=Tally)
    snapshots: int = 0  # of `next`

    def stored(self) -> dict[str, Any]:
        return {k: v for k, v in asdict(self).items() if k not in ("end", "unfinished", "snapshots")}

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> Segment:
        pause = stored["pause"] and Pause(**stored["pause"] | {"mark": Mark(**stored["pause"]["mark"])})
        return cls(stored["first"], stored["next"], Mark(**stored["whole"]), pause, Tally(**stored["tally"]))


class Store:
    """`engine` names the code that reads and writes states: one saved by other code needs upgrading."""

    def __init__(self, folder: Folder, engine: str) -> None:
        self.folder, self.engine = folder, engine
        self.segments = [Segment(0, 0)]
        self.warnings: list[str] = []
        self._dirty: set[Path] = set()
        self._spent: list[Path] = []  # to remove once no manifest names them
        self._opened = False
        self._committed, self._commit_cost = time.monotonic(), 0.0
        folder.reserve(SERIES, SNAPSHOTS, CHECKPOINT)
        if stored := folder.manifest.get("checkpoint"):
            try:
                self._restore(stored)
            except (KeyError, TypeError, AttributeError):
                raise self._damaged("manifest.json") from None

    def missing(self, replicates: int) -> Iterator[tuple[int, int, Pause | None]]:
        """The ranges of replicates still to run, each with the state of its first."""
        stops = [*(s.first for s in self.segments[1:]), replicates]
        for segment, stop in zip(self.segments, stops, strict=True):
            if segment.next < stop:
                yield segment.next, stop, segment.pause

    def state(self, pause: Pause) -> Arrays:
        """The arrays of a saved state."""
        try:
            with open(self.file_of(pause), "rb") as file:
                return {member.key: archive.load(file, member) for member in archive.members(file)}
        except ValueError:
            raise self.unreadable(pause) from None

    def file_of(self, pause: Pause) -> Path:
        """Where the state lies."""
        return self.folder.path / CHECKPOINT / pause.file

    def unreadable(self, pause: Pause) -> InputError:
        """The error for a damaged state. It may stand for days of work, so only the user gives it up."""
        return InputError(
            "this saved state is damaged, so its replicate cannot go on; no result was changed",
            "Restore the file from a copy, or delete it and resume: that replicate then starts again.",
            str(self.file_of(pause)),
        )

    def keep_states(self, usable: Callable[[Pause], bool]) -> None:
        """Of the states that other code saved, give up those that are not usable."""
        for segment in self.segments:
            if segment.pause and segment.pause.engine != self.engine and not usable(segment.pause):
                self._start_again(segment)
        self.segments[1:] = [s for s in self.segments[1:] if s.pause or s.next > s.first]

    def grid_edges(self) -> Arrays:
        """The edges of cells in the first stored snapshot that has them, by `SPECIES.VARIABLE.edges`."""
        edges: Arrays = {}
        for segment in self.segments:
            with contextlib.suppress(OSError, ValueError), open(self._files(segment)[1], "rb") as file:
                for member in archive.members(file):
                    if (name := member.key.rpartition("/")[2]) in edges:
                        return edges
                    if name.endswith(".edges"):
                        edges[name] = archive.load(file, member)
        return edges

    def add(self, piece: Piece) -> None:
        """Append a piece to its segment, and commit if that is due."""
        self.folder.manifest.update(piece.entries)
        self.open()
        segment = self._segment_at(piece.first)
        if piece.next > piece.first:
            self._append(segment, [piece.rows[0]], piece.arrays[0])
            self._forget_pause(segment)
            segment.next, segment.whole = piece.next, segment.end
            segment.tally += piece.finished
        self._append(segment, [piece.rows[1]], piece.arrays[1])
        segment.unfinished, segment.snapshots = piece.unfinished, piece.snapshots
        if piece.state is not None:
            self._pause(segment, piece.state, piece.share)
        self._join()
        wait = _PAYBACK * self._commit_cost
        if time.monotonic() - self._committed >= (
            max(wait, _COMMIT_SECONDS) if piece.state is None else wait
        ):
            self.commit()

    def rewind(self, replicate: int) -> Pause | None:
        """Drop what an unfinished replicate has written since its last state, and return that."""
        self.open()
        for segment in self.segments:
            if segment.next == replicate:
                segment.end = segment.pause.mark if segment.pause else segment.whole
                segment.unfinished, segment.snapshots = Tally(), 0
                self._cut(segment, segment.end)
                if segment.pause:
                    return segment.pause
        return None

    def discard_after(self, replicate: int) -> None:
        """Drop the segments that start after this replicate."""
        while self.segments[-1].first > replicate:
            segment = self.segments.pop()
            self._forget_pause(segment)
            self._spent += self._files(segment)

    def commit(self) -> None:
        """Flush the files, then record in the manifest how much of them counts."""
        started = time.monotonic()
        while self._dirty:
            with open(self._dirty.pop(), "ab") as file:
                os.fsync(file.fileno())
        head = self.segments[0]
        total = head.tally + head.unfinished
        entries: dict[str, Any] = {"finished": head.next, "snapshots_reached": head.snapshots}
        if self.folder.manifest["stochastic"]:
            made = self.folder.model.run.replicates
            notes = [n if c == made else f"{n} ({c} of {made} replicates)" for n, c in total.notes.items()]
            entries |= {"events": total.events, "proposals": total.proposals, "notes": notes}
            entries["warnings"] = [*self.folder.model.notes, *self.warnings]
        stored = {"engine": self.engine, "warnings": self.warnings}
        self.folder.update(**entries, checkpoint=stored | {"segments": [s.stored() for s in self.segments]})
        while self._spent:
            self._spent.pop().unlink(missing_ok=True)
        self._committed = time.monotonic()
        self._commit_cost = self._committed - started

    def close(self) -> None:
        """Commit, and leave files that any program can open."""
        if not self._opened:
            return
        self._opened = False
        head = self.segments[0]
        self._cut(head, head.end)  # a write may have failed halfway
        self.commit()
        archive.seal(self.folder.path / SNAPSHOTS)
        with open(self.folder.path / SNAPSHOTS, "ab") as file:
            os.fsync(file.fileno())
        if len(self.segments) == 1 and head.pause is None:
            shutil.rmtree(self.folder.path / CHECKPOINT, ignore_errors=True)
            if not (self.folder.path / CHECKPOINT).exists():
                self.folder.manifest["files"].remove(CHECKPOINT)

    def open(self) -> None:
        """Before the first write: cut the files to what counts, or write their headers."""
        if self._opened:
            return
        self.folder.begin()
        head = self.segments[0]
        if self.folder.resumed:
            self.commit()  # which drops what could not be restored
        for segment in self.segments:
            self._cut(segment, segment.end)
        if head.end == Mark():
            header = series.header(self.folder.manifest["columns"], self.folder.manifest["stochastic"])
            self._append(head, [header], archive.encode("times", self.folder.model.snapshot_times))
            head.whole = head.end
        self._opened = True

    def _files(self, segment: Segment) -> tuple[Path, Path]:
        """Of its rows and of its arrays."""
        if segment.first == 0:
            return self.folder.path / SERIES, self.folder.path / SNAPSHOTS
        stem = self.folder.path / CHECKPOINT / f"from-{segment.first}"
        return stem.with_suffix(".rows"), stem.with_suffix(".arrays")

    def _segment_at(self, replicate: int) -> Segment:
        """The segment that this replicate continues, or a new one."""
        index = sum(segment.first <= replicate for segment in self.segments)
        assert self.segments[index - 1].next <= replicate, "a finished replicate was handed over again"
        if self.segments[index - 1].next < replicate:
            segment = Segment(replicate, replicate)
            self._cut(segment, Mark())
            self.segments.insert(index, segment)
            return segment
        return self.segments[index - 1]

    def _append(self, segment: Segment, rows: Iterable[Bytes], arrays: Iterable[Bytes]) -> None:
        """Write to both files, and move `end`."""
        rows_path, arrays_path = self._files(segment)
        crc = segment.end.crc
        with open(rows_path, "ab") as file:
            for block in rows:
                file.write(block)
                crc = zlib.crc32(block, crc)
            size = file.tell()
        with open(arrays_path, "ab") as file:
            file.writelines(arrays)
            end = Mark(size, crc, file.tell())
        segment.end = end
        self._dirty |= {rows_path, arrays_path}

    def _cut(self, segment: Segment, mark: Mark) -> None:
        """Truncate both files at a mark."""
        for path, size in zip(self._files(segment), (mark.rows, mark.arrays), strict=True):
            path.parent.mkdir(exist_ok=True)
            with open(path, "ab") as file:
                file.truncate(size)

    def _pause(self, segment: Segment, state: Arrays, share: float) -> None:
        """Write the state of the segment's unfinished replicate, in place of its last."""
        path = self.folder.path / CHECKPOINT / f"state-{segment.next}-{os.urandom(4).hex()}.npz"
        path.parent.mkdir(exist_ok=True)
        try:
            with open(path, "wb") as file:
                for key, array in state.items():
                    file.writelines(archive.encode(key, array))
            archive.seal(path)
        except OSError:
            path.unlink(missing_ok=True)
            raise
        self._dirty.add(path)
        self._forget_pause(segment)
        segment.pause = Pause(path.name, path.stat().st_size, self.engine, segment.end, share)

    def _forget_pause(self, segment: Segment) -> None:
        """Its file is removed after the next commit."""
        if segment.pause:
            self._spent.append(self.folder.path / CHECKPOINT / segment.pause.file)
        segment.pause = None

    def _join(self) -> None:
        """Join the first segment to those that it has reached, and others if there are too many."""
        index = 0
        while index < len(self.segments) - 1 and (index == 0 or len(self.segments) > _MOST_SEGMENTS):
            before, after = self.segments[index : index + 2]
            if before.next == after.first:
                self.segments[index : index + 2] = [self._joined(before, after)]
                self._spent += self._files(after)
                self._dirty -= set(self._files(after))
            else:
                index += 1

    def _joined(self, before: Segment, after: Segment) -> Segment:
        """Append the files of `after` to those of `before`."""
        joined = replace(after, first=before.first, tally=before.tally + after.tally, end=before.end)
        rows_path, arrays_path = self._files(after)
        with open(rows_path, "rb") as rows, open(arrays_path, "rb") as arrays:

            def copy_to(mark: Mark) -> Mark:
                self._append(joined, _blocks(rows, mark.rows), _blocks(arrays, mark.arrays))
                return joined.end

            joined.whole = copy_to(after.whole)
            joined.pause = after.pause and replace(after.pause, mark=copy_to(after.pause.mark))
            copy_to(after.end)
        return joined

    def _restore(self, stored: dict[str, Any]) -> None:
        """Take over the segments of a manifest, as far as their files are intact."""
        self.warnings = list(stored["warnings"])
        self.segments = []
        for segment in map(Segment.restored, stored["segments"]):
            segment.end = segment.pause.mark if segment.pause else segment.whole
            if segment.pause and not self._can_go_on(segment, segment.pause):
                self._start_again(segment)
            if segment.pause or self._holds(segment, segment.whole):
                self.segments.append(segment)
            elif segment.first == 0:
                raise self._damaged(f"{SERIES} or {SNAPSHOTS}")
        self.segments[1:] = [s for s in self.segments[1:] if s.pause or s.next > s.first]
        begun = any(s["pause"] or s["next"] > s["first"] for s in stored["segments"])
        if begun and stored["engine"] != self.engine:
            self._warn(
                "This run was resumed by another version of ibmsim, NumPy or Numba. Saved replicates went on "
                "from where they were, with the same law, but the result may not repeat from its seed."
            )

    def _start_again(self, segment: Segment) -> None:
        """Give up the state of the segment's unfinished replicate."""
        self._forget_pause(segment)
        segment.end = segment.whole
        self._warn(f"Replicate {segment.next} started again: what was saved of it could not be used.")

    def _warn(self, warning: str) -> None:
        if warning not in self.warnings:
            self.warnings.append(warning)

    def _can_go_on(self, segment: Segment, pause: Pause) -> bool:
        """False if the state or the rows before it are gone. A state that is there must be intact."""
        path = self.file_of(pause)
        if path.name != pause.file or not path.exists():
            return False
        if path.stat().st_size != pause.size or not archive.is_intact(path):
            raise self.unreadable(pause)
        return self._holds(segment, pause.mark)

    def _holds(self, segment: Segment, mark: Mark) -> bool:
        """Whether the files are intact up to the mark."""
        if mark == Mark():
            return True
        rows_path, arrays_path = self._files(segment)
        with contextlib.suppress(OSError), open(rows_path, "rb") as file:
            crc = 0
            for block in _blocks(file, mark.rows):
                crc = zlib.crc32(block, crc)
            return crc == mark.crc and arrays_path.stat().st_size >= mark.arrays
        return False

    def _damaged(self, name: str) -> InputError:
        cause = f"{name} was changed or removed after ibmsim wrote it, so the run cannot go on"
        return InputError(cause, "Restore it, or start afresh with --force.", str(self.folder.path))


def _blocks(file: BinaryIO, end: int) -> Iterator[bytes]:
    while block := file.read(min(_BLOCK, end - file.tell())):
        yield block
