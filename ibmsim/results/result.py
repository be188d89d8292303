"""A result folder, read as it is needed."""

from __future__ import annotations

import os
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from ibmsim.errors import InputError
from ibmsim.formula.evaluate import Floats
from ibmsim.model import Model, load
from ibmsim.model.population import PopulationModel
from ibmsim.process import Arrays
from ibmsim.results import archive, manifest, passages, series
from ibmsim.results.folder import SCENARIO
from ibmsim.results.genealogy import Genealogy
from ibmsim.results.manifest import Manifest
from ibmsim.results.store import SERIES, SNAPSHOTS


class Result:
    """The outcome of `run` or `limit`.

    `result[column]` is an array [replicate, time], or [time] for a deterministic limit. Unless `status`
    is "complete", the last replicate may stop early; NaN then stands for its missing rows. It also
    stands for the cells of a replicate that a passage has stopped.
    """

    def __init__(self, folder: Path, stored: Manifest, model: Model | None = None) -> None:
        self.folder = folder
        self.manifest = stored
        self.command: str = stored["command"]
        self.status: str = stored["status"]
        self.method: str | None = stored.get("method")
        self.stochastic: bool = stored["stochastic"]
        self.columns: tuple[str, ...] = tuple(stored["columns"])
        self._root = folder.absolute()
        self._model = model
        self._offsets = [0]  # where each replicate starts in the archive, as far as it has been read

    def __repr__(self) -> str:
        return f"<Result of {self.command} {self.manifest['name']!r}, {self.status}, in {self.folder}>"

    @property
    def model(self) -> Model:
        """The model that gave this result, from the scenario stored with it."""
        if self._model is None:
            self._refuse_if_replaced()
            self._model = load(self._root / SCENARIO, None)
        return self._model

    @property
    def times(self) -> Floats:
        """The recorded times."""
        return self._table[0]

    @property
    def replicates(self) -> int:
        """How many have rows here."""
        return self._table[1].shape[1]

    @cached_property
    def stop_times(self) -> Floats:
        """For each replicate, when a passage stopped it; infinite if none did."""
        columns = [np.atleast_2d(self[c]) for c in passages.stopping(self.model) if c in self.columns]
        first = [np.fmin.reduce(column, axis=1, initial=np.inf) for column in columns]
        return np.min([np.full(self.replicates, np.inf), *first], axis=0)

    @cached_property
    def snapshot_times(self) -> Floats:
        """Of the snapshots that replicate 0 reached."""
        return self._arrays(0, "times").get("", np.empty(0))[: self._reached(0)]

    def __getitem__(self, column: str) -> Floats:
        if column not in self.columns:
            raise KeyError(f"there is no column {column!r}; the columns are {', '.join(self.columns)}")
        values = self._table[1][self.columns.index(column)]
        return values if self.stochastic else values.reshape(-1)

    def __contains__(self, column: object) -> bool:
        return column in self.columns

    def snapshot(self, index: int, replicate: int = 0) -> Arrays:
        """The individuals, or the gridded densities, at `snapshot_times[index]`."""
        times, replicate = self.snapshot_times, self._replicate(replicate)
        if not -len(times) <= index < len(times):
            raise IndexError(f"there is no snapshot {index}: this result has {len(times)}")
        index %= len(times)
        if index >= len(times[: self._reached(replicate)]):
            raise IndexError(f"replicate {replicate} stopped before snapshot {index}")
        arrays = self._arrays(replicate, f"{replicate}/{index}/")
        if not arrays and passages.stopping(self.model) and self.stop_times[replicate] <= times[index]:
            when = f"at t = {self.stop_times[replicate]:g}, before snapshot {index}"
            raise IndexError(f"a passage stopped replicate {replicate} {when}")
        return arrays

    def records(self, replicate: int = 0) -> Arrays:
        """What a finished replicate gathered besides rows and snapshots, such as its genealogy."""
        replicate = self._replicate(replicate)
        return self._arrays(replicate, f"{replicate}/records/")

    def genealogy(self, replicate: int = 0) -> Genealogy:
        """The individuals alive at the end of a finished replicate, and their ancestors."""
        records = self.records(replicate)
        if "genealogy.id" not in records or not isinstance(self.model, PopulationModel):
            remedy = "It is kept for each finished replicate of a run with `output.genealogy: true`."
            raise InputError(f"replicate {replicate} has no genealogy", remedy, str(self.folder))
        stop = self.stop_times[replicate] if passages.stopping(self.model) else np.inf
        return Genealogy.of(self.model, records, float(min(stop, self.model.end)))

    def to_pandas(self) -> Any:
        """A DataFrame with the rows and columns of `series.csv`."""
        times, values, lengths = self._table
        replicate, row = np.nonzero(np.arange(len(times)) < lengths[:, None])
        keys = {"replicate": replicate} if self.stochastic else {}
        columns = {name: values[i, replicate, row] for i, name in enumerate(self.columns)}
        return optional("pandas").DataFrame({**keys, "time": times[row], **columns})

    def to_xarray(self) -> Any:
        """A Dataset with a variable for each column, over `replicate` and `time`."""
        axes = {"replicate": np.arange(self.replicates)} if self.stochastic else {}
        coordinates = {**axes, "time": self.times}
        labels = {
            k: str(v)
            for k in ("name", "command", "method", "status", "seed")
            if (v := self.manifest.get(k)) is not None
        }
        variables = {name: (tuple(coordinates), self[name].copy()) for name in self.columns}
        return optional("xarray").Dataset(variables, coordinates, labels)

    @cached_property
    def _table(self) -> tuple[Floats, Floats, Any]:
        """The times, the values [column, replicate, time], and how many rows each replicate has."""
        self._refuse_if_replaced()
        keys = ["replicate", "time"] if self.stochastic else ["time"]
        try:
            names, table = series.read(self._root / SERIES)
        except FileNotFoundError:
            names, table = [], np.empty((0, 0))
        except (OSError, ValueError):
            raise self._damaged(SERIES) from None
        if self.status != "complete" and not len(table):
            return np.empty(0), np.empty((len(self.columns), 0, 0)), np.empty(0, int)
        if names != [*keys, *self.columns] or not len(table):
            raise self._damaged(SERIES)
        length = int(np.count_nonzero(table[:, 0] == 0)) if self.stochastic else len(table)
        replicate, row = np.divmod(np.arange(len(table)), max(length, 1))
        times, lengths = table[:length, len(keys) - 1].copy(), np.bincount(replicate)
        orderly = (
            length and np.all(np.diff(times) > 0) and np.array_equal(table[:, len(keys) - 1], times[row])
        )
        if self.stochastic:
            whole = self.status != "complete" or len(table) == length * self.manifest["replicates"]
            orderly = orderly and whole and np.array_equal(table[:, 0], replicate)
        if not orderly:
            raise self._damaged(SERIES)
        values = np.full((len(self.columns), len(lengths), length), np.nan)
        values.reshape(len(self.columns), -1)[:, : len(table)] = table[:, len(keys) :].T
        return times, values, lengths

    def _replicate(self, replicate: int) -> int:
        """The index of a replicate, which may be counted from the end."""
        count = self.manifest["finished"] if self.status == "complete" else self.replicates
        if not -count <= replicate < count:
            raise IndexError(f"there is no replicate {replicate}: this result has {count}")
        return replicate % count

    def _reached(self, replicate: int) -> int | None:
        """How many snapshots a replicate has; None for all."""
        finished = self.manifest.get("finished", 0)
        if replicate < finished:
            return None
        return self.manifest.get("snapshots_reached", 0) if replicate == finished else 0

    def _arrays(self, replicate: int, prefix: str) -> Arrays:
        """A replicate's arrays in `snapshots.npz` whose names start with `prefix`, without that prefix."""
        self._refuse_if_replaced()
        found: Arrays = {}
        checkpoint = self.manifest.get("checkpoint")
        try:
            with open(self._root / SNAPSHOTS, "rb") as file:
                if checkpoint and file.seek(0, os.SEEK_END) < checkpoint["segments"][0]["whole"]["arrays"]:
                    raise self._damaged(SNAPSHOTS)
                for member in archive.members(file, self._offsets[min(replicate, len(self._offsets) - 1)]):
                    owner = int(member.name.partition(b"/")[0]) if b"/" in member.name else -1
                    self._offsets += [member.offset] * (owner + 1 - len(self._offsets))
                    if owner > replicate:
                        break
                    if member.key.startswith(prefix):
                        found[member.key.removeprefix(prefix)] = archive.load(file, member)
                    elif found:
                        break
        except (OSError, ValueError) as error:
            if self.status == "complete" or not isinstance(error, FileNotFoundError):
                raise self._damaged(SNAPSHOTS) from None
        return found

    def _refuse_if_replaced(self) -> None:
        """Files are read on demand, and by then another run may have been forced into the folder."""
        now = manifest.read(self._root) or {}
        if any(now.get(key) != self.manifest[key] for key in ("command", "fingerprint", "replicates")):
            cause = "these results were replaced, extended or removed before they were read"
            raise InputError(cause, "Give each run its own `out`, or call `read` again.", str(self.folder))

    def _damaged(self, name: str) -> InputError:
        """The error for a file that cannot be read as a result."""
        remedy = f"Restore it, or make it again from the {SCENARIO} beside it."
        return InputError(
            "this file is missing, or is not as ibmsim wrote it", remedy, str(self.folder / name)
        )


def read(folder: str | os.PathLike[str]) -> Result:
    """The result that `run` or `limit` left in a folder, finished or not."""
    path = Path(folder).expanduser()
    stored = manifest.read(path)
    if stored is None:
        cause = (
            f"this is not a result folder: it has no {manifest.NAME}" if path.exists() else "no such folder"
        )
        raise InputError(
            cause, "Give a folder that `run` or `limit` wrote, such as outputs/NAME/run-1.", str(path)
        )
    if stored["command"] not in ("run", "limit"):
        cause = f"this folder was written by `{stored['command']}`, not by `run` or `limit`"
        inner = [
            str(p.parent) for pattern in ("*", "*/*") for p in sorted(path.glob(f"{pattern}/{manifest.NAME}"))
        ]
        raise InputError(cause, f"Read a folder within it, such as {inner[0]}." if inner else "", str(path))
    return Result(path, stored)


def optional(package: str) -> Any:
    """Import a package that ibmsim does not require, or say how to install it."""
    try:
        return import_module(package)
    except ImportError:
        raise ImportError(f"this conversion needs {package}: pip install {package}") from None
