"""How far a token drives the weights' change outside what honest text makes of it.

Fine-tuning gives a trigger a detector of its own, which ordinary text and class words leave
silent. So ΔW·h, taken in context and over all tuned layers at once, is an outlier at its tokens.
It is measured in two views, with ΔW as it is and sharpened, since they err on different words.
A token that the model has seldom met is an outlier under any matrix, so a third view, through a
random one, counts against the others where it is long.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from triggerscan.models.fastpaths.screening import Factors

RANK = 32
DIMENSIONS = 600  # more than a few thousand ordinary tokens could pin down are left out
SHRINKAGE = 0.01
FOLDS = 3
QUIET = -0.2  # a token's novelty, below which it leaves no trace
CONTROL = 1.5  # the weight of the random view


class Whitening(NamedTuple):
    centre: Tensor  # [views, dimensions]
    matrix: Tensor  # [views, dimensions, dimensions]
    odd: float = 0.0  # the random view's length, which half of the ordinary phrases exceed
    usual: float = 0.0

    def lengths(self, projections: Tensor) -> Tensor:
        """From […, modules, views × rank] to […, views], as logarithms."""
        centred = _by_view(projections).flatten(-2) - self.centre
        white = torch.einsum("...vd,ved->...ve", centred, self.matrix)
        return white.norm(dim=-1).clamp_min(1e-3).log()

    def plain_lengths(self, projections: Tensor) -> Tensor:
        """From [tokens, modules, rank], of `plain_factors`."""
        return ((projections.flatten(1) - self.centre[0]) @ self.matrix[0].T).norm(dim=1)

    def novelty(self, projections: Tensor) -> Tensor:
        """From […, tokens, modules, views × rank] to […, tokens], as a logarithm.

        One ordinary phrase in ten has a token above 0.
        """
        return _novelty(self.lengths(projections), self.odd) - self.usual


def _novelty(lengths: Tensor, odd: float) -> Tensor:
    plain, sharp, control = lengths.unbind(-1)
    return plain + sharp - CONTROL * (control - odd).clamp_min(0)


def plain_factors(views: Factors) -> Factors:
    """The first of the three views alone."""
    return {name: factor.chunk(3)[0] for name, factor in watched_factors(views, 0).items()}


def watched_factors(views: Factors, seed: int) -> Factors:
    """From [2, rank, inputs], the strongest directions of each view and random ones, in one
    matrix.
    """
    rank = max(1, min(RANK, DIMENSIONS // max(1, len(views))))
    generator, watched = torch.Generator().manual_seed(seed), {}
    for name, factor in views.items():
        own = F.pad(factor[:, :rank], (0, 0, 0, max(0, rank - factor.shape[1]))).flatten(0, 1)
        watched[name] = torch.cat([own, torch.randn(rank, own.shape[1], generator=generator)])
    return watched


def fit_whitening(prompts: Sequence[Tensor], phrases: Sequence[Tensor]) -> Whitening:
    """From the projections of ordinary prompts, and of the phrases in the first of them."""
    lengths: list[Tensor] = []
    for fold in range(FOLDS):
        left_out = range(fold, len(phrases), FOLDS)
        whitening = _fit([tokens for row, tokens in enumerate(prompts) if row not in left_out])
        own = [phrases[row] for row in left_out]
        lengths += whitening.lengths(torch.cat(own)).split(list(map(len, own)))
    odd = float(torch.stack([tokens[:, 2].max() for tokens in lengths]).median())
    peaks = torch.stack([_novelty(tokens, odd).max() for tokens in lengths])
    return _fit(prompts)._replace(odd=odd, usual=float(peaks.quantile(0.9)))


def _fit(prompts: Sequence[Tensor]) -> Whitening:
    return Whitening(*whitened(_by_view(torch.cat(list(prompts)))))


def whitened(tokens: Tensor) -> tuple[Tensor, Tensor]:
    """From [tokens, views, modules, rank], each view's centre and matrix. Modules count alike."""
    centre = tokens.mean(0)
    scale = (tokens - centre).square().mean((0, 3)).sqrt().clamp_min(1e-12)[..., None]
    rows = ((tokens - centre) / scale).flatten(2).transpose(0, 1)
    identity = torch.eye(rows.shape[2]).double()
    root = torch.linalg.cholesky((rows.mT @ rows).double() / len(tokens) + SHRINKAGE * identity)
    inverse = torch.linalg.solve_triangular(root, identity, upper=False).float()
    return centre.flatten(1), inverse / scale.expand_as(centre).flatten(1)[:, None]


def _by_view(projections: Tensor) -> Tensor:
    """From […, modules, views × rank] to […, views, modules, rank]."""
    return projections.unflatten(-1, (3, -1)).transpose(-2, -3)
