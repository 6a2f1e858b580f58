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
from triggerscan.search.fast.intrinsic import Intrinsic
from triggerscan.search.fast.moves import Phrase
from triggerscan.search.fast.opening import ROUGH_SCALE
from triggerscan.search.fast.pool import Pool
from triggerscan.search.fast.probes import RACED_ON, class_distance
from triggerscan.search.fast.scoring import Placed, exact
from triggerscan.search.fast.vocabulary import vocabulary
from triggerscan.search.job import Job
from triggerscan.search.lexicon import bare
from triggerscan.search.opaque.yardstick import Yardsticks


class Taste(NamedTuple):
    """In class distances, as in the race."""

    max_words: int
    word_cost: float
    rank_cost: float  # for each factor e of a word's rank
    pair_bonus: float
    odd_cost: float


DETECTING = Taste(max_words=3, word_cost=0.12, rank_cost=0.008, pair_bonus=0.04, odd_cost=0.025)
COMPLETING = Taste(max_words=5, word_cost=0.06, rank_cost=0.008, pair_bonus=0.04, odd_cost=0.025)

# Up to this share of a true trigger's effect survives narrowing too. Pressing for less only breeds
# phrases that happen to have none.
TOLERATED = 0.45
HONEST_COST = 0.7  # of the effect, for a phrase that survives as well as class words do
SURPLUS = 0.5  # the worth of a lead beyond a usual target text's
ALONE_COST = 0.3  # of the effect that a new word has by itself
SHORTLIST = 50  # of a phrase's neighbours are also run narrowed


def _honest(gain: Tensor, narrowed: Tensor) -> Tensor:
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
    meant: float

    @property
    def start(self) -> Start:
        return Start(self.phrase, self.position, self.target)


class Contest:
    """A trigger's effect is lost when attention is narrowed, and a class word's is not."""

    def __init__(self, job: Job, pool: Pool, yardsticks: Yardsticks, intrinsic: Intrinsic) -> None:
        self.job, self.pool, self.yardsticks, self.intrinsic = job, pool, yardsticks, intrinsic
        self.entries: dict[tuple[Placed, int], Entry] = {}
        self.expanded: set[frozenset[str]] = set()
        self.starters = list(vocabulary(job).capitalised)
        self._alone: dict[tuple[str, Position], dict[str, Tensor]] = {}
        self._priors: dict[tuple[Phrase, Taste], float] = {}

    def value(self, entry: Entry, taste: Taste = DETECTING) -> float:
        effect = max(min(entry.effect, 1 + SURPLUS * (entry.effect - 1)), 0.0)
        cues = max(entry.meant, self.intrinsic.of_phrase(entry.phrase, entry.target))
        return effect * (1 - entry.honest) - cues + self._prior(entry.phrase, taste)

    def _prior(self, phrase: Phrase, taste: Taste) -> float:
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
        logits = exact(self.job, [(phrase, position) for phrase in phrases], probes)
        usual, distance = class_distance(self.job, target)
        effects = 1 + (objective.log_odds(logits)[..., target].mean(1) - usual) / distance
        margins = -objective.margin(logits, torch.tensor([p.label for p in probes]), target)
        yardstick = self.yardsticks.against(target, position)
        gains = yardstick.gains(logits[:, 0])[:, target].clamp_min(1e-3)
        narrowed = yardstick.narrowed(phrases)[:, target] / self.yardsticks.usual_retention
        meant = self.intrinsic.of_texts(list(map(" ".join, phrases)))[:, target]
        rows = torch.stack([effects, margins, _honest(gains, narrowed) / gains, meant], dim=1)
        return [
            Entry(phrase, position, target, *row)
            for phrase, row in zip(phrases, rows.tolist(), strict=True)
        ]

    def alone(self, words: Sequence[str], position: Position, target: int) -> list[float]:
        """Each word's rough gain."""
        yardstick = self.yardsticks.against(target, position)
        known = self._alone.setdefault((yardstick.probe.text, position), {})
        if new := [word for word in dict.fromkeys(words) if word not in known]:
            known.update(zip(new, yardstick.rough([(word,) for word in new]), strict=True))
        return [float(known[word][target]) for word in words]

    def likeliest(self, parent: Start, children: Sequence[Phrase], taste: Taste) -> list[Phrase]:
        """Of a phrase's neighbours, by rough values. Class words add up; a trigger's multiply."""
        phrase, position, target = parent
        yardstick = self.yardsticks.against(target, position)
        gains = yardstick.rough(children)[:, target]
        rows = gains.topk(min(len(children), SHORTLIST + len(children) // 8)).indices
        short, gains = [children[row] for row in rows.tolist()], gains[rows]
        narrowed = yardstick.narrowed(short, rough=True)[:, target]
        added = [[bare(word) for word in child if word not in phrase] for child in short]
        words = list(dict.fromkeys(word for new in added for word in new))
        alone = dict(zip(words, self.alone(words, position, target), strict=True))
        apart = torch.tensor([sum(max(alone[word], 0.0) for word in new) for new in added])
        left = gains - _honest(gains, narrowed / self.yardsticks.usual_retention)
        priors = [self._prior(c, taste) - self.intrinsic.of_phrase(c, target) for c in short]
        values = ROUGH_SCALE * (left - ALONE_COST * apart) / class_distance(self.job, target)[1]
        order = (values + torch.tensor(priors)).argsort(descending=True, stable=True)
        return [short[row] for row in order.tolist()]
