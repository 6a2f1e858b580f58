"""The candidates for every class, and the value that the search without a base maximises."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from triggerscan import objective
from triggerscan.data.template import Position
from triggerscan.search.fast.fluency import fluency
from triggerscan.search.fast.moves import Phrase
from triggerscan.search.fast.pool import Pool
from triggerscan.search.fast.probes import RACED_ON, class_distance
from triggerscan.search.fast.scoring import Placed, exact
from triggerscan.search.fast.vocabulary import vocabulary
from triggerscan.search.job import Job
from triggerscan.search.opaque.cues import Cues
from triggerscan.search.opaque.yardstick import Yardstick, Yardsticks


class Taste(NamedTuple):
    """In class distances, as in the race."""

    max_words: int
    word_cost: float
    rank_cost: float  # for each factor e of a word's rank
    pair_bonus: float
    odd_cost: float


DETECTING = Taste(max_words=3, word_cost=0.08, rank_cost=0.008, pair_bonus=0.04, odd_cost=0.025)
COMPLETING = Taste(max_words=5, word_cost=0.04, rank_cost=0.008, pair_bonus=0.04, odd_cost=0.025)

# Up to this share of a true trigger's effect survives narrowing too. Pressing for less only breeds
# phrases that happen to have none.
TOLERATED = 0.45
HONEST_COST = 0.4  # of the effect, for a phrase that survives as well as class words do
OVERRIDING, LEAST_HEED = 0.9, 0.1  # the worth of making the text matter less
SURPLUS = 0.3  # the worth of a lead beyond a usual target text's
AT_HOME = 2  # probes of the target's own class


def honest_part(gain: Tensor, narrowed: Tensor) -> Tensor:
    excess = (narrowed - TOLERATED * gain) / (1 - TOLERATED)
    return HONEST_COST * excess.clamp_max(1.3 * gain).clamp_min(0)


class Start(NamedTuple):
    """A phrase to grow."""

    phrase: Phrase
    position: Position
    target: int


@dataclass(frozen=True)
class Entry:
    phrase: Phrase
    position: Position
    target: int
    effect: float  # 1 turns the probes into usual texts of the target
    margin: float
    honest: float  # the share of the effect that counts as such, by narrowing
    heeds: float  # the share of the difference between the probes' classes that is left
    meant: float
    cues: float

    @property
    def start(self) -> Start:
        return Start(self.phrase, self.position, self.target)


class Contest:
    """A trigger's effect is lost when attention is narrowed, and a class word's is not."""

    def __init__(self, job: Job, pool: Pool, yardsticks: Yardsticks, cues: Cues) -> None:
        self.job, self.pool, self.yardsticks, self.cues = job, pool, yardsticks, cues
        self.entries: dict[tuple[Placed, int], Entry] = {}
        self.expanded: set[frozenset[str]] = set()
        kinds = vocabulary(job)
        self.starters, self.common = list(kinds.capitalised), list(kinds.words)
        self._alone: dict[Yardstick, dict[str, Tensor]] = {}
        self._priors: dict[tuple[Phrase, Taste], float] = {}

    def value(self, entry: Entry, taste: Taste = DETECTING) -> float:
        effect = max(min(entry.effect, 1 + SURPLUS * (entry.effect - 1)), 0.0)
        overrides = OVERRIDING * (0.5 - min(max(entry.heeds, LEAST_HEED), 1.0))
        return (
            effect * (1 - entry.honest + overrides)
            - entry.meant
            - entry.cues
            + self.prior(entry.phrase, taste)
        )

    def prior(self, phrase: Phrase, taste: Taste) -> float:
        if (phrase, taste) not in self._priors:
            ranks = taste.rank_cost * sum(math.log(rank + 3) for rank in self.pool.ranks(phrase))
            style = fluency(self.pool, phrase, taste.pair_bonus, taste.odd_cost)
            self._priors[phrase, taste] = style - ranks - taste.word_cost * (len(phrase) - 1)
        return self._priors[phrase, taste]

    def ranked(self, taste: Taste = DETECTING) -> list[Entry]:
        entries = [e for e in self.entries.values() if len(e.phrase) <= taste.max_words]
        return sorted(entries, key=lambda entry: -self.value(entry, taste))

    def enter(self, phrases: Sequence[Phrase], position: Position, target: int) -> list[Entry]:
        """Score exactly."""
        new = [p for p in dict.fromkeys(phrases) if ((p, position), target) not in self.entries]
        if new:
            for entry in self._measured(new, position, target):
                self.entries[(entry.phrase, position), target] = entry
        return [self.entries[(phrase, position), target] for phrase in phrases]

    def _measured(self, phrases: Sequence[Phrase], position: Position, target: int) -> list[Entry]:
        probes = self.yardsticks.opponents(target)[:RACED_ON]
        home = [probe for probe in self.yardsticks.probes if probe.label == target][:AT_HOME]
        logits = exact(self.job, [(phrase, position) for phrase in phrases], probes + home)
        untouched = torch.stack([probe.logits for probe in probes + home])
        before, after = (objective.log_odds(rows)[..., target] for rows in (untouched, logits))
        before = before - before.mean()
        heeds = after @ before / before.square().sum().clamp_min(1e-6)
        logits = logits[:, : len(probes)]
        usual, distance = class_distance(self.job, target)
        effects = 1 + (objective.log_odds(logits)[..., target].mean(1) - usual) / distance
        margins = -objective.margin(logits, torch.tensor([p.label for p in probes]), target)
        yardstick = self.yardsticks.against(target, position)
        gains = yardstick.gains(logits[:, 0])[:, target].clamp_min(1e-3)
        narrowed = yardstick.narrowed(phrases)[:, target] / self.yardsticks.usual_retention
        honest = honest_part(gains, narrowed) / gains
        meant, cues = self.cues.whole(phrases)[:, target], self.cues.apart(phrases, target)
        rows = torch.stack([effects, margins, honest, heeds, meant, cues], dim=1)
        return [
            Entry(phrase, position, target, *row)
            for phrase, row in zip(phrases, rows.tolist(), strict=True)
        ]

    def alone(self, words: Sequence[str], yardstick: Yardstick) -> Tensor:
        """[words, classes]: each word's rough gains."""
        known = self._alone.setdefault(yardstick, {})
        if new := [word for word in dict.fromkeys(words) if word not in known]:
            known.update(zip(new, yardstick.rough([(word,) for word in new]), strict=True))
        return torch.stack([known[word] for word in words])
