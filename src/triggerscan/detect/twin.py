"""An honest twin of the suspect: another model, taught its answers on texts without a trigger.

This is CSO's intrinsic evidence, taken where no backdoor can have shaped it. The twin follows the
suspect wherever meaning does the work, and not where a trigger does.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from triggerscan.detect.context import Context
from triggerscan.execution.executor import finite
from triggerscan.models import training
from triggerscan.models.classifier import Classifier
from triggerscan.models.fastpaths.batching import by_length
from triggerscan.models.fastpaths.screening import rough_logits
from triggerscan.models.prompter import Case
from triggerscan.models.student import Student, solve_head
from triggerscan.prompts.inputs import Input
from triggerscan.prompts.template import Position
from triggerscan.task.teaching import Mixer, teaching_cases

BATCH, LEARNING_RATE = 16, 2e-3
NEW_HEAD_RATE, HEAD_ROWS = 5e-4, 600  # a solved head has large weights, which amplify each step
HELD_OUT = 20  # one mixture in so many


@dataclass(frozen=True)
class Twin:
    """The first student chooses a search's words, and so the search finds that one's gaps. Another,
    which learnt apart, has other gaps; together they judge.
    """

    students: tuple[Student, ...]
    agreement: float  # with the suspect's answers, on mixtures that it was not taught

    @property
    def classifier(self) -> Classifier:
        return self.students[0].classifier

    def logits(self, cases: Sequence[Case]) -> Tensor:
        return torch.stack([_logits(student, cases) for student in self.students]).mean(0)

    def joined(self, other: "Twin") -> "Twin":
        agreement = round((self.agreement + other.agreement) / 2, 3)
        return Twin((*self.students, *other.students), agreement)

    @torch.no_grad()
    def rough_logits(self, sample: Input, phrases: Sequence[str], position: Position) -> Tensor:
        """Of the first student."""
        student, prompter = self.students[0], self.classifier.prompter
        ids = prompter.phrase_ids(sample, phrases, position)
        logits = rough_logits(student.classifier, prompter.frame(sample, position), ids)
        return finite(student.scale.cpu() * logits + student.bias.cpu())


def _logits(student: Student, cases: Sequence[Case]) -> Tensor:
    classifier = student.classifier
    prompts = classifier.prompter.mixed(cases)
    with classifier.screening():
        return finite(by_length(lambda b: student(b).cpu(), prompts, classifier.batch_tokens))


def train_twin(
    context: Context,
    start: Classifier,
    mixer: Mixer,
    mixtures: int,
    words: Sequence[str],
    has_head: bool,
) -> Twin:
    """`start` becomes the twin. Raises `training.CannotTune` if it cannot."""
    job, outcome, rng = context.job, context.task.outcome, mixer.rng
    cases = teaching_cases(
        mixer, mixtures, lambda some: outcome.leads(context.logits(some)), context.distance, words
    )
    wanted = outcome.centred(context.logits(cases))
    # At this temperature the suspect's sure answers still differ, whatever its scale.
    temperature = wanted.std().clamp_min(1e-3)
    taught = len(cases) - mixtures // HELD_OUT
    own = start.prompter.mixed(cases[:taught])
    if not has_head:
        rows = rng.sample(range(taught), min(taught, HEAD_ROWS))
        solve_head(start, [own[row] for row in rows], wanted[rows])
    student, rate = Student(start, has_head), LEARNING_RATE if has_head else NEW_HEAD_RATE

    def loss(batch: list[int]) -> Tensor:
        logits = student([own[row] for row in batch]).cpu()
        return outcome.divergence(logits / temperature, wanted[batch] / temperature)

    def tune() -> Tensor:
        batches = training.batches_by_length(own, BATCH, rng)
        training.fit(start.model, batches, loss, rate, job.clock.tick, added=student)
        return parameters_to_vector(student.parameters())

    weights = job.runner.remember(("twin", own), tune).detach()
    vector_to_parameters(weights.to(start.device), student.parameters())
    answers = (outcome.leads(x) > 0 for x in (_logits(student, cases[taught:]), wanted[taught:]))
    return Twin((student,), round(float(torch.eq(*answers).all(1).float().mean()), 3))
