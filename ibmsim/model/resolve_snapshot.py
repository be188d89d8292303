"""The individuals in a snapshot of an earlier run, as a census."""

import csv
import io
import os
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ibmsim.formula.spelling import quote, suggest
from ibmsim.model.binding import Binder
from ibmsim.scenario import schema
from ibmsim.scenario.written import Keys

SNAPSHOT_KEYS = ("replicate", "snapshot", "species")


def snapshot_key(entry: Mapping[str, Any], species: str) -> str:
    """The name under which the census is kept with the scenario."""
    return "|".join([entry["file"], *(str(entry.get(key) or "") for key in SNAPSHOT_KEYS), species]) + ".csv"


def as_census(binder: Binder, written: schema.Initial, species: str, keys: Keys) -> schema.Initial:
    """The entry, with a census in place of the folder of a run if it names one."""
    assert written.file is not None
    scenario, key = binder.scenario, snapshot_key(written.model_dump(), species)
    folder = Path(scenario.folder, os.path.expanduser(written.file))
    if key not in scenario.censuses and not folder.is_dir():
        for stray in (name for name in SNAPSHOT_KEYS if getattr(written, name) is not None):
            raise binder.error(
                (*keys, stray), f"`{stray}` belongs to the folder of a run", "Give one as `file`."
            )
        return written
    if key not in scenario.censuses:
        try:
            scenario.censuses[key] = _table(binder, folder, written, written.species or species, keys)
        except (OSError, KeyError, zipfile.BadZipFile):
            cause = f"{quote(str(folder), 200)} is not the folder of a finished run"
            raise binder.error((*keys, "file"), cause, "It needs series.csv and snapshots.npz.") from None
    return written.model_copy(update={"file": key})


def _table(binder: Binder, folder: Path, written: schema.Initial, species: str, keys: Keys) -> bytes:
    replicate = binder.whole(written.replicate or "0", (*keys, "replicate"), 0, 10**12)
    with np.load(folder / "snapshots.npz") as arrays:
        times = arrays["times"]
        wanted = (
            times[-1] if written.snapshot is None else binder.number(written.snapshot, (*keys, "snapshot"))
        )
        index = int(np.abs(times - wanted).argmin())
        if abs(times[index] - wanted) > 1e-9 * np.ptp(np.r_[times, 0]):
            cause = f"the run has no snapshot at t = {wanted:.10g}"
            raise binder.error((*keys, "snapshot"), cause, f"The nearest is at {times[index]:.10g}.")
        prefix = f"{replicate}/{index}/{species}."
        columns = {
            name.removeprefix(prefix): arrays[name].tolist() for name in arrays if name.startswith(prefix)
        }
    with (folder / "series.csv").open(encoding="utf-8", newline="") as file:
        rows = csv.DictReader(file)
        names = [c.removesuffix(".density") for c in rows.fieldnames or () if c.endswith(".density")]
        if "replicate" not in (rows.fieldnames or ()) or any(name.endswith(".edges") for name in columns):
            raise binder.error((*keys, "file"), "this is a limit, which has no individuals", "Name a run.")
        if species not in names:
            raise binder.error(
                keys, f"the run has no species {quote(species)}", suggest(species, names, "Species")
            )
        here = (
            row for row in rows if row["replicate"] == str(replicate) and float(row["time"]) == times[index]
        )
        count = len(next(iter(columns.values()))) if columns else next(here, {}).get(f"{species}.count")
    if count in (None, "", 0, "0"):
        cause = f"replicate {replicate} has no {species} on record at t = {times[index]:.10g}"
        raise binder.error(keys, cause, "Choose another `replicate` or `snapshot`.")
    text = io.StringIO()
    numbers = range(int(float(count or 0)))
    csv.writer(text, lineterminator="\n").writerows(
        [("snapshot_row", *columns), *zip(numbers, *columns.values(), strict=True)]
    )
    return text.getvalue().encode()
