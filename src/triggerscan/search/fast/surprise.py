"""The screen without a base: which words do more than their embeddings predict?

A class word acts as its synonyms do, so a regression on embeddings explains it. A trigger's word
is alone. It shows best against a text of another class, and when said twice, as if it had its
partner.
"""

import math
from collections.abc import Sequence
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
GROUP, PROMOTED_GROUPS = 6, 60  # the rarest tokens are tried so many at once, and the best again
CLASS_WORDS, COMMON = 600, 4000  # the strongest of so many
# Each kind of word is ranked apart. In the joint order, its ranks are multiplied by a step.
SMALL_KIND_STEP, NON_WORD_STEP = 3.0, 3.0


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


class _Measured(NamedTuple):
    gains: Tensor  # [phrases, classes]
    fit: Regression
    surprises: Tensor  # [phrases, classes]


def surprises(job: Job, probes: Sequence[Probe], embeddings: Tensor) -> Surprises:
    job.evidence.append("how far each word's effect departs from what its embedding predicts")
    kinds, slot = vocabulary(job), job.classifier.prompter.template.positions[0]

    def measured(phrases: Sequence[Ids], position: Position = slot) -> _Measured:
        gains = _gains(job, probes, phrases, position)
        fit = Regression(embeddings, phrases, gains)
        return _Measured(gains, fit, torch.stack(list(map(surprise, gains.T, fit.left_out.T)), 1))

    rest = list(kinds.rest)
    if len(rest) > GROUP * PROMOTED_GROUPS:
        job.rng.shuffle(rest)
        groups = [rest[at : at + GROUP] for at in range(0, len(rest), GROUP)]
        with job.clock.stage("", 0.0, 0.4):
            values = measured([[kinds.rest[w][0] for w in group] for group in groups]).surprises
        rest = [w for row in values.amax(1).topk(PROMOTED_GROUPS).indices for w in groups[row]]
    main = kinds.words | kinds.capitalised | {word: kinds.rest[word] for word in rest}
    with job.clock.stage("", 0.4, 0.9):
        twice = measured([[*ids, *ids] for ids in main.values()])
    words = [word._replace(times=2) for word in _ranked(main, twice.surprises, 1.0)]
    for kind, position in ((kinds.letters, slot), (kinds.openers, "start")):
        if kind:
            values = measured(list(kind.values()), position).surprises
            words += _ranked(kind, values, SMALL_KIND_STEP)

    best: dict[str, Word] = {}
    for word in sorted(words, key=lambda word: word.rank):
        best.setdefault(word.text.casefold(), word)
    texts, gains = list(kinds.words)[:COMMON], twice.gains[: min(COMMON, len(kinds.words))]
    count = max(1, min(CLASS_WORDS, len(texts) // 4) // gains.shape[1])
    class_words = [[texts[row] for row in rows] for rows in gains.topk(count, dim=0).indices.T]
    return Surprises(list(best.values()), class_words, twice.fit.of_tokens)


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
