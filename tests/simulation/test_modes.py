"""Linked, plain and interpreted code give the same path, and the last checks every index."""

import math
import os
import subprocess
import sys

import numba
import numpy as np
import pytest

import ibmsim
from ibmsim import cache
from ibmsim.errors import InputError
from ibmsim.formula.evaluate import Floats
from ibmsim.simulation.compiled import entry, link, modes
from ibmsim.simulation.compiled.block import Block, Word, below
from ibmsim.simulation.compiled.entry import compile_entry
from tests.support.engine_scenarios import SCENARIOS


class Numbers(Block):
    index: int
    bits: Word
    inputs: Floats
    outputs: Floats


def read(s):
    return int(s.inputs[s.index])


def write(s):
    s.inputs[s.index] = 1
    return 0


def calculate(s):
    a, b = s.inputs[0], s.inputs[1]
    s.outputs[0], s.outputs[1], s.outputs[2], s.outputs[3] = a / b, a**b, min(a, b), max(a, b)
    s.outputs[4], s.outputs[5], s.outputs[6] = math.log(a), math.sqrt(a), math.exp(a)
    s.outputs[7], s.outputs[8], s.outputs[9] = np.floor(a), math.sin(a), (a < b) + (a <= b)
    s.outputs[10] = a
    s.outputs[10] /= b
    return below(s.bits, s.index)


@pytest.fixture(autouse=True)
def no_mode(monkeypatch):
    if numba.config.DISABLE_JIT:
        pytest.skip("nothing can be compiled")
    monkeypatch.delenv(modes.VARIABLE, raising=False)
    monkeypatch.setattr(modes, "_linker_failed", False)


@pytest.fixture
def numbers():
    s = Numbers()
    s.inputs, s.outputs = np.array([3.0, 4.0]), np.zeros(11)
    return s


def files(model, out):
    folder = ibmsim.run(model, out=out, workers=1).folder
    return [(folder / name).read_bytes() for name in ("series.csv", "snapshots.npz")]


# Plain Numba takes ten seconds for most engines, so tests/long has the others.
CASES = [(name, modes.INTERPRETED) for name in SCENARIOS] + [("counts", modes.PLAIN), ("bins", modes.PLAIN)]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "mode"), CASES)
def test_a_mode_gives_the_same_bytes(model_of, tmp_path, monkeypatch, name, mode):
    model = model_of(SCENARIOS[name])
    expected = files(model, tmp_path / "default")
    monkeypatch.setenv(modes.VARIABLE, mode)
    assert files(model, tmp_path / mode) == expected


@pytest.mark.parametrize("mode", [modes.PLAIN, modes.INTERPRETED])
def test_arithmetic_is_that_of_linked_code(monkeypatch, numbers, mode):
    default = compile_entry(calculate, Numbers)
    monkeypatch.setenv(modes.VARIABLE, mode)
    other = compile_entry(calculate, Numbers)
    values = [0.0, -0.0, 0.3, -0.5, 3.0, -3.0, 1e308, -1e308, math.inf, -math.inf, math.nan]
    rng = np.random.default_rng(1)
    for pair in ((a, b) for a in values for b in values):
        numbers.inputs[:] = pair
        numbers.bits, numbers.index = rng.bit_generator.random_raw(), int(rng.integers(2**63))
        expected = default(numbers.address), repr(numbers.outputs.tolist())
        assert (other(numbers.address), repr(numbers.outputs.tolist())) == expected, pair
        assert expected[0] == numbers.bits * numbers.index >> 64


@pytest.mark.parametrize("engine", [read, write])
@pytest.mark.parametrize("index", [-1, 2])
def test_interpreted_code_refuses_an_index_outside_the_array(monkeypatch, numbers, engine, index):
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    numbers.index = index
    with pytest.raises(IndexError, match=f"index {index} is outside `inputs`") as caught:
        compile_entry(engine, Numbers)(numbers.address)
    assert "s.inputs[s.index]" in str(caught.traceback[-2].statement)
    assert numbers.inputs.tolist() == [3, 4]


@pytest.mark.slow
def test_disabling_numba_runs_the_command_interpreted(model_of, tmp_path):
    expected = files(model_of(SCENARIOS["counts"]), tmp_path / "default")
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1", "IBMSIM_CACHE_DIR": str(tmp_path / "cache")}
    command = ["-m", "ibmsim", "run", tmp_path / "scenario.yaml", "--no-plots", "--out", tmp_path / "out"]
    done = subprocess.run([sys.executable, *command], env=environment, capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")
    assert (tmp_path / "out/series.csv").read_bytes() == expected[0]
    assert not any(tmp_path.glob("cache/*"))


def test_an_unknown_numba_gets_plain_code_which_is_cached(monkeypatch, tmp_path, numbers):
    monkeypatch.setattr(numba, "__version__", "1.99.0")
    monkeypatch.setattr(link, "bind", None)
    monkeypatch.setattr(cache, "folder", lambda: tmp_path)
    monkeypatch.setattr(entry, "build", entry.build.__wrapped__)
    first, second = compile_entry(read, Numbers), compile_entry(read, Numbers)
    assert first(numbers.address) == second(numbers.address) == 3
    assert second.stats.cache_hits and not first.stats.cache_hits


def test_a_linker_that_fails_gives_way_unless_it_was_asked_for(monkeypatch, numbers):
    monkeypatch.setattr(numba, "__version__", f"{modes.LINKABLE[0]}.0")
    monkeypatch.delattr(link, "_Linker")
    monkeypatch.setattr(entry, "build", entry.build.__wrapped__)
    with pytest.warns(RuntimeWarning, match="linker failed.*plain Numba"):
        assert compile_entry(read, Numbers)(numbers.address) == 3
    assert modes.current() == modes.PLAIN
    monkeypatch.setenv(modes.VARIABLE, modes.LINKED)
    with pytest.raises(NameError):
        compile_entry(read, Numbers)


def test_an_unknown_mode_is_refused(monkeypatch):
    monkeypatch.setenv(modes.VARIABLE, "fast")
    with pytest.raises(InputError, match="linked, plain, interpreted"):
        compile_entry(read, Numbers)
