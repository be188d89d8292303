import math
import pickle
from fractions import Fraction

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from ibmsim.errors import InputError
from ibmsim.model import fingerprint, load, override, write_scenario
from tests.support.samples import HUNT, PLANTS, changed, refusal

PLANT = "species.plant."
BARE = "{species: {a: {initial: {count: 1}}}, time: {end: 1}}"


def test_defaults(model_of):
    model = model_of(BARE)
    assert (model.name, model.K, model.volume, model.run.seed, model.run.replicates) == (
        "scenario",
        1,
        1,
        None,
        1,
    )
    assert model.times.tolist() == [i / 100 for i in range(101)]
    assert model.snapshot_times.tolist() == [0, 1]
    assert (model.limit.closure, model.limit.step) == ((4, 1, 1), None)


def test_parameters_come_in_any_order_and_may_define_k(model_of):
    model = model_of(BARE, {"K": "2*n", "parameters": {"c": "b*K", "b": "n + 1", "n": 4}, "time.end": "c"})
    assert model.parameters == {"c": 40, "b": 5, "n": 4, "K": 8, "pi": math.pi}


@pytest.mark.parametrize(
    ("end", "every", "times"),
    [
        ("0.3", "0.1", [0, 0.1, 0.2, 0.3]),
        ("1", "0.3", [0, 0.3, 0.6, 0.9, 1]),
        ("3*0.1", "0.3/3", [0, 0.1, 0.2, 0.3]),
        ("1", "1/3", [0, 1 / 3, 2 / 3, 1]),
        ("0.7 + 0.1", "0.4", [0, 0.4, 0.7 + 0.1]),
        ("2*pi", "pi", [0, math.pi, 2 * math.pi]),
        ("3e-20", "1e-20", [0, 1e-20, 2e-20, 3e-20]),
        ("1", "5", [0, 1]),
    ],
)
def test_times_are_the_decimals_that_were_meant(model_of, end, every, times):
    assert model_of(BARE, {"time": {"end": end, "every": every}}).times.tolist() == times


@settings(max_examples=60, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.integers(1, 9999), st.integers(0, 6), st.integers(1, 300))
def test_a_whole_number_of_intervals_never_gains_a_row(model_of, digits, places, count):
    time = {"end": f"{digits * count}e-{places}", "every": f"{digits}e-{places}"}
    expected = [float(Fraction(digits * i, 10**places)) for i in range(count + 1)]
    assert model_of(BARE, {"time": time}).times.tolist() == expected


@pytest.mark.parametrize(
    ("written", "times"),
    [
        ("[2, 0.5, 2]", [0.5, 2]),
        ("1.5", [1.5]),
        ("every", [0, 1, 2]),
        ("{every: 0.8}", [0, 0.8, 1.6, 2]),
        ("[]", []),
    ],
)
def test_snapshots(model_of, written, times):
    assert model_of(PLANTS, {"output.snapshots": written}).snapshot_times.tolist() == times


def test_snapshots_yield_to_an_earlier_end(model_of, tmp_path):
    model = model_of(PLANTS + "output: {snapshots: [0, 2]}", {"time.end": 1})
    assert model.snapshot_times.tolist() == [0, 1]
    write_scenario(model, tmp_path)
    assert fingerprint(load(tmp_path)) == fingerprint(model)


@pytest.mark.parametrize(("density", "K", "count"), [(0.29, 100, 29), (0.285, 100, 29), (0.004, 100, 0)])
def test_a_density_is_rounded_to_the_nearest_count(model_of, density, K, count):
    assert model_of(BARE, {"K": K, "species.a.initial.density": density}).species[0].initial[0].count == count


def test_a_density_counts_the_volume(model_of):
    assert model_of(PLANTS, {PLANT + "initial.density": 0.5}).species[0].initial[0].size == 5 * 56 * 38


@pytest.mark.parametrize(
    ("text", "seed"), [("0", 0), ("2^32 + 1", 2**32 + 1), ("2^64", 2**64), (str(2**64 + 1), 2**64 + 1)]
)
def test_seeds_are_exact(model_of, text, seed):
    assert model_of(BARE, {"run.seed": text}).run.seed == seed


def test_a_state_is_drawn_in_the_order_of_its_needs(model_of):
    state = (
        model_of(PLANTS, {PLANT + "initial.state": {"x": "r + y", "r": "uniform(0, 1)"}})
        .species[0]
        .initial[0]
        .state
    )
    assert list(state) == ["y", "r", "x"]
    assert state["y"].text == "uniform(0, 38)"


