"""What English makes of a phrase: how surprising it is, and which words would fit into it."""

import heapq
import itertools
import math
import re
from collections.abc import Sequence
from functools import cached_property
from typing import Protocol

from triggerscan.errors import TriggerscanError
from triggerscan.models.cloze import Cloze, Words
from triggerscan.search.fast.moves import Phrase
from triggerscan.search.fast.pool import Pool
from triggerscan.search.job import Job
from triggerscan.search.lexicon import english, plain, plain_words
from triggerscan.settings import DEFAULT_ENCODER

Gap = tuple[Phrase, Phrase]

LANGUAGE_MODEL = "distilbert/distilbert-base-uncased"
GUESSES = 300
LINKS = 16
LIKELIEST, MARKED = 2, 6  # of the guesses for one gap
RANK_WEIGHT = 1.5  # nats for each factor e of a word's rank
RARE = 12.0  # the surprise of a rare word alone
FITTING = 3.0  # and of a common one in a usual place


class Reader(Protocol):
    def surprises(self, phrases: Sequence[Words]) -> list[float]: ...

    def guesses(
        self, gaps: Sequence[tuple[Words, Words]], count: int
    ) -> list[dict[str, float]]: ...


class WordPairs:
    """Stands in for the language model, and sees only a word's two neighbours."""

    def surprises(self, phrases: Sequence[Words]) -> list[float]:
        return [
            sum(self._of(words[:at], word, words[at + 1 :]) for at, word in enumerate(words))
            for words in phrases
        ]

    def guesses(self, gaps: Sequence[tuple[Words, Words]], count: int) -> list[dict[str, float]]:
        found = []
        for left, right in gaps:
            words = [*english().following.get(left[-1], ())] if left else []
            words += english().preceding.get(right[0], ()) if right else ()
            surprises = {word: self._of(left, word, right) for word in words}
            found.append(dict(heapq.nsmallest(count, surprises.items(), key=lambda item: item[1])))
        return found

    @staticmethod
    def _of(left: Words, word: str, right: Words) -> float:
        lexicon = english()
        alone = FITTING + math.log(lexicon.words["the"] / lexicon.words.get(word, 1))
        pairs = [(other, word) for other in left[-1:]] + [(word, other) for other in right[:1]]
        ties = sum(lexicon.affinity(*pair) or -1.0 for pair in pairs)
        return max(min(alone, RARE) - ties, 0.0)


class Idiom:
    def __init__(self, job: Job, pool: Pool) -> None:
        self.job, self.pool = job, pool
        self.instruction = re.findall(r"[^\W_]{4,}", pool.prompter.render("").casefold())
        self._surprises: dict[Phrase, float] = {}

    @cached_property
    def reader(self) -> Reader:
        """Whoever declines the default encoder has texts in another language, or no Hub."""
        job = self.job
        if job.settings.encoder != DEFAULT_ENCODER:
            return WordPairs()
        try:
            cloze = Cloze(LANGUAGE_MODEL, job.settings.offline, job.classifier.device)
        except TriggerscanError as error:
            job.warnings.append(f"Triggers are less exact without the language model. {error}")
            return WordPairs()
        job.evidence.append(f"which words go together, by the language model {LANGUAGE_MODEL}")
        return cloze

    def surprises(self, phrases: Sequence[Phrase]) -> list[float]:
        """In nats."""
        forms = list(map(plain_words, phrases))
        new = [form for form in dict.fromkeys(forms) if form not in self._surprises]
        self._surprises.update(zip(new, self.reader.surprises(new), strict=True))
        return [self._surprises[form] for form in forms]

    def filled(self, words: Phrase) -> dict[Phrase, float]:
        """With a fitting word added, or in another's place; and that word's surprise."""
        gaps = [(words[:at], words[at:]) for at in range(len(words) + 1)]
        gaps += [(words[:at], words[at + 1 :]) for at in range(len(words)) if len(words) > 1]
        return self._tried(gaps, LIKELIEST, MARKED)

    def linked(self, word: str) -> dict[Phrase, float]:
        """With a function word and a word beyond it: the first earns nothing without the second."""
        links = itertools.islice(english().words, LINKS)
        gaps: list[Gap] = [
            gap for link in links for gap in (((), (link, word)), ((word, link), ()))
        ]
        return {phrase: own + FITTING for phrase, own in self._tried(gaps, 1, 1).items()}

    def _tried(self, gaps: Sequence[Gap], likeliest: int, marked: int) -> dict[Phrase, float]:
        """In each gap the likeliest words, and likely ones that stand out in the screen."""
        asked = [([*map(plain, left)], [*map(plain, right)]) for left, right in gaps]
        found = {}
        for (left, right), guesses in zip(gaps, self.reader.guesses(asked, GUESSES), strict=True):
            taken = {*map(plain, left + right), *self.instruction}
            words = {
                self._cased(word, first=not left): surprise
                for word, surprise in guesses.items()
                if word in english().words and word not in taken
            }
            costs = {
                w: s + RANK_WEIGHT * math.log(self.pool.rank(w) + 10) for w, s in words.items()
            }
            for table, count in ((words, likeliest), (costs, marked)):
                for word in heapq.nsmallest(count, table, key=table.__getitem__):
                    found[*left, word, *right] = words[word]
        return found

    def _cased(self, word: str, first: bool) -> str:
        """Inside a phrase, only a name has a capital."""
        rank, capital = self.pool.rank, word.capitalize()
        return capital if (rank(capital) + 10) * (1 if first else 20) < rank(word) else word
