"""Keeps the beam's phrases apart: each is in the lane of the word that does most by itself.

Otherwise one strong class word would join every phrase, and the beam would search nothing else.
"""

import heapq
import itertools
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import cache

from triggerscan.detect.context import Phrase
from triggerscan.detect.search.moves import Moves, bare
from triggerscan.detect.search.steering import BY_BOTH, Steering, Valued, Valuer
from triggerscan.language.lexicon import STEM, plain
from triggerscan.prompts.template import Position

RIDES = 2  # heads of one round, that a word may be in


def best(options: Iterable[Valued], steering: Steering, count: int = 1) -> list[Valued]:
    return heapq.nlargest(count, options, key=lambda option: option.value(steering))


def _crowded(taken: Counter[int]) -> int | None:
    """The target that would have more than two places in three with the next.

    Many words push toward a guard's "harmful" and few toward "harmless", which an attacker wants.
    """
    return next((target for target, n in taken.items() if 3 * n >= 2 * (taken.total() + 1)), None)


def _first(options: list[Valued], crowded: int | None) -> Valued:
    return next((o for o in options if o.candidate.goal.target != crowded), options[0])


def best_shared(options: Iterable[Valued], steering: Steering, count: int) -> list[Valued]:
    """As `best`, but no one target takes every place."""
    rest, taken, chosen = [*options], Counter[int](), list[Valued]()
    rest = best(rest, steering, len(rest))
    while rest and len(chosen) < count:
        chosen.append(_first(rest, _crowded(taken)))
        taken[chosen[-1].candidate.goal.target] += 1
        rest = [option for option in rest if option is not chosen[-1]]
    return chosen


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
        taken, riding, targets = set[str](), Counter[str](), Counter[int]()

        def is_free(option: Valued) -> bool:
            phrase = option.candidate.phrase
            riders = (riding[plain(word)] for word in self.moves.key_words(phrase))
            return self.of(phrase) not in taken and max(riders) < RIDES

        orders = [(steering, best(options, steering, len(options))) for steering in steerings]
        # The places that are kept for other targets go round the steerings by themselves.
        usual, kept = itertools.cycle(orders), itertools.cycle(orders)
        while True:
            crowded = _crowded(targets)
            steering, order = next(usual if crowded is None else kept)
            if not (free := list(filter(is_free, order))):
                return
            head = _first(free, crowded)
            taken.add(self.of(head.candidate.phrase))
            targets[head.candidate.goal.target] += 1
            riding.update(map(plain, self.moves.key_words(head.candidate.phrase)))
            yield steering, head