@pytest.mark.parametrize(
    "path",
    [
        "death",
        "birth.rate",
        "birth.dispersal",
        "birth.offspring.r",
        "birth.mutation.probability",
        "observe.f",
    ],
)
def test_rules_of_the_living_see_time_and_interactions(model_of, path):
    assert fingerprint(model_of(PLANTS, {PLANT + path: "t*shade*r"})) != fingerprint(model_of(PLANTS))


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({PLANT + "interactions.shade.kernel": "t"}, "two states alone"),
        ({PLANT + "interactions.shade.kernel": "shade"}, "two states alone"),
        ({PLANT + "interactions.shade.kernel": "other.rr"}, "Did you mean 'other.r'?"),
        ({PLANT + "interactions.shade.with": "plants"}, "Did you mean 'plant'?"),
        ({PLANT + "interactions.shade.within": -1}, "above 0"),
        ({PLANT + "death": "other.r"}, "only in the `kernel`"),
        ({PLANT + "death": "distance"}, "only in the `kernel`"),
        ({PLANT + "death": "plant"}, "name a sum"),
        ({PLANT + "death": "1 - b"}, "is -1"),
        ({PLANT + "death": "log(-b)"}, "undefined"),
        ({PLANT + "death": "b/0"}, "infinite"),
        ({PLANT + "death": "e^r"}, "exp(x)"),
        ({PLANT + "birth.mutation.probability": "b"}, "at most 1"),
        ({PLANT + "birth.mutation.offspring.r": "normal(r, -sd)"}, "sd >= 0"),
        ({PLANT + "birth.mutation.offspring.z": 1}, "no variable 'z'"),
        ({PLANT + "birth.offspring.r": 5}, "outside the range"),
        ({PLANT + "birth.offspring.r": "spaced(0, 1)"}, "only in `initial`"),
        ({PLANT + "initial.state.r": "uniform(2, 1)"}, "low <= high"),
        ({PLANT + "initial.state.r": "pareto(1, 4)"}, "outside the range"),
        ({PLANT + "initial.state.r": "spaced(0, 5)"}, "outside the range"),
        ({PLANT + "initial.state.r": "shade"}, "living"),
        ({PLANT + "initial.state": {"r": "x", "x": "r"}}, "circle"),
        ({PLANT + "initial.state": None}, "'r' is given no value"),
        ({PLANT + "initial": {"count": 1, "density": 1}}, "exactly one"),
        ({PLANT + "initial.where": "x > 1"}, "belongs to a census"),
        ({PLANT + "initial.count": -1}, "negative"),
        ({PLANT + "immigration": {"rate": "r", "state": {"r": 1}}}, "total"),
        ({PLANT + "dynamics.size.drift": 1}, "no variable 'size'"),
        ({PLANT + "observe.count": "r"}, "already have a column"),
        ({PLANT + "traits.b": {}}, "already a parameter"),
        ({PLANT + "traits.x": {}}, "already an axis"),
        ({PLANT + "traits.age.boundary": "periodic"}, "finite range"),
        ({PLANT + "traits.r.range": [4, 0]}, "empty"),
        ({PLANT + "traits.r.range": [0, "1/0"]}, "infinite"),
        ({PLANT + "interactions.r.kernel": 1}, "already a variable"),
        ({PLANT + "interactions.sd.kernel": 1}, "already a parameter"),
        ({"parameters.t": 1}, "already time"),
        ({"parameters.K": 1}, "system size"),
        ({"parameters.distance": 1}, "already the distance"),
        ({"parameters.b": "t"}, "one number"),
        ({"space.x.range": [0, ".inf"]}, "finite range"),
        ({"space.z.range": [0, 1], "space.w.range": [0, 1]}, "the limit is 3"),
        ({"space": None}, "`within` needs space"),
        ({"space": None, PLANT + "interactions.shade.within": None}, "abs(x - other.x)"),
        ({"space": None, PLANT + "interactions.shade": {"kernel": 1}}, "`dispersal` needs space"),
        ({"species.seed": {"birth": {"rate": 1, "species": "plant"}, "initial": []}}, "parent lacks"),
        ({"scaling.eta": 1}, "without a regime"),
        ({"scaling.regime": "rare-mutations"}, "needs `eta`"),
        ({"scaling": {"regime": "rare-mutations", "eta": 2}}, "at most 1"),
        ({"run.replicates": 1.5}, "whole number"),
        ({"run.seed": "2^64 + 1"}, "exactly"),
        ({"limit.grid.rr.cells": 10}, "Did you mean 'r'?"),
        ({"limit.grid.r.range": [5, 6]}, "outside"),
        ({"limit.closure": [0, 1, 0]}, "divides"),
        ({"output.snapshots": [3]}, "after the end"),
        ({"time.end": 0}, "above 0"),
    ],
)
def test_a_population_that_makes_no_sense_is_refused(model_of, overrides, message):
    assert message in refusal(model_of, PLANTS, overrides)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"predator.search.time": "1/prey"}, "no hazard"),
        ({"predator.search.time": "exponential(age)"}, "'age' cannot be used"),
        ({"predator.search.time": -1}, "negative"),
        ({"predator.search.time": None}, "exactly one"),
        ({"predator.search.death": "prey"}, "`age` alone"),
        ({"prey.birth": "t"}, "do not depend on time"),
        ({"parameters.age": 1}, "already"),
        ({"output.genealogy": True}, "no genealogy"),
        ({"space.x.range": [0, 1]}, "model: population"),
    ],
)
def test_predators_that_make_no_sense_are_refused(model_of, overrides, message):
    assert message in refusal(model_of, HUNT, overrides)


