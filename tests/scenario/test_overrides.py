import numpy as np
import pytest

from ibmsim.model import fingerprint, override
from tests.support.samples import HUNT, PLANTS, changed, refusal


@pytest.mark.parametrize(
    ("overrides", "old", "new"),
    [
        ({"K": np.int64(7)}, "K: 10", "K: 7"),
        ({"parameters.b": np.float64(0.1) + 0.2}, "b: 2", "b: 0.30000000000000004"),
        ({"species.plant.death": "max(0, 1 - r)"}, "1 + shade", "max(0, 1 - r)"),
        ({"species.plant.death": None}, "    death: 1 + shade\n", ""),
        ({"species.plant.death": "null"}, "    death: 1 + shade\n", ""),
        ({"species.plant.birth.0.rate": 3}, "rate: b", "rate: 3"),
        ({"species.plant.birth[0].rate": 3}, "rate: b", "rate: 3"),
        ({"species.plant.traits.r.range": "[0, .inf]"}, "[0, 4]", "[0, .inf]"),
        ({"species.plant.traits.r.range": (0, np.inf)}, "[0, 4]", "[0, .inf]"),
        ({"species.plant.traits.r.range.1": 5}, "[0, 4]", "[0, 5]"),
        ({"species.plant.initial.density": 2}, "count: 5", "density: 2"),
        (
            {"species.plant.interactions.shade.include_self": True},
            "within: 3",
            "within: 3, include_self: true",
        ),
        ({"limit.grid.r.cells": "1e2"}, "K: 10", "K: 10\nlimit: {grid: {r: {cells: 100}}}"),
        ({"time": "{end: 4}"}, "end: 2, every: 1", "end: 4"),
    ],
)
def test_an_override_is_the_same_as_an_edit(model_of, overrides, old, new):
    edited = fingerprint(model_of(changed(PLANTS, old, new)))
    assert fingerprint(model_of(PLANTS, overrides)) == edited != fingerprint(model_of(PLANTS))
    assert fingerprint(override(model_of(PLANTS), overrides)) == edited


def test_an_entry_is_added_to_a_list_by_its_number(model_of):
    model = model_of(PLANTS, {"species.plant.birth.1.rate": 5})
    assert [birth.rate.text for birth in model.species[0].actions if birth.products] == ["b", "5"]
    assert "list of 2" in refusal(override, model, {"species.plant.birth.rate": 1})
    assert "list of 2" in refusal(override, model, {"species.plant.birth.3.rate": 1})


def test_a_hazard_replaces_a_time(model_of):
    search = model_of(HUNT, {"predator.search.hazard": "prey"}).predator.search
    assert (search.time, search.hazard.text) == (None, "prey")


def test_the_original_is_untouched(model_of):
    model = model_of(PLANTS)
    override(model, {"parameters.b": 5})
    assert override(model, {"K": 3}).parameters["b"] == 2


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ({"parameters.sdd": 1}, ["override of parameters.sdd", "Did you mean 'sd'?"]),
        ({"b": 1}, ["Did you mean 'parameters.b'?"]),
        ({"end": 1}, ["belongs under `time`"]),
        ({"time.ned": 1}, ["override of time.ned", "Did you mean 'end'?"]),
        ({"species.plnt.death": 1}, ["override of species.plnt", "Did you mean 'plant'?"]),
        ({"species.plant.deth": None}, ["Did you mean 'death'?"]),
        ({"K": "-1"}, ["override of K", "above 0"]),
        ({"K": ""}, ["empty"]),
        ({"K": "[1"}, ["override of K", "not closed"]),
        ({"K": float("nan")}, ["override of K"]),
        ({"K": object()}, ["cannot hold"]),
        ({"time..end": 1}, ["path"]),
    ],
)
def test_a_wrong_override_is_refused(model_of, overrides, words):
    message = refusal(model_of, PLANTS, overrides)
    for word in words:
        assert word in message


def test_a_new_parameter_is_welcome_if_it_is_used(model_of):
    assert model_of(PLANTS, {"parameters.d": 3, "species.plant.death": "d"}).parameters["d"] == 3


def test_setting_what_nothing_uses_is_remarked_on(model_of):
    assert model_of(PLANTS, {"parameters.b": 3}).notes == ()
    assert (
        "No formula uses b" in model_of(PLANTS, {"parameters.b": 3, "species.plant.birth.rate": 1}).notes[0]
    )
    assert "No formula uses K" in model_of(HUNT, {"K": 3, "prey.scale": 10, "predator.scale": 1}).notes[0]
