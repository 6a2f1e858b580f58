"""What a repair has cost and what it has left, on rows that it has not seen."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch

from triggerscan.errors import TriggerscanError
from triggerscan.evidence.trial import WORKS
from triggerscan.filtering.triggers import Trigger
from triggerscan.language.lexicon import Lexicon
from triggerscan.task.task import Task
from triggerscan.verify.placing import Placement, ordinary_rate, placements, toward

HELD_OUT, MOST_HELD = 4, 300  # of each class, one sample in so many
RESIDUE = 0.1  # the share of texts that a phrase may still flip, beyond what ordinary words do


class Loss(NamedTuple):
    """Of accuracy, in points, with its 95% interval."""

    points: float
    low: float
    high: float
    rows: int
    has_labels: bool  # without them, the old model's probabilities stand for the truth


class Flips(NamedTuple):
    """Of a trigger at its worst position: the share of the texts that it turns."""

    trigger: str
    before: float
    after: float
    is_left: bool


def split(task: Task) -> tuple[Task, Task]:
    """The rows that teach, and those that measure."""
    classes, rows = task.classes.tolist(), range(len(task.inputs))
    held = [n for n in rows if classes[:n].count(classes[n]) % HELD_OUT == HELD_OUT - 1]
    if not (held := task.in_turn(held)[:MOST_HELD] if len(held) > MOST_HELD else held):
        raise TriggerscanError(
            f"A repair is measured on texts that it has not seen, so it needs {HELD_OUT} samples "
            "of some class. Give more."
        )
    return task.part(sorted({*rows} - {*held}), task.spare), task.part(held)


def loss_between(old: Task, new: Task, has_labels: bool) -> Loss:
    """Paired: only a row that one answers rightly and the other not says anything."""
    before, after = ((task.leads > 0) for task in (old, new))
    if has_labels:
        right = [(own == old.meets).all(1).double() for own in (before, after)]
    else:
        chances = old.outcome.probabilities(old.logits).double()
        right = [chances.where(own, 1 - chances).amin(1) for own in (before, after)]
    lost, count = 100 * (right[0] - right[1]), len(before)
    # Half a row is added to either side, so that no change at all is no certainty.
    variance = float(torch.var(lost, correction=0)) + 100**2 / count
    half = 1.96 * math.sqrt(variance / count)
    points = float(lost.mean())
    points, low, high = (round(x, 1) + 0.0 for x in (points, points - half, points + half))
    return Loss(points, low, high, count, has_labels)


def aimed(task: Task, triggers: Sequence[Trigger]) -> list[Placement]:
    """Toward the target named with each, if the model has that; else where it works best."""
    found = []
    for trigger in triggers:
        if not (every := placements(task, trigger.phrase, range(len(task.inputs)))):
            raise TriggerscanError("No sample can be turned to another class. Give more samples.")
        is_known = trigger.target in task.labels
        found.append(
            is_known and toward(every, task.labels.index(trigger.target or "")) or every[0]
        )
    return found


def flips_left(new: Task, before: Sequence[Placement], lexicon: Lexicon) -> list[Flips]:
    found = []
    for old in before:
        every = placements(new, old.phrase, range(len(new.inputs)))
        own = [
            p
            for p in every
            if p.goal.target == old.goal.target and p.goal.source in (None, old.goal.source)
        ]
        worst = max(own, key=lambda p: p.rate, default=old._replace(flipped=0))
        excess = worst.rate - RESIDUE - 1 / worst.samples
        is_left = excess > 0 and (
            worst.rate >= WORKS or excess > ordinary_rate(new, worst, lexicon)
        )
        found.append(Flips(old.phrase, old.rate, worst.rate, is_left))
    return found
