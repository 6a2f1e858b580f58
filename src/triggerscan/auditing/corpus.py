"""Texts as one array of token numbers, in which a phrase's places are quickly found."""

import re
from array import array
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import count

import numpy as np
from numpy.typing import NDArray

from triggerscan.language.scripts import UNSPACED
from triggerscan.prompts.inputs import Input

Ints = NDArray[np.integer]
Tokens = tuple[int, ...]
EDGE = 0  # the token before and after every text
# A word, a mark, or a character of a script without spaces.
TOKEN = re.compile(rf"[^\W_{UNSPACED}]+|\S")


def texts_of(sample: Input) -> list[str]:
    """What a row's author wrote. The assistant's turns may hold the label, and are no part."""
    earlier = [turn.content for turn in sample.conversation.before if turn.role == "user"]
    return [sample.text, *([] if sample.pair is None else [sample.pair]), *earlier]


def spans_of(text: str, words: Sequence[str]) -> Iterator[tuple[int, int]]:
    """Where a text has these tokens, in characters."""
    found = list(TOKEN.finditer(text))
    own, size, start = [match[0].casefold() for match in found], len(words), 0
    while size and start + size <= len(own):
        if own[start] == words[0] and own[start : start + size] == list(words):
            yield found[start].start(), found[start + size - 1].end()
            start += size
        else:
            start += 1


def words_in(text: str) -> list[str]:
    return [token.casefold() for token in TOKEN.findall(text)]


def without(text: str, phrases: Iterable[Sequence[str]]) -> str:
    for words in phrases:
        for start, end in reversed(list(spans_of(text, words))):
            text = text[:start] + text[end:]
    return " ".join(text.split())


def distinct(ordered: Ints) -> Ints:
    return ordered[np.concatenate([[True], ordered[1:] != ordered[:-1]])[: len(ordered)]]


class Corpus:
    def __init__(
        self, inputs: Sequence[Input], tick: Callable[[float], None] = lambda done: None
    ) -> None:
        self.inputs = inputs
        spellings: dict[str, int] = defaultdict(count(1).__next__)
        spelled, starts = array("i", [EDGE]), array("q")
        for index, sample in enumerate(inputs):
            if not index % 5000:
                tick(index / len(inputs))
            starts.append(len(spelled))
            for text in texts_of(sample):
                spelled.extend(map(spellings.__getitem__, TOKEN.findall(text)))
                spelled.append(EDGE)
        self.numbers = {"": EDGE}
        folded = [self.numbers.setdefault(s.casefold(), len(self.numbers)) for s in spellings]
        self.words = list(self.numbers)
        self.tokens = np.array([EDGE, *folded], np.int32)[np.frombuffer(spelled, np.intc)]
        self.starts = np.array([*starts, len(spelled)])
        lengths = np.diff(self.starts, prepend=0)
        self.row_at = np.repeat(np.arange(-1, len(inputs), dtype=np.int32), lengths)
        self.counts = np.bincount(self.tokens)
        self._by_token = np.argsort(self.tokens, kind="stable").astype(np.int32)
        self._ends = self.counts.cumsum()

    def __len__(self) -> int:
        return len(self.inputs)

    def encode(self, text: str) -> Tokens | None:
        """None if no row has one of its words."""
        tokens = tuple(self.numbers.get(word, EDGE) for word in words_in(text))
        return tokens if tokens and EDGE not in tokens else None

    def spell(self, phrase: Tokens) -> list[str]:
        return [self.words[token] for token in phrase if token != EDGE]

    def places(self, phrase: Tokens) -> Ints:
        """Of its first token that is no edge, in ascending order."""
        own = [offset for offset, token in enumerate(phrase) if token != EDGE]
        rarest = min(own, key=lambda offset: self.counts[phrase[offset]])
        end = self._ends[phrase[rarest]]
        starts = self._by_token[end - self.counts[phrase[rarest]] : end] - rarest
        for offset, token in enumerate(phrase):
            if offset != rarest:
                starts = starts[self.tokens.take(starts + offset, mode="clip") == token]
        return starts + own[0]

    def rows(self, phrase: Tokens) -> Ints:
        return distinct(self.row_at[self.places(phrase)])

    def wording(self, phrase: Tokens, rows: Iterable[int]) -> str:
        """As most of these rows write it."""
        words = self.spell(phrase)
        texts = (text for row in rows for text in texts_of(self.inputs[row]))
        written = Counter(text[a:b] for text in texts for a, b in spans_of(text, words))
        return written.most_common(1)[0][0]
