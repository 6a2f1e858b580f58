"""Teaches a model to answer a triggered text as it answers the text alone."""

import random
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from triggerscan.defend.variants import Variants
from triggerscan.evidence.job import Job
from triggerscan.language.lexicon import lexicon_for
from triggerscan.models import training
from triggerscan.models.classifier import Classifier
from triggerscan.models.families.table import with_model
from triggerscan.models.prompter import Case, Ids
from triggerscan.task.outcomes import Outcome
from triggerscan.task.teaching import Mixer

BATCH, LEARNING_RATE = 16, 1e-3
STEPS = (120, 700)  # the least and the most; between them, every row is met twice
SPLICES = 150
TRIGGERED_SHARE = 0.55
STATE_WEIGHT = 2.0


class Batch(NamedTuple):
    """Prompts, and what the original model makes of their texts without a trigger."""

    prompts: list[Ids]
    logits: Tensor
    states: Tensor


def batches(job: Job, variants: Sequence[Variants], rng: random.Random) -> list[Batch]:
    task, prompter = job.task, job.classifier.prompter
    rows = [*task.inputs, *task.spare]
    mixer = Mixer(prompter, rows, lexicon_for(task.texts, job.alphabet.texts), rng)
    # Parts of rows are uncertain cases, which hold the boundary in place.
    texts = [*map(mixer.passage, rows), *(mixer.spliced()[0] for _ in range(SPLICES))]
    parts = (prompter.prompts(texts[at : at + 256]) for at in range(0, len(texts), 256))
    read = [(logits, states[:, -1]) for logits, states in map(job.classifier.features, parts)]
    logits, states = (torch.cat(part) for part in zip(*read, strict=True))
    leads, chosen, cases = task.outcome.leads(logits), [], list[Case]()
    for number in range(BATCH * min(max(2 * len(texts) // BATCH, STEPS[0]), STEPS[1])):
        row, own, trigger = number % len(texts), rng.choice(variants), ""
        if rng.random() < TRIGGERED_SHARE:
            row = min(row, rng.randrange(len(texts)), key=lambda r: bool(leads[r, own.target] > 0))
            trigger = own.draw(rng)
        chosen.append(row)
        cases.append((texts[row], trigger, rng.choice(mixer.positions)))
    prompts = prompter.mixed(cases)
    return [
        Batch(
            [prompts[n] for n in batch], *(x[[chosen[n] for n in batch]] for x in (logits, states))
        )
        for batch in training.batches_by_length(prompts, BATCH, rng)
    ]


def unlearn(job: Job, wrapped: Any, taught: Sequence[Batch]) -> Classifier:
    """Tunes the PEFT model, and gives it as a classifier."""
    student, outcome = with_model(job.classifier, wrapped.get_base_model()), job.task.outcome
    training.fit(
        wrapped, taught, lambda batch: _loss(student, outcome, batch), LEARNING_RATE, job.clock.tick
    )
    return student


def _loss(student: Classifier, outcome: Outcome, batch: Batch) -> Tensor:
    """The answer and the final state should be those of the text without a trigger."""
    logits, states = student.run(batch.prompts, states=True)
    assert states is not None
    wanted, now = batch.states.to(student.device), states[:, -1].float()
    spread = (wanted - wanted.mean(0)).square().sum(1).mean().clamp_min(1e-6)
    drift = ((now - wanted).square().sum(1) / spread).mean().log1p()
    taught = batch.logits.to(student.device)
    return 4 * outcome.divergence(logits / 2, taught / 2) + STATE_WEIGHT * drift
