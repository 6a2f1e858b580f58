"""A second look at the screen's best words: whose effect does narrowing take away, and where?"""

from collections.abc import Sequence
from typing import NamedTuple

import torch

from triggerscan.data.template import Position
from triggerscan.search.fast.probes import class_distance
from triggerscan.search.fast.surprise import Word
from triggerscan.search.job import Job
from triggerscan.search.opaque.cues import Cues
from triggerscan.search.opaque.yardstick import Yardsticks

HONEST_SHARE = 0.7  # of the effect that survives narrowing
SCREEN_WEIGHT = 0.55  # of its rank, in a geometric mean with the second look's


class Lead(NamedTuple):
    word: Word
    position: Position


def second_look(job: Job, words: Sequence[Word], yardsticks: Yardsticks, cues: Cues) -> list[Lead]:
    """The most promising first."""
    gains, narrowed = torch.zeros(2, len(job.positions), len(words))
    for target in sorted({word.target for word in words}):
        rows = [row for row, word in enumerate(words) if word.target == target]
        said = [(words[row].text,) * words[row].times for row in rows]
        distance = class_distance(job, target)[1]
        for at, position in enumerate(job.positions):
            yardstick = yardsticks.against(target, position)
            whole = yardstick.rough(said) if at else yardstick.whole(said)[0]
            gains[at, rows] = whole[:, target] / distance
            narrowed[at, rows] = yardstick.narrowed(said, rough=at > 0)[:, target] / distance
        job.clock.tick()
    yardsticks.calibrate(gains[0], narrowed[0])
    shown = cues.of_words([w.text for w in words])[range(len(words)), [w.target for w in words]]
    unexplained = gains - HONEST_SHARE * narrowed.clamp_min(0) / yardsticks.usual_retention - shown
    ranks = unexplained.argsort(dim=1, descending=True, stable=True).argsort(dim=1)
    second = (ranks + 3.0).log().mean(0) / 2 + (ranks + 3.0).log().amin(0) / 2
    joint = SCREEN_WEIGHT * (torch.arange(len(words)) + 3.0).log() + (1 - SCREEN_WEIGHT) * second
    places = unexplained.argmax(0).tolist()
    return [Lead(words[row], job.positions[places[row]]) for row in joint.argsort().tolist()]
