import json

import pytest
import yaml
from jsonschema import Draft7Validator

from ibmsim.limits import METHODS
from ibmsim.model import load, write_scenario
from ibmsim.scenario.files import bundled
from ibmsim.scenario.json_schema import json_schema
from tests.support.samples import HUNT, PLANTS, changed

SCHEMA = json.loads(json_schema())


def faults(text):
    return [fault.message for fault in Draft7Validator(SCHEMA).iter_errors(yaml.safe_load(text))]


def test_the_schema_is_well_formed_and_describes_every_key():
    Draft7Validator.check_schema(SCHEMA)
    for section in (SCHEMA, *SCHEMA["definitions"].values()):
        assert all(key["description"] for key in section["properties"].values())
    assert tuple(SCHEMA["definitions"]["Limit"]["properties"]["method"]["enum"]) == METHODS


@pytest.mark.parametrize("name", bundled())
def test_a_bundled_scenario_and_its_stored_form_fit_the_schema(name, tmp_path):
    write_scenario(load(name), tmp_path)
    for path in (bundled()[name], tmp_path / "scenario.yaml"):
        assert faults(path.read_text(encoding="utf-8")) == []


@pytest.mark.parametrize("snapshots", ["[0, 1]", "1", "every", "{every: 1}"])
def test_the_schema_knows_every_form_of_snapshots(snapshots):
    assert faults(f"{PLANTS}run:\noutput: {{snapshots: {snapshots}}}") == []


@pytest.mark.parametrize(
    "text",
    [
        changed(PLANTS, "death:", "deth:"),
        changed(PLANTS, "death: 1 + shade", "death:"),
        changed(PLANTS, "periodic", "round"),
        changed(PLANTS, "      rate: b\n", ""),
        changed(HUNT, "model: predator-prey\n", ""),
        HUNT + "space: {}",
    ],
    ids=range(6),
)
def test_an_editor_would_mark_a_slip(text):
    assert faults(text)
