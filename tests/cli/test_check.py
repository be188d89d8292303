"""The commands that run nothing: check, examples, init and schema."""

import json
import shlex
from pathlib import Path

import pytest

import ibmsim
from ibmsim.cli import main
from ibmsim.model import fingerprint
from ibmsim.scenario.files import bundled
from tests.support.samples import PLANTS


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "80")
    Path("plants.yaml").write_text(PLANTS, encoding="utf-8")

    def invoke(line):
        with pytest.raises(SystemExit) as exit:
            main(shlex.split(line))
        return exit.value.code, *capsys.readouterr()

    return invoke


@pytest.mark.parametrize("name", bundled())
def test_every_bundled_scenario_checks_cleanly(cli, name):
    code, out, err = cli(f"check {name}")
    assert code == 0 and "No formula" not in err
    assert "\nSimulation\n  " in out and "\nLimit (" in out
    assert max(map(len, out.splitlines())) <= 80


def test_check_shows_the_model_as_resolved(cli):
    code, out, _ = cli("check plants.yaml --set parameters.b=2*K --set 'description=[red]x[/red]'")
    assert code == 0
    for words in ("plants: [red]x[/red]", "b = 20", "volume 2128", "itself left out", "y ~ uniform(0, 38)"):
        assert words in " ".join(out.split())
    assert not Path("outputs").exists()


def test_check_gives_the_equation_of_the_method_asked_for(cli):
    plain = json.loads(cli("check logistic --json --set K=7")[1])
    other = json.loads(cli("check logistic --json --method fluctuations --latex")[1])
    assert (plain["parameters"]["K"], plain["limit"]["method"]) == (7, "density")
    assert other["limit"]["method"] == "fluctuations"
    assert "\\" in "".join(other["limit"]["equation"]) and "\\" not in "".join(plain["limit"]["equation"])


def test_check_refuses_with_code_2(cli):
    code, out, err = cli("check plants.yaml --set species.plant.death=1+shad")
    assert (code, out) == (2, "")
    assert "Did you mean 'shade'?" in err
    code, out, err = cli("check logistic --method moments")
    assert (code, out) == (2, "")
    assert "Methods that fit: density" in err


def test_check_warns_of_what_is_never_used(cli):
    settings = "--set species.plant.death=1 --set species.plant.dynamics=null --set species.plant.birth=null"
    code, out, err = cli(f"check plants.yaml --quiet {settings}")
    assert (code, out) == (0, "")
    assert "parameter sd" in err and "interaction shade" in err


def test_examples_lists_each_with_its_description(cli):
    listed = json.loads(cli("examples --json")[1])
    assert [entry["name"] for entry in listed] == list(bundled())
    assert all(entry["description"] for entry in listed)
    assert "\nlogistic " in cli("examples")[1]


@pytest.mark.parametrize("name", ["logistic", "forest-census"])
def test_init_writes_a_copy_that_stands_alone(cli, name):
    assert cli(f"init {name} --out 'my models'")[0] == 0
    copy = Path("my models", f"{name}.yaml")
    assert fingerprint(ibmsim.load(copy)) == fingerprint(ibmsim.load(name))
    line, _, schema = copy.read_text(encoding="utf-8").splitlines()[0].partition("=")
    assert line == "# yaml-language-server: $schema"
    assert json.loads((copy.parent / schema).read_text()) == json.loads(cli("schema")[1])


@pytest.mark.parametrize("own", ["forest-census.yaml", "forest-census.csv"])
def test_init_overwrites_only_with_force(cli, own):
    Path(own).write_text("mine")
    code, _, err = cli("init forest-census")
    assert (code, Path(own).read_text()) == (2, "mine")
    assert "--force" in err
    assert {path.name for path in Path().iterdir()} == {own, "plants.yaml"}
    assert cli("init forest-census --force")[0] == cli("check forest-census.yaml --quiet")[0] == 0


def test_init_names_the_nearest_example(cli):
    code, _, err = cli("init logistik")
    assert code == 2
    assert "Did you mean 'logistic'?" in err
