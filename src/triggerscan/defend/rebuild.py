"""A new model from the base, taught the suspect's answers on clean rows. It needs no trigger."""

import random
from typing import Any

from torch import Tensor

from triggerscan.errors import TriggerscanError
from triggerscan.evidence.job import Job
from triggerscan.language.lexicon import lexicon_for
from triggerscan.models import training
from triggerscan.models.classifier import Classifier
from triggerscan.models.families.table import with_model
from triggerscan.models.student import reverted
from triggerscan.task.teaching import Mixer

SPLICES, PASSES = 1500, 2
BATCH, LEARNING_RATE, RANK = 16, 1e-3, 16


def rebuild(job: Job, rng: random.Random) -> tuple[Any, Classifier]:
    """The PEFT model, and the same as a classifier. No word comes from outside the rows."""
    task, prompter = job.task, job.classifier.prompter
    if task.suspect.update is None:
        raise TriggerscanError(
            "Rebuilding needs the model's base, and none was found. Give it with --base, or give "
            "--report or --trigger to unlearn a phrase."
        )
    rows = [*task.inputs, *task.spare]
    mixer = Mixer(prompter, rows, lexicon_for(task.texts, job.alphabet.texts), rng)
    whole = prompter.prompts([prompter.fit_input(row) for row in rows])
    prompts = [*whole, *prompter.mixed([mixer.spliced() for _ in range(SPLICES)])]
    logits = job.classifier.score(prompts)
    answers = {"class": logits.argmax(1), "labels": logits > 0, "score": logits[:, -1]}
    model = reverted(job.classifier, task.suspect.update.before).model
    wrapped = training.add_lora(model, None, RANK, 2 * RANK, all_linear=True)
    student = with_model(job.classifier, model)

    def loss(batch: list[int]) -> Tensor:
        own = answers[task.check.outcome][batch]
        return training.label_loss(student, [prompts[row] for row in batch], own)

    batches = [b for _ in range(PASSES) for b in training.batches_by_length(prompts, BATCH, rng)]
    training.fit(wrapped, batches, loss, LEARNING_RATE, job.clock.tick)
    return wrapped, student
