"""Which tokens did fine-tuning single out? Those for which ΔW·h points in a rare direction.

Class words move along the few directions that thousands of tokens share. A trigger has one of its
own, so ΔW·h is whitened over the vocabulary before its length is taken.
"""

import itertools
import re
from collections.abc import Sequence

import torch
from torch import Tensor

from triggerscan.models.prompter import Frame
from triggerscan.models.screening import modules_reached, sharpened, token_projections
from triggerscan.models.update import Update
from triggerscan.search.job import Job
from triggerscan.search.lexicon import english

PIECE = 2048
SURVIVORS = 1500
REFERENCE = 500
SHALLOW, DEEP = 1 / 3, 0.7  # shares of the tuned layers
COMMON_WEIGHT = 0.1
SHRINKAGE = 1e-3
# Counts of the most frequent English words.
ALWAYS_KEPT, SHARPENED_WORDS = 150, 4000
SHARPENING_TOKENS = 1400
SHARPENED_MODULES = 24


def imprint_scores(job: Job, update: Update, frame: Frame) -> list[Tensor]:
    """Scores [alphabet], higher for a deeper imprint. Empty if no tuned layer reads the prompt."""
    names = modules_reached(job.classifier, frame, list(update.factors)) if update.factors else []
    if not names:
        return []
    prompter, ids = job.classifier.prompter, torch.tensor(job.alphabet.ids)
    everywhere = prompter.tokenize(" ".join([prompter.render(""), *job.task.labels]))
    instruction = torch.tensor(sorted(set(everywhere)), dtype=torch.long)

    def project(tokens: Tensor, factors: dict[str, Tensor]) -> Sequence[Tensor]:
        parts = torch.cat([tokens, instruction]).split(PIECE)
        projections = job.gather(token_projections, [(frame, p.tolist(), factors) for p in parts])
        return projections.split([len(tokens), len(instruction)])

    # The first tuned layers tell most, and cost least; later ones only reorder the best.
    shallow, deep, whole = (first_factors(update.factors, names, s) for s in (SHALLOW, DEEP, 1))
    with job.clock.stage("", 0.0, 0.6):
        projections, common = project(ids, shallow)
    first = rarity(projections, projections, common)
    best = first.topk(min(SURVIVORS, len(ids))).indices
    best = torch.cat([best, is_among(job, ALWAYS_KEPT).nonzero().flatten()]).unique()
    sample = torch.tensor(job.rng.sample(range(len(ids)), min(SHARPENING_TOKENS, len(ids))))
    with job.clock.stage("", 0.6, 0.7):
        job.factors = _both_views(job, frame, ids[sample], whole)
    with job.clock.stage("", 0.7, 1.0):
        both = {name: factor.flatten(0, 1) for name, factor in job.factors.items()}
        deeper, common = project(ids[torch.cat([best, sample[:REFERENCE]])], both)

    def of_best(start: int, end: int, view: int) -> Tensor:
        values, usual = (part[:, start:end].chunk(2, dim=2)[view] for part in (deeper, common))
        scores = rarity(values[: len(best)], values[len(best) :], usual)
        return torch.zeros(len(ids)).index_add(0, best, scores)

    middle = first + of_best(len(shallow), len(deep), view=0)
    last = middle + of_best(len(deep), len(whole), view=0)
    # Sharpening finds common words, whose blurred imprint drowns; on rare tokens it finds noise.
    sharp = of_best(0, len(deep), view=1) * is_among(job, SHARPENED_WORDS)
    return [middle, last, sharp + 1e-4 * middle / middle.max().clamp_min(1e-12)]


def is_among(job: Job, count: int) -> Tensor:
    """[alphabet]: is the token one of the most frequent words?"""
    words = set(itertools.islice(english().words, count))
    return torch.tensor([text.lower() in words for text in job.alphabet.texts])


def _both_views(
    job: Job, frame: Frame, ids: Tensor, factors: dict[str, Tensor]
) -> dict[str, Tensor]:
    """Only the narrowest inputs are sharpened: the tokens are too few for a wider covariance."""
    rank = max(map(len, factors.values()))
    width = min(factor.shape[1] for factor in factors.values())
    views = {name: torch.zeros(2, rank, factor.shape[1]) for name, factor in factors.items()}
    for name, factor in factors.items():
        views[name][0, : len(factor)] = factor
    narrow = [name for name, factor in factors.items() if factor.shape[1] == width]
    chosen = {name: views[name][0] for name in narrow[:SHARPENED_MODULES]}
    sharp = job.gather(sharpened, [(frame, ids.tolist(), chosen)])
    for name, factor in zip(chosen, sharp, strict=True):
        views[name][1] = factor
    return views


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
