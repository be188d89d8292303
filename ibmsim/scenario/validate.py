"""Hold a scenario against the schema, and say in the user's terms what does not fit."""

import re
from collections.abc import Iterator
from typing import Any, get_args

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from ibmsim.errors import InputError
from ibmsim.formula.spelling import nearest, quote, suggest
from ibmsim.scenario import schema
from ibmsim.scenario.written import Keys, Scenario

Top = schema.Population | schema.PredatorPrey


def validate(scenario: Scenario) -> Top:
    """The scenario with its keys checked and its defaults filled in. Formulas are still text."""
    top: type[Top] = schema.Population
    if (kind := scenario.tree.get("model", "population")) == "predator-prey":
        top = schema.PredatorPrey
    elif kind != "population":
        remedy = suggest(str(kind), ["population", "predator-prey"], "Models")
        raise scenario.error(("model",), f"there is no model {quote(str(kind or ''))}", remedy)
    try:
        return top.model_validate(scenario.tree)
    except ValidationError as failure:
        # A misspelt key also leaves the right one missing, and is the better thing to report.
        faults = failure.errors(include_url=False)
        first = min(faults, key=lambda fault: fault["type"] != "extra_forbidden")
        raise _explain(scenario, top, first) from None


def _explain(scenario: Scenario, top: type[Top], fault: ErrorDetails) -> InputError:
    """Pydantic's complaint in the terms of the file, with a remedy."""
    keys, kind, given = fault["loc"], fault["type"], fault["input"]
    if keys[:2] == ("output", "snapshots"):
        remedy = "Give a list of times, {every: interval}, or the word `every`."
        return scenario.error(keys[:2], "these are not times for snapshots", remedy)
    if keys[4:5] == ("at",) and keys[2] in ("events", "immigration", "jumps"):
        remedy = "Give a list of times, or {from: first, every: interval} with an optional `until`."
        return scenario.error(keys[:5], "these are not times for `at`", remedy)
    name = next(key for key in reversed(keys) if isinstance(key, str))
    if kind == "extra_forbidden":
        return scenario.error(keys, f"there is no key {quote(name)} here", _redirect(scenario, top, keys))
    if kind == "missing":
        description = _fields(_section(top, keys[:-1]))[name].description
        remedy = f"Add `{name}`. {description}"
        # An override with a misspelt name makes a new, incomplete section beside the one that was meant.
        if keys[:-1] not in scenario.lines and len(keys) > 2:
            siblings = [str(other[-1]) for other in scenario.lines if other and other[:-1] == keys[:-2]]
            if guess := nearest(str(keys[-2]), siblings if isinstance(keys[-2], str) else ()):
                remedy = f"Did you mean {quote(guess)}? If not: {remedy}"
        return scenario.error(keys[:-1], f"the key `{name}` is missing", remedy)
    if given is None or given is schema.BLANK:
        remedy = "Give it one, or remove the key. What belongs to a key is indented under it."
        return scenario.error(keys, f"{quote(name)} has no value", remedy)
    found = quote(given) if isinstance(given, str) else "a list" if isinstance(given, list) else "a section"
    if kind == "literal_error":
        choices = re.findall("'([^']+)'", fault["ctx"]["expected"])
        return scenario.error(keys, f"`{name}` cannot be {found}", suggest(str(given), choices, "Choices"))
    if kind.startswith("bool"):
        return scenario.error(keys, f"`{name}` cannot be {found}", "Write true or false.")
    if name == "values":
        return scenario.error(keys, "`values` takes a list of names", "Write values: [female, male].")
    if kind in ("list_type", "too_short", "too_long"):
        count, form = ("three", "[4, 1, 1]") if name == "closure" else ("two", "[low, high]")
        remedy = f"Write {name}: {form}. Decimals take a point."
        return scenario.error(keys, f"`{name}` takes a list of {count} numbers", remedy)
    if kind == "string_type":
        remedy = f"Write the value right after the key: `{name[:60]}: ...`."
        return scenario.error(keys, f"{quote(name)} takes one value, not {found}", remedy)
    if kind == "model_type":
        fields = _fields(_section(top, keys))
        example = given if isinstance(given, str) and len(given) < 40 and ":" not in given else "..."
        remedy = f"Write `{name[:60]}: {{{next(iter(fields))}: {example}}}`. Its keys: {', '.join(fields)}."
    else:
        remedy = "Write `NAME: ...` for each, indented under it, with a space after the colon and no dash."
    return scenario.error(keys, f"{quote(name)} takes a section of keys, not {found}", remedy)


def _redirect(scenario: Scenario, top: type[Top], keys: Keys) -> str:
    """What to do about an unknown key: it is misspelt, or belongs somewhere else."""
    name, valid = str(keys[-1]), _fields(_section(top, keys[:-1]))
    parameters = scenario.tree.get("parameters")
    if len(keys) == 1 and isinstance(parameters, dict) and name in parameters:
        return f"Did you mean {quote('parameters.' + name)}?"
    if len(keys) == 1 and name in (*schema.Population.model_fields, *schema.PredatorPrey.model_fields):
        return f"It belongs to `model: {'predator-prey' if top is schema.Population else 'population'}`."
    remedy = suggest(name, valid, "Keys here")
    homes = [home for home, section in _sections(top, "") if name in _fields(section)]
    if homes and (nearest(name, valid) or "").casefold() != name.casefold():
        where = f"under `{homes[0]}`" if homes[0] else "at the top level"
        return f"`{name}` belongs {where}: check the indentation. Keys here: {', '.join(valid)}."
    return remedy


def _fields(section: type[schema.Section]) -> dict[str, Any]:
    """The keys of a section, as they are spelt in a file."""
    return {field.alias or name: field for name, field in section.model_fields.items()}


def _inner(annotation: Any) -> Any:
    """The section within a type such as `list[Birth]`, if any."""
    if isinstance(annotation, type) and issubclass(annotation, schema.Section):
        return annotation
    return next(filter(None, map(_inner, get_args(annotation))), None)


def _is_named(annotation: Any) -> bool:
    """Whether the user names the entries of this key, as with `species`."""
    return getattr(annotation, "__origin__", None) is dict


def _section(top: type[schema.Section], keys: Keys) -> type[schema.Section]:
    """The class of the section that `keys` lead to."""
    remaining = (key for key in keys if isinstance(key, str))
    for key in remaining:
        annotation = _fields(top)[key].annotation
        top = _inner(annotation)
        if _is_named(annotation):
            next(remaining, None)
    return top


def _sections(top: type[schema.Section], path: str) -> Iterator[tuple[str, type[schema.Section]]]:
    """This section and all within it, each with its path."""
    yield path, top
    for name, field in _fields(top).items():
        if inner := _inner(field.annotation):
            yield from _sections(inner, f"{path}.{name}".lstrip(".") + ".NAME" * _is_named(field.annotation))


KEYS = frozenset(
    key for top in get_args(Top) for _, section in _sections(top, "") for key in _fields(section)
)
