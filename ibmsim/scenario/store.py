"""Read a scenario from its file, and write one that other YAML readers understand too."""

import re
from pathlib import Path
from typing import Any

import yaml

from ibmsim.errors import InputError
from ibmsim.formula.spelling import quote
from ibmsim.scenario.document import read_yaml
from ibmsim.scenario.files import SAVE_AS_UTF8, bundled, decode, find_scenario, is_legacy, read_bytes
from ibmsim.scenario.written import Scenario

MAX_MEGABYTES = 1

_CODE_PAGE = r"[\x81\x8d\x8f\x90\x9d]"  # bytes that Windows-1252 lacks
_SHIFTS = r"\x1b\$[@B)]"  # of ISO 2022, between ASCII and another alphabet
# Western words seldom have three accented letters in a row. The rest is how Shift JIS and UTF-8 then look.
_GARBLED = re.compile(r"[^\x00-\x7f]{3,}|(?:[ƒ‚ˆ‰Š‹ŒŽ˜š›œž].){2,}|[ÂÃ][\xa0-\xbf]")
_LABELS = ("name", "description", "file", "sheet", "raster", "data", "group")
_ORDER = (
    "name",
    "description",
    "model",
    "K",
    "parameters",
    "functions",
    "space",
    "species",
    "prey",
    "predator",
    "scaling",
)


def read_scenario(source: str | Path) -> Scenario:
    """Read a file, a bundled scenario or that of a result folder. Its keys are not checked yet."""
    path = find_scenario(source)
    label = path.name if path in bundled().values() else str(path)
    content = read_bytes(path, MAX_MEGABYTES)
    text, legacy = decode(content, label), is_legacy(content)
    if foreign := re.search(_CODE_PAGE if legacy else _SHIFTS, text):
        line = text.count("\n", 0, foreign.start()) + 1
        cause = "the file is not in UTF-8, but in a legacy encoding such as Shift JIS (cp932)"
        raise InputError(cause, "Save it as UTF-8.", f"{label}, line {line}")
    try:
        tree, lines = read_yaml(text, label)
    except InputError as error:
        # The second byte of a Japanese or Chinese letter can be a bracket or a backslash.
        if legacy and _GARBLED.search(text):
            raise InputError(error.cause, f"{SAVE_AS_UTF8} {error.remedy}", error.place) from None
        raise
    if not isinstance(tree, dict):
        raise InputError(
            "the file is empty" if tree is None else "the file does not hold `key: value` lines",
            "A scenario has at least `species` and `time`. `ibmsim init logistic` writes one to start from.",
            label,
        )
    stem = re.sub(r"[\\\x00-\x1f\x7f-\x9f\ud800-\udfff]", "_", path.stem).strip(". ")[:100]
    tree.setdefault("name", stem or "scenario")
    return Scenario(tree, label, path.absolute().parent, lines, legacy=legacy)


def encoding_notes(scenario: Scenario) -> list[str]:
    """A warning if names or labels seem to have been read in the wrong code page."""
    garbled = scenario.legacy and _GARBLED.search(dump(scenario.tree))
    return [f"{scenario.label} holds {quote(garbled[0], 20)}. {SAVE_AS_UTF8}"] if garbled else []


def dump(tree: dict[str, Any]) -> str:
    """The tree as YAML, with the sections in their usual order."""
    ordered = {key: tree[key] for key in _ORDER if key in tree} | tree
    return yaml.safe_dump(_typed(ordered), sort_keys=False, allow_unicode=True, width=1000)


def _typed(node: Any, key: str = "") -> Any:
    """Numbers as numbers, and an entry that stands alone outside its list."""
    if isinstance(node, dict):
        return {name: _typed(value, name) for name, value in node.items()}
    if isinstance(node, list):
        return _typed(node[0]) if len(node) == 1 and isinstance(node[0], dict) else list(map(_typed, node))
    if not isinstance(node, str) or key in _LABELS:
        return node
    if re.fullmatch("-?[0-9]{1,300}", node):
        return int(node)
    if re.fullmatch(r"-?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?|-?\.inf", node):
        value = float(node.replace(".inf", "inf"))
        return int(value) if value.is_integer() and abs(value) < 1e15 else value
    return node
