import csv
import json

import pytest

from ibmsim import simulation
from ibmsim.cli.app import main
from ibmsim.model import override


def command(tmp_path, *arguments):
    with pytest.raises(SystemExit) as leaving:
        main(["verify", "logistic", "--effort", "0.1", "--out", str(tmp_path / "out"), *arguments])
    return leaving.value.code


def test_agreement_is_shown_and_stored(tmp_path, capsys):
    assert command(tmp_path) == 0
    shown = capsys.readouterr().out
    assert "The simulation agrees" in shown
    assert "cell.birth.rate" in shown
    with open(tmp_path / "out/verification.csv", encoding="utf-8") as file:
        assert [row["observable"] for row in csv.DictReader(file)] == ["cell.count", "events"]
    assert command(tmp_path, "--force") == 0
    assert capsys.readouterr().out == shown


def test_disagreement_exits_with_1(tmp_path, capsys, monkeypatch):
    prepare = simulation.prepare
    monkeypatch.setattr(simulation, "prepare", lambda m: prepare(override(m, {"parameters.birth": 2.1})))
    assert command(tmp_path, "--json") == 1
    shown = capsys.readouterr()
    assert json.loads(shown.out)["verdict"] == "disagrees"
    assert "cell.count" in shown.err


@pytest.mark.parametrize("effort", ["0", "-1", "nan", "inf"])
def test_a_bad_effort_is_refused_and_leaves_nothing(tmp_path, capsys, effort):
    assert command(tmp_path, "--effort", effort) == 2
    assert "--effort" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_warnings_about_the_scenario_are_shown(tmp_path, capsys):
    assert command(tmp_path, "--quiet", "--set", "species.cell.initial.1.count=0.2") == 0
    assert "0.2 individuals" in capsys.readouterr().err
