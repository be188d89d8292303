import subprocess
import sys
import tracemalloc

import numpy as np
import pytest

import ibmsim
from ibmsim.api.runs import produce
from ibmsim.errors import CappedError, RunError
from ibmsim.execution import pool, replicates, scheduler
from ibmsim.execution.task import Recipe, seed_of
from ibmsim.limits.solution import Solution
from ibmsim.model import load
from tests.support import toy


@pytest.fixture
def worked(monkeypatch):
    """Makes this process hold its first replicate until a worker process has taken one. Lists their tasks."""
    tasks, start, begin = [], pool.ProcessExecutor.start, toy.Toy.start

    def noted(self, task):
        tasks.extend([task] * (task.stop > task.first))
        start(self, task)

    def held(self, seed):
        if pool.Pool.wanted:
            toy.wait_until(lambda: tasks)
        return begin(self, seed)

    monkeypatch.setattr(pool.Pool, "wanted", False, raising=False)
    monkeypatch.setattr(pool.ProcessExecutor, "start", noted)
    monkeypatch.setattr(toy.Toy, "start", held)
    monkeypatch.setattr(scheduler, "_TRIAL_SECONDS", 0)
    return tasks


def on_workers(model, out):
    pool.Pool.wanted = True
    return toy.run(model, out, workers=3)


@pytest.mark.parametrize("changes", [{"run.replicates": 300}, {"species.bug.initial.count": 50_000}])
def test_workers_give_the_bytes_of_one(tmp_path, worked, changes):
    model = toy.model(tmp_path, {"run.replicates": 4} | changes)
    alone, together = toy.run(model, tmp_path / "1"), on_workers(model, tmp_path / "3")
    assert worked
    assert toy.data(alone.folder) == toy.data(together.folder)
    assert len({row.tobytes() for row in together["bug.x.mean"]}) == model.run.replicates
    for key in ("events", "proposals", "notes"):
        assert alone.manifest[key] == together.manifest[key]


def test_a_failure_gives_the_same_bytes_on_workers(tmp_path, worked):
    model = toy.model(tmp_path, {"run.replicates": 50, "parameters.fault": 7})
    for run, out in ((toy.run, tmp_path / "1"), (on_workers, tmp_path / "3")):
        with pytest.raises(RunError, match="in replicate 7, the rate is negative"):
            run(model, out)
        assert not (out / "checkpoint").exists()
    assert toy.data(tmp_path / "1") == toy.data(tmp_path / "3")


def test_a_short_job_starts_no_process(tmp_path, monkeypatch):
    monkeypatch.setattr(scheduler, "_TRIAL_SECONDS", 30)  # however busy this machine is
    monkeypatch.setattr(pool, "ProcessExecutor", None)
    assert toy.run(toy.model(tmp_path, {"run.replicates": 20}), tmp_path / "out", workers=8).replicates == 20


def test_a_slow_replicate_gives_back_the_rest_of_its_batch(tmp_path, monkeypatch):
    monkeypatch.setattr(replicates, "_REPORT_SECONDS", 0)
    recipe, reports = Recipe(toy.model(tmp_path), prepare=toy.Toy), []
    replicates.Worker().perform(
        replicates.Task(recipe, 3, 9, batch_seconds=-1), reports.append, lambda: False
    )
    assert [report.stop for report in reports if report.stop] == [4]
    assert reports[-1].piece.next == 4


def test_a_script_needs_no_guard(tmp_path):
    toy.model(tmp_path)
    (tmp_path / "script.py").write_text(
        f"import os, sys; sys.path[:0] = {sys.path!r}\n"
        "from tests.support import toy\n"
        "import psutil\n"
        "print('top')\n"
        "os.environ[toy.PAUSE], seen = '0.05', set()\n"
        "def watch(*_): seen.update(psutil.Process().children())\n"
        "toy.run(toy.load('toy.yaml', {'run.replicates': 20}), 'out', 2, progress=watch)\n"
        "print(len(seen), psutil.Process().children())\n"
    )
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("top\n1 []\n", "")


