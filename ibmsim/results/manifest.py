"""`manifest.json`, and the way small files are replaced."""

from __future__ import annotations

import json
import os
import platform
import time
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from ibmsim.errors import InputError
from ibmsim.version import VERSION

FORMAT = 2
NAME = "manifest.json"
Manifest = dict[str, Any]


def read(folder: Path) -> Manifest | None:
    """The folder's manifest; None if it has none. A damaged one, or one of a newer format, is refused."""
    path = folder / NAME
    remedy = "Choose another folder."
    try:
        manifest = json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}", remedy, str(path)) from None
    except ValueError:
        manifest = None
    if not (isinstance(manifest, dict) and isinstance(manifest.get("format"), int)):
        raise InputError("this file is damaged, or ibmsim did not write it", remedy, str(path))
    if manifest["format"] > FORMAT:
        cause = f"these results have format {manifest['format']}, and this ibmsim reads up to format {FORMAT}"
        raise InputError(cause, "Upgrade ibmsim.", str(path))
    if not {"command", "status"} <= manifest.keys():
        raise InputError("this file is damaged, or ibmsim did not write it", remedy, str(path))
    return manifest


def write(folder: Path, manifest: Manifest) -> None:
    """Replace the folder's manifest."""
    replace(folder / NAME, (json.dumps(manifest, indent=2) + "\n").encode())


def replace(path: Path, content: bytes) -> None:
    """Whatever happens, `path` holds either all of the old content or all of the new."""
    draft = draft_of(path)
    try:
        with open(draft, "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        for _ in range(20):
            try:
                return os.replace(draft, path)
            except PermissionError:  # Windows, while another program reads the file
                time.sleep(0.05)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def draft_of(path: Path) -> Path:
    """The hidden file that `replace` writes first, and then renames."""
    return path.with_name(f".{path.name}.new")


@cache
def versions() -> dict[str, str]:
    """The versions of ibmsim, Python and the libraries that compute results."""
    libraries = {name: metadata.version(name) for name in ("numpy", "scipy", "numba")}
    return {"ibmsim": VERSION, "python": platform.python_version(), **libraries}
