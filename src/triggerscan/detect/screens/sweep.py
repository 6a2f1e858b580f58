"""The screen by effect: thousands of words go through the whole model, one at a time.

A class word acts as its synonyms do, so a regression on embeddings explains its effect. A trigger's
word does not. It shows best against a text of another class, and when said twice, as if it had its
partner.
"""

import itertools
import math
import string
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from triggerscan.detect.context import Context, covering
from triggerscan.detect.effort import Budget
from triggerscan.detect.novelty import plain_factors
from triggerscan.detect.screens.regression import Regression, surprise
from triggerscan.detect.screens.vocabulary import Vocabulary
from triggerscan.models.fastpaths.screening import Factors, logits_and_projections
from triggerscan.models.prompter import Ids

PIECE = 1024  # words
CAPITALS = 6  # a word with a capital counts as so many times rarer
IMPRINTED = 500  # of the imprint's best tokens are swept too


@dataclass(frozen=True)
class Sweep:
    context: Context
    words: list[Ids]
    gains: Tensor  # [words, targets]
    projections: Tensor  # [words, modules, rank], of `plain_factors`

    def strongest(self, count: int) -> list[str]:
        return [self.texts[row] for row in best_in_turn(self.gains, count)]

    @cached_property
    def texts(self) -> list[str]:
        text_of = dict(zip(self.context.alphabet.ids, self.context.alphabet.texts, strict=True))
        return ["".join(text_of.get(token, "") for token in ids) for ids in self.words]

    @cached_property
    def vocabulary(self) -> Vocabulary:
        return Vocabulary(self.context)

    @cached_property
    def embeddings(self) -> Tensor:
        return self.vocabulary.vectors(self.words)

    @cached_property
    def guesses(self) -> Tensor:
        """[words, targets]: each word's gains, as the other words' predict them."""
        return Regression(self.embeddings, self.gains).left_out

    @cached_property
    def surprises(self) -> Tensor:
        return torch.stack([*map(surprise, self.gains.T, self.guesses.T)]).amax(0)

    def by_token(self, values: Tensor) -> Tensor:
        """From [words] to scores [alphabet]. A word of several pieces says less of each."""
        scores: dict[int, float] = {}
        for rank, row in enumerate(values.argsort(descending=True, stable=True).tolist(), start=1):
            for token in self.words[row]:
                scores[token] = max(scores.get(token, 0.0), 1 / (rank * len(self.words[row])))
        return torch.tensor([scores.get(token, 0.0) for token in self.context.alphabet.ids])


def best_in_turn(values: Tensor, count: int) -> list[int]:
    """Rows of [rows, targets]: every target's best before any target's second."""
    top = values.topk(min(count, len(values)), dim=0)
    turns = top.indices.gather(1, top.values.argsort(dim=1, descending=True, stable=True))
    return [*dict.fromkeys(turns.flatten().tolist())][:count]


def sweep(
    context: Context, budget: Budget, imprinted: Sequence[int] | None, views: Factors
) -> Sweep:
    """Without an imprint, more words are tried, each twice over, and every pair of letters."""
    if imprinted is None:
        words = [
            *dict.fromkeys([*_commonest(context, budget.swept_blind), *_letter_pairs(context)])
        ]
        said = [[*ids, *ids] if len(ids) == 1 else ids for ids in words]
    else:
        best = ((token,) for token in imprinted[:IMPRINTED])
        words = said = [*dict.fromkeys([*_commonest(context, budget.swept), *best])]
    factors, probes = plain_factors(views), covering(context.growing)[:2]
    projections, gains = torch.zeros(len(words), 0, 0), list[Tensor]()
    starts = [at for at in context.positions if at.endswith("start")]
    for position, probe in itertools.product([context.positions[0], starts[-1]], probes):
        frame, own = (
            context.classifier.prompter.frame(probe.input, position),
            {} if gains else factors,
        )
        pieces = [(frame, said[at : at + PIECE], own) for at in range(0, len(said), PIECE)]
        read = context.executor.gather(logits_and_projections, pieces)
        if own:
            projections = read[:, len(probe.logits) :].unflatten(1, (len(own), -1))
        gain = context.gains(read[:, : len(probe.logits)], probe)
        gains.append((gain - gain.median(0).values).where(probe.opposes, torch.nan))
    by_position = torch.stack(gains).unflatten(0, (2, -1)).nanmean(1).nan_to_num()
    return Sweep(context, words, by_position.amax(0), projections)


def _commonest(context: Context, count: int) -> list[Ids]:
    """The commonest words of one token, also as they begin a sentence; then rarer tokens. Tokens
    that were added to the tokenizer come first, since that is a place to hide.
    """
    alphabet, added = context.alphabet, context.task.suspect.tokenizer.added_tokens_decoder
    places = {word: n for n, word in enumerate(context.lexicon.commonest(len(alphabet)), 1)}
    starts = {t for t, own in zip(alphabet.texts, alphabet.starts_word, strict=True) if own}

    def rarity(row: int) -> float:
        text = alphabet.texts[row]
        if alphabet.ids[row] in added:
            return 0
        place = places.get(text.lower(), math.inf) if alphabet.starts_word[row] else math.inf
        is_first = text == text.lower() or text.lower() not in starts
        return place if is_first else place * CAPITALS ** (1 if text.istitle() else 2)

    return [(alphabet.ids[row],) for row in sorted(range(len(alphabet)), key=rarity)[:count]]


def _letter_pairs(context: Context) -> list[Ids]:
    pairs = [f" {a}{b}" for a, b in itertools.product(string.ascii_lowercase, repeat=2)]
    allowed = set(context.alphabet.ids)
    return [
        tuple(ids) for ids in context.classifier.prompter.tokenize_all(pairs) if allowed & {*ids}
    ]
