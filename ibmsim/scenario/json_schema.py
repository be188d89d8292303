"""The JSON Schema that gives editors completion and checks as one types."""

import json
from typing import Any

from pydantic.json_schema import models_json_schema

from ibmsim.scenario import schema


def json_schema() -> str:
    """Draft 7, which every YAML plug-in reads."""
    tops = (schema.Population, schema.PredatorPrey)
    _, generated = models_json_schema(
        [(top, "validation") for top in tops], ref_template="#/definitions/{model}"
    )
    definitions = {name: _section(name, section) for name, section in generated["$defs"].items()}
    population, predators = (definitions.pop(top.__name__) for top in tops)

    def only(own: dict[str, Any], other: dict[str, Any]) -> dict[str, Any]:
        foreign = [key for key in other["properties"] if key not in own["properties"]]
        return {"required": own["required"], "not": {"anyOf": [{"required": [key]} for key in foreign]}}

    document = {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "ibmsim scenario",
        "description": "What individuals do. Wherever a number fits, so does a formula.",
        "type": "object",
        "properties": population["properties"] | predators["properties"],
        "additionalProperties": False,
        "if": {
            "properties": {"model": {"const": "predator-prey", "description": "The kind of model."}},
            "required": ["model"],
        },
        "then": only(predators, population),
        "else": only(population, predators),
        "definitions": definitions,
    }
    return json.dumps(document, indent=2) + "\n"


def _section(name: str, generated: dict[str, Any]) -> dict[str, Any]:
    """The schema of one section, from the one that Pydantic generates."""
    section = {key: value for key, value in generated.items() if key != "title"}
    section["properties"] = {key: _key(key, value) for key, value in generated["properties"].items()}
    if name in [blank.__name__ for blank in schema.BLANK_SECTIONS]:
        section["type"] = ["object", "null"]
    return section


def _key(name: str, generated: dict[str, Any]) -> dict[str, Any]:
    """Pydantic sees the values after they are put into one form; an editor sees them as typed."""
    rest = dict(generated)
    head = {"description": rest.pop("description")}
    if (default := rest.pop("default", None)) not in (None, {}, []):
        head["default"] = default
    rest.pop("title", None)
    one_or_more = rest.pop("one-or-more", False)
    forms = [form for form in rest.get("anyOf", [rest]) if form != {"type": "null"}]
    if one_or_more or name in ("snapshots", "at"):
        forms = [forms[0]["items"], *forms]
    if name in schema.BLANK_KEYS:
        forms.append({"type": "null"})
    # Draft 7 ignores whatever stands beside a reference.
    return head | (forms[0] if len(forms) == 1 and "$ref" not in forms[0] else {"anyOf": forms})
