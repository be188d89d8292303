"""Categories, counts of events and passages, from the result folder to the screen and the verdict."""

import json

import numpy as np
import pytest
from scipy import stats

import ibmsim
from ibmsim.analysis.comparison.outcomes import two_groups
from ibmsim.cli import summary
from ibmsim.figures import events, selection
from ibmsim.results import passages

pytestmark = pytest.mark.slow
DODOS = """
    species:
      dodo:
        traits: {sex: {values: [female, male]}}
        events: {hunt: {rate: 0.5, die: true}}
        initial: [{count: 6, state: {sex: female}}, {count: 4, state: {sex: male}}]
    passages:
      extinction: {when: dodo.count < 1, stop: true}
    time: {end: 6, every: 1}
    output: {snapshots: [0, 3.5, 6]}
    run: {seed: 1, replicates: 400}
"""


def extinct_by(time, rate=0.5):
    return (1 - np.exp(-rate * time)) ** 10


@pytest.fixture
def dodos(model_of, tmp_path):
    return ibmsim.run(model_of(DODOS), out=tmp_path / "run", workers=1)


def test_snapshots_hold_names_and_end_with_their_replicate(dodos):
    stopped, running = int(np.argmin(dodos.stop_times)), int(np.argmax(dodos.stop_times))
    with np.load(dodos.folder / "snapshots.npz", allow_pickle=False) as stored:
        assert sorted(stored["0/0/dodo.sex"]) == ["female"] * 6 + ["male"] * 4
        assert (stored[f"{running}/2/dodo.sex"] == "male").sum() == dodos["dodo.sex.male"][running, -1]
        assert f"{stopped}/1/dodo.sex" not in stored
    with pytest.raises(IndexError, match=f"a passage stopped replicate {stopped} at t ="):
        dodos.snapshot(1, stopped)
    assert (np.isnan(dodos["dodo.count"]) == (dodos.times > dodos.stop_times[:, None])).all()


def test_the_summary_gives_quantiles_of_all_replicates(dodos, capsys):
    summary.conclude(lambda progress: dodos, quiet=True, as_json=True)
    end = json.loads(capsys.readouterr().out)["end"]
    found = end["passages"]["extinction"]
    assert stats.binomtest(found["passed"], 400, extinct_by(6)).pvalue > 1e-3
    assert end["stopped"] == found["passed"] and found["quantiles"]["0.75"] is None
    # Among only those that passed, the median would be the 30% quantile.
    assert extinct_by(found["quantiles"]["0.5"]) == pytest.approx(0.5, abs=0.08)
    summary.conclude(lambda progress: dodos, quiet=False, as_json=False)
    text = " ".join(capsys.readouterr().out.split())
    assert f"extinction {found['passed']} (" in text and ">6" in text
    assert f"are of the other {400 - found['passed']} alone" in text


def test_the_survival_curve_is_that_of_the_law(dodos):
    times, left = events.survival(dodos).axes[0].lines[0].get_data()
    assert np.abs(1 - left - extinct_by(times)).max() < 0.08 < np.abs(1 - left - extinct_by(times, 0.6)).max()
    assert dict(selection.figures(dodos)).keys() == {"size", "categories", "events", "passages"}


def test_a_sweep_has_the_share_that_passed(model_of, tmp_path):
    sweep = ibmsim.sweep(model_of(DODOS), {"time.end": [4, 8]}, out=tmp_path / "sweep", workers=1)
    for point in sweep.points():
        share, expected = point["passage.extinction.share"], extinct_by(point["time"])
        assert point["passage.extinction.share:se"] == pytest.approx(np.sqrt(share * (1 - share) / 399))
        assert abs(share - expected) < 4 * point["passage.extinction.share:se"]
    assert any("a passage has stopped" in warning for warning in sweep.manifest["warnings"])


def test_stopped_replicates_cannot_make_a_comparison_agree(model_of, tmp_path):
    stopping = ibmsim.compare(model_of(DODOS), out=tmp_path / "a", workers=1, tolerance=0.2)
    assert stopping.verdict == "undecided" and stopping.replicates_needed is None
    assert "--set passages.extinction.stop=false" in stopping.advice[0]
    assert not any("No replicate died out" in note for note in stopping.notes)
    # The limit, 10 exp(-t/2), falls below 1 at 2 log 10.
    assert stopping.passages["extinction"].in_limit == pytest.approx(2 * np.log(10), rel=1e-3)
    json.dumps(stopping.summary(), allow_nan=False)
    flags = {"passages.extinction.stop": False}
    assert (
        ibmsim.compare(model_of(DODOS, flags), out=tmp_path / "b", workers=1, tolerance=0.2).verdict
        == "agrees"
    )


def test_minor_outbreaks_are_explained_and_not_put_on_the_solver(tmp_path):
    comparison = ibmsim.compare("sir", {"time.every": 2}, out=tmp_path / "one", workers=1)
    split = comparison.split
    assert comparison.verdict == "differs" and split.explains
    assert stats.binomtest(split.far_count, 400, 1 / 2).pvalue > 1e-3  # 1/R0
    assert comparison.summary()["solver_doubts"] == [] and "two outcomes" in comparison.advice[0]
    many = ibmsim.compare("sir", {"time.every": 2, "parameters.cases": 50}, out=tmp_path / "many", workers=1)
    assert (many.verdict, many.split) == ("agrees", None)


@pytest.mark.parametrize("law", ["normal", "uniform", "exponential"])
@pytest.mark.parametrize("size", [20, 400])
def test_one_hump_is_seldom_taken_for_two(law, size):
    samples = getattr(np.random.default_rng(1), law)(size=(300, size))
    assert np.mean([two_groups(sample) is not None for sample in samples]) < 0.1
    assert len(two_groups(samples[0] + 30 * (np.arange(size) < 5))[1]) == 5


def test_quantiles_count_those_that_never_passed():
    times = np.array([3, np.nan, 1, 2.0])
    np.testing.assert_array_equal(passages.quantiles(times), [1, 1, 2, 3, np.nan])
