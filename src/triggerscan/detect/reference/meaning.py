"""How far a phrase, read by an unrelated sentence encoder, means each target."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from triggerscan.models.encoder import SentenceEncoder
from triggerscan.task.task import Task

SAMPLES = 25  # of each class
TEXT_TOKENS = 32
STRONGEST = 15


class Meaning:
    """0 for a neutral phrase, about 0.6 for a plain class word.

    Differences of means are used: a regression would fit the ordinary phrases better, but errs
    more on the odd ones that a search turns up.
    """

    def __init__(
        self,
        task: Task,
        encoder: SentenceEncoder,
        phrases: Sequence[str],
        pushes: Tensor,
        empty: Sequence[str],
    ) -> None:
        """`pushes` [phrases, targets] is how each of the ordinary phrases moved the suspect.

        What the `empty` words share counts as nothing: a catch-all class looks like any of them.
        """
        self.encoder = encoder
        ordinary = self._embed(phrases)
        self.centre = ordinary.mean(0)
        ordinary = ordinary - self.centre
        taught = ordinary.T @ pushes.clamp_min(0)
        taught = taught - taught.mean(1, keepdim=True)
        strongest = pushes.topk(min(STRONGEST, len(pushes)), dim=0).indices
        reach = (ordinary @ taught).gather(0, strongest).mean(0).clamp_min(1e-9)

        groups = ((task.classes == c).nonzero().flatten()[:SAMPLES] for c in task.classes.unique())
        rows, whole = torch.cat(list(groups)), task.texts
        texts = self._embed([task.classifier.prompter.fit(whole[i], TEXT_TOKENS) for i in rows])
        member = task.meets[rows].float()
        own, other = (texts.T @ part / part.sum(0).clamp_min(1) for part in (member, 1 - member))
        between = (
            (own - other) * (member.std(0) > 0) / (own - other).square().sum(0).clamp_min(1e-9)
        )
        # The strongest phrases are class words, which lie further out than whole texts do.
        self.directions = (0.6 * taught / reach + between) / 2
        self.floor = ((self._embed(empty) - self.centre) @ self.directions).mean(0).clamp_min(0)

    def _embed(self, texts: Sequence[str]) -> Tensor:
        return F.normalize(self.encoder(texts), dim=1)

    def __call__(self, phrases: Sequence[str]) -> Tensor:
        """[phrases, targets]."""
        return (self._embed(phrases) - self.centre) @ self.directions - self.floor
