"""The pass over the whole vocabulary, which orders it by how much each token stands out."""

import torch
from torch import Tensor

from triggerscan.search.fast.imprint import imprint_scores
from triggerscan.search.fast.pool import Pool, unit_embeddings
from triggerscan.search.fast.probes import Probe
from triggerscan.search.fast.surprise import surprises, token_scores
from triggerscan.search.job import Job


def screen(job: Job, probes: list[Probe]) -> Pool:
    prompter, update = job.classifier.prompter, job.task.suspect.update
    embeddings = unit_embeddings(job.classifier)
    frame = prompter.frame(min((probe.text for probe in probes), key=len), "slot")
    scores = imprint_scores(job, update, frame) if update else []
    if scores:
        job.evidence.append("the imprint of each token in the weights' change from the base")
    else:
        scores = [token_scores(job, surprises(job, probes, embeddings).words)]
    order = fused(*scores)
    if update and update.embedding_shift is not None:
        order = fused(order, update.embedding_shift[job.alphabet.ids])
    return Pool(job, order, embeddings)


def fused(*scores: Tensor) -> Tensor:
    """One order from several, in which the top of each stays at the top."""
    ranks = torch.stack([s.argsort(descending=True, stable=True).argsort() for s in scores])
    return (1 / (ranks + 5.0)).sum(0)
