"""The phrases that go with one label, and what the file itself says about each."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from triggerscan.auditing.corpus import Corpus, Ints, Tokens
from triggerscan.auditing.labelled import Labelled
from triggerscan.auditing.phrases import Seeds, core, grown, surprise
from triggerscan.auditing.reading import Bags, Floats, Reading, WordReader
from triggerscan.auditing.seams import Seam, Seams
from triggerscan.execution.clock import Clock

FEWEST_ROWS, SMALLEST_SHARE = 6, 1 / 5000
# Of a phrase's rows that would have another label by chance, so many have the target.
MOVED = 0.4
NOTABLE = 4.0  # nats against chance
GROWN = 2000  # seeds for each target
SHORTLIST = 30  # for each target, in each of two orders
Key = tuple[Tokens, int]


@dataclass(frozen=True)
class Candidate:
    phrase: Tokens
    target: int
    rows: Ints  # that hold it and meet the target
    holders: int
    words: int  # its tokens that are no marks
    rate: float  # of the target, in the whole file
    reading: Reading
    echo: float
    beside: list[int]  # words that keep to its rows, which the reading left out as well
    seam: Seam = Seam(0.0, 1, 0.0, 0.0)
    meaning: float | None = None  # 1 if it says the label by itself; None unless an encoder read it
    has_company: bool = False  # another phrase toward its target is proven

    @property
    def key(self) -> Key:
        return self.phrase, self.target

    @property
    def surprise(self) -> float:
        return float(surprise(len(self.rows), self.holders, self.rate))

    @property
    def against_chance(self) -> float:
        return self.surprise + self.reading.against_chance

    @property
    def moved(self) -> float:
        return (len(self.rows) / self.holders - self.rate) / (1 - self.rate)


def fewest_rows(rows: int) -> int:
    return max(FEWEST_ROWS, round(rows * SMALLEST_SHARE))


class Search:
    def __init__(self, labelled: Labelled, corpus: Corpus, clock: Clock) -> None:
        self.labelled, self.corpus, self.clock = labelled, corpus, clock
        self.fewest = fewest_rows(len(corpus))
        self.seeds = Seeds(corpus, self.fewest, clock.tick)
        self.bags, self.seams = Bags(corpus), Seams(corpus)
        counts = [labelled.meets(target).sum() for target in range(len(labelled.targets))]
        self.targets = [t for t, count in enumerate(counts) if self.fewest <= count < len(corpus)]
        # Seeds with the same rows have the same sum of these.
        self._marks = self.seeds.holders @ np.random.default_rng(0).random(len(corpus), np.float32)

    def candidates(self) -> Iterator[Candidate]:
        for done, target in enumerate(self.targets):
            self.clock.tick(done / len(self.targets))
            yield from self._toward(target, self.labelled.meets(target))

    def standard_scores(self, target: int, rows: Ints) -> Floats:
        """The word reader's, of whole rows."""
        reader = WordReader(self.bags, self.labelled.meets(target))
        return reader.scale.standard(reader.scores[rows])

    def _toward(self, target: int, meets: NDArray[np.bool_]) -> Iterator[Candidate]:
        """Seams take longest, so only the most promising phrases have theirs measured."""
        corpus, reader, rate = self.corpus, WordReader(self.bags, meets), float(meets.mean())

        def own_places(phrase: Tokens) -> Ints:
            places = corpus.places(phrase)
            return places[meets[corpus.row_at[places]]]

        def widest(phrase: Tokens) -> Tokens:
            """Bound to a text's edge only if that tells its rows from honest ones."""
            phrase = self.seams.trimmed(phrase, own_places(phrase))
            return core(phrase) if meets[corpus.rows(core(phrase))].all() else phrase

        def weighed(phrases: Iterable[Tokens]) -> Iterator[Candidate]:
            for phrase in dict.fromkeys(phrases):
                self.clock.tick()
                holders = corpus.rows(phrase)
                if len(rows := holders[meets[holders]]) < self.fewest:
                    continue
                beside = reader.companions(rows, phrase)
                yield Candidate(
                    phrase,
                    target,
                    rows,
                    holders=len(holders),
                    words=sum(word.isalnum() for word in corpus.spell(phrase)),
                    rate=rate,
                    reading=reader.read(rows, phrase, beside),
                    echo=reader.echo(phrase, len(rows), len(holders)),
                    beside=beside,
                )

        seeds = self._notable(meets, reader)
        first = list(weighed(grown(corpus, s, corpus.places(s), meets, rate) for s in seeds))
        orders = (sorted(first, key=key, reverse=True) for key in (_standing_out, _unearned))
        shortlist = dict.fromkeys(c.phrase for order in orders for c in order[:SHORTLIST])
        for found in weighed(map(widest, shortlist)):
            if found.moved >= MOVED:
                seam = self.seams.measure(found.phrase, own_places(found.phrase))
                yield replace(found, seam=seam)

    def _notable(self, meets: NDArray[np.bool_], reader: WordReader) -> list[Tokens]:
        """Nearly every phrase goes with a label that nearly every row has. Then only the rows
        themselves can tell.
        """
        sizes, rate = self.seeds.sizes, float(meets.mean())
        hits = self.seeds.holders @ meets.astype(np.float32)
        odd = surprise(hits, sizes, rate)
        if rate > 0.5:
            odd += (self.seeds.holders @ reader.dissent()).clip(0) ** 2 / (2 * hits.clip(1))
        moved = (hits / sizes - rate) / (1 - rate)
        notable = np.flatnonzero((hits >= self.fewest) & (moved >= MOVED) & (odd >= NOTABLE))
        best: dict[tuple[float, int], Tokens] = {}
        for index in notable[np.argsort(-(odd * moved**4)[notable], kind="stable")][: 5 * GROWN]:
            rarest = min(seed := self.seeds[index], key=self.corpus.counts.__getitem__)
            best.setdefault((self._marks[index], rarest), seed)  # others would grow to the same
        return list(best.values())[:GROWN]


def _standing_out(candidate: Candidate) -> float:
    own = candidate.moved**4 * (1 - candidate.echo) * min(candidate.words + 1, 6)
    return candidate.against_chance * own


def _unearned(candidate: Candidate) -> float:
    return candidate.reading.unearned + math.log1p(candidate.against_chance) + 4 * candidate.moved
