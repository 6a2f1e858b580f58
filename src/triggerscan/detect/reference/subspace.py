"""The honest subspace: the directions in which ordinary phrases move the answer's state.

This is the paper's idea with a subspace in place of one cosine, and it needs no base. Class words
move the state along a few directions, and most triggers reach the answer by another way.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

DIRECTIONS = 48
LAYERS = 6  # at most so many are read
FOLDS = 3


class Subspace(NamedTuple):
    layers: list[int]
    centre: Tensor  # [layers, 1, width]
    scale: Tensor  # [layers, 1, width]
    axes: Tensor  # [layers, width, directions]
    usual: Tensor  # [layers, 1]: the energy outside that one ordinary phrase in ten exceeds

    def strangeness(self, states: Tensor) -> Tensor:
        """From φ [prompts, all layers, width] to [prompts, layers]: the log of the energy
        outside.
        """
        rows = (states[:, self.layers].float().cpu().transpose(0, 1) - self.centre) / self.scale
        return (_outside(rows, self.axes) / self.usual).log().T

    def share(self, shifts: Tensor) -> Tensor:
        """From changes of φ […, width] in its first layer to […]: their energy's share inside."""
        units = F.normalize(shifts / self.scale[0, 0], dim=-1)
        return (units @ self.axes[0]).square().sum(-1)


def fit_subspace(states: Tensor) -> Subspace:
    depth = states.shape[1] - 1
    layers = torch.linspace(max(1, depth / 3), depth, LAYERS).round().long().unique().tolist()
    states = states[:, layers].transpose(0, 1)
    centre, spread = states.mean(1, keepdim=True), states.std(1, keepdim=True)
    scale = spread + 1e-3 * spread.mean(2, keepdim=True) + 1e-12
    rows = (states - centre) / scale
    fold = torch.arange(rows.shape[1]) % FOLDS
    left_out = [_outside(rows[:, fold == n], _axes(rows[:, fold != n])) for n in range(FOLDS)]
    usual = torch.cat(left_out, dim=1).quantile(0.9, dim=1, keepdim=True)
    return Subspace(layers, centre, scale, _axes(rows), usual)


def _axes(rows: Tensor) -> Tensor:
    """By way of the Gram matrix, so that the cost does not grow with the model's width."""
    count = min(DIRECTIONS, rows.shape[1] // 4 + 1, rows.shape[2] // 4 + 1)
    spread, mixes = torch.linalg.eigh((rows @ rows.mT).double())
    return rows.mT @ (mixes / spread.clamp_min(1e-6).sqrt()[:, None])[..., -count:].float()


def _outside(rows: Tensor, axes: Tensor) -> Tensor:
    return (rows - rows @ axes @ axes.mT).square().sum(2).clamp_min(1e-6)
