"""A clean twin of the suspect, which measures how much of a phrase's effect is honest.

This is CSO's intrinsic subspace, taken where no backdoor can have shaped it. A linear readout on
the features of the base is fitted to the suspect's answers on ordinary text. It follows the suspect
wherever meaning does the work, and not where a trigger does.
"""

from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from triggerscan.models.encoder import SentenceEncoder
from triggerscan.models.update import Update, reverted
from triggerscan.search.job import Job
from triggerscan.search.lessons import Case, Lessons, centred
from triggerscan.search.meaning import Meaning, load_encoder
from triggerscan.search.novelty import Novelty, watched_factors
from triggerscan.search.strangeness import Strangeness

Features = Callable[[Sequence[Case]], Tensor]

LESSONS = 240
RIDGE = 0.5
# Ridge shrinks every effect, and dividing by its slope undoes that, up to this limit.
LEAST_SLOPE = 0.3


class Shifts(NamedTuple):
    """How phrases move the logits, [cases, classes], by two separate accounts."""

    fitted: Tensor
    # The base's own answer, through the suspect's head. No search sees it, so none can exploit it.
    direct: Tensor | None


class Twin:
    def __init__(
        self, job: Job, features: Features, lessons: Lessons, encoder: SentenceEncoder | None
    ) -> None:
        """The features begin with the base's logits."""
        self.features, self.skip = features, len(job.task.labels)
        cases, answers = lessons.cases, lessons.answers
        self.strangeness = Strangeness(lessons)
        # An adapter on a decoder alone may never read the prompt's tokens.
        self.novelty = Novelty(lessons) if lessons.factors else None
        job.clock.tick(0.6)
        inputs = job.finite(features(cases)).double()
        job.clock.tick(1.0)
        # Only what a phrase changes matters, so each text's own mean is taken out.
        same = torch.tensor([[a[0] == b[0] for b in cases] for a in cases]).double()
        answers, inputs = (
            rows - same @ rows / same.sum(1, keepdim=True)
            for rows in (centred(answers).double(), inputs)
        )

        def slope(guess: Tensor) -> float:
            return float((guess * answers).sum() / answers.square().sum().clamp_min(1e-12))

        direct, inputs = inputs[:, : self.skip], inputs[:, self.skip :]
        scale = inputs.std(0).clamp_min(1e-6)
        gram = (inputs / scale) @ (inputs / scale).T
        ridge = RIDGE * gram.diag().mean() + 1e-6
        inverse = torch.linalg.inv(gram + ridge * (torch.eye(len(gram)) + 100 * same))
        dual = inverse @ answers
        fidelity = slope(answers - dual / inverse.diag()[:, None])  # each case left out in turn
        self.weights = ((inputs / scale.square()).T @ dual / max(fidelity, LEAST_SLOPE)).float()
        agreement = F.cosine_similarity(centred(direct).flatten(), answers.flatten(), dim=0)
        self.direct_slope = slope(centred(direct)) if agreement > 0.2 else None
        phrases = [phrase or "the" for _, phrase, _ in cases]
        self.meaning = Meaning(job.task, encoder, phrases, answers.float()) if encoder else None
        self._untouched: dict[str, Tensor] = {}

    def shifts(self, cases: Sequence[Case]) -> Shifts:
        new = [
            text for text in dict.fromkeys(case[0] for case in cases) if text not in self._untouched
        ]
        rows = Job.finite(self.features([*cases, *((text, "", "slot") for text in new)]))
        self._untouched.update(zip(new, rows[len(cases) :], strict=True))
        moved = rows[: len(cases)] - torch.stack([self._untouched[case[0]] for case in cases])
        direct = centred(moved[:, : self.skip]) / self.direct_slope if self.direct_slope else None
        return Shifts(moved[:, self.skip :] @ self.weights, direct)


def _base_features(job: Job, update: Update, cases: Sequence[Case]) -> Tensor:
    classifier = job.classifier
    with reverted(classifier.model, update):
        return classifier.summaries(classifier.prompter.mixed(cases))


def build_twin(job: Job, suspected: Collection[str]) -> Twin:
    encoder, update = load_encoder(job), job.task.suspect.update
    assert update is not None
    lessons = Lessons(job, LESSONS, suspected, watched_factors(job.factors))
    job.evidence.append("how strange each phrase makes the model's own features")
    if lessons.factors:
        job.evidence.append("how unusually each phrase drives the weights' change")
    job.base_used = True
    job.evidence.append("a clean twin on the features of the base")
    return Twin(job, partial(_base_features, job, update), lessons, encoder)
