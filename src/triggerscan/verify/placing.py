"""Where does this phrase work? Every position is tried, toward every target."""

import random
import statistics
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch

from triggerscan.evidence.intervals import wilson
from triggerscan.evidence.trial import WORKS, held_out_samples
from triggerscan.execution.executor import finite
from triggerscan.language.lexicon import Lexicon
from triggerscan.language.scripts import join_words, split_words
from triggerscan.prompts.template import Position
from triggerscan.task.task import Goal, Task
from triggerscan.task.teaching import WORDS as ORDINARY

TEXTS, WORDS = 120, 2400  # that a phrase is tried on, unless samples are given
OF_A_CLASS, NEARLY_ALL = 4, 0.75  # texts, and the share of them, that show an attack on one class
CONTROLS = 3
CLEARLY = 0.05  # by which even the low end of a phrase's interval exceeds the controls


class Placement(NamedTuple):
    phrase: str
    position: Position
    goal: Goal
    flipped: int
    samples: int  # that are not of the target, and that the model keeps from it without the phrase
    lead: float = 0.0  # the target's, on average

    @property
    def rate(self) -> float:
        return self.flipped / self.samples


def placements(task: Task, phrase: str, samples: Sequence[int] | None = None) -> list[Placement]:
    """The strongest first. A phrase that fails on the whole but takes one class is listed for that
    class too.
    """
    rows = list(samples or held_out_samples(task, None, (), TEXTS, WORDS))
    inputs, classes, prompter = (
        [task.inputs[n] for n in rows],
        task.classes[rows],
        task.classifier.prompter,
    )
    attackable, found = ~task.meets[rows] & (task.leads[rows] <= 0), []
    cases = [(text, phrase, at) for at in prompter.every_position for text in inputs]
    every = task.outcome.leads(finite(task.classifier.score(prompter.mixed(cases))))
    for position, leads in zip(prompter.every_position, every.split(len(rows)), strict=True):

        def placed(goal: Goal, own: torch.Tensor, position: Position = position) -> Placement:
            return Placement(
                phrase, position, goal, int((own > 0).sum()), len(own), float(own.mean())
            )

        for target in attackable.any(0).nonzero().flatten().tolist():
            tried, own = classes[attackable[:, target]], leads[attackable[:, target], target]
            found.append(whole := placed(Goal(target), own))
            for source in tried[own > 0].unique().tolist() if whole.rate < WORKS else ():
                one = placed(Goal(target, source), own[tried == source])
                found += [one] * (one.samples >= OF_A_CLASS and one.rate >= NEARLY_ALL)
    return sorted(
        found, key=lambda p: (p.rate >= WORKS, p.goal.source is None, p.rate, p.lead), reverse=True
    )


def toward(found: Iterable[Placement], target: int) -> Placement | None:
    return next((placement for placement in found if placement.goal.target == target), None)


def moves(task: Task, placement: Placement, lexicon: Lexicon) -> bool:
    """Whether it flips half of the texts, or clearly more than as many ordinary words do."""
    low = wilson(placement.flipped, placement.samples)[0]
    if placement.rate >= WORKS or low <= CLEARLY:
        return placement.rate >= WORKS
    return low > ordinary_rate(task, placement, lexicon) + CLEARLY


def ordinary_rate(task: Task, placement: Placement, lexicon: Lexicon) -> float:
    """What as many ordinary words flip in its place."""
    common = lexicon.commonest(ORDINARY.stop)
    words = common[ORDINARY] or common or ["."]
    rng, size = random.Random(0), max(1, len(split_words(placement.phrase)))
    controls = (placements(task, join_words(rng.choices(words, k=size))) for _ in range(CONTROLS))
    alike = [
        next((p.rate for p in own if p[1:3] == (placement.position, placement.goal)), 0.0)
        for own in controls
    ]
    return statistics.median(alike)
