"""The frozen, resolved model: names bound, numbers known, scaling at hand.

YAML and Pydantic are imported only when a scenario is read, so a worker that is sent a model needs neither.
"""

import dataclasses
import hashlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ibmsim.model.population import PopulationModel
from ibmsim.model.predator_prey import PredatorPreyModel

Model = PopulationModel | PredatorPreyModel

_NO_BEARING_ON_A_PATH = ("name", "description", "notes", "unused", "functions", "scenario", "fit")


def load(source: str | Path, overrides: Mapping[str, Any] | None = None) -> Model:
    """Resolve a scenario file or a bundled scenario. `overrides` maps paths such as `time.end` to values."""
    from ibmsim.model.resolve import resolve
    from ibmsim.scenario.store import read_scenario

    return resolve(read_scenario(source), overrides or {})


def override(model: Model, overrides: Mapping[str, Any]) -> Model:
    """The model with other values. It reads no file, unless an override names a new one."""
    from ibmsim.model.resolve import resolve

    return resolve(model.scenario, overrides) if overrides else model


def from_zero(model: Model) -> Model:
    """The same model on a clock that starts at 0, as engines and solvers need it."""
    from ibmsim.model.resolve import resolve

    return resolve(model.scenario, {}, from_zero=True) if model.start else model


def write_scenario(model: Model, folder: str | Path) -> list[Path]:
    """Write scenario.yaml, which loads as the same model, and its data files. Return the files written."""
    from ibmsim.model.resolve import stored_files

    files = {Path(folder, name): content for name, content in stored_files(model).items()}
    for path, content in files.items():
        path.write_bytes(content)
    return list(files)


def fingerprint(model: Model) -> str:
    """Equal for models whose replicates are equal, whatever their labels, layout and number of replicates."""
    fields = {f.name: getattr(model, f.name) for f in dataclasses.fields(model)}
    fields = {name: value for name, value in fields.items() if name not in _NO_BEARING_ON_A_PATH}
    fields["run"] = dataclasses.replace(model.run, replicates=1)
    fields["parameters"] = sorted(model.parameters.items())
    digest = hashlib.sha256()
    for piece in _pieces(fields):
        digest.update(piece + b"\0")
    return digest.hexdigest()


def _pieces(value: Any) -> Iterator[bytes]:
    if dataclasses.is_dataclass(value):
        value = {f.name: getattr(value, f.name) for f in dataclasses.fields(value) if f.compare}
    if isinstance(value, dict):
        value = list(value.items())
    if isinstance(value, np.ndarray):
        yield repr(value.shape).encode() + value.astype("<f8").tobytes()
    elif isinstance(value, list | tuple):
        yield b"[%d" % len(value)
        for item in value:
            yield from _pieces(item)
    else:
        yield repr(value).encode()
