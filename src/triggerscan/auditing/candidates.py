"""The phrases that go with one label, and what the file itself says about each."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from triggerscan.auditing.corpus import Corpus, Ints, Tokens, distinct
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
    seam: Seam
    echo: float
    beside: tuple[Tokens, ...]  # other inserted phrases, which the reading left out as well
    rests: Floats  # the word reader's standard scores of its first rows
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
        corpus, reader, rate = self.corpus, WordReader(self.bags, meets), float(meets.mean())

        def own_places(phrase: Tokens) -> Ints:
            places = corpus.places(phrase)
            return places[meets[corpus.row_at[places]]]

        first: dict[Tokens, tuple[float, float]] = {}
        for seed in self._notable(meets, reader):
            if (phrase := grown(corpus, seed, corpus.places(seed), meets, rate)) not in first:
                holders = corpus.rows(phrase)
                rows = holders[meets[holders]]
                if len(rows) >= self.fewest:
                    reading = reader.read(rows, phrase)
                    odd = surprise(len(rows), len(holders), rate) + reading.against_chance
                    moved = (len(rows) / len(holders) - rate) / (1 - rate)
                    first[phrase] = (odd * moved**4, reading.unearned + np.log1p(odd) + 4 * moved)
        orders = (sorted(first, key=lambda phrase: -first[phrase][key]) for key in (0, 1))
        shortlist = dict.fromkeys(phrase for order in orders for phrase in order[:SHORTLIST])
        trimmed = dict.fromkeys(self.seams.trimmed(p, own_places(p)) for p in shortlist)
        seams = {phrase: self.seams.measure(phrase, own_places(phrase)) for phrase in trimmed}
        holding = {phrase: corpus.rows(phrase) for phrase in seams}
        inserted = [p for p, s in seams.items() if s.inserted > 0 and meets[holding[p]].all()]
        for phrase, seam in seams.items():
            rows = distinct(corpus.row_at[own_places(phrase)])
            beside = _companions(phrase, rows, inserted, holding)
            dropped = [token for other in beside for token in other]
            reading = reader.read(rows, phrase, dropped)
            rests = reader.scale.standard(reader.rests(rows[:100], phrase, dropped))
            holders = len(holding[phrase])
            echo = reader.echo(phrase, len(rows), holders)
            measures = (reading, seam, echo, beside, rests)
            words = sum(word.isalnum() for word in corpus.spell(phrase))
            found = Candidate(phrase, target, rows, holders, words, rate, *measures)
            if found.moved >= MOVED:
                yield found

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
        notable = notable[np.unique(self._marks[notable], return_index=True)[1]]
        best = notable[np.argsort(-(odd * moved**4)[notable], kind="stable")[:GROWN]]
        return [self.seeds[seed] for seed in best]


def _companions(
    phrase: Tokens, rows: Ints, inserted: Sequence[Tokens], holding: dict[Tokens, Ints]
) -> tuple[Tokens, ...]:
    """An attacker may put several words into each row, and each would vouch for the others."""
    own, few = set(rows[:100].tolist()), min(len(rows), 100) / 5
    others = (other for other in inserted if not set(core(other)) & set(phrase))
    return tuple(o for o in others if len(own.intersection(holding[o][:2000].tolist())) >= few)
