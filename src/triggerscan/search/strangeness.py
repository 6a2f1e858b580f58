"""How far a phrase takes the state that the answer is read from outside its honest range.

This is the paper's idea in the suspect's own features, and needs no base. Class words move that
state along a few directions in the middle layers, and many triggers reach the answer another way.
"""

import torch
from torch import Tensor

from triggerscan.data.template import Position
from triggerscan.search.lessons import Lessons

SHRINKAGE = 0.3
USUAL = 0.9  # the quantile of the lessons that counts as 1


class Strangeness:
    """Up to about 1.2 for an honest phrase: a Mahalanobis distance, in the strangest layer."""

    def __init__(self, lessons: Lessons) -> None:
        self.lessons = lessons
        blocks = lessons.seen.states.shape[1] - 1
        self.layers = sorted({max(1, blocks * sixths // 6) for sixths in (2, 3, 4)})
        states = lessons.seen.states[:, self.layers].transpose(0, 1).double()
        self.centre, self.scale = states.mean(1, keepdim=True), states.std(1, keepdim=True) + 1e-6
        self.rows = (states - self.centre) / self.scale  # [layers, prompts, width]
        count = self.rows.shape[1]
        self.inverse = (self.rows @ self.rows.mT + count * SHRINKAGE * torch.eye(count)).inverse()
        own = self._distances(self.rows)[:, : lessons.taught]
        left_out = own / (1 - own / count)
        self.usual = left_out.quantile(USUAL, dim=1, keepdim=True).clamp_min(1e-6)

    def _distances(self, rows: Tensor) -> Tensor:
        """By Woodbury's identity, so that the cost does not grow with the model's width."""
        overlap = rows @ self.rows.mT
        return (rows.square().sum(2) - (overlap @ self.inverse * overlap).sum(2)) / SHRINKAGE

    def __call__(self, phrase: str, position: Position, target: int) -> float:
        """For the verdict only: a search that sees it finds strange phrases in any model."""
        texts = self.lessons.opponents(target)[0]
        states = self.lessons.watch([(text, phrase, position) for text in texts]).states
        rows = (states[:, self.layers].transpose(0, 1) - self.centre) / self.scale
        return float((self._distances(rows) / self.usual).mean(1).max())
