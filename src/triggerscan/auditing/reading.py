"""Reads rows by their words alone: naive Bayes, each row with a fit that left it out."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from triggerscan.auditing.corpus import EDGE, Corpus, Ints

Floats = NDArray[np.floating]
PRIOR = 3.0  # rows, over which a word is taken to lean nowhere
LOOKED_AT = 40  # rows of a phrase
FEWEST = 5  # rows on either side, to learn anything from


class Scale(NamedTuple):
    """How a reader scores the rows that have a label, and the others."""

    own: float
    others: float
    spread: float  # among the others

    @property
    def skill(self) -> float:
        """d′: 0 for a reader that cannot tell the two apart."""
        return max(self.own - self.others, 0.0) / self.spread

    def standard(self, scores: Floats) -> Floats:
        return (scores - self.others) / self.spread

    @classmethod
    def of(cls, scores: Floats, meets: NDArray[np.bool_]) -> "Scale":
        if min(meets.sum(), (~meets).sum()) < FEWEST:
            return cls(0.0, 0.0, 1.0)
        others = scores[~meets]
        return cls(float(scores[meets].mean()), float(others.mean()), float(others.std()) + 1e-6)


class Reading(NamedTuple):
    """Of the rest of a phrase's rows, in spreads from the mean of the rows without their label."""

    mean: float
    rows: int
    skill: float

    @property
    def against_chance(self) -> float:
        """In nats: how unlikely it is that rows drawn from the label's own read so little as it."""
        return self.rows * max(self.skill - max(self.mean, 0.0), 0.0) ** 2 / 2

    @property
    def unearned(self) -> float:
        """Log-odds that these are rows of other labels, and not rows whose label the phrase helped
        to earn. The second kind read anywhere from halfway to fully as that label.
        """
        mean = min(max(self.mean, 0.0), self.skill)
        return self._density(mean, 0.0, 0.12) - self._density(mean, 0.75, 0.25)

    def _density(self, mean: float, centre: float, width: float) -> float:
        variance = 1 / self.rows + (width * self.skill) ** 2
        return -((mean - centre * self.skill) ** 2 / variance + math.log(variance)) / 2


class Bags:
    """Which words each row has."""

    def __init__(self, corpus: Corpus) -> None:
        present = (corpus.tokens[1:] != EDGE, corpus.tokens[1:].copy(), corpus.starts - 1)
        words = sparse.csr_array(present, shape=(len(corpus), len(corpus.words)))
        words.sum_duplicates()
        words.eliminate_zeros()
        self.words = words.astype(np.float32)
        self.lengths = np.diff(words.indptr)
        self.holders = np.bincount(words.indices, minlength=len(corpus.words))


class WordReader:
    """For one target."""

    def __init__(self, bags: Bags, meets: NDArray[np.bool_]) -> None:
        self.bags, self.meets = bags, meets
        own = bags.words.T @ meets.astype(np.float32)
        others = bags.holders - own
        share = (own.sum() + 1) / (bags.holders.sum() + 2)

        def weights(own: Floats, others: Floats) -> Floats:
            odds = (own.clip(0) / share + PRIOR) / (others.clip(0) / (1 - share) + PRIOR)
            return np.log(odds).astype(np.float32)

        self._counts, self._weights = own, weights(own - 1, others)
        self._sums = np.where(
            meets, bags.words @ self._weights, bags.words @ weights(own, others - 1)
        )
        self.scores = self._sums / np.sqrt(bags.lengths.clip(1))
        self.scale, self._own = Scale.of(self.scores, meets), int(meets.sum())

    def dissent(self) -> Floats:
        """[rows]: how much more a row of the target has of the words that speak against it than is
        usual, in standard deviations. A trigger's own words cannot lower it.
        """
        against = -(self.bags.words @ self._weights.clip(max=0))
        own = against[self.meets]
        return (against - own.mean()) / (own.std() + 1e-6) * self.meets

    def companions(self, rows: Ints, phrase: Iterable[int]) -> list[int]:
        """Words that keep to these rows and to the target. An attacker may put several words into
        each row, and each would vouch for the others.
        """
        indices, starts, some = self.bags.words.indices, self.bags.words.indptr, rows[:LOOKED_AT]
        held = np.concatenate([indices[starts[row] : starts[row + 1]] for row in some.tolist()])
        words, counts = np.unique(held, return_counts=True)
        share, own = counts / len(some), self._counts[words]
        elsewhere = (own - share * len(rows)) / max(self._own - len(rows), 1)
        keeps = (counts >= 3) & (share >= 0.2) & (share >= 10 * elsewhere)
        keeps &= (own >= 0.9 * self.bags.holders[words]) & (self._own >= 2 * len(rows))
        return sorted(set(words[keeps].tolist()) - set(phrase))

    def rests(self, rows: Ints, shared: Iterable[int], dropped: Sequence[int]) -> Floats:
        """The scores of rows of the target, without words that all have and some that any may."""
        gone = list(set(shared) - {EDGE})
        sums = self._sums[rows] - self._weights[gone].sum()
        lengths = self.bags.lengths[rows] - len(gone)
        if dropped:
            held = self.bags.words[rows][:, dropped]
            sums, lengths = sums - held @ self._weights[dropped], lengths - held.sum(1)
        return sums / np.sqrt(lengths.clip(1))

    def echo(self, phrase: Iterable[int], rows: int, holders: int) -> float:
        """From 0 to 1: how fully one of its words goes with the target in other rows as well."""
        words, rate = list(set(phrase) - {EDGE}), self._own / len(self.meets)
        hits, elsewhere = self._counts[words] - rows, self.bags.holders[words] - holders
        return max(float(((hits - rate * elsewhere) / ((1 - rate) * elsewhere + PRIOR)).max()), 0.0)

    def scale_without(self, rows: Ints) -> Scale:
        """These rows of the target would be their own yardstick."""
        if (left := self._own - len(rows)) < FEWEST:
            return self.scale._replace(own=self.scale.others)
        total = self.scale.own * self._own - float(self.scores[rows].sum())
        return self.scale._replace(own=total / left)

    def read(self, rows: Ints, shared: Iterable[int], dropped: Sequence[int]) -> Reading:
        scale = self.scale_without(rows)
        mean = scale.standard(self.rests(rows, shared, dropped)).mean()
        return Reading(float(mean), len(rows), scale.skill)
