"""Scenarios that are valid, but do not do what they seem to."""

import pytest

from tests.support.samples import HUNT

GROWING = """
parameters: {mature: 3}
species:
  a:
    traits: {x: {range: [0, 10]}, kind: {range: [0, 2]}}
    interactions: {N: {kernel: 1}}
    dynamics: {x: {drift: 1}}
    death: 1
    initial: {count: 10, state: {x: 0, kind: 1}}
time: {end: 100}
"""
DRIFT, NOISE = "species.a.dynamics.x.drift", "species.a.dynamics.x.noise"


@pytest.mark.parametrize(
    ("test", "changes"),
    [
        ("t == 50", {}),
        ("50 != t", {}),
        ("t - floor(t) == 0", {}),
        ("sin(2*pi*t) == 1", {}),
        ("t == kind", {}),
        ("x == mature", {}),
        ("x == 0", {}),
        ("2*x - 1 == 5", {DRIFT: "0.1*(5 - x)"}),
        ("x == 10", {NOISE: 1}),
    ],
)
def test_an_equality_that_holds_for_an_instant(model_of, test, changes):
    (note,) = model_of(GROWING, {"species.a.death": f"100*({test})", **changes}).notes
    assert "only for an instant" in note and "species.a.death" in note


@pytest.mark.parametrize(
    ("test", "changes"),
    [
        ("floor(t) == 50", {}),
        ("min(t, 5) == 5", {}),
        ("(t > 3)*t == 0", {}),
        ("abs(t - 1) + abs(t - 2) == 1", {}),
        ("kind == 1", {}),
        ("N == 0", {}),
        ("mature == 3", {}),
        ("x == 10", {}),
        ("x == 0", {DRIFT: "x"}),
        ("x == 0", {DRIFT: "1 - N"}),
        ("x == 0", {DRIFT: 0, NOISE: "sqrt(x)"}),
        ("x == 0", {DRIFT: "t > 5"}),
    ],
)
def test_an_equality_that_can_last(model_of, test, changes):
    assert not model_of(GROWING, {"species.a.death": f"100*({test})", **changes}).notes


def test_every_rule_is_looked_at_but_what_is_observed(model_of):
    arrivals = {"rate": "t == 1", "state": {"x": "t == 2", "kind": "x == 0"}}
    changes = {"species.a.immigration": arrivals, DRIFT: "t == 3", "species.a.observe.late": "t == 100"}
    assert [note.split("'")[1] for note in model_of(GROWING, changes).notes] == ["t == 1", "t == 2", "t == 3"]
    assert "age == 1" in model_of(HUNT, {"predator.handling.birth": "age == 1"}).notes[0]


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"count": 10.5}, "10.5 individuals. A run starts with 11"),
        ({"count": 1000.25}, "A run starts with 1,000"),
        ({"density": 0.25}, "2.5 individuals. A run starts with 3"),
        ({"density": 0.01}, "A run starts with none"),
        ({"count": "0.1*3*K"}, None),
        ({"density": "100/3"}, None),
    ],
)
def test_a_start_that_a_run_must_round(model_of, changes, said):
    notes = model_of(GROWING, {"K": 10} | {f"species.a.initial.{k}": v for k, v in changes.items()}).notes
    assert [said in note for note in notes] == [True] if said else not notes


def test_predators_are_rounded_too(model_of):
    assert "A run starts with 3" in model_of(HUNT, {"predator.initial": 0.05}).notes[0]
