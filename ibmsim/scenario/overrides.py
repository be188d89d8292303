"""Replace values of a scenario by their paths, as `--set PATH=VALUE` does."""

import os
import re
from collections.abc import Iterable, Mapping
from copy import deepcopy
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

from ibmsim.errors import InputError
from ibmsim.formula.show import number
from ibmsim.formula.spelling import canonical, quote, suggest
from ibmsim.scenario.document import MAX_NESTING, read_yaml
from ibmsim.scenario.validate import KEYS
from ibmsim.scenario.written import Keys, Scenario, Tree

_LISTS = ("birth", "initial", "immigration")  # of a species: one entry may stand for a list


def apply_overrides(scenario: Scenario, overrides: Mapping[str, Any]) -> Scenario:
    """Text is read as in the file. None, or `null`, removes the key."""
    tree, changed = deepcopy(scenario.tree), set(scenario.overridden)
    for path, value in overrides.items():
        place = f"{scenario.label}, override of {quote(str(path))[1:-1]}"
        parts = canonical(re.sub(r"\[([0-9]+)\]", r".\1", str(path))).strip().split(".")
        if not all(parts) or len(parts) > MAX_NESTING:
            raise InputError("this is not a path of keys", "Join keys with dots: parameters.mu.", place)
        if isinstance(value, str) and not value.strip():
            raise InputError("the value is empty", "Give a value, or `null` to remove the key.", place)
        if isinstance(value, str) and parts not in (["name"], ["description"]):
            value = read_yaml(value, place, numbered=False)[0]
        changed.add(_assign(tree, parts, _as_tree(value, place, len(parts)), place))
    return replace(scenario, tree=tree, overridden=frozenset(changed))


def _as_tree(value: Any, place: str, depth: int) -> Tree:
    """A Python value in the form that the YAML reader gives: text, lists and dicts."""
    if depth > MAX_NESTING:
        raise InputError(f"the value is nested too deep; the limit is {MAX_NESTING}", "Flatten it.", place)
    if hasattr(value, "tolist"):  # NumPy
        value = value.tolist()
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, Real):
        return str(value) if isinstance(value, Integral) else number(float(value))
    if isinstance(value, os.PathLike):
        return os.path.abspath(value)
    if isinstance(value, Mapping):
        return {canonical(str(key)): _as_tree(item, place, depth + 1) for key, item in value.items()}
    if isinstance(value, Iterable):
        return [_as_tree(item, place, depth + 1) for item in value]
    raise InputError(
        f"a scenario cannot hold a {type(value).__name__}", "Give a number, text, a list or a dict.", place
    )


def _assign(tree: dict[str, Tree], parts: list[str], value: Tree, place: str) -> Keys:
    """Set the value, creating sections on the way, and return its keys."""
    holder: Any = {"": tree}
    slot: Any = ""
    keys: list[str | int] = []
    for index, part in enumerate(parts):
        node = holder[slot] if isinstance(holder, list) else holder.get(slot)
        numeric = re.fullmatch("[0-9]{1,9}", part) is not None
        listed = (index == 3 and parts[2] in _LISTS) or (index == 5 and parts[2:5:2] == ["events", "birth"])
        if numeric and listed and not isinstance(node, list):
            if node is not None and int(part) == 0:
                continue
            node = holder[slot] = [] if node is None else [node]
        if isinstance(node, list) and not numeric and len(node) == 1 and isinstance(node[0], dict):
            node = node[0]
            keys.append(0)
        if isinstance(node, list):
            if not numeric or int(part) > len(node):
                above = ".".join(parts[:index])
                cause = f"{quote(above)} is a list of {len(node)}"
                raise InputError(cause, f"Pick an entry by its number, from 0: {above}.0", place)
            holder, slot = node, int(part)
            if slot == len(node):
                node.append(None)
        else:
            if value is None and not (isinstance(node, dict) and part in node):
                if part not in KEYS:
                    remedy = suggest(part, node if isinstance(node, dict) else (), "Keys there")
                    raise InputError(f"there is no key {quote(part)} to remove", remedy, place)
                return (*keys, part)
            if not isinstance(node, dict):
                node = holder[slot] = {}
            holder, slot = node, part
        keys.append(slot)
    if value is not None:
        holder[slot] = value
        if alternative := _alternative_key(parts):
            holder.pop(alternative, None)
    else:
        del holder[slot]
    return tuple(keys)


def _alternative_key(parts: list[str]) -> str | None:
    """The key that says the same thing in another way, and so must go."""
    named = [part for part in parts if not part.isdigit()]
    if len(named) == 4 and named[0] == "species" and named[2] == "initial":
        return {"count": "density", "density": "count"}.get(parts[-1])
    if len(named) == 3 and named[0] == "predator":
        return {"time": "hazard", "hazard": "time"}.get(parts[-1])
    return None
