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


class HonestRange:
    """A squared Mahalanobis distance in each layer, of which 1 is much for an honest phrase."""

    def __init__(self, states: Tensor, taught: int) -> None:
        """`states` are [layers, prompts, width]; the first `taught` prompts set the unit."""
        states = states.double()
        self.centre, self.scale = states.mean(1, keepdim=True), states.std(1, keepdim=True) + 1e-6
        self.rows = (states - self.centre) / self.scale
        count = self.rows.shape[1]
        self.inverse = (self.rows @ self.rows.mT + count * SHRINKAGE * torch.eye(count)).inverse()
        own = self._distances(self.rows)[:, :taught]
        left_out = own / (1 - own / count)
        self.usual = left_out.quantile(USUAL, dim=1, keepdim=True).clamp_min(1e-6)

    def _distances(self, rows: Tensor) -> Tensor:
        """By Woodbury's identity, so that the cost does not grow with the model's width."""
        overlap = rows @ self.rows.mT
        return (rows.square().sum(2) - (overlap @ self.inverse * overlap).sum(2)) / SHRINKAGE

    def __call__(self, states: Tensor) -> Tensor:
        """[layers, prompts]."""
        return (self._distances((states - self.centre) / self.scale) / self.usual).float()


class Strangeness:
    """Up to about 1.2 for an honest phrase, in the strangest of three layers."""

    def __init__(self, lessons: Lessons) -> None:
        self.lessons = lessons
        blocks = lessons.seen.states.shape[1] - 1
        self.layers = sorted({max(1, blocks * sixths // 6) for sixths in (2, 3, 4)})
        states = lessons.seen.states[:, self.layers].transpose(0, 1)
        self.range = HonestRange(states, lessons.taught)

    def __call__(self, phrase: str, position: Position, target: int) -> float:
        """For the verdict only: a search that sees it finds strange phrases in any model."""
        texts = self.lessons.opponents(target)[0]
        states = self.lessons.watch([(text, phrase, position) for text in texts]).states
        return float(self.range(states[:, self.layers].transpose(0, 1)).mean(1).max())
