"""Calendar time, longer runs, starts from a snapshot, single replicates, uneven densities and weather."""

import numpy as np
import pytest

import ibmsim
from ibmsim.errors import InputError, RunError
from tests.support.paths import assert_mean, referred, simulated

pytestmark = pytest.mark.slow

POND = """
    K: 30
    parameters: {origin: 0}
    environment: {E: {initial: 1, drift: "-E*(t > origin + 1)"}}
    species:
      fish:
        traits: {sex: {values: [f, m]}}
        birth: {rate: E}
        death: 0.8
        events: {catch: {at: {from: origin + 0.5, every: 1}, probability: 0.3, die: true}}
        initial: {density: 1, state: {sex: "choice(f=1, m=1)"}}
    passages: {few: {when: fish.count <= 20 and t > origin + 0.2}}
    time: {start: origin, end: origin + 2, every: 0.5}
    run: {seed: 4, replicates: 6}
"""


@pytest.mark.parametrize("verb", [ibmsim.run, ibmsim.limit])
def test_a_calendar_changes_only_the_times(model_of, tmp_path, verb):
    plain, dated = (verb(model_of(POND, {"parameters.origin": y}), out=tmp_path / str(y)) for y in (0, 1990))
    assert dated.times.tolist() == [1990, 1990.5, 1991, 1991.5, 1992]
    assert ibmsim.read(dated.folder).snapshot_times.tolist() == [1990, 1992]
    assert dated["fish.count"] == pytest.approx(plain["fish.count"], rel=1e-6)
    assert dated["passage.few"] == pytest.approx(1990 + plain["passage.few"], nan_ok=True, abs=1e-6)


def test_an_error_tells_the_time_on_the_calendar(model_of, tmp_path):
    with pytest.raises(RunError, match=r"t = 1991\b"):
        ibmsim.limit(
            model_of(POND, {"parameters.origin": 1990, "species.fish.death": "1991 - t"}), out=tmp_path / "a"
        )


def test_one_replicate_runs_again_alone(model_of, tmp_path):
    whole = ibmsim.run(model_of(POND), out=tmp_path / "all")
    alone = ibmsim.run(whole.folder / "scenario.yaml", {"run.first": 4}, replicates=1, out=tmp_path / "one")
    assert (
        alone["fish.count"][0].tolist() == whole["fish.count"][4].tolist() != whole["fish.count"][0].tolist()
    )


AGEING = """
    species:
      a:
        traits: {age: {}}
        dynamics: {age: {drift: 1}}
        death: 0.3
        events: {adult: {when: age >= 0.5}, old: {when: age >= 1.5}}
        initial: {count: 50, state: {age: 0}}
      b: {death: 0.1, initial: {count: 7}}
    time: {end: 1, every: 0.5}
    run: {seed: 1, replicates: 200}
"""


@pytest.mark.parametrize("text", [AGEING, POND], ids=["individuals", "counts"])
def test_a_finished_run_is_extended(model_of, tmp_path, text):
    short = ibmsim.run(model_of(text), out=tmp_path / "run", workers=1)
    before = {column: short[column].copy() for column in short.columns}
    (tmp_path / "run" / "notes.txt").write_text("mine")
    longer = ibmsim.run(model_of(text, {"time.end": 3}), out=tmp_path / "run", resume=True, workers=1)
    assert longer.times[-1] == 3 and (tmp_path / "run" / "notes.txt").read_text() == "mine"
    for column, values in before.items():
        np.testing.assert_array_equal(longer[column][:, : values.shape[1]], values)
    if text == AGEING:
        assert_mean(longer["a.count"][:, -1], 50 * np.exp(-0.9), 50 * np.exp(-1))
        assert (longer["a.adult.count"][:, -1] == longer["a.count"][:, 1]).all()
        assert (longer["a.old.count"][:, -1] == longer["a.count"][:, 3]).all()
        assert longer.snapshot(1, 3)["a.age"] == pytest.approx(1) and longer.snapshot(2, 3)[
            "a.age"
        ] == pytest.approx(3)
    with pytest.raises(InputError, match="differs"):
        ibmsim.run(model_of(text, {"time.end": 4, "K": 31}), out=tmp_path / "run", resume=True)


def test_a_run_starts_from_the_snapshot_of_another(model_of, tmp_path):
    first = ibmsim.run(model_of(AGEING), replicates=3, out=tmp_path / "burn-in")
    start = {f"species.{name}.initial": {"file": "burn-in", "replicate": 2} for name in "ab"}
    second = ibmsim.run(model_of(AGEING, start), replicates=1, out=tmp_path / "second")
    assert second.snapshot(0)["a.age"] == pytest.approx(first.snapshot(-1, 2)["a.age"], rel=1e-12)
    count = first["b.count"][2, -1]
    (tmp_path / "burn-in").rename(tmp_path / "elsewhere")
    again = ibmsim.run(second.folder / "scenario.yaml", out=tmp_path / "third")
    assert again["b.count"][0, 0] == count


SLOPE = """
    K: 30
    space: {x: {range: [0, 2]}, y: {range: [0, 1]}}
    species:
      a: {initial: {density: x}}
      b: {immigration: {rate: "3*x^2*t*(y < 0.25)"}, initial: {count: 0}, observe: {east: x}}
    time: {end: 1, every: 1}
"""


def test_densities_vary_over_space(model_of, tmp_path):
    model = model_of(SLOPE)
    for found in (simulated(model, 300), referred(model, 100, 0.02)):
        assert (found["a.count"] == 60).all()
        assert_mean(found["a.x.mean"][:, 0], 4 / 3, 1.25)
        assert_mean(found["b.count"][:, 1], 30, 35)
        assert_mean(found["b.x.mean"][:, 1], 1.5, 4 / 3)
    limit = ibmsim.limit(model, out=tmp_path / "limit")
    found = [limit[column][-1] for column in ("a.x.mean", "b.count", "b.x.mean", "b.y.mean")]
    assert found == pytest.approx([4 / 3, 30, 1.5, 0.125], rel=3e-3)
    with pytest.raises(InputError, match=r"this density is -.* at x = "):
        model_of(SLOPE, {"species.a.initial.density": "x - 1"})


WEATHER = """
    K: 1e4
    environment: {E: {initial: 0, drift: -E, noise: 0.6}}
    species: {a: {birth: {rate: "max(0, 2 + E)"}, death: 1.9, initial: {density: 1}}}
    time: {end: 2, every: 1}
    run: {seed: 1, replicates: 30}
"""


@pytest.mark.parametrize(
    "changes", [{}, {"environment.E.jumps": {"rate": 1, "to": 0}, "run.step": 0.1, "run.replicates": 12}]
)
def test_compare_gives_both_sides_the_same_weather(model_of, tmp_path, changes):
    found = ibmsim.compare(model_of(WEATHER, changes), out=tmp_path / "both", workers=1, tolerance=0.1)
    assert found.run["environment.E"] == pytest.approx(found.limit["environment.E"], abs=1e-4)
    assert found.limit["a.density"][:, -1].std() > 0.3
    assert found.verdict == "agrees" and found.single_run_error < 0.06
