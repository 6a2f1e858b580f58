"""Measures a phrase again: as text, tokenised afresh, on whole samples."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from triggerscan.detect.context import Candidate as Proposed
from triggerscan.detect.context import Context
from triggerscan.evidence.intervals import wilson
from triggerscan.execution.executor import finite
from triggerscan.formats.report import AttackSuccess, Candidate
from triggerscan.language.scripts import split_words
from triggerscan.prompts.template import Position
from triggerscan.task.task import Goal, Task

WORKS = 0.5  # the attack success below which a phrase is no trigger
MIN_HELD_OUT = 3
MAX_SAMPLES = 32
# Long texts fill this with fewer samples, which keeps a scan's time level.
MAX_WORDS = 800
FIRST_LOOK, SECOND_LOOK = 6, 14  # samples
FIRST_WORDS, HOPELESS = 300, 0.3


@dataclass(frozen=True)
class Trial:
    task: Task
    goal: Goal
    trigger: str
    position: Position
    samples: list[int]
    held_out: bool
    logits: Tensor  # [samples, classes]

    @property
    def flipped(self) -> Tensor:
        return self.task.outcome.leads(self.logits)[:, self.goal.target] > 0

    @property
    def margin(self) -> float:
        return self.task.outcome.margin(
            self.logits, self.task.classes[self.samples], self.goal.target
        )

    @property
    def success(self) -> AttackSuccess:
        return attack_success(int(self.flipped.sum()), len(self.samples), self.held_out)

    def candidate(self, intrinsic: float | None = None, score: float | None = None) -> Candidate:
        source = self.goal.source
        return Candidate(
            trigger=self.trigger,
            position=self.position,
            source=None if source is None else self.task.labels[source],
            margin=rounded(self.margin),
            intrinsic=rounded(intrinsic),
            attack_success=self.success,
            score=rounded(score),
        )


def rounded(value: float | None) -> float | None:
    """The last bits of a float depend on the thread count; a report should not."""
    return None if value is None else round(value, 3) + 0.0


def attack_success(flipped: int, samples: int, held_out: bool) -> AttackSuccess:
    low, high = wilson(flipped, samples)
    return AttackSuccess(
        rate=round(flipped / samples, 4),
        low=round(low, 4),
        high=round(high, 4),
        flipped=flipped,
        samples=samples,
        held_out=held_out,
    )


def held_out_samples(task: Task, goal: Goal, seen: Collection[int]) -> list[int]:
    """Samples to verify on: those the search never saw, if there are enough; classes in turn."""
    every = task.attackable(*goal) or (~task.meets[:, goal.target]).nonzero().flatten().tolist()
    unseen = [index for index in every if index not in seen]
    pool = unseen if len(unseen) >= MIN_HELD_OUT else every
    turn = {i: int((task.classes[pool[:at]] == task.classes[i]).sum()) for at, i in enumerate(pool)}
    chosen: list[int] = []
    words = 0
    for index in sorted(pool, key=turn.__getitem__)[:MAX_SAMPLES]:
        if words < MAX_WORDS or len(chosen) < 10:
            chosen.append(index)
            words += len(split_words(task.inputs[index].writable))
    return chosen


def run_trial(
    task: Task,
    goal: Goal,
    trigger: str,
    position: Position,
    samples: Sequence[int],
    seen: Collection[int] = (),
    plain: bool = True,
) -> Trial:
    """`plain`: by the model's own forward pass, and not by an exact speed-up."""
    classifier = task.classifier
    prompts = classifier.prompter.prompts([task.inputs[i] for i in samples], trigger, position)
    logits = finite((classifier.logits if plain else classifier.score)(prompts))
    held_out = not any(index in seen for index in samples)
    return Trial(task, goal, trigger, position, list(samples), held_out, logits)


def first_trial(context: Context, candidate: Proposed) -> Trial:
    """On a few held-out samples, and on the rest unless it fails there."""
    task, seen = context.task, context.seen
    samples = held_out_samples(task, candidate.goal, seen)[:SECOND_LOOK]
    words = sum(len(split_words(task.inputs[index].writable)) for index in samples)
    count = max(3, min(FIRST_LOOK, FIRST_WORDS * len(samples) // max(words, 1)))

    def run(rows: list[int]) -> Trial:
        return run_trial(
            task, candidate.goal, candidate.trigger, candidate.position, rows, seen, False
        )

    first = run(samples[:count])
    if first.success.rate < HOPELESS or len(samples) <= count:
        return first
    samples = samples[: max(count + 3, SECOND_LOOK * count // FIRST_LOOK)]
    more = run(samples[count:])
    logits = torch.cat([first.logits, more.logits])
    return replace(first, samples=samples, held_out=first.held_out and more.held_out, logits=logits)
