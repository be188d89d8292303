"""`run` and `limit` with the real engines and solvers."""

import csv
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import ibmsim
from ibmsim.execution import replicates, scheduler
from tests.support.toy import data

ROOT = Path(__file__).parents[2]
SMALL = {"K": 30, "time": {"end": 2, "every": 1}}


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def printed_times(result):
    with open(result.folder / "series.csv", newline="") as file:
        return [row["time"] for row in csv.DictReader(file)]


def test_one_worker_and_two(monkeypatch):
    monkeypatch.setattr(scheduler, "_WORTH_A_PROCESS", 0)
    monkeypatch.setattr(scheduler, "_TRIAL_SECONDS", 0)
    settings = {"K": 3000, "time": {"end": 300, "every": 100}}
    one, two = (ibmsim.run("kisdi", settings, replicates=4, seed=5, workers=n) for n in (1, 2))
    assert data(one.folder) == data(two.folder)
    assert len(set(one["animal.x.mean"][:, -1])) == 4


def test_seeds_that_agree_in_their_low_bits():
    results = [ibmsim.run("kisdi", SMALL, seed=seed, replicates=2) for seed in (0, 2**32, 2**32 + 1, 2**64)]
    assert len({result["animal.count"].tobytes() for result in results}) == 4
    assert ibmsim.read(results[-1].folder).model.run.seed == 2**64


def test_the_stored_scenario_repeats_a_run_without_a_seed():
    first = ibmsim.run("kisdi", SMALL | {"run.seed": None}, replicates=3)
    assert data(ibmsim.run(first.folder / "scenario.yaml").folder) == data(first.folder)


def test_the_stored_scenario_repeats_a_limit_with_its_method():
    first = ibmsim.limit("logistic", SMALL, method="fluctuations")
    again = ibmsim.limit(first.folder)
    assert again.method == "fluctuations" and "cell.density_sd" in again.columns
    assert data(again.folder) == data(first.folder)


def test_rows_do_not_depend_on_how_often_they_are_recorded():
    coarse, fine = (ibmsim.run("kisdi", SMALL | {"time.every": step}, replicates=3) for step in (1, 0.1))
    np.testing.assert_array_equal(coarse["animal.x.sd"], fine["animal.x.sd"][:, ::10])


@pytest.mark.parametrize("verb", ["run", "limit"])
@pytest.mark.parametrize(
    ("end", "every", "times"), [(0.3, 0.1, "0 0.1 0.2 0.3"), (1, 0.3, "0 0.3 0.6 0.9 1")]
)
def test_times_are_printed_as_meant(verb, end, every, times):
    result = getattr(ibmsim, verb)("logistic", {"time": {"end": end, "every": every}}, replicates=1)
    assert printed_times(result) == times.split()


def test_an_explosion_is_capped_and_keeps_its_rows():
    settings = {"parameters.birth": 10, "species.cell.death": None, "time.end": 100}
    with pytest.raises(ibmsim.CappedError) as cap:
        ibmsim.run("logistic", settings | {"run.max_individuals": 1e6})
    result = ibmsim.read(cap.value.folder)
    assert (result.status, result.replicates) == ("capped", 1)
    assert 1e5 < result["cell.count"][0, -1] <= 1e6 and result.times[-1] in (0.8, 0.9)


@pytest.mark.parametrize(
    ("verb", "scenario", "settings"),
    [
        ("run", "kisdi", SMALL),
        ("limit", "kisdi-substitution", {"parameters.mu": 1, "time": {"end": 10, "every": 5}}),
    ],
)
def test_a_path_stopped_at_every_step_is_the_unbroken_one(monkeypatch, verb, scenario, settings):
    def compute(out):
        snapshots = {"output.snapshots": {"every": 0.25}}
        return getattr(ibmsim, verb)(scenario, settings | snapshots, replicates=2, out=out, workers=1)

    unbroken, perform = compute("unbroken"), replicates.Worker.perform
    monkeypatch.setattr(
        replicates.Worker, "perform", lambda w, task, send, _: perform(w, task, send, lambda: True)
    )
    broken = compute("broken")
    assert data(broken.folder) == data(unbroken.folder)
    assert broken.manifest["events"] == unbroken.manifest["events"] > 0


def test_a_genealogy_is_exported():
    result = ibmsim.run("kisdi", SMALL | {"output.genealogy": True}, replicates=2)
    assert result.genealogy(1).alive.sum() == result["animal.count"][1, -1]
    assert len((result.folder / "genealogy.nwk").read_text().splitlines()) == 2
    with pytest.raises(ibmsim.InputError, match=r"output\.genealogy"):
        ibmsim.run("kisdi", SMALL, replicates=1, out=result.folder, force=True).genealogy()
    assert not (result.folder / "genealogy.csv").exists()


def test_figures_are_drawn_and_owned():
    result = ibmsim.run("logistic", SMALL, replicates=3, out="out", plots=True)
    assert any(Path("out").glob("*.png")) and not result.manifest["warnings"]
    ibmsim.limit("logistic", SMALL, out="out", force=True)
    assert not any(Path("out").glob("*.png"))


def test_a_sweep_of_limits_follows_the_closed_form():
    sweep = ibmsim.sweep("logistic", {"parameters.birth": "linear:2:4:3"}, {"time.end": 1}, command="limit")
    growth = np.array([1.0, 2, 3])
    exact = growth / (1 + (growth / 0.1 - 1) * np.exp(-growth))
    np.testing.assert_allclose([point["cell.density"] for point in sweep.points()], exact, rtol=1e-5)


def test_a_sweep_of_comparisons_gives_what_compare_gives():
    sweep = ibmsim.sweep("logistic", {"K": [-1, 10, 3000]}, {"time.every": 1}, command="compare", plots=True)
    rows = list(sweep.rows())
    assert [row["verdict"] for row in rows] == [None, "differs", "agrees"]
    assert rows[1]["largest_gap"] == ibmsim.compare("logistic", {"K": 10, "time.every": 1}).largest_gap
    assert (sweep.folder / "sweep.png").exists()


def test_a_run_from_another_folder_with_a_cache_that_cannot_be_written(tmp_path):
    scenario = tmp_path / "mes modèles" / "île 1.yaml"
    scenario.parent.mkdir()
    scenario.write_text("species: {cell: {death: 1, initial: {count: 5}}}\ntime: {end: 1}\n")
    environment = os.environ | {"IBMSIM_CACHE_DIR": str(scenario / "cache"), "PYTHONPATH": str(ROOT)}
    command = [sys.executable, "-m", "ibmsim", "run", scenario, "--no-plots"]
    done = subprocess.run(command, env=environment, capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")
    result = ibmsim.read("outputs/île 1/run-1")
    assert result["cell.count"][0, 0] == 5 and f"seed {result.manifest['seed']}".encode() in done.stdout
