"""How far a phrase takes the suspect's late states out of the subspace of ordinary texts.

This is CSO's orthogonality, with every class's subspace at once. Honest evidence moves a text to
where the target's own texts lie. A trigger reaches the same answer by a way of its own.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from triggerscan.detect.context import Context
from triggerscan.execution.executor import finite
from triggerscan.models.fastpaths.observing import observe
from triggerscan.models.prompter import Case
from triggerscan.task.teaching import Mixer

ROWS, ROW_TOKENS = 100, 48
SPLICED, FOREIGN, GENERIC = 200, 150, 150  # mixtures
RIDGE = 0.3  # in mean eigenvalues
USUAL = 0.9  # the share of ordinary prompts that lie below 0
DEPTH = 3  # a layer's weight is this power of its depth
TINY = 1e-12


class Subspace(NamedTuple):
    """Each field is by layer."""

    centre: Tensor  # [layers, width]
    scale: Tensor  # [layers, 1]: the root mean square distance from it
    points: Tensor  # [layers, prompts, width], centred and scaled
    inverse: Tensor  # [layers, prompts, prompts], of their products with a ridge
    usual: Tensor  # [layers]

    def distance(self, states: Tensor) -> float:
        """Of the mean of [prompts, layers, width], as a logarithm. In the mean, what is each
        text's own cancels.
        """
        point = (states.mean(0) - self.centre) / self.scale
        products = (self.points @ point[..., None]).double()
        inside = (products.mT @ self.inverse @ products).flatten()
        outside = _log_length(point.double().square().sum(1) - inside) - self.usual
        weights = torch.linspace(0.5, 1, len(outside), dtype=outside.dtype) ** DEPTH
        return float(outside @ weights / weights.sum())


def fit_subspace(context: Context, mixer: Mixer) -> Subspace:
    rng, fitted = mixer.rng, context.classifier.prompter.fit_input
    rows = rng.sample(mixer.rows, min(ROWS, len(mixer.rows)))
    cases: list[Case] = [(fitted(row, ROW_TOKENS), "", context.positions[0]) for row in rows]
    cases += [mixer.spliced() for _ in range(SPLICED)]
    cases += [mixer.foreign() for _ in range(FOREIGN)]
    cases += map(mixer.alone, rng.sample(mixer.generic, min(GENERIC, len(mixer.generic))))
    return spanned_by(late_states(context, [*dict.fromkeys(cases)]))


def spanned_by(states: Tensor) -> Subspace:
    """From [prompts, layers, width]."""
    centre = states.mean(0)
    points = (states - centre).transpose(0, 1)
    scale = points.square().sum(2).mean(1, keepdim=True).sqrt().clamp_min(TINY)
    points = points / scale[..., None]
    inverse = torch.linalg.inv((points @ points.mT).double() + RIDGE * torch.eye(len(states)))
    left_out = _log_length(1 / inverse.diagonal(dim1=1, dim2=2) - RIDGE)
    return Subspace(centre, scale, points, inverse, left_out.quantile(USUAL, dim=1))


def late_states(context: Context, cases: Sequence[Case]) -> Tensor:
    """[cases, layers, width]: φ in the second half of the model."""
    context.job.clock.tick()
    states = observe(context.classifier, context.classifier.prompter.mixed(cases), {}).states
    return finite(states[:, states.shape[1] // 2 :])


def _log_length(squares: Tensor) -> Tensor:
    return squares.clamp_min(TINY).log() / 2
