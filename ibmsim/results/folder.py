"""The folder that a command writes: its name, its lock, and which of its files are ibmsim's own."""

from __future__ import annotations

import contextlib
import hashlib
import os
import re
import secrets
import shutil
import tempfile
from collections.abc import Iterable
from datetime import UTC, datetime
from pathlib import Path, PurePosixPath
from types import TracebackType
from typing import Any, Self

from filelock import FileLock, Timeout

from ibmsim.errors import CappedError, IbmsimError, InputError, RunError
from ibmsim.model import Model, fingerprint, load, override, write_scenario
from ibmsim.results import manifest
from ibmsim.results.manifest import Manifest

OUTPUTS = Path("outputs")
SCENARIO = "scenario.yaml"
CHECKPOINT = "checkpoint"
_LOCK = ".ibmsim.lock"
_DEVICES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)  # no folder of Windows


class Folder:
    """Held, as a context manager, while a command writes. Leaving it records the status.

    Nothing is written or removed before `begin`. An exception that leaves a folder where something was
    written gets the attribute `folder`.
    """

    def __init__(
        self,
        model: Model,
        command: str,
        out: str | os.PathLike[str] | None = None,
        *,
        force: bool = False,
        resume: bool = False,
        seeded: bool = False,
    ) -> None:
        if force and resume:
            raise InputError("--force discards results and --resume keeps them", "Give one of the two.")
        self.model, self.command = model, command
        self.manifest: Manifest = {}
        self.resumed = self.begun = False
        self._out, self._force, self._resume, self._seeded = out, force, resume, seeded
        self._old: Manifest | None = None

    @property
    def replaces_results(self) -> bool:
        """Whether `begin` will remove earlier results, as --force asks."""
        return self._old is not None and not self.resumed

    def __enter__(self) -> Self:
        try:
            self._created = self._locate()
            self._lock = FileLock(self.path / _LOCK, timeout=0, thread_local=False)
            self._lock.acquire()
        except Timeout:
            cause = "another ibmsim process is writing this folder"
            raise InputError(cause, "Wait for it, or choose another --out.", str(self.path)) from None
        except (OSError, RuntimeError, ValueError) as error:  # also no locks here, or no such `~user`
            cause = f"cannot write results here: {getattr(error, 'strerror', None) or error}"
            raise InputError(cause, "Choose another folder with --out.", str(self._out or OUTPUTS)) from None
        try:
            self._inspect()
        except BaseException:
            self._release()
            raise
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        try:
            self.close(error)
        finally:
            self._release()

    def close(self, error: BaseException | None) -> None:
        """Record the status after `error`, or after success. A failure of the disk becomes a RunError."""
        if error is None:
            if self.begun and self.manifest["status"] == "running":
                self.update(status="complete")
            return
        if isinstance(error, InputError) and self.begun and self._old is None and self._is_bare():
            clear(self.path)
            self.begun = False
        reported = _disk_error(error, self.path) if isinstance(error, OSError) else error
        if self.begun:
            vars(reported)["folder"] = self.path
            if self.manifest["status"] == "running":
                status = status_after(reported)
                with contextlib.suppress(OSError):  # the last manifest still describes what is safe
                    self.update(status=status, error=None if status == "interrupted" else str(reported))
        if reported is not error:
            raise reported from None

    def begin(self) -> None:
        """Remove the results that are being replaced, and write the manifest and the scenario."""
        if self.begun:
            return
        kept = {name for name in self._inputs if self._holds(name)}
        owned = {name for key in ("inputs", "pending") for name in (self._old or {}).get(key, ())}
        inputs = {n: _digest(c) for n, c in self._inputs.items() if n in owned or n not in kept}
        if self.replaces_results:
            clear(self.path, keep={*kept, manifest.NAME})
        self.begun = True
        # While a stored scenario is being replaced, either content is ours.
        present = _unchanged_inputs(self.path, self._old or {})
        self.update(inputs={n: _digest((self.path / n).read_bytes()) for n in present}, pending=inputs)
        for name in self._inputs.keys() - kept:
            (self.path / name).parent.mkdir(parents=True, exist_ok=True)
            manifest.replace(self.path / name, self._inputs[name])
        self.manifest["inputs"] = inputs
        del self.manifest["pending"]

    def own(self, *files: str | Path) -> None:
        """List files or result folders as ibmsim's own, for a later --force to remove."""
        self.begin()
        if new := _relative(self.path, files) - set(self.manifest["files"]):
            self.update(files=sorted({*self.manifest["files"], *new}))

    def reserve(self, *names: str) -> None:
        """Like `own`, but before `begin`, and refusing names that the user's files bear."""
        for name in names:
            if not self.is_free(name):
                raise self._in_the_way(name)
        self.manifest["files"] = sorted({*self.manifest["files"], *names})

    def is_free(self, name: str) -> bool:
        """Whether writing this name would overwrite nothing of the user's."""
        listed = self.manifest if self.begun else self._old or {}
        return name in listed.get("files", ()) or not os.path.lexists(self.path / name)

    def update(self, **entries: Any) -> None:
        """Write these entries into the manifest."""
        self.begin()
        self.manifest.update(entries)
        manifest.write(self.path, self.manifest)

    def _locate(self) -> list[Path]:
        """Set `path`, and return the folders made for it, innermost first."""
        parent = OUTPUTS / safe_name(self.model.name)
        if self._out is None and not self._resume:
            created = _missing(parent)
            self.path = _next_free(parent, self.command)
            return [self.path, *created]
        self.path = self._latest(parent) if self._out is None else Path(self._out).expanduser()
        if self.path.is_file():
            raise InputError("this is a file, and --out takes a folder", "Choose another.", str(self.path))
        created = _missing(self.path)
        self.path.mkdir(parents=True, exist_ok=True)
        return created

    def _latest(self, parent: Path) -> Path:
        """The newest folder of this command and scenario, for --resume without --out."""
        folders = [path for _, path in reversed(numbered(parent, self.command))]
        for path in folders:
            with contextlib.suppress(InputError):
                old = manifest.read(path)
                if old and _describes(path, old, self._with_seed(old.get("seed"))):
                    return path
        cause = f"no {self.command} of this scenario, with these settings, is there to resume"
        raise InputError(cause, "Name its folder with --out, or leave out --resume.", str(parent))

    def _with_seed(self, seed: int | None) -> Model:
        """The model with this seed, unless it has its own."""
        if seed is None or self.model.run.seed is not None:
            return self.model
        return override(self.model, {"run.seed": seed})

    def _inspect(self) -> None:
        """Check that the folder may be written, choose the seed, and draft the manifest."""
        old = self._old = manifest.read(self.path)
        if old and not (self._force or self._resume):
            remedy = "Add --force to replace them or --resume to go on with them, or choose another --out."
            raise InputError("this folder already holds results", remedy, str(self.path))
        if old and self._resume:
            self.model = self._with_seed(old.get("seed"))
            self._refuse_changes(old)
            self.resumed, self.manifest = True, dict(old)
        else:
            self.model = self._with_seed(secrets.randbits(48) if self._seeded else None)
        self.manifest |= {
            "format": manifest.FORMAT,
            "command": self.command,
            "name": self.model.name,
            "status": "running",
            "error": None,
            "seed": self.model.run.seed,
            "replicates": self.model.run.replicates,
            "fingerprint": fingerprint(self.model),
        }
        self.manifest.setdefault("versions", manifest.versions())
        self.manifest.setdefault("started", datetime.now(UTC).isoformat(timespec="seconds"))
        self.manifest.setdefault("files", [])
        self._inputs = _stored_scenario(self.model)
        ours = _unchanged_inputs(self.path, old or {})
        for name in self._inputs:
            if os.path.lexists(self.path / name) and name not in ours and not self._holds(name):
                raise self._in_the_way(name)
        if old and self._force:
            for name in _relative(self.path, _sources(self.model)):
                listed = name in ours or name.partition("/")[0] in old.get("files", ())
                if listed and not (name in self._inputs and self._holds(name)):
                    cause = "--force would remove this file, and the scenario is read from it"
                    raise InputError(cause, "Choose another --out.", str(self.path / name))

    def _refuse_changes(self, old: Manifest) -> None:
        """Refuse to resume results of another command or scenario, or with fewer replicates."""
        remedy = "Repeat the first command with --resume, or start afresh with --force or another --out."
        if old["command"] != self.command:
            cause = f"this folder holds the results of `{old['command']}`, not of `{self.command}`"
        elif not _describes(self.path, old, self.model):
            cause = f"the scenario differs from the {SCENARIO} stored here; only the replicates may grow"
        elif self.model.run.replicates < old.get("replicates", 0):
            cause = f"these results are of {old['replicates']} replicates, and cannot be resumed with fewer"
            remedy = f"Add --replicates {old['replicates']}."
        else:
            return
        raise InputError(cause, remedy, str(self.path))

    def _holds(self, name: str) -> bool:
        """Whether the folder has this input file already, with the same content."""
        path = self.path / name
        return path.is_file() and path.read_bytes() == self._inputs[name]

    def _in_the_way(self, name: str) -> InputError:
        """The error for a file of the user's that a result would overwrite."""
        cause = "the results would overwrite this file, which is yours"
        return InputError(cause, "Choose another --out, or move the file.", str(self.path / name))

    def _is_bare(self) -> bool:
        """Whether nothing has been computed here."""
        return not any((self.path / name).exists() for name in self.manifest["files"])

    def _release(self) -> None:
        """Unlock the folder, and remove it if it was made for nothing."""
        self._lock.release()
        if not (self.path / manifest.NAME).exists():
            with contextlib.suppress(OSError):
                (self.path / _LOCK).unlink(missing_ok=True)
                for path in self._created:
                    path.rmdir()


