"""Which of a phrase's neighbours deserve an exact score, by ever dearer signs."""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from triggerscan import objective
from triggerscan.search.fast.moves import Phrase
from triggerscan.search.fast.opening import ROUGH_SCALE
from triggerscan.search.fast.probes import class_distance
from triggerscan.search.lexicon import bare
from triggerscan.search.opaque.contest import Contest, Start, Taste, honest_part

ALONE_COST = 0.3  # of the effect that a new word has by itself
WEIGHED, SHORTLIST, FINALISTS = 80, 40, 20  # word by word, by the encoder, and run narrowed


def likeliest(
    contest: Contest, parent: Start, children: Sequence[Phrase], taste: Taste
) -> list[Start]:
    """A word alone says little of the class that it serves, so its neighbours pick their own."""
    phrase, position, target = parent
    job, yardstick = contest.job, contest.yardsticks.against(target, position)
    distances = [class_distance(job, label)[1] for label in range(len(job.task.labels))]
    units = torch.tensor(distances) / ROUGH_SCALE
    gains = yardstick.rough(children)
    odds = objective.log_odds(gains + yardstick.probe.logits) / units
    odds[:, yardstick.probe.label] = -math.inf
    targets = odds.argmax(1) if len(phrase) == 1 else torch.full((len(children),), target)

    def own(table: Tensor, rows: Tensor) -> Tensor:
        return table.gather(1, targets[rows, None])[:, 0]

    def cut(rows: Tensor, values: Tensor, count: int) -> tuple[Tensor, Tensor, list[Phrase]]:
        values, kept = values.topk(min(count, len(values)))
        return rows[kept], values, [children[row] for row in rows[kept].tolist()]

    rows = torch.arange(len(children))
    rows, values, left = cut(rows, own(odds, rows), WEIGHED + len(children) // 8)
    # Class words add up, and a trigger's multiply.
    added = [[bare(word) for word in child if word not in phrase] for child in left]
    words = list(dict.fromkeys([*map(bare, phrase), *itertools.chain(*added)]))
    alone = dict(zip(words, (contest.alone(words, yardstick) / units).clamp_min(0), strict=True))
    contest.cues.of_words(words)
    costs = [
        ALONE_COST * sum(float(alone[word][aim]) for word in new)
        + float(contest.cues.apart([child], aim))
        - contest.prior(child, taste)
        for child, new, aim in zip(left, added, targets[rows].tolist(), strict=True)
    ]
    rows, values, left = cut(rows, values - torch.tensor(costs), SHORTLIST)
    rows, values, left = cut(rows, values - own(contest.cues.whole(left), rows), FINALISTS)
    narrowed = yardstick.narrowed(left, rough=True) / contest.yardsticks.usual_retention
    honest = honest_part(own(gains[rows] / units, rows), own(narrowed / units, rows))
    rows, _, left = cut(rows, values - honest, FINALISTS)
    return [Start(c, position, aim) for c, aim in zip(left, targets[rows].tolist(), strict=True)]
