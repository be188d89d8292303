"""How names are spelt, and what to tell someone who misspelt one."""

import difflib
import unicodedata
from collections.abc import Iterable

# Signs that look the same on screen and come from different keyboards.
_TWINS = str.maketrans({"\u00b5": "\u03bc", "\u2206": "\u0394"})
_TWINS |= {0xFEE0 + code: chr(code) for code in range(0x21, 0x7F)}  # full-width ASCII


def canonical(text: str) -> str:
    """One spelling for text that looks the same."""
    return unicodedata.normalize("NFC", text).translate(_TWINS)


def quote(text: str, longest: int = 60) -> str:
    """The user's text, made short and harmless enough for a message."""
    short = text if len(text) <= longest else text[: longest - 3] + "..."
    return "'" + "".join(c if c.isprintable() else repr(c)[1:-1] for c in short) + "'"


def nearest(word: str, choices: Iterable[str]) -> str | None:
    folded = {choice.casefold(): choice for choice in choices}
    close = difflib.get_close_matches(word.casefold()[:100], folded, n=1, cutoff=0.6)
    return folded[close[0]] if close else None


def suggest(word: str, choices: Iterable[str], label: str, most: int = 24) -> str:
    """A remedy: the nearest valid word, if one is near, and the valid ones after `label`.

    Of more than `most`, those most like `word` are listed.
    """
    valid = list(choices)
    guess, listed = nearest(word, valid), ", ".join(valid)
    if len(valid) > most:
        likeness = difflib.SequenceMatcher(b=word.casefold()[:100])

        def unlikeness(choice: str) -> float:
            likeness.set_seq1(choice.casefold()[:100])
            return -likeness.ratio()

        listed = f"{', '.join(sorted(valid, key=unlikeness)[:most])} and {len(valid) - most:,} less like it"
    return (f"Did you mean {quote(guess)}? " if guess else "") + f"{label}: {listed or 'none'}."
