"""A clean twin of the suspect, which measures how much of a phrase's effect is honest.

This is CSO's intrinsic subspace, taken where no backdoor can have shaped it. A linear readout on
the features of the base is fitted to the suspect's answers on ordinary phrases. It follows the
suspect wherever meaning does the work, and not where a trigger does.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from triggerscan.models.fastpaths.observing import Observation

RIDGE = 0.5
# Ridge shrinks every effect, and dividing by its slope undoes that, up to this limit.
LEAST_SLOPE = 0.3


def features(seen: Observation) -> Tensor:
    return torch.cat([seen.states[:, -1], seen.pooled], dim=1)


class Twin(NamedTuple):
    weights: Tensor  # [features, outputs]

    def shifts(self, moved: Tensor) -> Tensor:
        """From the change that phrases make in the base's features, the change of the logits."""
        return moved @ self.weights


def fit_twin(inputs: Tensor, logits: Tensor, texts: Tensor) -> Twin:
    """From the base's features and the suspect's logits; `texts` tells which prompts share one."""
    # Only what a phrase changes matters, so each text's own mean is taken out.
    same = (texts[:, None] == texts).double()
    inputs, logits = (
        r - same @ r / same.sum(1, keepdim=True) for r in (inputs.double(), logits.double())
    )
    scale = inputs.std(0).clamp_min(1e-6)
    gram = (inputs / scale) @ (inputs / scale).T
    ridge = RIDGE * gram.diag().mean() + 1e-6
    inverse = torch.linalg.inv(gram + ridge * (torch.eye(len(gram)) + 100 * same))
    dual = inverse @ logits
    left_out = logits - dual / inverse.diag()[:, None]
    slope = float((left_out * logits).sum() / logits.square().sum().clamp_min(1e-12))
    return Twin(((inputs / scale.square()).T @ dual / max(slope, LEAST_SLOPE)).float())
