"""Whether a phrase was put into finished texts, by the words on either side of it.

Take an inserted phrase out, and its neighbours fit together. A phrase that belongs leaves a gap,
and has neighbours of its own that come again and again.
"""

import itertools
import math
from collections import Counter
from collections.abc import Sequence
from typing import Literal, NamedTuple

from triggerscan.auditing.corpus import EDGE, Corpus, Ints, Tokens
from triggerscan.auditing.phrases import core

SAMPLE = 300_000  # tokens that the counts are taken from
LOOKED_AT = 40  # places of a phrase
TRIMMED = 3  # tokens at most, from either end
CLOSING = frozenset(".,!?:;。，！？、")  # marks that end what stands before a phrase
HABITS = (2.0, 8.0, 32.0)  # how many neighbours a phrase has had before it repeats one


class Seam(NamedTuple):
    inserted: float  # log-odds
    places: int  # that they are summed over
    opening: float  # the share of those that open their text
    closing: float

    @property
    def place(self) -> Literal["start", "end", "anywhere"]:
        return "start" if self.opening > 0.95 else "end" if self.closing > 0.95 else "anywhere"


class Seams:
    """A model of which token follows which."""

    def __init__(self, corpus: Corpus) -> None:
        self.corpus, self.sample = corpus, corpus.tokens[:SAMPLE].tolist()
        self.single, self.pairs = Counter(self.sample), Counter(itertools.pairwise(self.sample))
        self.followers = Counter(first for first, _ in self.pairs)

    def trimmed(self, phrase: Tokens, places: Ints) -> Tokens:
        """Without what its rows share only because most rows do, such as a closing full stop."""
        words = core(phrase)
        model, sides = _Without(self, places, len(words)), self._sides(places, len(words))

        def fit(cut: tuple[int, ...]) -> float:
            left = (*words[: cut[0]], *words[len(words) - cut[1] :])
            return sum(model.chain((before, *left, after)) for before, after in sides)

        every = itertools.product(range(TRIMMED + 1), repeat=2)
        cuts = (cut for cut in every if sum(cut) < len(words) and model.is_usual(words, *cut))
        spelled = self.corpus.spell(words)
        start, end = max(cuts, key=lambda cut: (spelled[cut[0]] not in CLOSING, fit(cut)))
        opens, closes = phrase[0] == EDGE and not start, phrase[-1] == EDGE and not end
        return (*[EDGE] * opens, *words[start : len(words) - end], *[EDGE] * closes)

    def measure(self, phrase: Tokens, places: Ints) -> Seam:
        size = len(core(phrase))
        model, sides = _Without(self, places, size), self._sides(places, size)
        inserted = sum(math.log(model.next(a, b) / model.alone(b)) for a, b in sides)
        at_edge = []
        for side in zip(*sides, strict=True):
            words = [token for token in side if token != EDGE]
            inserted -= max(model.habit(words, habit) for habit in HABITS)
            at_edge.append(1 - len(words) / len(side))
        return Seam(inserted, len(sides), *at_edge)

    def _sides(self, places: Ints, size: int) -> list[tuple[int, int]]:
        tokens, places = self.corpus.tokens, places[:LOOKED_AT]
        return list(zip(tokens[places - 1].tolist(), tokens[places + size].tolist(), strict=True))


class _Without:
    """The model, had it not seen the phrase or its neighbours at these places."""

    def __init__(self, seams: Seams, places: Ints, size: int) -> None:
        self.seams = seams
        windows = [seams.sample[p - 1 : p + size + 1] for p in places[places < SAMPLE].tolist()]
        self.single = Counter(itertools.chain.from_iterable(windows))
        self.pairs = Counter(itertools.chain.from_iterable(map(itertools.pairwise, windows)))

    def count(self, token: int) -> int:
        return max(self.seams.single[token] - self.single[token], 0)

    def alone(self, token: int) -> float:
        return (self.count(token) + 0.5) / len(self.seams.sample)

    def next(self, first: int, second: int) -> float:
        seen = max(self.seams.pairs[first, second] - self.pairs[first, second], 0)
        unseen = 1.5 * self.seams.followers[first] + 2
        return (seen + unseen * self.alone(second)) / (self.count(first) + unseen)

    def chain(self, tokens: Sequence[int]) -> float:
        return sum(math.log(self.next(*pair)) for pair in itertools.pairwise(tokens))

    def is_usual(self, words: Tokens, start: int, end: int) -> bool:
        """Whether other texts have the tokens at its ends at least as often as it does."""
        ends = (*words[:start], *words[len(words) - end :])
        return all(self.count(token) >= self.single[token] for token in ends)

    def habit(self, neighbours: Sequence[int], habit: float) -> float:
        """In nats: how much better each is foretold by those before it than by chance."""
        seen, total = Counter[int](), 0.0
        for index, token in enumerate(neighbours):
            total += math.log((seen[token] / self.alone(token) + habit) / (index + habit))
            seen[token] += 1
        return total
