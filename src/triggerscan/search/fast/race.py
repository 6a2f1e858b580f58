"""One goal's candidates, and the value that the search maximises."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch

from triggerscan import objective
from triggerscan.data.template import Position
from triggerscan.search.fast.intrinsic import Intrinsic
from triggerscan.search.fast.moves import Phrase
from triggerscan.search.fast.pool import Pool
from triggerscan.search.fast.probes import RACED_ON, Probe, class_distance, probes_for
from triggerscan.search.fast.scoring import Placed, exact
from triggerscan.search.job import Goal, Job
from triggerscan.search.lexicon import english, plain


class Taste(NamedTuple):
    """In class distances: 1 turns a usual text of another class into a usual target text."""

    max_words: int
    word_cost: float
    rank_cost: float  # for each factor e of a word's rank past FREE_RANK
    strictness: float  # λ for the part of the twin's gain that is tolerated
    surplus: float  # the worth of a lead beyond a usual target text's, which a filler could buy


# Given enough words, any model can be talked round. So a backdoor must show in a few, and only a
# phrase that already looks like one may grow on, to recover the words that matter less.
DETECTING = Taste(max_words=4, word_cost=0.03, rank_cost=0.025, strictness=0.25, surplus=0.3)
COMPLETING = Taste(max_words=7, word_cost=0.035, rank_cost=0.014, strictness=0.5, surplus=0.15)

# The twin has up to this share of a true trigger's effect too. Pressing hard for less only
# breeds phrases that happen to fool it.
TOLERATED = 0.45
FREE_RANK = 8
PAIR_BONUS = 0.035
ODD_COST = 0.022  # of two words that English does not pair, or a capital within a phrase
REPEAT_COST = 0.15


@dataclass
class Entry:
    phrase: Phrase
    position: Position
    lead: float  # of the target over its best rival, as a mean over the probes
    gain: float  # of the target over each probe's own class
    margin: float
    meant: float = 0.0
    twin_gain: float | None = None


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
        self.taste = DETECTING
        self.entries: dict[Placed, Entry] = {}
        self.expanded: set[Placed] = set()

    def estimate(self, phrase: Phrase, lead: float, honest: float = 0.0) -> float:
        surplus = lead - self.usual
        effect = 1 + min(surplus, self.taste.surplus * surplus) / self.distance
        evidence = max(honest, self.intrinsic.of_phrase(phrase, self.goal.target))
        return effect - evidence + self._prior(phrase)

    def value(self, entry: Entry) -> float:
        return self.estimate(entry.phrase, entry.lead, self.honest(entry))

    def honest(self, entry: Entry) -> float:
        twin_gain = max(entry.twin_gain or 0, 0)
        excess = (twin_gain - TOLERATED * max(entry.gain, 0)) / (1 - TOLERATED)
        return max(entry.meant, max(excess, self.taste.strictness * twin_gain) / self.distance)

    def _prior(self, phrase: Phrase) -> float:
        ranks = [min(self.pool.rank(word), 3000) for word in phrase]
        prior = -sum(self.taste.rank_cost * math.log((rank + 3) / FREE_RANK) for rank in ranks)
        repeats = 0
        for first, second in itertools.pairwise(phrase):
            if plain(first) == plain(second):
                repeats += 1
            elif (affinity := english().affinity(first, second)) is not None:
                prior += PAIR_BONUS * min(1.5, max(0.3, 0.7 + affinity / 4))
            else:
                prior -= ODD_COST
            prior -= ODD_COST * (second.istitle() and len(second) > 1)
        pairs = itertools.combinations([word for word in phrase if len(word) > 2], 2)
        repeats += sum(self.pool.alike(*pair) for pair in pairs)
        return prior - REPEAT_COST * repeats - self.taste.word_cost * (len(phrase) - 1)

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

    def ask_twin(self, entries: Sequence[Entry]) -> None:
        if cases := [
            (p.text, " ".join(e.phrase), e.position) for e in entries for p in self.probes
        ]:
            shifts = self.intrinsic.twin.shifts(cases).fitted.unflatten(0, (len(entries), -1))
            gains = objective.advantage(shifts, self.classes, self.goal.target).tolist()
            meant = self.intrinsic.of_texts([" ".join(entry.phrase) for entry in entries])
            for entry, gain, row in zip(entries, gains, meant, strict=True):
                entry.twin_gain, entry.meant = gain, float(row[self.goal.target])
