"""Folders written by the first release stay readable, and can be resumed."""

import csv
import shutil

import numpy as np

import ibmsim
from tests.execution.toy import data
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
    assert ibmsim.read(out).status == "interrupted" and any(out.glob("checkpoint/state-*"))
    assert ibmsim.run(out, out=out, resume=True).status == "complete"
    assert data(out) == data(ibmsim.run(out, out=tmp_path / "unbroken").folder)
