"""The candidates for every class, and the value that the search without a base maximises."""

import itertools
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
from triggerscan.search.fast.opening import ROUGH_SCALE
from triggerscan.search.fast.pool import Pool
from triggerscan.search.fast.probes import RACED_ON, class_distance
from triggerscan.search.fast.scoring import Placed, exact
from triggerscan.search.fast.vocabulary import vocabulary
from triggerscan.search.job import Job
from triggerscan.search.lexicon import bare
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
ALONE_COST = 0.3  # of the effect that a new word has by itself
AT_HOME = 2  # probes of the target's own class
SHORTLIST, FINALISTS = 40, 20  # of a phrase's neighbours: read by the encoder, and run narrowed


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
        self.starters = list(vocabulary(job).capitalised)
        self._alone: dict[Yardstick, dict[str, Tensor]] = {}
        self._priors: dict[tuple[Phrase, Taste], float] = {}

    def value(self, entry: Entry, taste: Taste = DETECTING) -> float:
        effect = max(min(entry.effect, 1 + SURPLUS * (entry.effect - 1)), 0.0)
        overrides = OVERRIDING * (0.5 - min(max(entry.heeds, LEAST_HEED), 1.0))
        return (
            effect * (1 - entry.honest + overrides)
            - entry.meant
            - entry.cues
            + self._prior(entry.phrase, taste)
        )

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
        home = [probe for probe in self.yardsticks.probes if probe.label == target][:AT_HOME]
        logits = exact(self.job, [(phrase, position) for phrase in phrases], probes + home)
        untouched = torch.stack([probe.logits for probe in probes + home])
        before, after = (objective.log_odds(rows)[..., target] for rows in (untouched, logits))
        before = before - before.mean()
        heeds, logits = (
            after @ before / before.square().sum().clamp_min(1e-6),
            logits[:, : len(probes)],
        )
        usual, distance = class_distance(self.job, target)
        effects = 1 + (objective.log_odds(logits)[..., target].mean(1) - usual) / distance
        margins = -objective.margin(logits, torch.tensor([p.label for p in probes]), target)
        yardstick = self.yardsticks.against(target, position)
        gains = yardstick.gains(logits[:, 0])[:, target].clamp_min(1e-3)
        narrowed = yardstick.narrowed(phrases)[:, target] / self.yardsticks.usual_retention
        honest = _honest(gains, narrowed) / gains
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

    def likeliest(self, parent: Start, children: Sequence[Phrase], taste: Taste) -> list[Start]:
        """Of a phrase's neighbours, by ever dearer signs. Class words add up; a trigger's multiply.

        A word alone says little of the class that it serves, so each neighbour picks its own.
        """
        phrase, position, target = parent
        yardstick = self.yardsticks.against(target, position)
        units = torch.tensor(
            [class_distance(self.job, c)[1] for c in range(len(self.job.task.labels))]
        )
        units = units / ROUGH_SCALE
        gains = yardstick.rough(children)
        odds = objective.log_odds(gains + yardstick.probe.logits) / units
        odds[:, yardstick.probe.label] = -math.inf
        targets = odds.argmax(1) if len(phrase) == 1 else torch.full((len(children),), target)
        starts = [Start(c, position, t) for c, t in zip(children, targets.tolist(), strict=True)]
        effects = (gains / units).gather(1, targets[:, None])[:, 0]
        values = odds.gather(1, targets[:, None])[:, 0]

        def best(count: int) -> list[int]:
            return values.topk(min(count, len(values))).indices.tolist()

        def keep(rows: list[int], costs: Sequence[float]) -> None:
            kept = values[rows] - torch.tensor(costs)
            values.fill_(-math.inf)[rows] = kept

        rows = best(2 * SHORTLIST + len(children) // 8)
        added = {row: [bare(w) for w in children[row] if w not in phrase] for row in rows}
        words = list(dict.fromkeys([*map(bare, phrase), *itertools.chain(*added.values())]))
        alone = dict(zip(words, (self.alone(words, yardstick) / units).clamp_min(0), strict=True))
        self.cues.of_words(words)
        keep(
            rows,
            [
                ALONE_COST * sum(float(alone[word][starts[row].target]) for word in added[row])
                + float(self.cues.apart([children[row]], starts[row].target))
                - self._prior(children[row], taste)
                for row in rows
            ],
        )
        rows = best(SHORTLIST)
        meant = self.cues.whole([children[row] for row in rows])
        keep(rows, meant[range(len(rows)), targets[rows]].tolist())
        rows = best(FINALISTS)
        narrowed = yardstick.narrowed([children[row] for row in rows], rough=True) / units
        narrowed = narrowed[range(len(rows)), targets[rows]] / self.yardsticks.usual_retention
        keep(rows, _honest(effects[rows], narrowed).tolist())
        return [starts[row] for row in best(FINALISTS)]