def status_after(error: BaseException) -> str:
    """The manifest's `status` for work that ended with this error."""
    if isinstance(error, KeyboardInterrupt) or getattr(error, "exit_code", None) == 130:
        return "interrupted"
    return "capped" if isinstance(error, CappedError) else "failed"


def safe_name(name: str) -> str:
    """A scenario's name as one folder name on any system."""
    safe = re.sub(r"[^\w.+ -]", "_", name)[:60].strip(". -") or "scenario"
    return f"_{safe}" if _DEVICES.fullmatch(safe) else safe


def numbered(parent: Path, command: str) -> list[tuple[int, Path]]:
    """The folders `COMMAND-N`, by N."""
    matches = ((re.fullmatch(rf"{command}-([0-9]+)", p.name), p) for p in parent.glob(f"{command}-*"))
    return sorted((int(match[1]), path) for match, path in matches if match)


def claim(folder: Path, files: Iterable[str | Path]) -> None:
    """List files added to a finished folder as ibmsim's own. One that is being written is left as it is."""
    with contextlib.suppress(Timeout), FileLock(folder / _LOCK, timeout=0):
        if stored := manifest.read(folder):
            stored["files"] = sorted({*stored.get("files", ()), *_relative(folder, files)})
            manifest.write(folder, stored)


