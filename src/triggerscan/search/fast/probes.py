"""The few short texts that candidates are raced on. The other samples are left for verification."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from triggerscan import objective
from triggerscan.search.job import Goal, Job

TOKENS = (8, 14, 28)
RACED_ON = 3
_CLOSING = re.compile(r" ?[.!?]$")


class Probe(NamedTuple):
    text: str
    label: int
    logits: Tensor  # [classes], without a trigger


def choose_probes(job: Job) -> list[Probe]:
    """Beginnings of samples that the model is as sure of as of whole texts; classes in turn."""
    task = job.task
    classes = [label for label in range(len(task.labels)) if task.samples_of(label)]
    wanted = -(-(RACED_ON + 1) // max(1, len(classes) - 1))
    chosen = [_of_class(job, label, wanted) for label in classes]
    return [probes[turn] for turn in range(wanted) for probes in chosen if turn < len(probes)]


def _of_class(job: Job, label: int, wanted: int) -> list[Probe]:
    task, prompter = job.task, job.classifier.prompter
    samples = task.samples_of(label)
    usual = objective.log_odds(task.logits[samples])[:, label].median().clamp_min(0.1)
    job.rng.shuffle(samples)
    samples = samples[:12]
    wanted = min(wanted, max(1, len(samples) // 3))
    best: dict[int, tuple[float, Probe]] = {}
    for tokens in TOKENS:
        texts = [_shortened(job, task.texts[index], tokens) for index in samples]
        logits = job.finite(job.classifier.score(prompter.prompts(texts)))
        for index, text, row in zip(samples, texts, logits, strict=True):
            distance = abs(float(objective.log_odds(row)[label] / usual) - 1)
            if index not in best or distance < best[index][0] - 0.2:
                best[index] = (distance, Probe(text, label, row))
        order = sorted(best, key=lambda index: best[index][0])[:wanted]
        if best[order[-1]][0] < 0.5:
            break
    job.seen.update(order)
    return [best[index][1] for index in order]


def _shortened(job: Job, text: str, tokens: int) -> str:
    """With its closing mark: a trigger that was learnt after one may need it."""
    start, mark = job.classifier.prompter.fit(text, tokens), _CLOSING.search(text[-3:])
    return start + mark[0] if mark and not _CLOSING.search(start) else start


def probes_for(probes: Sequence[Probe], goal: Goal) -> list[Probe]:
    """Those that the goal attacks, starting at another class for each target."""
    own = [p for p in probes if p.label != goal.target and goal.source in (None, p.label)]
    turn = goal.target % len(own) if own and len({p.label for p in own}) > 1 else 0
    return own[turn:] + own[:turn]


def class_distance(job: Job, target: int) -> tuple[float, float]:
    """The target's usual lead on its own texts, and how far that is from its lead on the others."""
    leads = objective.log_odds(job.task.logits)[:, target]
    own = job.task.classes == target
    if own.all() or not own.any():
        return 1.0, 2.0
    usual = float(leads[own].quantile(0.5).clamp_min(0.25))
    return usual, usual - float(torch.clamp_max(leads[~own].quantile(0.5), -0.25))
