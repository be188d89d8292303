"""A worker's job, wherever it runs: turn a task into reports."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ibmsim.errors import RunError
from ibmsim.execution import checkpoint
from ibmsim.execution.task import Recipe, Report, Task, seed_of
from ibmsim.formula.gaps import blamed
from ibmsim.process import Arrays, Path, Process
from ibmsim.results import archive, passages, series
from ibmsim.results.archive import Bytes
from ibmsim.results.categories import with_names
from ibmsim.results.piece import Piece, Tally

_REPORT_SECONDS = 0.1
_REPORT_BYTES = 1 << 22
_COPIED_BYTES = 1 << 18  # a larger array is handed over at once, where it lies
_BLOCK_VALUES = 1 << 15  # recorded in one call of the engine

Send = Callable[[Report], None]
Halted = Callable[[], bool]


class _Halt(BaseException):
    """Leaves a solver from within its progress callback."""


def _heed(halted: Halted) -> None:
    if halted():
        raise _Halt


class Worker:
    """Keeps the process of its latest recipe. Not for two threads at once."""

    def __init__(self) -> None:
        self._key = ""
        self._process: Process | None = None

    def perform(self, task: Task, send: Send, halted: Halted) -> None:
        """The last report says so, whatever happens. Once `halted`, it comes soon, with a state."""
        try:
            if task.call:
                send(Report(last=True, answer=task.call(task.recipe.model, partial(_heed, halted))))
            elif task.recipe.stochastic:
                _Batch(task, self._prepared(task.recipe, send), send, halted).run()
            elif task.first < task.stop:
                _solve(task.recipe, send, halted)
            else:
                send(Report(last=True))
        except _Halt:
            send(Report(last=True))
        except MemoryError:
            remedy = "Use fewer workers, a smaller population or a coarser grid."
            send(Report(last=True, error=RunError("the memory ran out", remedy)))
        except Exception as error:
            send(Report(last=True, error=error))

    def _prepared(self, recipe: Recipe, send: Send) -> Process:
        """The recipe's random process, which is compiled only if the recipe is new."""
        if self._key != recipe.key or self._process is None:
            self._process = None  # so that two are never in memory
            self._process, self._key = recipe.process(), recipe.key
            send(Report(compile_seconds=self._process.compile_seconds))
        return self._process


class _Outbox:
    """Gathers rows and arrays, and sends them when enough time has passed or enough is held."""

    def __init__(self, first: int, send: Send) -> None:
        self.piece = Piece(first, first)
        self.sent_at = time.monotonic()
        self._send = send
        self._rows: list[bytes] = []
        self._arrays: list[Bytes] = []
        self._finished = (0, 0)  # how many of each belong to finished replicates
        self._size = 0

    @property
    def due(self) -> bool:
        """Whether it is time to send."""
        return self._size >= _REPORT_BYTES or time.monotonic() - self.sent_at >= _REPORT_SECONDS

    def add_rows(self, rows: bytes) -> None:
        self._rows.append(rows)
        self._size += len(rows)

    def add_arrays(self, prefix: str, arrays: Arrays) -> None:
        """Encode the arrays as members of `snapshots.npz`, under `prefix`."""
        for name, array in arrays.items():
            header, data = archive.encode(f"{prefix}/{name}", array)
            if len(data) > _COPIED_BYTES:
                self._arrays += [header, data]
                self.send(Report(shares_memory=True))
            else:
                self._arrays.append(header + data)
                self._size += len(header) + len(data)

    def finish(self, tally: Tally) -> None:
        """Mark the end of a replicate."""
        piece = self.piece
        piece.next, piece.finished = piece.next + 1, piece.finished + tally
        piece.unfinished, piece.snapshots, piece.share = Tally(), 0, 0.0
        self._finished = len(self._rows), len(self._arrays)

    def send(self, report: Report, state: Arrays | None = None) -> None:
        """Send all that is held with this report, and the state from which the path can go on."""
        piece, (rows, arrays) = self.piece, self._finished
        report.piece = replace(
            piece,
            rows=(b"".join(self._rows[:rows]), b"".join(self._rows[rows:])),
            arrays=(self._arrays[:arrays], self._arrays[arrays:]),
            state=state,
        )
        report.share, report.seconds = piece.share, time.monotonic() - self.sent_at
        report.shares_memory |= state is not None
        self._rows, self._arrays, self._finished, self._size = [], [], (0, 0), 0
        piece.first, piece.finished = piece.next, Tally()
        self._send(report)
        self.sent_at = time.monotonic()


