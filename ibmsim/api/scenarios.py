"""Read a scenario, list the bundled ones, and copy one to start from."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ibmsim import model
from ibmsim.errors import InputError
from ibmsim.formula.spelling import quote, suggest
from ibmsim.scenario.files import bundled

SCHEMA_FILE = "ibmsim.schema.json"


def load(scenario: str | Path, overrides: Mapping[str, Any] | None = None) -> model.Model:
    """Read and check a scenario: a file, a folder of results, or the name of a bundled one.

    `overrides` maps paths to values, as in `{"K": 1000, "species.cell.death": "1 + crowding"}`. Text is
    read as it would be in the file, and None removes a key. A fault raises `InputError`.
    """
    return model.load(scenario, overrides)


def descriptions() -> dict[str, str]:
    """Of the bundled scenarios, by name."""
    from ibmsim.scenario.store import read_scenario

    trees = {name: read_scenario(path).tree for name, path in bundled().items()}
    return {name: " ".join(str(tree.get("description") or "").split()) for name, tree in trees.items()}


def copy_example(name: str, folder: Path, force: bool) -> list[Path]:
    """Write a bundled scenario, its censuses and the schema. Return the files, the scenario first."""
    from ibmsim.scenario.json_schema import json_schema

    examples = bundled()
    source = examples.get(name.removesuffix(".yaml"))
    if source is None:
        remedy = suggest(name, examples, "Bundled scenarios")
        raise InputError(f"there is no bundled scenario {quote(name)}", remedy)
    hint = f"# yaml-language-server: $schema={SCHEMA_FILE}\n".encode()
    contents = {source.name: hint + source.read_bytes(), **model.load(source).scenario.censuses}
    files = {folder / file: content for file, content in contents.items()}
    for path, content in files.items():
        untouched = path.name != source.name and path.is_file() and path.read_bytes() == content
        if (path.exists() or path.is_symlink()) and not (force or untouched):
            raise InputError(f"{path} exists already", "Choose another folder with --out, or add --force.")
    if force or not (folder / SCHEMA_FILE).exists():
        files[folder / SCHEMA_FILE] = json_schema().encode()
    try:
        for path, content in files.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)
    except OSError as error:
        cause = f"cannot write {error.filename or folder}: {error.strerror}"
        raise InputError(cause, "Choose another folder with --out.") from None
    return list(files)
