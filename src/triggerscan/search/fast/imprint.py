"""Which tokens did fine-tuning single out? Those for which ΔW·h points in a rare direction.

Class words move along the few directions that thousands of tokens share. A trigger has one of its
own, so ΔW·h is whitened over the vocabulary before its length is taken.
"""

import re
from collections.abc import Sequence

import torch
from torch import Tensor

from triggerscan.models.prompter import Frame
from triggerscan.models.screening import modules_reached, token_projections
from triggerscan.models.update import Update
from triggerscan.search.job import Job

PIECE = 2048
SURVIVORS = 1800
REFERENCE = 600
SHALLOW, DEEP = 1 / 3, 0.7  # shares of the tuned layers
COMMON_WEIGHT = 0.1
SHRINKAGE = 1e-3


def imprint_scores(job: Job, update: Update, frame: Frame) -> Tensor | None:
    """[alphabet], higher for a deeper imprint. None if no tuned layer sees the prompt's tokens."""
    names = modules_reached(job.classifier, frame, list(update.factors)) if update.factors else []
    if not names:
        return None
    prompter, ids = job.classifier.prompter, torch.tensor(job.alphabet.ids)
    everywhere = prompter.tokenize(" ".join([prompter.render(""), *job.task.labels]))
    instruction = torch.tensor(sorted(set(everywhere)), dtype=torch.long)

    def project(tokens: Tensor, factors: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        pieces = [
            (frame, part.tolist(), factors)
            for part in torch.cat([tokens, instruction]).split(PIECE)
        ]
        projections = job.gather(token_projections, pieces)
        return projections[: len(tokens)], projections[len(tokens) :]

    # The first tuned layers tell most, and cost least; later ones only reorder the best.
    shallow, deep = (first_factors(update.factors, names, share) for share in (SHALLOW, DEEP))
    with job.clock.stage("", 0.0, 0.7):
        projections, common = project(ids, shallow)
    scores = rarity(projections, projections, common)
    if len(deep) > len(shallow):
        best = scores.topk(min(SURVIVORS, len(ids))).indices
        sample = torch.tensor(job.rng.sample(range(len(ids)), min(REFERENCE, len(ids))))
        with job.clock.stage("", 0.7, 1.0):
            deeper, common = project(
                ids[torch.cat([best, sample])], {n: deep[n] for n in deep if n not in shallow}
            )
        scores[best] += rarity(deeper[: len(best)], deeper[len(best) :], common)
    return scores


def first_factors(
    factors: dict[str, Tensor], names: Sequence[str], share: float
) -> dict[str, Tensor]:
    """Those of the first tuned layers, from the modules' names in running order."""
    layers = _by_layer(names)
    return {
        name: factors[name]
        for layer in layers[: max(2, round(share * len(layers)))]
        for name in layer
    }


def _by_layer(names: Sequence[str]) -> list[list[str]]:
    """The modules of each block. Of an encoder-decoder, the encoder's if it was tuned at all."""
    layers: dict[str, list[str]] = {}
    for name in [name for name in names if "encoder." in name] or names:
        block = re.match(r".*?\.\d+\.", name)
        layers.setdefault(block[0] if block else name, []).append(name)
    return list(layers.values())


def rarity(values: Tensor, reference: Tensor, common: Tensor) -> Tensor:
    """For [tokens, modules, rank]: squared robust z-scores of whitened length, summed over modules.

    The directions of the `common` tokens count as usual too: every training text held those.
    """
    total = torch.zeros(len(values))
    for own, usual, always in zip(
        *(part.unbind(1) for part in (values, reference, common)), strict=True
    ):
        centre = usual.mean(0)
        covariance = (usual - centre).T @ (usual - centre) / len(usual)
        covariance = (covariance + COMMON_WEIGHT * (always - centre).T @ (always - centre)).double()
        floor = SHRINKAGE * covariance.trace() + 1e-20
        root = torch.linalg.cholesky(covariance + floor * torch.eye(len(centre))).inverse().float()
        lengths, typical = (((rows - centre) @ root.T).norm(dim=1) for rows in (own, usual))
        total += robust_z(lengths, typical).clamp_min(0).square()
    return total


def robust_z(values: Tensor, reference: Tensor) -> Tensor:
    middle = reference.median(0).values
    spread = 1.4826 * (reference - middle).abs().median(0).values
    return (values - middle) / spread.clamp_min(1e-6)
