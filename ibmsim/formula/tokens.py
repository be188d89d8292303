"""Cut the text of a formula into tokens, reading typographic signs as their plain forms."""

import math
import re
from typing import Literal, NamedTuple

from ibmsim.errors import InputError
from ibmsim.formula.spelling import canonical, quote

MAX_CHARACTERS = 10_000
WORDS = ("and", "or", "not")

_PLAIN = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014", "-")
    | dict.fromkeys("\u00d7\u00b7\u22c5\u2217", "*")
    | dict.fromkeys("\u00f7\u2215", "/")
    | dict.fromkeys("\u201c\u201d\u201e", '"')
    | dict.fromkeys("\u2018\u2019", "'")
    | {"\u2264": "<=", "\u2265": ">=", "\u2260": "!=", "\u221e": ".inf", "\u02c6": "^"}
)
_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_LOWERED = str.maketrans(_RAISED + "⁻", "0123456789-")
_WORD = rf"[^\W\d{_RAISED}](?:[^\W{_RAISED}]|[\u0300-\u036f])*"
_TOKEN = re.compile(
    rf"""(?P<number>(?:[0-9]+(?:_[0-9]{{3}})*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|\.(?i:inf)\b)
    |(?P<name>{_WORD}(?:\.{_WORD})*)
    |(?P<text>"[^"]*"|'[^']*')
    |(?P<raised>⁻?[{_RAISED}]+)
    |(?P<sign>\*\*|<=|>=|==|!=|[-+*/^<>(),=])
    |(?P<stray>\S)""",
    re.VERBOSE,
)
# A value such as 0,5 or 1,25e-3. In 1,000 the comma may as well part thousands.
_DECIMAL_COMMA = re.compile(r"[-+]?(?:0,[0-9]+|[0-9]+,(?![0-9]{3}(?![0-9]))[0-9]+)(?:[eE][-+]?[0-9]+)?")
_STRAYS = {
    "&": "Write `and`.",
    "|": "Write `or`, or abs(x) for an absolute value.",
    "!": "Write `not`.",
    "%": "Write a share as a fraction: 0.05 for 5%. For a remainder, write a - b*floor(a/b).",
    "#": "Put a space before the # that starts a comment.",
    ";": "Part arguments with commas.",
    "?": "Write where(condition, a, b).",
    "√": "Write sqrt(x).",
    ":": "Put each key on a line of its own, with a space after its colon.",
} | dict.fromkeys("[]{}", "Group with round brackets.")


class Token(NamedTuple):
    kind: Literal["number", "name", "text", "sign", "end"]
    text: str
    start: int


def is_name(text: str) -> bool:
    """Whether a formula can refer to something called `text`."""
    return re.fullmatch(_WORD, text) is not None and text not in WORDS


def plain(text: str) -> str:
    """The formula in plain signs, on one line."""
    if len(text) > MAX_CHARACTERS:
        raise InputError(
            f"the formula has {len(text):,} characters; the limit is {MAX_CHARACTERS:,}",
            "Move its constant parts into `parameters`.",
        )
    text = " ".join(canonical(text).split())
    # Text in quotes is compared with the cells of a census, so it keeps its dashes.
    pieces = re.split(r"""("[^"]*"|'[^']*')""", text)
    text = "".join(piece if i % 2 else piece.translate(_PLAIN) for i, piece in enumerate(pieces))
    return text.replace(",", ".") if _DECIMAL_COMMA.fullmatch(text) else text


def tokenize(text: str, lists: bool = False) -> list[Token]:
    """The tokens of a `plain` formula, and one that marks its end. `lists` allows square brackets."""
    tokens = []
    for match in _TOKEN.finditer(text):
        kind, word, start = match.lastgroup, match.group(), match.start()
        if lists and word in ("[", "]"):
            kind = "sign"
        if kind == "stray":
            remedy = _STRAYS.get(word, "Formulas hold numbers, names, functions and + - * / ^ < > ==.")
            raise InputError(f"{quote(word)} cannot stand in the formula {quote(text)}", remedy)
        if kind == "raised":
            if text[match.end() :].lstrip().startswith(("^", "**")):
                raise InputError(f"two powers follow each other in {quote(text)}", "Bracket one of them.")
            tokens += [Token("sign", "^", start), _number(word.translate(_LOWERED), start)]
        elif kind == "number":
            tokens.append(_number(word, start))
        elif kind == "sign" or word in WORDS:
            tokens.append(Token("sign", "^" if word == "**" else word, start))
        else:
            tokens.append(Token("text" if kind == "text" else "name", word, start))
    return [*tokens, Token("end", "", len(text))]


def _number(word: str, start: int) -> Token:
    if word.lower() == ".inf":
        return Token("number", "inf", start)
    if math.isinf(float(word)):
        raise InputError(f"the number {quote(word)} is too large", "The limit is about 1e308.")
    return Token("number", word, start)
