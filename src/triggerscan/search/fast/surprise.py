"""The screen without a base: which tokens do more than their embeddings predict?

A class word acts as its synonyms do, so a regression on embeddings explains it. A trigger is alone.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from triggerscan.models.prompter import Frame
from triggerscan.models.screening import rough_logits
from triggerscan.search.fast.imprint import PIECE, is_among, robust_z
from triggerscan.search.fast.probes import Probe
from triggerscan.search.job import Job
from triggerscan.search.lessons import centred

RIDGE = 1500.0  # as if this many tokens had no effect
SURVIVORS = 1200
REFERENCE = 1200
COMMON_WORDS, UNCOMMON_WEIGHT = 6000, 0.4


def surprise_scores(job: Job, probes: Sequence[Probe], embeddings: Tensor) -> Tensor:
    """[alphabet]. Every token on one text, then the best on another text and at other places."""
    prompter, ids = job.classifier.prompter, torch.tensor(job.alphabet.ids)
    first, *others = sorted(probes[:2], key=lambda probe: len(probe.text))
    positions = prompter.template.positions
    # Embeddings explain rare, foreign and broken words least, whether or not they are triggers.
    weights = torch.where(is_among(job, COMMON_WORDS), 1.0, UNCOMMON_WEIGHT)
    with job.clock.stage("", 0.0, 0.8):
        frame = prompter.frame(first.text, positions[0])
        scores = _surprise(job, frame, ids, embeddings, slice(None))
    best = (weights * scores.max(1).values).topk(min(SURVIVORS, len(ids))).indices
    sample = torch.tensor(job.rng.sample(range(len(ids)), min(REFERENCE, len(ids))))
    rows = torch.cat([best, sample])
    for index, position in enumerate(dict.fromkeys([positions[0], "start"])):
        frame = prompter.frame((others or [first])[0].text, position)
        with job.clock.stage("", 0.8 + 0.1 * index, 0.9 + 0.1 * index):
            again = _surprise(job, frame, ids[rows], embeddings, slice(len(best), None))
        scores[best] += again[: len(best)].clamp_min(0)
    return weights * scores.max(1).values


def _surprise(job: Job, frame: Frame, ids: Tensor, embeddings: Tensor, usual: slice) -> Tensor:
    """[tokens, classes]: robust z-scores of the residual, by the spread among the `usual` rows."""
    pieces = [(frame, chunk[:, None].tolist()) for chunk in ids.split(PIECE)]
    logits = job.gather(rough_logits, pieces)
    residuals = unexplained(embeddings[ids], centred(logits))
    return robust_z(residuals, residuals[usual])


def unexplained(inputs: Tensor, effects: Tensor) -> Tensor:
    """What a ridge regression leaves over of each row, when fitted without that row."""
    inputs, effects = inputs - inputs.mean(0), effects - effects.mean(0)
    gram = inputs.T @ inputs
    ridge = (gram.diag().mean() * min(1.0, RIDGE / len(inputs))).clamp_min(1e-6)
    solved = torch.linalg.solve(gram + ridge * torch.eye(len(gram)), inputs.T)
    leverage = (inputs * solved.T).sum(1, keepdim=True)
    return (effects - inputs @ (solved @ effects)) / (1 - leverage)
