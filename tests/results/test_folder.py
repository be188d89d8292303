import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from ibmsim.api.common import add_figures
from ibmsim.api.runs import produce
from ibmsim.errors import InputError
from ibmsim.execution.task import Recipe
from ibmsim.model import load, override
from ibmsim.results import manifest
from ibmsim.results.folder import Folder, claim, safe_name
from tests.support import toy

WITH_CENSUS = toy.SCENARIO.replace("{count: 20, state: {x: 0}}", "[{count: 2, state: {x: 0}}, {file: FILE}]")


@pytest.fixture
def model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return toy.model(tmp_path)


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_runs_in_the_same_second_get_folders_of_their_own(model):
    with ThreadPoolExecutor(4) as threads:
        folders = sorted(threads.map(lambda _: toy.run(model, None).folder, range(4)))
    assert folders == [Path("outputs", "toy", f"run-{n}") for n in (1, 2, 3, 4)]


def test_a_path_may_have_spaces_and_accents(model):
    assert toy.run(model, "forêt d'été/essai [1]").snapshot(0)["bug.x"].size == 20


@pytest.mark.parametrize("name", ["../x", "..", "a:b*?", "CON", "nul.txt", "x. ", "<script>", "-rf"])
def test_a_name_is_one_harmless_folder(name):
    safe = safe_name(name)
    assert not set(safe) & set('/\\:*?"<>|') and safe == safe.strip(". -") and safe
    assert safe.upper().partition(".")[0] not in ("CON", "NUL")


def test_results_are_not_replaced_unasked(model):
    before = contents(toy.run(model, "out").folder)
    with pytest.raises(InputError, match="--force"):
        toy.run(model, "out")
    with pytest.raises(InputError, match="one of the two"):
        toy.run(model, "out", force=True, resume=True)
    assert contents("out") == before


def test_one_process_writes_a_folder(model):
    with Folder(model, "run", "out"):
        other = toy.launch("run", "toy.yaml", "--out", "out", "--force")
        assert "another ibmsim process" in other.communicate()[1]
        assert other.returncode == 2


def test_force_removes_only_what_ibmsim_wrote(model):
    with Folder(model, "compare", "out") as folder:
        folder.own("run", "points", "table.csv")
        for inner in ("run", "points/0", "points/1/run"):
            toy.run(model, folder.path / inner)
    for name in ("table.csv", "later.svg", "notes.txt", "mine.png", "run/notes.txt"):
        Path("out", name).write_text(name)
    claim(Path("out"), [Path("out/later.svg")])
    toy.run(model, "out", force=True)
    left = {path.relative_to("out").as_posix() for path in Path("out").rglob("[!.]*")}
    ours = {"manifest.json", "scenario.yaml", "series.csv", "snapshots.npz"}
    assert left == {"notes.txt", "mine.png", "run", "run/notes.txt", *ours}


def test_a_manifest_cannot_make_force_remove_files_elsewhere(model):
    folder = toy.run(model, "out").folder
    stored = manifest.read(folder)
    stored["files"] += ["../toy.yaml", str(Path("toy.yaml").absolute()), "..", ".", ""]
    (folder / "manifest.json").write_text(json.dumps(stored))
    toy.run(model, "out", force=True)
    assert Path("toy.yaml").exists()


@pytest.mark.parametrize(
    "name", ["scenario.yaml", "series.csv", "snapshots.npz", "manifest.json", "checkpoint"]
)
def test_a_file_of_the_user_is_never_overwritten(model, name):
    Path("out").mkdir()
    Path("out", name).write_text("mine")
    with pytest.raises(InputError, match=name):
        toy.run(model, "out", force=True)
    assert [p.read_text() for p in Path("out").glob("[!.]*")] == ["mine"]


def test_a_stored_scenario_that_was_edited_is_the_users(model):
    stored = toy.run(model, "out").folder / "scenario.yaml"
    stored.write_text(stored.read_text() + "# my remark\n")
    before = contents("out")
    with pytest.raises(InputError, match="yours"):
        toy.run(model, "out", force=True)
    assert contents("out") == before


def test_force_spares_the_scenario_that_is_being_run(model):
    before = toy.data(toy.run(model, "out").folder)
    assert toy.data(toy.run(load("out/scenario.yaml"), "out", force=True).folder) == before
    with pytest.raises(InputError, match="is read from it"):
        toy.run(load("out/scenario.yaml", {"time.end": 6}), "out", force=True)
    assert toy.data(Path("out")) == before


def test_a_census_beside_the_results_stays_the_users(model):
    Path("trees.csv").write_text("x\n1\n2\n")
    Path("stand.yaml").write_text(WITH_CENSUS.replace("FILE", "trees.csv"))
    for scenario in ("stand.yaml", "stand.yaml", "toy.yaml"):
        toy.run(load(scenario), ".", force=True)
    assert Path("trees.csv").read_text() == "x\n1\n2\n"


def test_old_results_outlive_a_model_that_is_refused_late(model):
    def refuse(_):
        raise InputError("no")

    before = contents(toy.run(model, "out").folder)
    for out in ("out", "new/deep", None):
        with pytest.raises(InputError, match="no"):
            produce(Recipe(override(model, {"K": 2}), prepare=refuse), out, force=True)
    assert contents("out") == before
    assert not Path("new").exists() and not Path("outputs").exists()


def test_an_out_that_cannot_be_a_folder(model):
    for out in ("toy.yaml", "toy.yaml/inside"):
        with pytest.raises(InputError, match=r"toy\.yaml"):
            toy.run(model, out)


def test_resume_refuses_any_change_but_more_replicates(model):
    three = override(model, {"run.replicates": 3})
    before = contents(toy.run(three, "out").folder)
    for change, cause in [
        ({"K": 2}, "differs"),
        ({"run.seed": 2}, "differs"),
        ({"run.replicates": 2}, "fewer"),
    ]:
        with pytest.raises(InputError, match=cause):
            toy.run(override(three, change), "out", resume=True)
    assert contents("out") == before
    five = override(model, {"run.replicates": 5})
    assert toy.data(toy.run(five, "out", resume=True).folder) == toy.data(toy.run(five, "direct").folder)


def test_resume_without_a_folder_takes_the_latest_of_this_scenario_and_its_seed(model):
    unseeded = override(model, {"run.seed": None})
    first = toy.run(unseeded, None)
    toy.run(override(unseeded, {"K": 2}), None)
    again = toy.run(override(unseeded, {"run.replicates": 2}), None, resume=True)
    assert (again.folder, again.manifest["seed"], again.replicates) == (
        first.folder,
        first.manifest["seed"],
        2,
    )
    with pytest.raises(InputError, match="to resume"):
        toy.run(override(unseeded, {"K": 3}), None, resume=True)


def test_figures_spare_the_users_files_and_cannot_spoil_a_result(model):
    def draw(scratch):
        for name in ("map.png", "size.png"):
            (scratch / name).write_text("ours")
        raise ValueError("no ink")

    with Folder(model, "run", "out") as folder:
        Path("out/map.png").write_text("mine")
        add_figures(folder, draw, None)
    stored = manifest.read(folder.path)
    assert (stored["status"], stored["files"]) == ("complete", ["size.png"])
    assert "no ink" in stored["warnings"][0] and "map.png" in stored["warnings"][1]
    assert Path("out/map.png").read_text() == "mine"
