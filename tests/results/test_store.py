"""The files are those of one worker left alone, however the work is split, ordered and cut short."""

import builtins
import contextlib
import errno
import io
import json
import random

import numpy as np
import pytest

from ibmsim.errors import InputError, RunError
from ibmsim.execution import job as jobs
from ibmsim.execution import replicates, worker
from ibmsim.execution.task import Recipe
from ibmsim.results import manifest, read, store
from ibmsim.results.folder import Folder
from tests.support import toy


@pytest.fixture
def model(tmp_path, monkeypatch):
    monkeypatch.setattr(replicates, "_REPORT_SECONDS", 0)
    monkeypatch.setattr(store, "_PAYBACK", 0)
    return toy.model(tmp_path, {"run.replicates": 9, "parameters.chunk": 8})


@pytest.fixture
def expected(model, tmp_path):
    return toy.data(toy.run(model, tmp_path / "expected").folder)


def reports_of(task, chance):
    """With a halt now and then, after which the job hands the state to another task."""
    pipe = io.BytesIO()
    replicates.Worker().perform(task, lambda r: worker.write(pipe, r), lambda: chance.random() < 0.15)
    end, reports = pipe.tell(), []
    pipe.seek(0)
    while pipe.tell() < end:
        reports.append(worker.read(pipe))
    return reports


def shuffle(model, out, chance, steps):
    """Four lanes report in a random order, and after `steps` reports the process is gone."""
    folder = Folder(model, "run", out, resume=True).__enter__()
    job, lanes = jobs.Job(Recipe(model, prepare=toy.Toy), folder), []
    for _ in range(steps):
        while job.waiting and len(lanes) < 4:
            task = job.take(4)
            lanes.append([reports_of(task, chance), task.first, task.stop])
        if job.done:
            job.close()
            folder.__exit__(None, None, None)
            return True
        lane = chance.choice(lanes)
        report = lane[0].pop(0)
        lane[1:] = job.accept(report, *lane[1:])
        if report.last:
            lanes.remove(lane)
        elif chance.random() < 0.02 and lane[1] not in job._lost:
            job.retry(*lane[1:], RunError("a worker died"))
            lanes.remove(lane)
    folder._lock.release()
    return False


@pytest.mark.parametrize("seed", range(12))
def test_any_order_with_crashes_gives_the_same_bytes(model, expected, tmp_path, monkeypatch, seed):
    monkeypatch.setattr(store, "_MOST_SEGMENTS", 2 if seed % 2 else 256)
    monkeypatch.setattr(jobs, "_BATCH_SECONDS", (0.003, 0.003) if seed % 3 else (1, 1))
    chance, out = random.Random(seed), tmp_path / "out"
    while not shuffle(model, out, chance, chance.randrange(1, 40)):
        partial = read(out)
        rows = partial.to_pandas().to_numpy()
        np.testing.assert_array_equal(
            rows, read(tmp_path / "expected").to_pandas().to_numpy()[: len(rows)][:, : rows.shape[1]]
        )
    assert toy.data(out) == expected
    assert not (out / "checkpoint").exists()
    for key in ("events", "proposals", "notes"):
        assert manifest.read(out)[key] == manifest.read(tmp_path / "expected")[key]


