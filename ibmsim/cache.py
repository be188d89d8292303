"""Keep compiled engines on disk, a folder for each structure of model.

The cache only saves time. A damaged folder is compiled anew, and without one the code stays in memory.
"""

import atexit
import contextlib
import functools
import hashlib
import linecache
import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import platformdirs

_PACKAGE = Path(__file__).parent
# Compiled code holds functions and constants of these. Numba notices no change in either.
_SOURCES = ("formula", "model", "simulation")
_CHECKSUM = "checksum"


def name_for(text: str) -> str:
    """A module name that changes with `text` and with all else on which machine code depends."""
    return "ibmsim_" + hashlib.sha256(f"{text}{_environment()}".encode()).hexdigest()[:24]


@functools.cache
def _environment() -> str:
    """ibmsim's sources, the compiler with its settings, and the processor."""
    import llvmlite
    import numba
    import numpy
    from llvmlite import binding

    parts = [source_digest(_PACKAGE), sys.version, binding.get_process_triple(), binding.get_host_cpu_name()]
    parts += [library.__version__ for library in (numba, llvmlite, numpy)]
    parts += sorted(f"{name}={value}" for name, value in os.environ.items() if name.startswith("NUMBA_"))
    with contextlib.suppress(RuntimeError):  # not every system tells
        parts.append(binding.get_host_cpu_features().flatten())
    return " ".join(parts)


def source_digest(package: Path) -> str:
    """A hash of every file that an engine may draw on, in whichever subfolder."""
    return _digest(package, [path for part in _SOURCES for path in (package / part).rglob("*.py")])


def _digest(base: Path, paths: list[Path]) -> str:
    """A hash of the files' contents, and of their names within `base`."""
    digest = hashlib.sha256()
    for path in sorted(paths):
        digest.update(os.fsencode(path.relative_to(base)) + hashlib.sha256(path.read_bytes()).digest())
    return digest.hexdigest()


def holds(name: str) -> bool:
    """Whether the module's machine code is stored and intact. Numba would load damaged code, and crash."""
    if base := folder():
        with contextlib.suppress(OSError):
            return (base / name / _CHECKSUM).read_bytes() == _checksum(base / name)
    return False


def _checksum(place: Path) -> bytes:
    """Of a module's source, and of Numba's index and machine code for it."""
    return _digest(place, [*place.glob("*.py"), *place.glob("__pycache__/*.nb[ic]")]).encode()


@contextlib.contextmanager
def module_file(name: str, source: str) -> Iterator[Path | None]:
    """The file beside which Numba finds or leaves a module's machine code, or None if there can be none.

    While one process compiles a module, the others that want it wait here.
    """
    base = folder()
    if base is None:
        yield None
        return
    place = base / name
    path = place / f"{name}.py"
    with contextlib.ExitStack() as stack:
        try:
            if not holds(name):
                from filelock import FileLock

                stack.enter_context(FileLock(base / f"{name}.lock"))
                if not holds(name):
                    shutil.rmtree(place, ignore_errors=True)
                    place.mkdir()
                    path.write_text(source, encoding="utf-8")
            usable = True
        except (OSError, NotImplementedError):  # the second is a file system without locks
            usable = False
        yield path if usable else None
        with contextlib.suppress(OSError):
            if usable and not holds(name):
                (place / _CHECKSUM).write_bytes(_checksum(place))


@functools.cache
def folder() -> Path | None:
    """`IBMSIM_CACHE_DIR`, the user's cache folder or, if that cannot be written, a temporary one."""
    wanted = Path(
        os.environ.get("IBMSIM_CACHE_DIR") or platformdirs.user_cache_dir("ibmsim", appauthor=False)
    )
    with contextlib.suppress(OSError):
        wanted.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=wanted).close()
        return wanted.resolve()
    with contextlib.suppress(OSError):
        wanted = Path(tempfile.mkdtemp(prefix="ibmsim-"))
        atexit.register(shutil.rmtree, wanted, ignore_errors=True)
        os.environ["IBMSIM_CACHE_DIR"] = str(wanted)  # so that workers find what is compiled here
        return wanted.resolve()
    return None


def module(name: str, source: str, path: Path | None) -> ModuleType:
    """Run the source from memory, so that no file is trusted but those with a checksum."""
    # Numba imports the module by name when it loads cached code.
    made = sys.modules[name] = ModuleType(name)
    file = str(path or f"<{name}>")
    linecache.cache[file] = (len(source), None, source.splitlines(keepends=True), file)
    exec(compile(source, file, "exec"), vars(made))
    return made


def machine_code(function: Callable[..., int], signature: Any, cached: bool) -> Callable[..., int]:
    """Compile the entry point and, as far as the disk allows, keep the result beside its source."""
    import numba

    entry = numba.njit(nogil=True, no_cfunc_wrapper=True)(function)
    if cached:
        elsewhere, numba.config.CACHE_DIR = numba.config.CACHE_DIR, ""
        with contextlib.suppress(OSError, RuntimeError):  # Numba finds no place that it can write
            entry = numba.njit(cache=True, nogil=True, no_cfunc_wrapper=True)(function)
        numba.config.CACHE_DIR = elsewhere
    try:
        entry.compile(signature)
    except OSError:
        if not entry.signatures:  # otherwise only the saving failed
            raise
    entry.disable_compile()
    return entry
