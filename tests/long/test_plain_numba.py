"""Every engine compiles with plain Numba, and then gives the same path."""

import pytest

import ibmsim
from ibmsim.simulation.compiled import modes
from tests.support.engine_scenarios import SCENARIOS


@pytest.mark.parametrize("name", SCENARIOS)
def test_plain_code_gives_the_bytes_of_interpreted_code(model_of, tmp_path, monkeypatch, name):
    files = []
    for mode in (modes.PLAIN, modes.INTERPRETED):
        monkeypatch.setenv(modes.VARIABLE, mode)
        folder = ibmsim.run(model_of(SCENARIOS[name]), out=tmp_path / mode, workers=1).folder
        files.append([(folder / file).read_bytes() for file in ("series.csv", "snapshots.npz")])
    assert files[0] == files[1]