def clear(folder: Path, keep: Iterable[str] = ()) -> None:
    """Remove what the manifest lists, and the manifest last. A stored scenario that was edited stays."""
    stored = manifest.read(folder)
    if stored is None:
        return
    if stored.pop("checkpoint", None) or stored["status"] == "complete":
        # Killed halfway, the folder must not pass for whole.
        manifest.write(folder, stored | {"status": "running"})
    root = folder.resolve()
    for name in sorted({*stored.get("files", ()), *_unchanged_inputs(folder, stored)} - set(keep)):
        path = folder / name
        if path.name == ".." or not path.parent.resolve().is_relative_to(root) or path == folder:
            continue
        if path.is_symlink() or not path.is_dir():
            path.unlink(missing_ok=True)
        elif name == CHECKPOINT:
            shutil.rmtree(path)
        else:
            _clear_within(path)
    if manifest.NAME not in keep:
        (folder / manifest.NAME).unlink()


def _clear_within(folder: Path) -> None:
    """A result folder, or a folder of them."""
    if (folder / manifest.NAME).exists():
        clear(folder)
    else:
        for inner in folder.iterdir():
            if inner.is_dir() and not inner.is_symlink():
                _clear_within(inner)
    with contextlib.suppress(OSError):  # the user's files keep it
        (folder / _LOCK).unlink(missing_ok=True)
        manifest.draft_of(folder / manifest.NAME).unlink(missing_ok=True)
        folder.rmdir()


def _next_free(parent: Path, command: str) -> Path:
    """Make the folder `COMMAND-N` with the next number, even if other processes do the same."""
    parent.mkdir(parents=True, exist_ok=True)
    number = max((n for n, _ in numbered(parent, command)), default=0)
    while True:
        number += 1
        with contextlib.suppress(FileExistsError):  # another process took it
            (path := parent / f"{command}-{number}").mkdir()
            return path


def _missing(path: Path) -> list[Path]:
    """The path and those of its parents that do not exist, innermost first."""
    return [p for p in (path, *path.parents) if not p.exists()]


def _relative(folder: Path, files: Iterable[str | Path]) -> set[str]:
    """The names, within the folder, of those files that lie in it. Text is such a name already."""
    root = folder.resolve()
    paths = ((folder / f if isinstance(f, str) else f).resolve() for f in files)
    return {str(PurePosixPath(*p.relative_to(root).parts)) for p in paths if root in p.parents}


def _describes(folder: Path, stored: Manifest, model: Model) -> bool:
    """Whether the folder holds results of this model.

    Another version may take fingerprints differently, so the stored scenario has the last word.
    """
    if stored.get("fingerprint") == fingerprint(model):
        return True
    with contextlib.suppress(InputError):
        intact = {SCENARIO, *stored.get("inputs", ())} <= _unchanged_inputs(folder, stored)
        return (
            intact and "pending" not in stored and fingerprint(load(folder / SCENARIO)) == fingerprint(model)
        )
    return False


def _sources(model: Model) -> list[Path]:
    """The files that the model was read from."""
    scenario = model.scenario
    return [scenario.folder / name for name in (Path(scenario.label).name, *scenario.censuses)]


def _stored_scenario(model: Model) -> dict[str, bytes]:
    """The files that repeat the model, by name: the scenario and its censuses."""
    with tempfile.TemporaryDirectory() as scratch:
        write_scenario(model, Path(scratch))
        files = (path for path in Path(scratch).rglob("*") if path.is_file())
        return {path.relative_to(scratch).as_posix(): path.read_bytes() for path in files}


def _unchanged_inputs(folder: Path, stored: Manifest) -> set[str]:
    """The stored scenario and censuses that the user has not edited since ibmsim wrote them."""
    digests = [*stored.get("inputs", {}).items(), *stored.get("pending", {}).items()]
    return {
        n for n, digest in digests if (folder / n).is_file() and _digest((folder / n).read_bytes()) == digest
    }


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def _disk_error(error: OSError, folder: Path) -> IbmsimError:
    """The error for results that could not be written."""
    remedy = "Once that is mended, repeat the command with --resume: what was saved is kept."
    return RunError(f"cannot write results: {error.strerror or error}", remedy, str(error.filename or folder))
