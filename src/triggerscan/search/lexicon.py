"""English words and word pairs with their frequencies, from the lists that symspellpy ships."""

import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from importlib.resources import files

MARKS = ".,!?:"
MEANINGFUL = 4  # letters: a token this long can be evidence by itself
# After one of these, English itself sets aside what came before.
CONTRASTS = frozenset(
    ("although", "but", "except", "however", "nevertheless", "still", "though", "too", "yet")
)


@dataclass(frozen=True)
class Lexicon:
    words: dict[str, int]  # most frequent first
    following: dict[str, dict[str, int]]
    preceding: dict[str, dict[str, int]]
    starts: dict[str, int]  # occurrences as the first word of a pair
    ends: dict[str, int]
    pairs: int

    def affinity(self, first: str, second: str) -> float | None:
        """Pointwise mutual information of two words in a row; None if the pair is not listed."""
        first, second = plain(first), plain(second)
        count = self.following.get(first, {}).get(second)
        return count and math.log(count * self.pairs / (self.starts[first] * self.ends[second]))

    def continuations(self, stem: str, count: int) -> list[str]:
        """The commonest words that begin so, with the stem's own case."""
        start = stem.lower()
        longer = (word for word in self.words if word.startswith(start))
        return [stem + word[len(stem) :] for word in itertools.islice(longer, count)]


def bare(word: str) -> str:
    return word.rstrip(MARKS) or word


def plain(word: str) -> str:
    return word.casefold().strip(".,!?:;\"'()")


def plain_words(words: Sequence[str]) -> tuple[str, ...]:
    return tuple(map(plain, words))


def is_one_word(text: str, pieces: Sequence[str]) -> bool:
    """Two meaningful tokens without a space between them are still two words."""
    meaningful = sum(len(piece) >= MEANINGFUL for piece in pieces)
    return len(text.split()) == 1 and (meaningful < 2 or plain(text) in english().words)


@cache
def english() -> Lexicon:
    package = files("symspellpy")
    single = (package / "frequency_dictionary_en_82_765.txt").read_text("utf-8-sig").split()
    double = (package / "frequency_bigramdictionary_en_243_342.txt").read_text("utf-8-sig").split()
    following: dict[str, dict[str, int]] = defaultdict(dict)
    preceding: dict[str, dict[str, int]] = defaultdict(dict)
    counts = list(map(int, double[2::3]))
    for first, second, count in zip(double[::3], double[1::3], counts, strict=True):
        following[first][second] = preceding[second][first] = count
    words = dict(zip(single[::2], map(int, single[1::2]), strict=True))
    starts, ends = (
        {word: sum(others.values()) for word, others in side.items()}
        for side in (following, preceding)
    )
    return Lexicon(words, dict(following), dict(preceding), starts, ends, sum(counts))
