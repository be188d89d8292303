import csv
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import ibmsim
from ibmsim.api import sweeps
from ibmsim.execution.task import Recipe
from ibmsim.figures import sweep as figures
from ibmsim.model import override
from tests.support import toy

COUNT = "species.bug.initial.count"


@pytest.fixture
def model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sweeps, "Recipe", partial(Recipe, prepare=toy.Toy))
    return toy.model(tmp_path, {"run.replicates": 4})


@pytest.fixture
def prepared(monkeypatch):
    """The initial counts of the points that were worked on."""
    counts, start = set(), toy.Toy.start

    def noted(self, seed):
        counts.add(self.model.species[0].initial[0].count)
        return start(self, seed)

    monkeypatch.setattr(toy.Toy, "start", noted)
    return counts


def test_a_point_is_the_run_with_its_values(model):
    sweep = ibmsim.sweep(model, {COUNT: [5, 30], "time.end": "5,6"}, workers=1)
    alone = toy.run(override(model, {COUNT: 30, "time.end": 5}), "alone")
    assert sweep.folder == Path("outputs/toy/sweep-1")
    assert toy.data(sweep.result(2).folder) == toy.data(alone.folder)
    table = sweep.to_pandas().query("point == 2 and quantity == 'bug.x.mean'")
    assert table[COUNT].tolist() == [30] * 6 and table.time.tolist() == alone.times.tolist()
    np.testing.assert_allclose(table.value, alone["bug.x.mean"].mean(0))
    np.testing.assert_allclose(table.se, alone["bug.x.mean"].std(0, ddof=1) / 2)
    assert [point["time"] for point in sweep.points()] == [5, 6, 5, 6]


def test_a_failing_point_is_recorded_and_the_others_go_on(model):
    sweep = ibmsim.sweep(model, {COUNT: "-1,5,90", "parameters.fault": "2,-1"}, {"run.max_individuals": 50})
    points = sweep.points()
    assert [p["status"] for p in points] == ["failed", "failed", "failed", "complete", "capped", "capped"]
    assert (sweep.status, sweep.failed) == ("failed", 5)
    assert "count" in points[0]["error"] and "replicate 2" in points[2]["error"]
    assert sweep.result(2).replicates == 3


def test_resume_does_only_what_is_missing(model, prepared):
    vary, options = {COUNT: [5, 6, 7, 8, 90]}, {"overrides": {"run.max_individuals": 50}, "workers": 1}
    expected = (ibmsim.sweep(model, vary, **options, out="whole").folder / "sweep.csv").read_bytes()

    def interrupt(stage, share):
        if (share or 0) >= 0.4:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as stop:
        ibmsim.sweep(model, vary, **options, out="out", progress=interrupt)
    assert stop.value.folder == Path("out")
    assert (
        expected.startswith(partial_table := Path("out/sweep.csv").read_bytes())
        and b"\n1,6," in partial_table
    )
    for missing in ({7, 8, 90}, {6}):
        prepared.clear()
        ibmsim.sweep(model, vary, **options, out="out", resume=True)
        assert prepared == missing
        assert Path("out/sweep.csv").read_bytes() == expected
        shutil.rmtree("out/points/1")


def test_resume_takes_more_replicates_and_no_other_change(model):
    vary = {COUNT: [5, 6], "K": [1, 2]}
    ibmsim.sweep(model, vary, out="out")
    for other in ({COUNT: [5, 7], "K": [1, 2]}, dict(reversed(vary.items()))):
        with pytest.raises(ibmsim.InputError, match="other values"):
            ibmsim.sweep(model, other, out="out", resume=True)
    assert ibmsim.sweep(model, vary, replicates=6, out="out", resume=True).result(3).replicates == 6
    ibmsim.sweep(model, {COUNT: [9]}, out="out", force=True)
    assert [path.name for path in Path("out/points").iterdir()] == ["0"]


def test_a_fault_of_every_point_is_bad_input(model):
    for vary, options in [({"parameters.typo": "1,2"}, {}), ({"K": "1,2"}, {"overrides": {"K": 3}})]:
        with pytest.raises(ibmsim.InputError, match=r"typo|both"):
            ibmsim.sweep(model, vary, **options)
    assert not Path("outputs").exists()


def test_text_stays_text_in_the_table_and_the_figure(model):
    sweep = ibmsim.sweep(model, {"description": ["=1+1", "$\\bad{$, x", "-2"]}, plots=True)
    with open(sweep.folder / "sweep.csv", newline="") as file:
        assert {row["description"] for row in csv.DictReader(file)} == {"'=1+1", "$\\bad{$, x", "-2"}
    assert sweep.points()[0]["description"] == "=1+1"
    assert (sweep.folder / "sweep.png").exists() and not sweep.manifest["warnings"]


def test_the_figures_put_each_value_in_its_place(model):
    line = ibmsim.sweep(model, {COUNT: [300, 10, 50]})
    densities = [point["bug.density"] for point in line.points()]
    drawn = figures.figure(line).axes[0].lines[0].get_xydata()
    assert drawn.tolist() == sorted(map(list, zip([300, 10, 50], densities, strict=True)))
    heat = ibmsim.sweep(model, {COUNT: [300, 10, 50], "parameters.fault": [-1, 0]})
    image = figures.figure(heat).axes[0].images[0].get_array()
    assert image[0].tolist() == sorted(densities) and image[1].mask.all()
