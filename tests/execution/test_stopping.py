"""Real processes, stopped by real signals."""

import contextlib
import os
import random
import shlex
import signal
import threading
import time

import psutil
import pytest

import ibmsim
from ibmsim.api.runs import produce
from ibmsim.execution.stopping import time_limit
from ibmsim.execution.task import Recipe
from tests.support import toy

posix = pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")
RUN = ("run", "toy.yaml", "--set", "parameters.chunk=2", "--replicates", "12", "--workers", "2")


@pytest.fixture
def model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return toy.model(tmp_path, {"parameters.chunk": 2, "run.replicates": 12})


@pytest.fixture
def expected(model, tmp_path):
    return toy.data(toy.run(model, tmp_path / "expected").folder)


def busy_workers(process, out):
    """Rows wait in the checkpoint only once a second executor is at work."""
    toy.wait_until(lambda: any(out.glob("checkpoint/from-*")))
    return psutil.Process(process.pid).children()


def are_gone(processes):
    def is_alive(process):
        with contextlib.suppress(psutil.NoSuchProcess):
            return process.status() != psutil.STATUS_ZOMBIE

    return not any(map(is_alive, processes))


def test_killed_at_twenty_moments(model, expected, tmp_path):
    chance, statuses = random.Random(8), []
    for attempt in range(20):
        out = tmp_path / str(attempt)
        process = toy.launch(*RUN, "--out", out, "--checkpoint-seconds", 0, pause=0.007)
        toy.wait_until(out.exists)
        time.sleep(1.2 * chance.random() ** 2)
        process.kill()
        process.communicate()
        statuses.append((out / "manifest.json").exists() and ibmsim.read(out).status)
        assert toy.data(toy.run(model, out, resume=True).folder) == expected
    assert statuses.count("running") >= 10


@posix
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_a_signal_saves_and_prints_the_command_that_resumes(expected, tmp_path, name):
    out = tmp_path / "outputs" / "toy" / "run-1"
    process = toy.launch(*RUN, "--force", pause=0.1)
    workers = busy_workers(process, out)
    for target in (process, *workers):  # as a batch queue does
        target.send_signal(getattr(signal, name))
    errors = process.communicate()[1]
    assert process.returncode == 130 and "Traceback" not in errors
    assert workers and are_gone(workers)
    result = ibmsim.read(out)
    assert result.status == "interrupted" and result["bug.count"][0, 0] == 20
    assert any(out.glob("checkpoint/state-*"))
    again = toy.launch(*shlex.split(errors.splitlines()[-1])[1:])
    assert again.communicate()[1] == ""
    assert toy.data(out) == expected


def test_no_worker_outlives_a_killed_parent(model, tmp_path):
    process = toy.launch(*RUN, "--out", "out", pause=0.1)
    workers = busy_workers(process, tmp_path / "out")
    process.kill()
    assert workers and toy.wait_until(lambda: are_gone(workers), 10)
    assert process.communicate()[1] == ""


def test_a_killed_worker_is_replaced(expected, tmp_path):
    process = toy.launch(*RUN, "--out", "out", "--checkpoint-seconds", 0.1, pause=0.02)
    busy_workers(process, tmp_path / "out")[0].kill()
    assert process.communicate()[1] == ""
    assert toy.data(tmp_path / "out") == expected


@posix
def test_a_limit_on_file_size(model, expected, tmp_path):
    import resource

    def restrict():
        resource.setrlimit(resource.RLIMIT_FSIZE, (6000, 6000))

    process = toy.launch(*RUN, "--out", "out", preexec_fn=restrict)
    errors = process.communicate()[1]
    assert process.returncode == 1 and "--resume" in errors and "Traceback" not in errors
    assert ibmsim.read("out").status == "failed"
    assert toy.data(toy.run(model, "out", resume=True).folder) == expected


def test_short_sittings_add_up(model, expected, tmp_path, monkeypatch):
    monkeypatch.setenv(toy.PAUSE, "0.002")
    for sittings in range(1, 1000):  # noqa: B007
        with contextlib.suppress(ibmsim.OutOfTime), time_limit(0.05):
            toy.run(model, "out", resume=True)
            break
        assert ibmsim.read("out").status == "interrupted"
    assert sittings > 3
    assert toy.data(tmp_path / "out") == expected


def test_a_solver_is_stopped_by_the_time_limit(model):
    left = threading.Event()

    def endless(model, progress):
        try:
            while True:
                progress(0.5)
                time.sleep(0.01)
        finally:
            left.set()

    with pytest.raises(ibmsim.OutOfTime), time_limit(0.1):
        produce(Recipe(model, "density", solve=endless), "out")
    assert left.wait(10) and ibmsim.read("out").status == "interrupted"


@posix
def test_ctrl_c_does_not_wait_for_the_compiler(model):
    released, handler = threading.Event(), signal.getsignal(signal.SIGINT)

    def compile_for_ever(model):
        signal.raise_signal(signal.SIGINT)
        released.wait()
        return toy.Toy(model)

    with pytest.raises(KeyboardInterrupt) as stop:
        produce(Recipe(model, prepare=compile_for_ever), "out")
    released.set()
    assert ibmsim.read(stop.value.folder).status == "interrupted"
    assert signal.getsignal(signal.SIGINT) is handler