def test_no_two_pairs_of_seed_and_replicate_share_a_stream():
    seeds = [0, 1, 2, 2**32, 2**32 + 1, 2**33, 2**64, 2**96, 2**128, 2**128 + 1, 2**129, 2**160]
    streams = {seed_of(seed, i).generate_state(4).tobytes() for seed in seeds for i in range(4)}
    assert len(streams) == 4 * len(seeds)


def test_a_replicate_does_not_depend_on_how_many_there_are(tmp_path):
    few, many = (toy.run(toy.model(tmp_path, {"run.replicates": n}), tmp_path / str(n)) for n in (2, 40))
    np.testing.assert_array_equal(few["bug.x.mean"], many["bug.x.mean"][:2])


def test_a_drawn_seed_is_stored_and_repeats_the_run(tmp_path):
    first, second = (toy.run(toy.model(tmp_path, {"run.seed": None}), tmp_path / n) for n in "ab")
    assert first.manifest["seed"] != second.manifest["seed"]
    assert toy.data(toy.run(load(first.folder / "scenario.yaml"), tmp_path / "c").folder) == toy.data(
        first.folder
    )


def test_rows_do_not_depend_on_blocks_or_snapshots(tmp_path, monkeypatch):
    plain = toy.run(toy.model(tmp_path, {"output.snapshots": []}), tmp_path / "a")
    monkeypatch.setattr(replicates, "_BLOCK_VALUES", 8)
    other = toy.run(toy.model(tmp_path, {"output.snapshots": [0.5, 0.7, 3]}), tmp_path / "b")
    assert toy.data(plain.folder)["series.csv"] == toy.data(other.folder)["series.csv"]
    assert other.snapshot(2)["bug.x"].size == other["bug.count"][0, 3]


def test_rows_are_written_as_the_run_goes(tmp_path, monkeypatch):
    monkeypatch.setattr(replicates, "_REPORT_SECONDS", 0)
    seen = set()

    def watch(stage, share):
        result = ibmsim.read(tmp_path / "out")
        seen.add((result.status, len(result.times)))

    toy.run(toy.model(tmp_path, {"parameters.chunk": 1}), tmp_path / "out", progress=watch)
    assert seen >= {("running", rows) for rows in range(1, 6)}


def test_a_cap_keeps_the_rows(tmp_path):
    with pytest.raises(CappedError):
        toy.run(toy.model(tmp_path, {"run.max_individuals": 25, "run.replicates": 50}), tmp_path / "out")
    result = ibmsim.read(tmp_path / "out")
    assert result.status == "capped" and np.nanmax(result["bug.count"]) <= 26 and result.replicates < 50


def peak(model, out):
    tracemalloc.start()
    try:
        toy.run(model, out)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_memory_does_not_grow_with_snapshots_or_replicates(tmp_path):
    size = {"species.bug.initial.count": 250_000, "time.end": 0.01, "run.replicates": 3}  # 2 MB a snapshot
    model = toy.model(tmp_path, size | {"output.snapshots": {"every": 0.001}})
    assert peak(model, tmp_path / "out") < 7e6
    assert (tmp_path / "out" / "snapshots.npz").stat().st_size > 60e6


def test_a_solution_is_stored_with_what_it_says_of_itself(tmp_path):
    model, columns = toy.model(tmp_path), {"bug.count": np.array([1, 0.5]), "extra": np.array([np.nan, 2])}
    solution = Solution(
        np.arange(2.0), columns, [{"bug.density": np.eye(2)}], 1e-4, ["How."], ["Mind."], "no"
    )
    with pytest.raises(RunError, match="no"):
        produce(Recipe(model, "density", solve=lambda *_: solution), tmp_path / "out")
    result = ibmsim.read(tmp_path / "out")
    assert (result.folder / "series.csv").read_text() == "time,bug.count,extra\n0,1,\n1,0.5,2\n"
    assert (result.status, result["bug.count"].shape, result.snapshot_times.tolist()) == ("failed", (2,), [0])
    assert [result.manifest[key] for key in ("error_estimate", "notes", "warnings")] == [
        1e-4,
        ["How."],
        ["Mind."],
    ]
    np.testing.assert_array_equal(result.snapshot(0)["bug.density"], np.eye(2))
