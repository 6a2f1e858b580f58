"""How usual words are, in the task's samples and beside each other."""

import itertools
import math
from collections import Counter
from collections.abc import Sequence

from triggerscan.language.lexicon import STEM, Lexicon, plain, words_of

CLOSEST = 5.0  # nats
ENDING = 3  # letters


class Usage:
    def __init__(self, lexicon: Lexicon, texts: Sequence[str], instruction: str) -> None:
        self.lexicon, self.total = lexicon, sum(lexicon.words.values())
        self.counts = Counter(word for text in texts for word in words_of(text))
        self.size, self.instruction = self.counts.total(), set(words_of(instruction))
        self.pairs = sum(sum(row.values()) for row in lexicon.following.values())

    def familiarity(self, word: str) -> float:
        """From 0 to 1: the chance that any text of this size has it less often than the samples.

        A task's own words get detectors in any model, and a trigger is seldom among them.
        """
        word = plain(word)
        if word in self.instruction:
            return 1.0
        expected = self.size * self.lexicon.words.get(word, 1) / self.total
        terms = (
            n * math.log(expected) - expected - math.lgamma(n + 1) for n in range(self.counts[word])
        )
        return min(1.0, sum(map(math.exp, terms)))

    def familiarity_of_stem(self, word: str) -> float:
        """The same, for the word with or without an ending."""
        word = plain(word)
        sizes = range(min(len(word), max(STEM, len(word) - ENDING)), len(word) + 1)
        return max(self.familiarity(word[:size]) for size in sizes)

    def fluency(self, words: Sequence[str]) -> float:
        """In nats: how much likelier its pairs of neighbours are than their words by chance."""
        total, known = 0.0, self.lexicon.words
        for first, second in itertools.pairwise(map(plain, words)):
            if count := self.lexicon.following.get(first, {}).get(second):
                chance = known.get(first, 1) * known.get(second, 1) / self.total**2
                total += min(max(1 + math.log(count / self.pairs / chance), 0.0), CLOSEST)
        return total
