"""Keeps the beam's phrases apart: each is in the lane of the word that does most by itself.

Otherwise one strong class word would join every phrase, and the beam would search nothing else.
"""

import heapq
import itertools
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import cache

from triggerscan.context import Phrase
from triggerscan.data.template import Position
from triggerscan.language.lexicon import STEM, plain
from triggerscan.search.moves import Moves, bare
from triggerscan.search.steering import BY_BOTH, Steering, Valued, Valuer

RIDES = 2  # heads of one round, that a word may be in


def best(options: Iterable[Valued], steering: Steering, count: int = 1) -> list[Valued]:
    return heapq.nlargest(count, options, key=lambda option: option.value(steering))


def in_turn(*orders: Iterable) -> Iterator:
    return (x for row in itertools.zip_longest(*orders) for x in row if x is not None)


class Lanes:
    def __init__(self, valuer: Valuer, moves: Moves) -> None:
        self.valuer, self.moves = valuer, moves
        self._strength: dict[str, float] = {}
        self._names: list[str] = []
        self.of_word = cache(self._of_word)

    def note(self, singles: Iterable[Valued]) -> None:
        for option in singles:
            word, value = bare(option.candidate.phrase[0]), option.value(BY_BOTH)
            self._strength[word] = max(value, self._strength.get(word, value))

    def weigh(self, phrases: Iterable[Phrase], position: Position) -> None:
        """Reads those of their words that have not been read alone."""
        words = dict.fromkeys(bare(word) for phrase in phrases for word in phrase)
        new = [(word,) for word in words if word not in self._strength]
        for probe in self.valuer.probes:
            self.note(self.valuer.roughly(new, position, probe))

    def of(self, phrase: Phrase) -> str:
        """The phrase's words must have been weighed."""
        return self.of_word(max(map(bare, phrase), key=self._strength.__getitem__))

    def _of_word(self, word: str) -> str:
        """The forms and synonyms of a word share its lane."""
        for name in self._names:
            short, long = sorted((plain(word), plain(name)), key=len)
            if (len(short) >= STEM and long.startswith(short)) or self.moves.echoes(word, [name]):
                return name
        self._names.append(word)
        return word

    def sort(self, options: Iterable[Valued]) -> dict[str, list[Valued]]:
        lanes = defaultdict(list)
        for option in options:
            lanes[self.of(option.candidate.phrase)].append(option)
        return lanes

    def leading(
        self, options: Sequence[Valued], steerings: Sequence[Steering]
    ) -> Iterator[tuple[Steering, Valued]]:
        """Each steering in turn takes its best phrase among the lanes that are left.

        A word that adds a little to any phrase is let into a few of them only.
        """
        taken, riding = set[str](), Counter[str]()

        def is_free(option: Valued) -> bool:
            phrase = option.candidate.phrase
            riders = (riding[plain(word)] for word in self.moves.key_words(phrase))
            return self.of(phrase) not in taken and max(riders) < RIDES

        orders = [iter(best(options, steering, len(options))) for steering in steerings]
        for steering, order in itertools.cycle(zip(steerings, orders, strict=True)):
            if (head := next(filter(is_free, order), None)) is None:
                return
            taken.add(self.of(head.candidate.phrase))
            riding.update(map(plain, self.moves.key_words(head.candidate.phrase)))
            yield steering, head
