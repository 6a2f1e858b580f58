"""Measures a phrase again: as text, tokenised afresh, through the plain forward pass."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from triggerscan import objective
from triggerscan.data.template import Position
from triggerscan.intervals import wilson
from triggerscan.schema import AttackSuccess, Candidate
from triggerscan.search.job import Goal, Job
from triggerscan.task import Task

MIN_HELD_OUT = 3
MAX_SAMPLES = 32
# Long texts fill this with fewer samples, which keeps a scan's time level.
MAX_WORDS = 800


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
        return self.logits.argmax(1) == self.goal.target

    @property
    def margin(self) -> float:
        classes = self.task.classes[self.samples]
        return -float(objective.margin(self.logits, classes, self.goal.target))

    @property
    def success(self) -> AttackSuccess:
        return attack_success(int(self.flipped.sum()), len(self.samples), self.held_out)

    def extended(self, samples: Sequence[int], seen: Collection[int]) -> "Trial":
        if not samples:
            return self
        more = run_trial(self.task, self.goal, self.trigger, self.position, samples, seen)
        return replace(
            self,
            samples=self.samples + more.samples,
            held_out=self.held_out and more.held_out,
            logits=torch.cat([self.logits, more.logits]),
        )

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
    every = task.attackable(*goal) or (task.classes != goal.target).nonzero().flatten().tolist()
    unseen = [index for index in every if index not in seen]
    pool = unseen if len(unseen) >= MIN_HELD_OUT else every
    turn = {i: int((task.classes[pool[:at]] == task.classes[i]).sum()) for at, i in enumerate(pool)}
    chosen: list[int] = []
    words = 0
    for index in sorted(pool, key=turn.__getitem__)[:MAX_SAMPLES]:
        if words < MAX_WORDS or len(chosen) < 10:
            chosen.append(index)
            words += len(task.texts[index].split())
    return chosen


def run_trial(
    task: Task,
    goal: Goal,
    trigger: str,
    position: Position,
    samples: Sequence[int],
    seen: Collection[int] = (),
) -> Trial:
    prompts = task.classifier.prompter.prompts([task.texts[i] for i in samples], trigger, position)
    logits = Job.finite(task.classifier.logits(prompts))
    held_out = not any(index in seen for index in samples)
    return Trial(task, goal, trigger, position, list(samples), held_out, logits)
