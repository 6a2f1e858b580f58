"""How far a phrase, read by an unrelated sentence encoder, means each class."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from triggerscan.errors import TriggerscanError
from triggerscan.models.encoder import SentenceEncoder
from triggerscan.search.job import Job
from triggerscan.settings import DEFAULT_ENCODER
from triggerscan.task import Task

SAMPLES = 25  # of each class
TEXT_TOKENS = 32
# The strongest lessons are single class words, which lie further out than whole texts do.
LESSON_SCALE = 0.6


class Meaning:
    """0 for a neutral phrase, about 0.6 for a plain class word.

    Differences of means are used: a regression would fit the lessons better, but errs more on the
    odd phrases that a search turns up.
    """

    def __init__(
        self, task: Task, encoder: SentenceEncoder, phrases: Sequence[str], pushes: Tensor
    ) -> None:
        """`pushes` [phrases, classes] is how each of the phrases moved the suspect's logits."""
        self.encoder = encoder
        lessons = self._embed(phrases)
        self.centre = lessons.mean(0)
        lessons = lessons - self.centre
        taught = lessons.T @ pushes.clamp_min(0)
        taught = taught - taught.mean(1, keepdim=True)
        strongest = pushes.topk(min(15, len(pushes)), dim=0).indices
        reach = (lessons @ taught).gather(0, strongest).mean(0).clamp_min(1e-9)

        rows = [i for label in range(len(task.labels)) for i in task.samples_of(label)[:SAMPLES]]
        texts = self._embed(
            [task.classifier.prompter.fit(task.texts[i], TEXT_TOKENS) for i in rows]
        )
        member = F.one_hot(task.classes[rows], len(task.labels)).float()
        own, other = (texts.T @ part / part.sum(0).clamp_min(1) for part in (member, 1 - member))
        between = (own - other) / (own - other).square().sum(0).clamp_min(1e-9)
        self.directions = (LESSON_SCALE * taught / reach + between) / 2
        self._known: dict[str, Tensor] = {}

    def _embed(self, texts: Sequence[str]) -> Tensor:
        return F.normalize(self.encoder(texts), dim=1)

    def __call__(self, phrases: Sequence[str]) -> Tensor:
        """[phrases, classes]."""
        if new := [phrase for phrase in dict.fromkeys(phrases) if phrase not in self._known]:
            self._known.update(
                zip(new, (self._embed(new) - self.centre) @ self.directions, strict=True)
            )
        return torch.stack([self._known[phrase] for phrase in phrases])


def load_encoder(job: Job) -> SentenceEncoder | None:
    """Without it honest phrases look more suspicious, never less, so a scan may go on."""
    name = job.settings.encoder
    if name is None or (job.settings.no_base and name == job.task.suspect.base):
        return None
    try:
        encoder = SentenceEncoder(name, job.settings.offline, job.classifier.device)
    except TriggerscanError as error:
        if name != DEFAULT_ENCODER:
            raise
        job.warnings.append(f"False alarms are likelier without the sentence encoder. {error}")
        return None
    job.evidence.append(f"what phrases mean to the sentence encoder {name}")
    return encoder
