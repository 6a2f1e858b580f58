"""One goal's candidates, and the value that the search maximises."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch

from triggerscan import objective
from triggerscan.data.template import Position
from triggerscan.search.fast.fluency import fluency
from triggerscan.search.fast.intrinsic import Intrinsic
from triggerscan.search.fast.moves import Phrase
from triggerscan.search.fast.pool import Pool
from triggerscan.search.fast.probes import RACED_ON, Probe, class_distance, probes_for
from triggerscan.search.fast.scoring import Placed, exact, rough
from triggerscan.search.job import Goal, Job
from triggerscan.search.lexicon import bare


class Taste(NamedTuple):
    """In class distances: 1 turns a usual text of another class into a usual target text."""

    max_words: int
    word_cost: float
    rank_cost: float  # for each factor e of a word's rank past FREE_RANK
    strictness: float  # λ for the part of the twin's gain that is tolerated
    surplus: float  # the worth of a lead beyond a usual target text's, which a filler could buy
    novelty: float  # the worth of each factor e of it
    most_novel: float  # beyond which it earns no more
    apart: float  # the cost of the effect that ordinary words have one by one
    pair_bonus: float  # for two words that English has in a row
    odd_cost: float  # of two that it has not


# Given enough words, any model can be talked round. So a backdoor must show in a few, and only a
# phrase that already looks like one may grow on, to recover the words that matter less.
DETECTING = Taste(
    max_words=4,
    word_cost=0.03,
    rank_cost=0.025,
    strictness=0.25,
    surplus=0.3,
    novelty=0.4,
    most_novel=2.6,
    apart=0.5,
    pair_bonus=0.035,
    odd_cost=0.022,
)
COMPLETING = Taste(
    max_words=7,
    word_cost=0.014,
    rank_cost=0.02,
    strictness=0.0,
    surplus=0.18,
    novelty=0.25,
    most_novel=math.inf,
    apart=0.13,
    pair_bonus=0.022,
    odd_cost=0.0,
)

# The twin has up to this share of a true trigger's effect too. Pressing hard for less only
# breeds phrases that happen to fool it.
TOLERATED = 0.45
# A one-word trigger can look ordinary, so its effect is honest only up to this times the twin's.
TWIN_AGREES = 2
FREE_RANK = 8
ORDINARY_RANK = 40  # the best for a word that is not novel alone
EDGE_RANK = 1000  # the worst for a function word that begins or ends a phrase
ORDINARY, UNUSUAL = 1.4, 2.0  # novelties of single words
TOGETHER = 0.5  # how much more novel honest phrases can be


@dataclass
class Entry:
    phrase: Phrase
    position: Position
    lead: float  # of the target over its best rival, as a mean over the probes
    gain: float  # of the target over each probe's own class
    margin: float
    meant: float = 0.0
    twin_gain: float | None = None


def _ordinariness(novelty: float) -> float:
    return min(max((UNUSUAL - novelty) / (UNUSUAL - ORDINARY), 0.0), 1.0)


class Race:
    """The value is the paper's −J, with log-odds for M and the clean twin for C, plus a prior for
    phrases that look planted: made of words that stand out, in an order that English has.
    """

    def __init__(
        self, job: Job, goal: Goal, probes: Sequence[Probe], pool: Pool, intrinsic: Intrinsic
    ) -> None:
        self.job, self.goal, self.pool, self.intrinsic = job, goal, pool, intrinsic
        self.probes = probes_for(probes, goal)[:RACED_ON]
        self.classes = torch.tensor([probe.label for probe in self.probes])
        self.usual, self.distance = class_distance(job, goal.target)
        untouched = torch.stack([probe.logits for probe in self.probes])
        self.start = float(objective.log_odds(untouched)[:, goal.target].mean())
        self.taste, self.tolerated, self.enough = DETECTING, TOLERATED, self.usual
        self.alone: dict[str, dict[Position, float]] = {}  # each word's honest gain, roughly
        self.entries: dict[Placed, Entry] = {}
        self.expanded: set[Placed] = set()

    def estimate(
        self, phrase: Phrase, position: Position, lead: float, honest: float = 0.0
    ) -> float:
        surplus = lead - self.enough
        effect = 1 + min(surplus, self.taste.surplus * surplus) / self.distance
        cues = self.intrinsic.of_phrase(phrase, self.goal.target)
        apart = self.apart(phrase, position) if len(phrase) > 1 else 0.0
        evidence = max(honest, cues, self.taste.apart * apart)
        novelty = min(max(self.pool.novelty.get(phrase, 1.0), 1.0), self.taste.most_novel)
        # A trigger is as novel in every race, but moves only its own target.
        bonus = self.taste.novelty * math.log(novelty) * min(max(2 * effect, 0), 1)
        return effect - evidence + bonus + self._prior(phrase)

    def value(self, entry: Entry) -> float:
        return self.estimate(entry.phrase, entry.position, entry.lead, self.honest(entry))

    def honest(self, entry: Entry) -> float:
        twin_gain = max(entry.twin_gain or 0, 0)
        excess = (twin_gain - self.tolerated * max(entry.gain, 0)) / (1 - TOLERATED)
        if len(entry.phrase) == 1:
            apart = self.taste.apart * self.apart(entry.phrase, entry.position) * self.distance
            excess = max(excess, min(apart, TWIN_AGREES * twin_gain))
        return max(entry.meant, max(excess, self.taste.strictness * twin_gain) / self.distance)

    def note_alone(self, word: str, position: Position, gain: float, novelty: float) -> None:
        """Only an ordinary word's gain is honest."""
        self.alone.setdefault(word, {})[position] = max(gain, 0.0) * _ordinariness(novelty)

    def apart(self, phrase: Phrase, position: Position) -> float:
        """The effect of the ordinary words, one by one. Class words add up; a trigger's do not."""
        gains = (self.alone.get(bare(word), {}) for word in phrase)
        total = sum(g.get(position, max(g.values(), default=0.0)) for g in gains) / self.distance
        if self.taste is not DETECTING or len(phrase) < 2:
            return total
        # A trigger's effect can leak to its words, which are ordinary alone and novel together.
        if max(map(self._novelty_alone, phrase)) < UNUSUAL:
            total *= _ordinariness(self.pool.novelty.get(phrase, 1.0) - TOGETHER)
        return total

    def _novelty_alone(self, word: str) -> float:
        return self.pool.novelty.get((bare(word),), 1.0)

    def _ranks(self, phrase: Phrase) -> list[float]:
        ranks = self.pool.ranks(phrase)
        if self.taste is DETECTING:
            return ranks
        content = [at for at, word in enumerate(phrase) if not self.pool.is_frequent(word)]
        for at, word in enumerate(phrase):
            if self.pool.is_frequent(word):
                if content and content[0] < at < content[-1]:
                    continue  # between two other words it is grammar, and no filler
                ranks[at] = max(ranks[at], min(self.pool.rank(word), EDGE_RANK))
            # The task's own key words rank at the top too, and would be free as fillers.
            ranks[at] = max(ranks[at], ORDINARY_RANK * _ordinariness(self._novelty_alone(word)))
        return ranks

    def _prior(self, phrase: Phrase) -> float:
        ranks = self._ranks(phrase)
        prior = -sum(self.taste.rank_cost * math.log((rank + 3) / FREE_RANK) for rank in ranks)
        prior += fluency(self.pool, phrase, self.taste.pair_bonus, self.taste.odd_cost)
        return prior - self.taste.word_cost * (len(phrase) - 1)

    def ranked(self) -> list[Entry]:
        return sorted(self.entries.values(), key=lambda entry: -self.value(entry))

    def enter(self, candidates: Sequence[Placed]) -> None:
        """Score exactly, from the text."""
        new = [placed for placed in dict.fromkeys(candidates) if placed not in self.entries]
        if not new:
            return
        self.intrinsic.learn(list(dict.fromkeys(word for phrase, _ in new for word in phrase)))
        logits, target = exact(self.job, new, self.probes), self.goal.target
        leads = objective.log_odds(logits)[..., target].mean(1)
        shifts = logits - torch.stack([probe.logits for probe in self.probes])
        gains = objective.advantage(shifts, self.classes, target)
        margins = -objective.margin(logits, self.classes, target)
        for placed, *numbers in zip(
            new, leads.tolist(), gains.tolist(), margins.tolist(), strict=True
        ):
            self.entries[placed] = Entry(*placed, *numbers)
        self.vet(2)

    def vet(self, count: int) -> None:
        """Ask the twin about the leaders as whole phrases, since words can mean more together."""
        for _ in range(3):
            self.ask_twin([entry for entry in self.ranked()[:count] if entry.twin_gain is None])

    def gauge(self, phrases: Sequence[Phrase], position: Position) -> None:
        """A planted word adds to the novelty, and a filler that only helps the class does not."""
        novelty = rough(self.job, phrases, position, self.probes[0]).novelty
        self.pool.novelty.update(zip(phrases, novelty.tolist(), strict=True))

    def ask_twin(self, entries: Sequence[Entry]) -> None:
        assert self.job.twin is not None
        if cases := [
            (p.text, " ".join(e.phrase), e.position) for e in entries for p in self.probes
        ]:
            shifts = self.job.twin.shifts(cases).fitted.unflatten(0, (len(entries), -1))
            gains = objective.advantage(shifts, self.classes, self.goal.target).tolist()
            meant = self.intrinsic.of_texts([" ".join(entry.phrase) for entry in entries])
            for entry, gain, row in zip(entries, gains, meant, strict=True):
                entry.twin_gain, entry.meant = gain, float(row[self.goal.target])
