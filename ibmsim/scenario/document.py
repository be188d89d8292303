"""YAML as a tree of text, with the line of every key.

No scalar is given a type here: YAML's own rules would read `no` as false, `010` as 8 and `1e-3` as text.
"""

import re
from collections.abc import Iterator
from copy import deepcopy

import yaml

from ibmsim.errors import InputError
from ibmsim.formula.spelling import canonical, quote
from ibmsim.scenario.written import Keys, Tree

MAX_NESTING = 20
MAX_VALUES = 20_000

_NOTHING = ("", "~", "null", "Null", "NULL")
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\u2028\u2029\ufffe\uffff]")
_QUOTE = 'If the value is a formula or a sentence, put it in "quotes".'
_INDENT = "Indent keys of one section by the same number of spaces."


def read_yaml(text: str, label: str, numbered: bool = True) -> tuple[Tree, dict[Keys, int]]:
    """The tree and its lines. Errors are placed at `label`, with a line if `numbered`."""
    reader = _Reader(text, label, numbered)
    try:
        return reader.document(), reader.lines
    except yaml.MarkedYAMLError as error:
        raise reader.syntax_error(error) from None


class _Reader:
    """Builds the tree from the parser's events, so that limits apply before anything is expanded."""

    def __init__(self, text: str, label: str, numbered: bool) -> None:
        self.label, self.numbered = label, numbered
        self.text = self.without_tabs(text)
        self.events: Iterator[yaml.Event] = yaml.parse(self.text, Loader=yaml.BaseLoader)
        self.returned: list[yaml.Event] = []
        self.lines: dict[Keys, int] = {}
        self.anchors: dict[str, tuple[Tree, int]] = {}
        self.values = 0

    def error(self, line: int, cause: str, remedy: str) -> InputError:
        return InputError(cause, remedy, f"{self.label}, line {line}" if self.numbered else self.label)

    def without_tabs(self, text: str) -> str:
        """A tab is a space, except in an indent, where its width would decide the meaning."""
        for number, line in enumerate(text.split("\n"), 1):
            content = line.lstrip(" \t")
            if content[:1] not in ("", "#") and "\t" in line[: -len(content)]:
                raise self.error(number, "the line is indented with a tab", "YAML indents with spaces only.")
            if control := _CONTROL.search(line):
                raise self.error(number, f"the line holds the character {quote(control[0])}", "Remove it.")
        # A fence comes along when a scenario is copied from a page of Markdown.
        return re.sub(r"(?m)^```\w* *$", "", text.replace("\t", " "))

    def next(self) -> yaml.Event:
        """The parser's next event, or one that was read ahead and put back."""
        return self.returned.pop() if self.returned else next(self.events)

    def document(self) -> Tree:
        """The tree of the file, which must hold one document."""
        tree: Tree = None
        while not isinstance(event := self.next(), yaml.StreamEndEvent):
            if isinstance(event, yaml.NodeEvent):
                if tree is None:
                    tree = self.node(event, (), flow=False)
                elif getattr(event, "value", None) != "":
                    raise self.error(_line(event), "a second document starts here", "Remove the `---`.")
        return tree

    def node(self, event: yaml.Event, keys: Keys, flow: bool) -> Tree:
        """The value that starts with `event`. `flow` says whether it stands within braces or brackets."""
        assert isinstance(event, yaml.NodeEvent)
        self.lines.setdefault(keys, _line(event))
        before = self.values
        self.count(event, 1)
        if len(keys) > MAX_NESTING:
            cause = f"sections are nested too deep; the limit is {MAX_NESTING}"
            raise self.error(_line(event), cause, "Check the brackets and the indentation.")
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise self.error(_line(event), f"no anchor is named {quote(str(event.anchor))}", _QUOTE)
            tree, size = self.anchors[event.anchor]
            self.count(event, size)
            if len(keys) + _depth(tree) > MAX_NESTING:
                cause = f"aliases are nested too deep; the limit is {MAX_NESTING}"
                raise self.error(_line(event), cause, "Write the section out.")
            return deepcopy(tree)
        if isinstance(event, yaml.ScalarEvent):
            text = self.scalar(event, flow, in_list=bool(keys) and isinstance(keys[-1], int))
            self.count(event, len(text) // 100)  # an alias can repeat a long formula, too
            tree = None if event.style is None and text in _NOTHING else text
        else:
            assert isinstance(event, yaml.CollectionStartEvent)
            self.refuse_tag(event)
            build = self.mapping if isinstance(event, yaml.MappingStartEvent) else self.sequence
            tree = build(keys, bool(event.flow_style))
        if event.anchor:
            self.anchors[event.anchor] = tree, self.values - before
        return tree

    def count(self, event: yaml.Event, values: int) -> None:
        """Add to the number of values, and refuse too many: aliases can multiply a small file."""
        self.values += values
        if self.values > MAX_VALUES:
            cause = f"there are too many values, aliases expanded; the limit is {MAX_VALUES:,}"
            raise self.error(_line(event), cause, "List individuals in a census file instead.")

    def refuse_tag(self, event: yaml.ScalarEvent | yaml.CollectionStartEvent) -> None:
        """A tag such as `!!python/object` means nothing in a scenario."""
        if event.tag is not None:
            cause = (
                f"YAML tags such as {quote(event.tag.replace('tag:yaml.org,2002:', '!!'))} are not allowed"
            )
            raise self.error(_line(event), cause, "Remove the tag. In a formula, write `not` for `!`.")

    def scalar(self, event: yaml.ScalarEvent, flow: bool, in_list: bool = False) -> str:
        """Within braces YAML cuts `max(0, x)` and `0,5` at the comma; put them together again."""
        self.refuse_tag(event)
        text: str = event.value
        if control := _CONTROL.search(text):
            raise self.error(_line(event), f"the value holds the character {quote(control[0])}", "Remove it.")
        if event.style is not None:
            return text
        pieces, open_brackets, last = [text], text.count("(") - text.count(")"), event
        while flow and (open_brackets > 0 or (not in_list and self.decimal_comma(last))):
            piece = self.next()
            if not isinstance(piece, yaml.ScalarEvent):
                self.returned.append(piece)
                break
            if not in_list and getattr(value := self.next(), "value", None) != "":
                self.returned += [value, piece]
                break
            self.count(piece, 1)
            pieces += ["," if _span(piece)[0] == _span(last)[1] + 1 else ", ", piece.value]
            open_brackets += piece.value.count("(") - piece.value.count(")")
            last = piece
        text = "".join(pieces)
        return text[1:-1] if re.fullmatch("[“„][^“”]*[”“]|‘[^‘’]*’", text) else text

    def decimal_comma(self, event: yaml.Event) -> bool:
        """Whether this value ends at a comma between two digits, as the 0 of 0,5 does."""
        end = _span(event)[1]
        return re.fullmatch("[0-9],[0-9]", self.text[max(end - 1, 0) : end + 2]) is not None

    def sequence(self, keys: Keys, flow: bool) -> Tree:
        """The items of a list. One that may hold decimal commas is refused."""
        items: list[Tree] = []
        tight, loose = "", False
        while not isinstance(event := self.next(), yaml.SequenceEndEvent):
            items.append(self.node(event, (*keys, len(items)), flow))
            if flow and isinstance(event, yaml.ScalarEvent) and items[-1] == event.value:
                start, end = _span(event)
                tight = tight or (self.text[start : end + 2] if self.decimal_comma(event) else "")
                loose = loose or re.match(", +[^ \\]]", self.text[end : end + 20]) is not None
        if tight and loose:
            remedy = "Decimals take a point: 0.5. Between two items, put a space after the comma."
            raise self.error(_line(event), f"{quote(tight)} in this list may be one number or two", remedy)
        return items

    def mapping(self, keys: Keys, flow: bool) -> Tree:
        """The entries of a section, with those that `<<` brings in. No key may come twice."""
        entries: dict[str, Tree] = {}
        inherited: dict[str, Tree] = {}
        while not isinstance(event := self.next(), yaml.MappingEndEvent):
            if not isinstance(event, yaml.ScalarEvent):
                raise self.error(_line(event), "a key must be a plain word", "Check the brackets and colons.")
            key = canonical(self.scalar(event, flow=False))
            if key in entries:
                cause = f"the key {quote(key)} is given twice, first on line {self.lines[*keys, key]}"
                raise self.error(_line(event), cause, "Keep one. Several births or groups go in a list.")
            self.lines[*keys, key] = _line(event)
            entries[key] = self.node(self.next(), (*keys, key), flow)
            if entries[key] is None and ":" in key:
                raise self.error(_line(event), f"{quote(key)} is read as one word", "Put a space after `:`.")
        merged = entries.pop("<<", [])
        for base in reversed(merged) if isinstance(merged, list) else [merged]:
            if not isinstance(base, dict):
                raise self.error(self.lines[*keys, "<<"], "`<<` takes a section", "Write `<<: *anchor`.")
            inherited |= base
        return inherited | entries

    def syntax_error(self, error: yaml.MarkedYAMLError) -> InputError:
        """PyYAML's error in plain words, at the line where the fault is likeliest to be."""
        problem, context = error.problem or "", error.context or ""
        # What was left unfinished is found only further down; the fault is where it started.
        unfinished = any(
            word in context for word in ("flow mapping", "flow sequence", "quoted", "simple key")
        )
        mark = error.context_mark if unfinished else error.problem_mark
        number = mark.line + 1 if mark else 1
        lines = [*self.text.split("\n"), ""]
        if "mapping values" in problem:
            # A line without its colon runs on into the next one.
            above = [i for i in range(number - 1) if lines[i].strip()[:1] not in ("", "#")]
            if above and not re.search(r":(\s|$)", lines[above[-1]]):
                number, context = above[-1] + 1, "simple key"
        line = lines[min(number, len(lines)) - 1].strip()
        if "simple key" in context:
            cause, remedy = "is not `key: value`", "Put a colon and a space after the key."
        elif "quoted" in context and "escape" in problem:
            cause, remedy = "has a backslash within double quotes", "Use / in paths, or 'single quotes'."
        elif "quoted" in context:
            cause, remedy = "opens a quote that is never closed", "Close it."
        elif unfinished:
            cause = "opens a bracket that is not closed, or lacks a comma inside it"
            remedy = f"Write {{key: value, key: value}} or [a, b]. {_QUOTE}"
        elif "mapping values" in problem:
            cause, remedy = "has a colon where no key can start", f"{_INDENT} {_QUOTE}"
        elif "block" in context:
            cause, remedy = "does not line up with the lines above it", f"{_INDENT} {_QUOTE}"
        else:
            cause, remedy = f"is not valid YAML: {problem}", _QUOTE
        return self.error(number, f"{quote(line)} {cause}", remedy)


def _depth(tree: Tree) -> int:
    """How many levels of sections and lists the tree has."""
    if not isinstance(tree, dict | list):
        return 0
    return 1 + max(map(_depth, tree.values() if isinstance(tree, dict) else tree), default=0)


def _line(event: yaml.Event) -> int:
    return event.start_mark.line + 1 if event.start_mark else 1


def _span(event: yaml.Event) -> tuple[int, int]:
    """Where the event starts and ends in the text."""
    assert event.start_mark and event.end_mark
    return event.start_mark.index, event.end_mark.index