@contextlib.contextmanager
def disk_with_room_for(size, folder):
    real_open, room = builtins.open, size

    class Filling(io.FileIO):
        def write(self, data):
            nonlocal room
            if room <= 0:
                raise OSError(errno.ENOSPC, "No space left on device")
            written = super().write(memoryview(data)[:room])
            room -= written
            return written

    def opened(path, mode="r", *arguments, **options):
        if mode in ("ab", "wb") and str(path).startswith(str(folder)):
            return io.BufferedWriter(Filling(path, mode))
        return real_open(path, mode, *arguments, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(builtins, "open", opened)
        yield


@pytest.mark.parametrize("room", [0, 700, 1200, 2000, 3500, 5000, 8000, 11_000, 14_000])
def test_a_full_disk_loses_nothing(model, expected, tmp_path, room):
    out = tmp_path / "out"
    with disk_with_room_for(room, out), pytest.raises(RunError, match=r"(?s)No space left.*--resume"):
        toy.run(model, out, checkpoint_seconds=0)
    assert toy.data(toy.run(model, out, resume=True).folder) == expected


def pause(model, out):
    chance = random.Random(0)
    while not any((out / "checkpoint").glob("state-*")):
        assert not shuffle(model, out, chance, 12)


def resumed_states(model, out, monkeypatch):
    states, resume = [], toy.Toy.resume
    monkeypatch.setattr(toy.Toy, "resume", lambda self, saved: states.append(saved) or resume(self, saved))
    return toy.run(model, out, resume=True), states


def test_a_saved_state_is_used(model, expected, tmp_path, monkeypatch):
    pause(model, out := tmp_path / "out")
    result, states = resumed_states(model, out, monkeypatch)
    assert states and not result.manifest["warnings"]
    assert toy.data(out) == expected


def test_other_code_goes_on_from_the_portable_state(model, expected, tmp_path, monkeypatch):
    pause(model, out := tmp_path / "out")
    monkeypatch.setattr(jobs, "engine", lambda: "another")
    before = toy.data(out)["series.csv"]
    result, states = resumed_states(model, out, monkeypatch)
    assert not states and "another version" in result.manifest["warnings"][0]
    after = toy.data(out)["series.csv"]
    assert after.startswith(before) and after != expected["series.csv"]
    assert after.count(b"\n") == expected["series.csv"].count(b"\n")


@pytest.mark.parametrize("damage", ["flip", "cut", "remove"])
def test_a_damaged_checkpoint_is_computed_again_once_its_states_are_deleted(
    model, expected, tmp_path, monkeypatch, damage
):
    pause(model, out := tmp_path / "out")
    for path in (out / "checkpoint").iterdir():
        content = bytearray(path.read_bytes())
        if damage == "flip" and content:
            content[min(170, len(content) - 1) if path.suffix != ".rows" else 0] ^= 1
        path.write_bytes(content[:20] if damage == "cut" else content)
        if damage == "remove":
            path.unlink()
    if damage != "remove":
        files = {path: path.read_bytes() for path in out.rglob("*") if path.is_file()}
        with pytest.raises(InputError, match=r"state-.*npz: this saved state is damaged"):
            toy.run(model, out, resume=True)
        assert files == {path: path.read_bytes() for path in out.rglob("*") if path.is_file()}
        for path in out.glob("checkpoint/state-*"):
            path.unlink()
    result, states = resumed_states(model, out, monkeypatch)
    assert not states and "started again" in result.manifest["warnings"][0]
    assert toy.data(out) == expected


def test_an_edited_series_is_not_extended(model, expected, tmp_path):
    path = tmp_path / "expected" / "series.csv"
    path.write_bytes(edited := expected["series.csv"].replace(b"\n0,0,20", b"\n0,0,21"))
    with pytest.raises(InputError, match="was changed"):
        toy.run(toy.model(tmp_path, {"run.replicates": 12, "parameters.chunk": 8}), path.parent, resume=True)
    assert path.read_bytes() == edited
    assert manifest.read(path.parent)["status"] == "complete"


def test_a_run_killed_just_before_sealing_is_sealed(model, expected, tmp_path):
    out = tmp_path / "expected"
    stored = manifest.read(out) | {"status": "running"}
    (out / "manifest.json").write_text(json.dumps(stored))
    size = stored["checkpoint"]["segments"][0]["whole"]["arrays"]
    (out / "snapshots.npz").write_bytes(expected["snapshots.npz"][: size + 11])
    assert toy.data(toy.run(model, out, resume=True).folder) == expected