def test_a_formula_knows_where_it_was_written(model_of):
    species = model_of(PLANTS).species[0]
    assert species.actions[-1].rate.place.endswith("scenario.yaml, line 22 (species.plant.death)")
    assert species.actions[0].rate.place.endswith("line 16 (species.plant.birth.rate)")


def test_a_stored_scenario_needs_none_of_the_original_files(model_of, tmp_path):
    (tmp_path / "series.csv").write_text("x,y,r\n1,2,3\n")
    model = model_of(changed(PLANTS, "count: 5, state: {r: 1}", "file: series.csv"), {"run.seed": 2**70})
    (tmp_path / "series.csv").unlink()
    sent = override(pickle.loads(pickle.dumps(model)), {PLANT + "initial.columns.r": "r/b"})
    assert sent.species[0].initial[0].states.tolist() == [[1, 2, 1.5]]
    assert override(sent, {"parameters.b": 3}).species[0].initial[0].states.tolist() == [[1, 2, 1]]
    (tmp_path / "out").mkdir()
    assert [path.name for path in write_scenario(sent, tmp_path / "out")] == ["census.csv", "scenario.yaml"]
    stored = load(tmp_path / "out" / "scenario.yaml")
    assert (fingerprint(stored), stored.run.seed) == (fingerprint(sent), 2**70)


def test_the_fingerprint_follows_what_decides_a_replicate(model_of, tmp_path):
    def with_census(rows, overrides=None):
        (tmp_path / "c.csv").write_text("x,y,r\n" + rows)
        return fingerprint(model_of(PLANTS, {PLANT + "initial": {"file": "c.csv"}, **(overrides or {})}))

    same = {"run.replicates": 9, "description": "Other words", PLANT + "death": "1+shade"}
    assert with_census("1,2,3") == with_census("1.0, 2, 3", same)
    assert with_census("1,2,3") not in (with_census("1,2,4"), with_census("1,2,3", {"run.seed": 1}))


@pytest.mark.parametrize("death", ["1 + N/K", "plant.density", "2*plant.count"])
def test_a_rate_that_wants_the_population_is_shown_an_interaction(model_of, death):
    with pytest.raises(InputError, match=r"interactions: \{NAME: \{kernel: 1"):
        model_of(PLANTS, {PLANT + "death": death})


@pytest.mark.parametrize(
    ("birth", "is_warned"),
    [
        ("{rate: 1}", True),
        ("[{rate: 1, offspring: {age: 0}}, {rate: 2}]", True),
        ("{rate: 1, offspring: {age: 0}}", False),
        ("{rate: 1, offspring: {age: age}}", False),
        ("{rate: 1, species: adult}", False),
    ],
)
def test_an_age_that_newborns_inherit_is_warned_of(model_of, birth, is_warned):
    ageing = (
        "traits: {age: {range: [0, 9]}}, dynamics: {age: {drift: 1}}, initial: {count: 1, state: {age: 0}}"
    )
    text = f"{{species: {{young: {{{ageing}, birth: {birth}}}, adult: {{{ageing}}}}}, time: {{end: 1}}}}"
    assert ["age of its parent" in note for note in model_of(text).notes] == [True] * is_warned
