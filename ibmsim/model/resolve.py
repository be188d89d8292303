"""From a scenario as written to a model, and back to a file."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path, PureWindowsPath
from typing import Any

from ibmsim.formula.spelling import quote, suggest
from ibmsim.model import resolve_population, resolve_predator_prey
from ibmsim.model.binding import Binder
from ibmsim.model.equality import instant_tests
from ibmsim.model.population import PopulationModel
from ibmsim.model.predator_prey import PredatorPreyModel
from ibmsim.model.resolve_fit import resolve_fit
from ibmsim.model.resolve_functions import definitions
from ibmsim.model.resolve_snapshot import SNAPSHOT_KEYS, snapshot_key
from ibmsim.model.settings import shortened
from ibmsim.scenario import schema
from ibmsim.scenario.cells import is_number
from ibmsim.scenario.overrides import apply_overrides
from ibmsim.scenario.store import dump, encoding_notes
from ibmsim.scenario.validate import validate
from ibmsim.scenario.written import Scenario


def resolve(
    original: Scenario, overrides: Mapping[str, Any], from_zero: bool = False
) -> PopulationModel | PredatorPreyModel:
    scenario = replace(
        apply_overrides(original, overrides), censuses=dict(original.censuses), read=dict(original.read)
    )
    written = validate(scenario)
    population = isinstance(written, schema.Population)
    binder = Binder(
        scenario, (resolve_population if population else resolve_predator_prey).RESERVED, from_zero
    )
    binder.define(written.K, written.parameters, definitions(binder, written.functions))
    if written.time.start is not None:
        binder.start = binder.number(written.time.start, ("time", "start"))
    model: PopulationModel | PredatorPreyModel
    if isinstance(written, schema.Population):
        model = resolve_population.resolve_population(binder, written)
    else:
        model = resolve_predator_prey.resolve_predator_prey(binder, written)
    if written.fit is not None:
        model = resolve_fit(binder, written.fit, model)
    # An override may add a parameter, but one that nothing uses is a misspelling of another.
    before = original.tree.get("parameters")
    known = before if isinstance(before, dict) else {}
    for name in model.unused:
        if name not in known:
            remedy = suggest(name, known, "Parameters")
            raise scenario.error(("parameters", name), f"there is no parameter {quote(name)}", remedy)
    idle = [name for name in model.unused if ("parameters", name) in scenario.overridden]
    if not population and ("K",) in scenario.overridden and "K" not in binder.used:
        idle.append("K")
    notes = [f"No formula uses {name}, so setting it changes nothing." for name in idle]
    return replace(model, notes=(*encoding_notes(original), *model.notes, *instant_tests(model), *notes))


def stored_files(model: PopulationModel | PredatorPreyModel) -> dict[str, bytes]:
    """By name: the data files, and scenario.yaml with the defaults and the seed filled in."""
    tree = _without_blanks(validate(model.scenario).model_dump(by_alias=True, exclude_none=True))
    if (
        is_number(tree["time"]["end"]) and not model.start
    ):  # else the default follows the formula, if K is changed later
        tree["time"].setdefault("every", repr(float(model.times[1])))
    tree["run"] |= {"replicates": model.run.replicates}
    if model.run.seed is not None:
        tree["run"]["seed"] = model.run.seed
    if isinstance(tree["output"].get("snapshots"), list) and shortened(model.scenario):
        tree["output"]["snapshots"] = model.snapshot_times.tolist()
    files: dict[str, bytes] = {}
    copies: dict[str, str] = {}

    def keep(entry: dict[str, Any], key: str, kind: str) -> None:
        """A name of our own cannot leave the folder, or take that of a result."""
        if (file := entry.get(key)) is not None:
            suffix = Path(PureWindowsPath(file).name).suffix.lower()
            earlier = sum(name.startswith(kind) for name in files)
            stem = f"{kind}-{earlier + 1}" if earlier else kind
            entry[key] = copies.setdefault(file, stem + (suffix if suffix[1:].isalnum() else ".txt"))
            files[entry[key]] = model.scenario.censuses[file]

    for name, species in tree.get("species", {}).items():
        for trait in species.get("traits", {}).values():
            if "values" in trait:
                del trait["range"], trait["boundary"]
        for group in species["initial"]:
            if "file" in group and (taken := snapshot_key(group, name)) in model.scenario.censuses:
                group["file"] = taken
                for key in SNAPSHOT_KEYS:
                    group.pop(key, None)
            keep(group, "file", "census")
    for function in tree.get("functions", {}).values():
        keep(function, "file", "table")
        keep(function, "raster", "raster")
    if model.fit and model.fit.data in model.scenario.censuses:
        keep(tree["fit"], "data", "data")
    return files | {"scenario.yaml": dump(tree).encode("utf-8")}


def _without_blanks(node: Any) -> Any:
    """Sections that were left out come back empty, and would only clutter the file."""
    if isinstance(node, list):
        return [_without_blanks(item) for item in node]
    if isinstance(node, dict):
        return {
            key: _without_blanks(value)
            for key, value in node.items()
            if value != {} and (value != [] or key in ("initial", "snapshots", "at"))
        }
    return node
