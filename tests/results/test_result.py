import json

import numpy as np
import pandas
import pytest

import ibmsim
from ibmsim.model import fingerprint
from tests.support import toy


@pytest.fixture
def result(tmp_path):
    return toy.run(toy.model(tmp_path, {"run.replicates": 4}), tmp_path / "out")


def test_a_folder_reads_back(result):
    back = ibmsim.read(str(result.folder))
    assert fingerprint(back.model) == fingerprint(result.model)
    assert (back.command, back.method, back.status, back.replicates) == ("run", None, "complete", 4)
    assert back.times.tolist() == [0, 1, 2, 3, 4, 5]
    assert back.snapshot_times.tolist() == [0, 2.5, 5]
    for replicate in (3, 0, 2):
        assert back.snapshot(-1, replicate)["bug.x"].mean() == back["bug.x.mean"][replicate, -1]
    assert sum(back.records(i)["toy.events"][0] for i in range(4)) == back.manifest["events"]
    with np.load(result.folder / "snapshots.npz") as stored:
        np.testing.assert_array_equal(stored["2/1/bug.x"], back.snapshot(1, 2)["bug.x"])


def test_what_is_not_there_is_named(result):
    with pytest.raises(KeyError, match=r"bug\.count"):
        result["count"]
    with pytest.raises(IndexError, match="has 3"):
        result.snapshot(3)
    with pytest.raises(IndexError, match="has 4"):
        result.snapshot(0, 4)


def test_pandas_and_xarray(result):
    expected = pandas.read_csv(result.folder / "series.csv")
    pandas.testing.assert_frame_equal(result.to_pandas(), expected, check_dtype=False, rtol=1e-13)
    dataset = result.to_xarray()
    assert dataset["bug.x.sd"].sel(replicate=2, time=3) == result["bug.x.sd"][2, 3]
    assert dataset.attrs["seed"] == "1"


def test_a_failed_run_has_its_earlier_rows_and_snapshots(tmp_path):
    with pytest.raises(ibmsim.RunError) as failure:
        toy.run(toy.model(tmp_path, {"run.replicates": 5, "parameters.fault": 2}), tmp_path / "out")
    result = ibmsim.read(failure.value.folder)
    assert (result.status, result.replicates) == ("failed", 3)
    assert np.isnan(result["bug.count"]).tolist() == [[False] * 6] * 2 + [[False] * 3 + [True] * 3]
    assert len(result.to_pandas()) == 15
    assert result.snapshot(0, 2)["bug.x"].size == 20
    with pytest.raises(IndexError, match="stopped before"):
        result.snapshot(-1, 2)


@pytest.mark.parametrize("edit", ["sorted", "cut", "renamed", "semicolons", "removed"])
def test_a_series_that_a_spreadsheet_changed_is_not_misread(result, edit):
    path = result.folder / "series.csv"
    head, *lines = path.read_text().splitlines(keepends=True)
    edits = {
        "sorted": [head, *sorted(lines, key=lambda line: line.split(",")[1])],
        "cut": [head, *lines[:-6]],
        "renamed": [head.replace("count", "n"), *lines],
        "semicolons": [line.replace(",", ";") for line in (head, *lines)],
    }
    path.write_text("".join(edits[edit])) if edit in edits else path.unlink()
    with pytest.raises(ibmsim.InputError, match=r"series\.csv"):
        ibmsim.read(result.folder)["bug.count"]


def test_a_cut_archive_is_not_taken_for_an_empty_snapshot(result):
    path = result.folder / "snapshots.npz"
    path.write_bytes(path.read_bytes()[:1500])
    with pytest.raises(ibmsim.InputError, match=r"snapshots\.npz"):
        ibmsim.read(result.folder).snapshot(-1, 3)


def test_a_result_does_not_read_what_has_replaced_it(result, tmp_path):
    toy.run(toy.model(tmp_path, {"run.replicates": 4, "run.seed": 2}), result.folder, force=True)
    with pytest.raises(ibmsim.InputError, match="replaced"):
        result.snapshot(-1)


def test_a_newer_format_is_refused_by_name(result):
    (result.folder / "manifest.json").write_text(json.dumps({"format": 99}))
    with pytest.raises(ibmsim.InputError, match="format 99"):
        ibmsim.read(result.folder)
    with pytest.raises(ibmsim.InputError, match="format 99"):
        toy.run(result.model, result.folder, resume=True)


def test_a_folder_that_is_no_result(tmp_path):
    with pytest.raises(ibmsim.InputError, match="not a result folder"):
        ibmsim.read(tmp_path)
    with pytest.raises(ibmsim.InputError, match="no such folder"):
        ibmsim.read(tmp_path / "absent")
