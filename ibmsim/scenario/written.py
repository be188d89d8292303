"""A scenario as the user wrote it, and where each value came from."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

from ibmsim.errors import InputError
from ibmsim.scenario.files import SAVE_AS_UTF8

Tree: TypeAlias = "dict[str, Tree] | list[Tree] | str | None"
Keys = tuple[str | int, ...]  # the way from the top of a tree to one value


@dataclass(frozen=True, eq=False)
class Scenario:
    """Holds its data files too, so that it can be resolved again on a machine that lacks them."""

    tree: dict[str, Tree]
    label: str  # the file, as messages name it
    folder: Path  # census paths start here
    lines: dict[Keys, int] = field(default_factory=dict)
    overridden: frozenset[Keys] = frozenset()
    censuses: dict[str, bytes] = field(default_factory=dict)  # and other data files, by the path as written
    read: dict[str, Any] = field(default_factory=dict)  # what they gave, so that an override is quick
    legacy: bool = False  # whether the file is in a code page, which may have been misread

    def place(self, keys: Keys) -> str:
        """Such as "kisdi.yaml, line 12 (species.animal.death)"."""
        keys = self._as_written(keys)
        path = dotted(keys)
        stems = [keys[:n] for n in range(len(keys), 0, -1)]
        line = next((self.lines[stem] for stem in stems if stem in self.lines), None)
        if self.overridden.intersection(stems) or (
            keys not in self.lines and any(keys == other[: len(keys)] for other in self.overridden if keys)
        ):
            return f"{self.label}, override of {path}"
        head = f"{self.label}, line {line}" if line else self.label
        return f"{head} ({path})" if path else head

    def error(self, keys: Keys, cause: str, remedy: str) -> InputError:
        """The error for the value at `keys`. One that quotes letters from a code page says so."""
        if self.legacy and not cause.isascii():
            remedy = f"{SAVE_AS_UTF8} {remedy}"
        return InputError(cause, remedy, self.place(keys))

    def _as_written(self, keys: Keys) -> Keys:
        """Without the index of an entry that stands alone, outside a list."""
        node: Tree = self.tree
        kept: list[str | int] = []
        for key in keys:
            if isinstance(key, str):
                node = node.get(key) if isinstance(node, dict) else None
            elif isinstance(node, list):
                node = node[key] if key < len(node) else None
            else:
                continue
            kept.append(key)
        return tuple(kept)


def dotted(keys: Keys) -> str:
    """The keys as a path such as species.animal.death, safe to print."""
    return ".".join("".join(c if c.isprintable() else " " for c in str(key)[:60]) for key in keys)
