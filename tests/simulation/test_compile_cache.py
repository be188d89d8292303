"""The compile cache follows the source, mends itself, and is never needed."""

import errno
import os
import shutil
from pathlib import Path

import pytest

import ibmsim
from ibmsim import cache
from ibmsim.simulation.compiled import entry, modes
from ibmsim.simulation.compiled.block import Block, slot

PACKAGE = Path(ibmsim.__file__).parent
FACTOR = slot()


class Number(Block):
    value: int


def multiply(s):
    return FACTOR * s.value


ORDER = (multiply, Number, "FACTOR = 6")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "folder", lambda: tmp_path)
    return tmp_path


def compile_and_run():
    """As a new process would. Returns the answer, and whether the code came from the disk."""
    function, block = entry.build.__wrapped__(*ORDER, modes.current()), Number()
    block.value = 7
    return function(block.address), bool(function.stats.cache_hits)


def test_a_change_to_any_engine_file_changes_the_digest(tmp_path):
    for part in ("simulation", "formula", "model"):
        shutil.copytree(PACKAGE / part, tmp_path / part, ignore=shutil.ignore_patterns("__pycache__"))
    deep = tmp_path / "simulation/population/one/two/deep.py"
    deep.parent.mkdir(parents=True)
    deep.touch()
    files, digests = list(tmp_path.rglob("*.py")), {cache.source_digest(tmp_path)}
    for path in files:
        path.write_bytes(path.read_bytes() + b"#")
        digests.add(cache.source_digest(tmp_path))
    assert len(digests) == len(files) + 1 > 50


def test_code_compiled_from_other_sources_is_not_used(folder, monkeypatch):
    monkeypatch.setattr(cache, "_environment", cache._environment.__wrapped__)
    assert [compile_and_run(), compile_and_run()] == [(42, False), (42, True)]
    monkeypatch.setattr(cache, "source_digest", lambda package: "edited")
    assert compile_and_run() == (42, False)


DAMAGES = {
    "emptied": lambda data: b"",
    "truncated": lambda data: data[: len(data) // 2],
    "corrupt": lambda data: data[:-40] + bytes(byte ^ 0xFF for byte in data[-40:-30]) + data[-30:],
}


@pytest.mark.parametrize("damage", DAMAGES)
def test_a_damaged_file_is_rebuilt(folder, damage):
    compile_and_run()
    files = [path for path in folder.glob("*/**/*") if path.is_file()]
    assert {path.suffix for path in files} == {"", ".py", ".nbi", ".nbc"}
    for path in files:
        path.write_bytes(DAMAGES[damage](path.read_bytes()))
        assert not entry.is_compiled(*ORDER)
        assert [compile_and_run(), compile_and_run()] == [(42, False), (42, True)]


@pytest.mark.parametrize(("owner", "name"), [(Path, "mkdir"), (Path, "write_text"), (os, "replace")])
def test_a_full_disk_does_not_stop_compiling(folder, monkeypatch, owner, name):
    def full(*args, **keywords):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(owner, name, full)
        assert compile_and_run() == (42, False)
    assert [compile_and_run(), compile_and_run()] == [(42, False), (42, True)]


def test_no_folder_is_needed(monkeypatch):
    monkeypatch.setattr(cache, "folder", lambda: None)
    assert compile_and_run() == (42, False)
