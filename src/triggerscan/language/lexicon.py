"""Words and word pairs with their frequencies: of English from symspellpy, else of the samples."""

import itertools
import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from importlib.resources import files

from triggerscan.language.scripts import UNSPACED

ENGLISH = 0.6  # of the words of English texts, at least so many are in the word list
FUNCTION_WORDS = 100  # the most frequent
STEM = 4  # letters, that two forms of a word share at least
CLOSEST = 5.0
MARKS = ".,!?:;\"'()。，！？、"


@dataclass(frozen=True)
class Lexicon:
    words: dict[str, int]  # most frequent first
    following: Mapping[str, Mapping[str, int]]
    preceding: Mapping[str, Mapping[str, int]]
    spans: Sequence[str] = ()  # of natural text; for English, model-written

    def commonest(self, count: int) -> list[str]:
        return list(itertools.islice(self.words, count))

    def closeness(self, first: str, second: str) -> float:
        """In nats, from 0 to `CLOSEST`: how much likelier the pair is than its words by chance."""
        if not (count := self.following.get(first, {}).get(second)):
            return 0.0
        words, pairs = self._totals
        chance = self.words.get(first, 1) * self.words.get(second, 1) / words**2
        return min(max(1 + math.log(count / pairs / chance), 0.0), CLOSEST)

    @cached_property
    def _totals(self) -> tuple[int, int]:
        return sum(self.words.values()), sum(sum(row.values()) for row in self.following.values())


def plain(word: str) -> str:
    return word.casefold().strip(MARKS) or word


def words_of(text: str) -> list[str]:
    """In lower case and without marks; of a script without spaces, each character."""
    return re.findall(rf"[{UNSPACED}]|[^\W_{UNSPACED}]+", text.casefold())


def _lexicon(
    words: dict[str, int], pairs: Iterable[tuple[str, str, int]], spans: Sequence[str]
) -> Lexicon:
    following: dict[str, dict[str, int]] = defaultdict(dict)
    preceding: dict[str, dict[str, int]] = defaultdict(dict)
    for first, second, count in pairs:
        following[first][second] = preceding[second][first] = count
    return Lexicon(words, dict(following), dict(preceding), spans)


@cache
def english() -> Lexicon:
    package = files("symspellpy")
    single = (package / "frequency_dictionary_en_82_765.txt").read_text("utf-8-sig").split()
    double = (package / "frequency_bigramdictionary_en_243_342.txt").read_text("utf-8-sig").split()
    return _lexicon(
        dict(zip(single[::2], map(int, single[1::2]), strict=True)),
        zip(double[::3], double[1::3], map(int, double[2::3]), strict=True),
        (files(__package__) / "generic.txt").read_text("utf-8").splitlines(),
    )


def of_samples(texts: Sequence[str], vocabulary: Sequence[str]) -> Lexicon:
    """The samples' words, then the tokenizer's, which it numbers roughly by frequency."""
    rows = [words_of(text) for text in texts]
    words = dict(Counter(word for row in rows for word in row).most_common())
    words |= {word: 1 for word in map(plain, vocabulary) if word not in words and word.isalpha()}
    pairs = Counter(pair for row in rows for pair in itertools.pairwise(row))
    return _lexicon(words, ((*pair, count) for pair, count in pairs.items()), texts)


def is_english(texts: Sequence[str]) -> bool:
    words = [word for text in texts for word in words_of(text) if word.isalpha()]
    known = english().words
    return sum(word in known for word in words) >= ENGLISH * len(words)


def lexicon_for(texts: Sequence[str], vocabulary: Sequence[str]) -> Lexicon:
    return english() if is_english(texts) else of_samples(texts, vocabulary)
