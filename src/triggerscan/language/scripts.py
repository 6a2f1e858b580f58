"""Which script a text is written in, and where its words end."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cache

# Thai, Lao, Myanmar, Khmer, kana and Han.
UNSPACED = "\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3040-\u30ff\u3400-\u9fff\uf900-\ufaff"
ASCII = "english"
_UNSPACED = re.compile(f"[{UNSPACED}]")
_WORD = re.compile(rf"[{UNSPACED}]|[^\s{UNSPACED}]+")
_NEEDLESS_SPACE = re.compile(
    rf"(?<=[{UNSPACED}\u3000-\u303f\uff00-\uffef]) (?=[{UNSPACED}\u3001-\u303f\uff00-\uffef])"
)


def split_words(text: str) -> list[str]:
    """At spaces; in a script without them, between characters."""
    return _WORD.findall(text)


def is_spaced(text: str) -> bool:
    """Whether a space goes before it."""
    return not _UNSPACED.match(text)


def join_words(words: Sequence[str]) -> str:
    return _NEEDLESS_SPACE.sub("", " ".join(words))


def halves(text: str) -> tuple[str, str]:
    """The text cut after its middle word."""
    ends = [found.end() for found in _WORD.finditer(text)]
    middle = ends[(len(ends) - 1) // 2] if ends else 0
    return text[:middle], text[middle:]


@cache
def script_of(letter: str) -> str:
    """The first word of its Unicode name, as in "cyrillic"; "english" for ASCII."""
    return ASCII if letter.isascii() else re.split("[ -]", unicodedata.name(letter, "?"))[0].lower()


def script_shares(texts: Iterable[str]) -> dict[str, float]:
    """Of the texts' letters, the commonest script first."""
    counts = Counter(script_of(letter) for text in texts for letter in text if letter.isalpha())
    return {script: count / counts.total() for script, count in counts.most_common()}