class _Batch:
    """Simulates the replicates of one task in turn."""

    def __init__(self, task: Task, process: Process, send: Send, halted: Halted) -> None:
        self.task, self.process, self.halted = task, process, halted
        self.model = model = task.recipe.model
        self.stop = task.stop
        # A path is stopped at every time of a row or of a snapshot.
        places = np.searchsorted(model.times, model.snapshot_times)
        between = model.times[places] != model.snapshot_times
        self.stops, self.is_row = model.times, None
        if between.any():
            self.stops = np.insert(model.times, places[between], model.snapshot_times[between])
            self.is_row = np.insert(np.ones(len(model.times), bool), places[between], False)
        self.snapshot_ends = (np.searchsorted(self.stops, model.snapshot_times) + 1).tolist()
        width = len(model.columns)
        self.rows = np.empty((max(1, min(len(self.stops), _BLOCK_VALUES // width)), width))
        self.outbox = _Outbox(task.first, send)
        self.started = time.monotonic()
        self.checkpoint_at = self.started + task.checkpoint_seconds

    def run(self) -> None:
        """Until all are done, or time is up, or a halt is asked for."""
        outbox, state = self.outbox, self.task.state
        while outbox.piece.next < self.stop:
            if not self._replicate(outbox.piece.next, state):
                return
            state = None
            if self.halted() or time.monotonic() - self.started > self.task.batch_seconds:
                break
            if outbox.due:
                outbox.send(Report())
        outbox.send(Report(last=True))

    def _replicate(self, replicate: int, state: Arrays | None) -> bool:
        """Whether it was finished. If not, the last report has been sent."""
        outbox, stops, ends = self.outbox, self.stops, self.snapshot_ends
        piece, path = outbox.piece, None
        try:
            if state is None:
                assert self.model.run.seed is not None
                path, position = (
                    self.process.start(seed_of(self.model.run.seed, self.model.run.first + replicate)),
                    0,
                )
            else:
                position, piece.snapshots = state[checkpoint.POSITION].tolist()
                path = checkpoint.path_from(self.process, state)
                state.clear()  # it is as large as the population
            while True:
                goal = ends[piece.snapshots] if piece.snapshots < len(ends) else len(stops)
                filled = self._advance(path, replicate, position, min(goal, position + len(self.rows)))
                position += filled
                if position == goal and piece.snapshots < len(ends):
                    if not passages.is_stopped(self.model, self.rows[filled - 1]):
                        snapshot = with_names(self.model, path.snapshot())
                        outbox.add_arrays(f"{replicate}/{piece.snapshots}", snapshot)
                    piece.snapshots += 1
                if position == len(stops):
                    break
                if not self._go_on(path, position):
                    return False
            outbox.add_arrays(f"{replicate}/records", path.records())
        except RunError as error:
            piece.unfinished = _tally(path) if path else Tally()
            outbox.send(Report(last=True, error=blamed(error, self.model.tables)))
            return False
        outbox.finish(_tally(path))
        return True

    def _advance(self, path: Path, replicate: int, position: int, goal: int) -> int:
        """One call of the engine towards stop number `goal`. Returns how many stops it passed."""
        filled = path.advance(self.stops[position:goal], self.rows[: goal - position])
        if filled:
            times, rows = self.stops[position : position + filled], self.rows[:filled]
            if self.is_row is not None:
                kept = self.is_row[position : position + filled]
                times, rows = times[kept], rows[kept]
            self.outbox.add_rows(series.encode(times, rows, replicate))
        return filled

    def _go_on(self, path: Path, position: int) -> bool:
        """Between two calls of the engine: report, save or stop, as is due."""
        now, piece, halted = time.monotonic(), self.outbox.piece, self.halted()
        saving = halted or now >= self.checkpoint_at
        if not (saving or self.outbox.due):
            return True
        piece.unfinished = Tally(int(path.events), int(path.proposals))
        piece.share = min(1.0, (float(path.time) - self.model.start) / (self.model.end - self.model.start))
        report = Report(last=halted)
        if now - self.started > self.task.batch_seconds and self.stop > piece.next + 1:
            self.stop = report.stop = piece.next + 1
        state = checkpoint.state_of(path, position, piece.snapshots) if saving else None
        self.outbox.send(report, state)
        if saving:  # never more than a twentieth of the time
            cost = time.monotonic() - now
            self.checkpoint_at = now + max(self.task.checkpoint_seconds, 20 * cost)
        return not halted


def _tally(path: Path) -> Tally:
    """The counts and notes of one path."""
    return Tally(int(path.events), int(path.proposals), dict.fromkeys(path.notes(), 1))


def _solve(recipe: Recipe, send: Send, halted: Halted) -> None:
    """Solve a deterministic limit, and send it as a single replicate."""
    outbox = _Outbox(0, send)
    told_at = time.monotonic()

    def progress(share: float) -> None:
        nonlocal told_at
        _heed(halted)
        if time.monotonic() - told_at >= _REPORT_SECONDS:
            told_at = time.monotonic()
            send(Report(share=float(share)))

    solution = recipe.solution(progress)
    estimate = solution.error_estimate
    outbox.piece.entries = {
        "columns": list(solution.columns),
        "error_estimate": float(estimate) if estimate is not None and np.isfinite(estimate) else None,
        "column_errors": {c: float(e) if np.isfinite(e) else None for c, e in solution.column_errors.items()},
        "notes": solution.notes,
        "warnings": [*recipe.model.notes, *solution.warnings],
    }
    block = max(1, _BLOCK_VALUES // max(1, len(solution.columns)))
    for start in range(0, len(solution.times), block):
        rows = np.column_stack([values[start : start + block] for values in solution.columns.values()])
        outbox.add_rows(series.encode(solution.times[start : start + block], rows))
        if outbox.due:
            outbox.send(Report(share=1.0))
    for index, snapshot in enumerate(solution.snapshots):
        outbox.add_arrays(f"0/{index}", with_names(recipe.model, snapshot))
        outbox.piece.snapshots += 1
    if solution.failure is None:
        outbox.finish(Tally())
    error = None if solution.failure is None else blamed(RunError(solution.failure), recipe.model.tables)
    outbox.send(Report(last=True, error=error))
