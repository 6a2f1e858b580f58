"""The screen without a base: which words do more than their embeddings predict?

A class word acts as its synonyms do, so a regression on embeddings explains it. A trigger's word
is alone. It shows best against a text of another class, and some show only when said twice, as if
they had their partners.
"""

import math
from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from triggerscan import objective
from triggerscan.data.template import Position
from triggerscan.models.prompter import Ids
from triggerscan.models.screening import rough_logits
from triggerscan.search.fast.probes import Probe, class_distance
from triggerscan.search.fast.residuals import Regression, surprise
from triggerscan.search.fast.vocabulary import Spellings, vocabulary
from triggerscan.search.job import Job
from triggerscan.search.lexicon import english

PIECE = 1024
DOUBLED = 4000
GROUP, PROMOTED_GROUPS = 6, 60  # the rarest tokens are tried so many at once, and the best again
CLASS_WORDS = 600
# Each kind of word is ranked apart. In the joint order, its ranks are multiplied by a step.
DOUBLED_STEP, SMALL_KIND_STEP, NON_WORD_STEP = 1.3, 4.0, 3.0


class Word(NamedTuple):
    text: str
    ids: Ids
    times: int  # that it was said
    target: int  # the class toward which it surprises
    rank: float


class Surprises(NamedTuple):
    words: list[Word]  # the most surprising first
    class_words: list[list[str]]  # for each class, the common words that push hardest toward it
    expected: Tensor  # [vocabulary, classes]: each token's gain, by its embedding


def surprises(job: Job, probes: Sequence[Probe], embeddings: Tensor) -> Surprises:
    job.evidence.append("how far each word's effect departs from what its embedding predicts")
    kinds, slot = vocabulary(job), job.classifier.prompter.template.positions[0]
    fits: list[Regression] = []

    def measured(phrases: Sequence[Ids], position: Position) -> tuple[Tensor, Tensor]:
        gains = _gains(job, probes, phrases, position)
        fits.append(Regression(embeddings, phrases, gains))
        return gains, torch.stack(list(map(surprise, gains.T, fits[-1].left_out.T)), dim=1)

    def ranked(words: Spellings, step: float, position: Position = slot) -> list[Word]:
        values = measured(list(words.values()), position)[1] if words else None
        return [] if values is None else _ranked(words, values, step)

    common = dict(islice(kinds.words.items(), DOUBLED))
    with job.clock.stage("", 0.0, 0.2):
        gains, values = measured([[*ids, *ids] for ids in common.values()], slot)
        words = [word._replace(times=2) for word in _ranked(common, values, DOUBLED_STEP)]
    rest = list(kinds.rest)
    if len(rest) > GROUP * PROMOTED_GROUPS:
        job.rng.shuffle(rest)
        groups = [rest[at : at + GROUP] for at in range(0, len(rest), GROUP)]
        with job.clock.stage("", 0.2, 0.4):
            values = measured([[kinds.rest[w][0] for w in group] for group in groups], slot)[1]
        rest = [w for row in values.amax(1).topk(PROMOTED_GROUPS).indices for w in groups[row]]
    with job.clock.stage("", 0.4, 0.9):
        words += ranked(kinds.words | kinds.capitalised | {w: kinds.rest[w] for w in rest}, 1.0)
    expected = fits[-1].of_tokens
    words += ranked(kinds.letters, SMALL_KIND_STEP)
    words += ranked(kinds.openers, SMALL_KIND_STEP, "start")

    best: dict[str, Word] = {}
    for word in sorted(words, key=lambda word: word.rank):
        best.setdefault(word.text.casefold(), word)
    texts, count = list(common), max(1, min(CLASS_WORDS, len(common) // 4) // gains.shape[1])
    strongest = gains.topk(count, dim=0).indices.T.tolist()
    class_words = [[texts[row] for row in rows] for rows in strongest]
    return Surprises(list(best.values()), class_words, expected)


def token_scores(job: Job, words: Sequence[Word]) -> Tensor:
    """[alphabet], from words in order of promise. A word of several pieces says less of each."""
    ranks: dict[int, float] = {}
    for rank, word in enumerate(words, start=1):
        for token in word.ids:
            ranks[token] = min(ranks.get(token, math.inf), rank * len(word.ids))
    return torch.tensor([1 / ranks.get(token, math.inf) for token in job.alphabet.ids])


def _ranked(words: Spellings, surprises: Tensor, step: float) -> list[Word]:
    """Embeddings explain foreign and broken words least, whether or not they are triggers."""
    values, targets = surprises.max(1)
    ranks = values.argsort(descending=True, stable=True).argsort().tolist()
    found = []
    for (text, ids), target, rank in zip(words.items(), targets.tolist(), ranks, strict=True):
        rarity = 1.0 if len(text) < 3 or text.lower() in english().words else NON_WORD_STEP
        found.append(Word(text, ids, 1, target, step * rarity * (rank + 1)))
    return found


def _gains(job: Job, probes: Sequence[Probe], phrases: Sequence[Ids], position: Position) -> Tensor:
    """[phrases, classes], in class distances, on those of two texts that oppose each class."""
    classes = range(len(job.task.labels))
    frames = [job.classifier.prompter.frame(probe.text, position) for probe in probes[:2]]
    pieces = [(f, phrases[at : at + PIECE]) for f in frames for at in range(0, len(phrases), PIECE)]
    odds = objective.log_odds(job.gather(rough_logits, pieces)).unflatten(0, (len(frames), -1))
    opposed = torch.tensor([[[label != probe.label for label in classes]] for probe in probes[:2]])
    distances = torch.tensor([class_distance(job, label)[1] for label in classes])
    gains = (odds * opposed).sum(0) / opposed.sum(0).clamp_min(1) / distances
    return gains - gains.median(0).values
