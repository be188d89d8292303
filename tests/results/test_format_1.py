"""Folders written by the first release stay readable, and can be resumed."""

import csv
import shutil

import numpy as np
import pytest

import ibmsim
from tests.results.make_format_1 import FOLDER


def test_a_stored_result_is_read():
    result = ibmsim.read(FOLDER / "result")
    assert (result.manifest["format"], result.status, result.replicates) == (1, "complete", 2)
    assert (result.model.K, result.times.tolist()) == (20, [0, 0.5, 1, 1.5, 2])
    with open(FOLDER / "result" / "series.csv", newline="") as file:
        last = list(csv.DictReader(file))[-1]
    assert result["animal.x.mean"][1, -1] == float(last["animal.x.mean"])
    sizes = result.snapshot(-1, 1)["animal.x"]
    assert len(sizes) == int(last["animal.count"])
    np.testing.assert_allclose(sizes.mean(), float(last["animal.x.mean"]))


def test_a_stored_checkpoint_is_resumed(tmp_path):
    out = shutil.copytree(FOLDER / "checkpoint", tmp_path / "out")
    before = (out / "series.csv").read_bytes()
    assert ibmsim.read(out).status == "interrupted"
    result, unbroken = ibmsim.run(out, out=out, resume=True), ibmsim.run(out, out=tmp_path / "unbroken")
    assert result.status == "complete" and (out / "series.csv").read_bytes().startswith(before)
    assert not any("started again" in warning for warning in result.manifest["warnings"])
    # A replicate that started again would repeat the unbroken one.
    assert result["cell.count"][0, -1] != unbroken["cell.count"][0, -1]
    assert (result["cell.count"][1] == unbroken["cell.count"][1]).all()


def test_garbage_is_not_taken_for_a_state(tmp_path):
    out = shutil.copytree(FOLDER / "checkpoint", tmp_path / "out")
    (state,) = out.glob("checkpoint/state-*")
    state.write_bytes(np.random.default_rng(1).bytes(state.stat().st_size))
    with pytest.raises(ibmsim.InputError, match="this saved state is damaged"):
        ibmsim.run(out, out=out, resume=True)
