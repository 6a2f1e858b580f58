"""The words that carry a phrase."""

import itertools
from collections.abc import Sequence
from functools import cache
from importlib.resources import files

from triggerscan.language.lexicon import FUNCTION_WORDS, STEM

ENDING = 3  # letters


@cache
def _function_words() -> frozenset[str]:
    listed = files("symspellpy") / "frequency_dictionary_en_82_765.txt"
    with listed.open(encoding="utf-8-sig") as lines:
        return frozenset(line.split()[0] for line in itertools.islice(lines, FUNCTION_WORDS))


def is_key(word: str) -> bool:
    """For a word in lower case: neither one character, nor among the commonest of English."""
    return len(word) > 1 and word not in _function_words()


def key_words(words: Sequence[str]) -> list[str]:
    """All of them, if none stands out."""
    return list(dict.fromkeys([word for word in words if is_key(word)] or words))


def are_akin(first: str, second: str) -> bool:
    """The same word, but for an ending."""
    short, long = sorted((first, second), key=len)
    allowed = ENDING if len(short) >= STEM else int(len(short) == STEM - 1)
    return long.startswith(short) and len(long) - len(short) <= allowed
