"""Which tokens did fine-tuning single out? Those for which ΔW·h points in a rare direction.

Class words move along the few directions that thousands of tokens share. A trigger has one of its
own, so ΔW·h is whitened before its length is taken: over ordinary prompts, and over the vocabulary.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from triggerscan.detect.context import Context
from triggerscan.detect.novelty import DIMENSIONS, whitened
from triggerscan.detect.screens.ranking import OF_SMALL_WORDS
from triggerscan.execution.executor import finite
from triggerscan.models.fastpaths.observing import observe
from triggerscan.models.fastpaths.screening import modules_reached, sharpened, token_projections
from triggerscan.models.prompter import Frame
from triggerscan.models.update import Update
from triggerscan.task.teaching import Mixer

PIECE = 2048
SURVIVORS = 900
REFERENCE, PROMPTS = 500, 120  # tokens, and prompts, that show what is usual
SHALLOW, DEEP = 1 / 3, 0.7  # shares of the tuned layers
COMMON_WEIGHT = 0.1
SHRINKAGE = 1e-3
# Counts of the most frequent words.
ALWAYS_KEPT, WORDS = 150, 30_000
SHARPENING_TOKENS = 1400
SHARPENED_MODULES = 24


class Imprint(NamedTuple):
    scores: dict[str, Tensor]  # by screen, [alphabet]: higher for a deeper imprint
    # ΔW of the modules that read the prompt, as [2, rank, inputs]: as it is, and sharpened.
    views: dict[str, Tensor]


def imprint(context: Context, update: Update) -> Imprint:
    """Empty if no tuned layer reads the prompt."""
    prompter, ids = context.classifier.prompter, torch.tensor(context.alphabet.ids)
    shortest = min((probe.input for probe in context.growing), key=lambda i: len(i.writable))
    frame = prompter.frame(shortest, context.positions[0])
    names = modules_reached(context.classifier, frame, list(update.factors))
    if not names:
        return Imprint({}, {})
    everywhere = prompter.tokenize(" ".join([prompter.render(""), *context.classifier.labels]))
    instruction = torch.tensor(sorted(set(everywhere)), dtype=torch.long)

    def project(tokens: Tensor, factors: dict[str, Tensor]) -> Sequence[Tensor]:
        pieces = [
            (frame, p.tolist(), factors) for p in torch.cat([tokens, instruction]).split(PIECE)
        ]
        projections = context.executor.gather(token_projections, pieces)
        return projections.split([len(tokens), len(instruction)])

    # The first tuned layers tell most, and cost least; later ones only reorder the best.
    rows = context.rng("imprint").sample(range(len(ids)), min(SHARPENING_TOKENS, len(ids)))
    views = _views(context, frame, ids[rows], first_factors(update.factors, names, 1))
    shallow = first_factors(views, names, SHALLOW)
    plain = {name: own[0] for name, own in shallow.items()}
    projections, common = project(ids, plain)
    first = rarity(projections, projections, common)
    in_context = _against_text(context, plain, projections)
    # Tokens that pre-training hardly met have odd states, which any matrix answers to.
    is_word = _is_among(context, WORDS) & torch.tensor(context.alphabet.starts_word)
    words = (first * is_word).topk(min(SURVIVORS, len(ids))).indices
    best = torch.cat([words, _is_among(context, ALWAYS_KEPT).nonzero().flatten()]).unique()
    both = {name: factor.flatten(0, 1) for name, factor in views.items()}
    deeper, common = project(ids[[*best.tolist(), *rows[:REFERENCE]]], both)

    def of_best(start: int, end: int, view: int) -> Tensor:
        values, usual = (part[:, start:end].chunk(2, dim=2)[view] for part in (deeper, common))
        scores = rarity(values[: len(best)], values[len(best) :], usual)
        return torch.zeros(len(ids)).index_add(0, best, scores)

    deep = (first + of_best(len(shallow), len(views), view=0)) * (is_word + 1e-4)
    # Sharpening finds common words, whose blurred imprint drowns; on rare tokens it finds noise.
    sharp = of_best(0, len(first_factors(views, names, DEEP)), view=1)
    return Imprint({"imprint": in_context, "deep imprint": deep, OF_SMALL_WORDS: sharp}, views)


def _against_text(context: Context, factors: dict[str, Tensor], projections: Tensor) -> Tensor:
    """The same length, over all modules at once and whitened over ordinary prompts instead. What
    the task's own words do then counts as usual.
    """
    prompter = context.classifier.prompter
    mixer = Mixer(prompter, context.task.inputs, context.lexicon, context.rng("usual"))
    prompts = prompter.mixed(
        [mixer.foreign() if n % 2 else mixer.spliced() for n in range(PROMPTS)]
    )
    rank = max(1, DIMENSIONS // len(factors))
    with context.classifier.screening():
        usual = torch.cat(observe(context.classifier, prompts, factors).projections)
    centre, matrix = whitened(finite(usual)[:, None, :, :rank])
    parts = projections[..., :rank].flatten(1).split(PIECE)
    return torch.cat([((part - centre[0]) @ matrix[0].T).norm(dim=1) for part in parts])


def _is_among(context: Context, count: int) -> Tensor:
    """[alphabet]: is the token one of the most frequent words?"""
    words = set(context.lexicon.commonest(count))
    return torch.tensor([text.lower() in words for text in context.alphabet.texts])


def _views(
    context: Context, frame: Frame, ids: Tensor, factors: dict[str, Tensor]
) -> dict[str, Tensor]:
    """Only the narrowest inputs are sharpened: the tokens are too few for a wider covariance."""
    rank = max(map(len, factors.values()))
    width = min(factor.shape[1] for factor in factors.values())
    views = {name: torch.zeros(2, rank, factor.shape[1]) for name, factor in factors.items()}
    for name, factor in factors.items():
        views[name][0, : len(factor)] = factor
    narrow = [name for name, factor in factors.items() if factor.shape[1] == width]
    chosen = {name: views[name][0] for name in narrow[:SHARPENED_MODULES]}
    sharp = context.executor.gather(sharpened, [(frame, ids.tolist(), chosen)])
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
