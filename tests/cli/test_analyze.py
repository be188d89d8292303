import json
import textwrap

import numpy as np
import pytest

import ibmsim
from ibmsim.cli.app import main
from tests.support.evolving import KISDI
from tests.support.models import ONE, PREDATION

HOLLING = """
    model: predator-prey
    prey: {scale: 1000, initial: 1, birth: 2, death: prey/2}
    predator:
      scale: 10
      initial: 1
      search: {time: exponential(1/prey), death: 1}
      handling: {time: 1, birth: 1}
    time: {end: 10}
"""
THIRD = ["--set", "species.fox={death: 1, initial: {density: 1}}"]


@pytest.fixture
def analyze(tmp_path, capsys):
    def command(text, *flags):
        (tmp_path / "model.yaml").write_text(textwrap.dedent(text), encoding="utf-8")
        with pytest.raises(SystemExit) as stop:
            main(["analyze", str(tmp_path / "model.yaml"), "--out", str(tmp_path / "out"), *flags])
        screen = capsys.readouterr()
        return stop.value.code or 0, screen.out, screen.err

    return command


def test_invasion_on_screen_and_on_disk(analyze, tmp_path):
    code, screen, warnings = analyze(KISDI, "--format", "svg")
    assert (code, warnings) == (0, "")
    assert "animal.x = 3.45: branching point" in screen and "animal = 0.5041667" in screen
    folder = tmp_path / "out"
    assert json.loads((folder / "manifest.json").read_text())["status"] == "complete"
    assert json.loads((folder / "analysis.json").read_text())["singular_strategies"][0]["branching"]
    assert np.load(folder / "analysis.npz")["animal.x.fitness"].shape == (301, 301)
    assert (folder / "invasion.svg").exists()
    assert analyze(KISDI)[0] == 2
    assert analyze(ONE, "--force", "--no-plots", "--quiet") == (0, "", "")
    assert {path.name for path in folder.glob("[!.]*")} == {"analysis.json", "manifest.json", "scenario.yaml"}


@pytest.mark.parametrize(
    ("text", "flags", "count"), [(ONE, [], 3), (PREDATION, [], 3), (PREDATION, THIRD, 3)]
)
def test_equilibria_as_json(analyze, tmp_path, text, flags, count):
    code, screen, warnings = analyze(text, "--json", *flags)
    assert (code, warnings, len(json.loads(screen)["equilibria"])) == (0, "", count)
    assert (tmp_path / "out" / "equilibria.png").exists()


def test_predators(analyze, tmp_path):
    code, screen, _ = analyze(HOLLING, "--no-plots")
    assert code == 0 and "captures φ" in screen and "stable" in screen
    table = np.genfromtxt(tmp_path / "out" / "responses.csv", delimiter=",", names=True)
    assert table["phi"] == pytest.approx(table["prey"] / (1 + table["prey"]))


def test_a_refusal_leaves_nothing(analyze, tmp_path):
    code, _, error = analyze(ONE, "--set", "species.cell.death=t")
    assert code == 2 and "depend on `t`" in error and not (tmp_path / "out").exists()


def test_from_python(model_of, tmp_path):
    analysis = ibmsim.analyze(model_of(ONE), out=tmp_path / "out")
    assert [point["stable"] for point in analysis["equilibria"]] == [True, False, True]
    assert analysis.summary() == json.loads((analysis.folder / "analysis.json").read_text())
