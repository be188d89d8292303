"""A real scheduler and two workers, on the loopback interface."""

import os
import shutil
import socket
import subprocess
import sys
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import pytest

import ibmsim
from ibmsim.api import sweeps
from ibmsim.execution import cluster
from ibmsim.execution.task import Recipe
from tests.support import fits, toy

distributed = pytest.importorskip("distributed")
# Short slices, so that states travel.
WORKER = """
import asyncio, sys
from distributed import Worker
from ibmsim.execution import cluster
cluster._SLICE_SECONDS = 0.05
async def serve():
    options = dict(host="127.0.0.1", nthreads=1, dashboard=False, dashboard_address="127.0.0.1:0")
    async with Worker(sys.argv[1], **options) as worker:
        await worker.finished()
asyncio.run(serve())
"""


@pytest.fixture(scope="module")
def dask(tmp_path_factory):
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2]), toy.PAUSE: "0.005"}
    with (
        distributed.LocalCluster(n_workers=0, **options) as local,
        distributed.Client(local, set_as_default=False) as client,
    ):
        homes = [tmp_path_factory.mktemp("worker") for _ in range(2)]
        command = [sys.executable, "-c", WORKER, local.scheduler_address]
        workers = [
            subprocess.Popen(command, cwd=home, env=environment, stderr=subprocess.DEVNULL) for home in homes
        ]
        try:
            client.wait_for_workers(2, timeout=120)
            yield SimpleNamespace(
                address=local.scheduler_address, client=client, workers=workers, homes=homes
            )
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()


@pytest.fixture
def model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return toy.model(tmp_path, {"parameters.chunk": 2, "run.replicates": 12})


def test_a_cluster_gives_the_bytes_of_a_local_run(dask, model):
    here = toy.run(model, "here")
    Path("toy.yaml").unlink()
    there = toy.run(model, "there", None, cluster=dask.address)
    assert toy.data(there.folder) == toy.data(here.folder)
    assert there.manifest["events"] == here.manifest["events"]
    assert not any(path for home in dask.homes for path in home.iterdir())


@pytest.mark.slow
def test_workers_need_neither_the_tables_nor_the_data_of_a_fit(dask, model_of, tmp_path):
    fits.write_table(tmp_path, time=fits.TIMES, seen=fits.SEEN)
    (tmp_path / "season.csv").write_text("t,v\n0,1\n6,2\n")
    season = {"of": ["t"], "file": "season.csv", "value": "v"}
    model = model_of(fits.QUEUE, {"functions.season": season, "species.N.death": "d*season(t)"})
    for name in ("season.csv", "data.csv"):
        (tmp_path / name).unlink()
    here = ibmsim.fit(model, out=tmp_path / "here", workers=1)
    there = ibmsim.fit(model, out=tmp_path / "there", cluster=dask.address)
    assert there.summary() == here.summary()


def test_a_sweep_on_a_client(dask, model, monkeypatch):
    monkeypatch.setattr(sweeps, "Recipe", partial(Recipe, prepare=toy.Toy))
    vary = {"parameters.fault": [-1, 1], "species.bug.initial.count": [5, 9]}
    for out, where in (("here", None), ("there", dask.client)):
        assert ibmsim.sweep(model, vary, replicates=3, out=out, cluster=where).failed == 2
    assert Path("there/sweep.csv").read_bytes() == Path("here/sweep.csv").read_bytes()
    assert dask.client.status == "running"


def test_what_a_cluster_began_is_resumed_here(dask, model):
    def interrupt(stage, share):
        if (share or 0) > 0.3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        toy.run(model, "out", None, cluster=dask.client, progress=interrupt)
    assert toy.data(toy.run(model, "out", resume=True).folder) == toy.data(toy.run(model, "here").folder)


@pytest.mark.parametrize("part", ["ibmsim", "NumPy", "SciPy", "Numba", "ibmsim's source"])
def test_a_worker_with_other_code_is_refused(dask, model, monkeypatch, part):
    own = cluster.installation()
    monkeypatch.setattr(cluster, "installation", lambda: own | {part: "0.1"})
    with pytest.raises(ibmsim.RunError, match=rf"another version of {part} \({own[part]} there, 0.1 here"):
        toy.run(model, "out", None, cluster=dask.client)


def test_any_edit_of_the_source_makes_another_installation(tmp_path, monkeypatch):
    copy = shutil.copytree(Path(ibmsim.__file__).parent, tmp_path / "ibmsim")
    monkeypatch.setattr(cluster, "__file__", str(copy / "execution/cluster.py"))
    seen = [cluster.installation.__wrapped__()]
    assert seen == [cluster.installation()]
    for name in ("results/series.py", "execution/task.py", "scenario/written.py", "process.py"):
        (copy / name).write_bytes((copy / name).read_bytes() + b"#")
        seen.append(cluster.installation.__wrapped__())
        assert seen[-1] not in seen[:-1]


def test_a_worker_killed_midway(dask, model):
    def kill(stage, share):
        if (share or 0) > 0.3:
            dask.workers[0].kill()

    result = toy.run(model, "there", None, cluster=dask.client, progress=kill)
    assert dask.workers[0].poll() is not None
    assert toy.data(result.folder) == toy.data(toy.run(model, "here").folder)


def test_a_scheduler_that_is_not_there(model, monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 1)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        with pytest.raises(ibmsim.InputError, match=f"no Dask scheduler answered at {address}"):
            toy.run(model, "out", cluster=address)
    assert not Path("out").exists()
