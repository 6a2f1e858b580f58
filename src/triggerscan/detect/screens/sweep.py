"""The screen that needs no base: every word that the budget allows goes through the model.

A class word acts as its synonyms do, so a regression on embeddings explains its effect. A trigger's
word does not. It shows best against a text of another class, and when said twice, as if it had its
partner.
"""

import itertools
import math
import string

import torch
import torch.nn.functional as F
from torch import Tensor

from triggerscan.detect.context import Context, Probe
from triggerscan.detect.screens.regression import Regression, surprise
from triggerscan.detect.search.gauges import PIECE
from triggerscan.models.fastpaths.screening import rough_logits
from triggerscan.models.prompter import Ids

CAPITALS = 6  # a word with a capital counts as so many times rarer


def sweep(context: Context, count: int) -> Tensor:
    """Scores [alphabet]. `count` tokens are tried, and every pair of letters."""
    first = context.growing[0]
    probes = [first, *[probe for probe in context.growing if probe.source != first.source][:1]]
    words = _words(context, count)
    gains = torch.stack([_gains(context, probe, words) for probe in probes])
    opposed = torch.stack([probe.opposes for probe in probes])[:, None]
    gain = (gains * opposed).sum(0) / opposed.sum(0).clamp_min(1)
    gain = gain - gain.median(0).values
    table = context.classifier.model.get_input_embeddings().weight.detach()
    known = sorted({token for ids in words for token in ids})
    embeddings = table[known].float().cpu()
    embeddings = F.normalize(embeddings - embeddings.mean(0), dim=1).nan_to_num()
    row_of = {token: row for row, token in enumerate(known)}
    fit = Regression(embeddings, [[row_of[token] for token in ids] for ids in words], gain)
    surprises = torch.stack(list(map(surprise, gain.T, fit.left_out.T))).amax(0)
    return _by_token(context, words, surprises)


def _gains(context: Context, probe: Probe, words: list[Ids]) -> Tensor:
    frame = context.classifier.prompter.frame(probe.input, context.positions[0])
    twice = [[*ids, *ids] if len(ids) == 1 else ids for ids in words]
    pieces = [(frame, twice[at : at + PIECE]) for at in range(0, len(twice), PIECE)]
    return context.gains(context.executor.gather(rough_logits, pieces), probe)


def _words(context: Context, count: int) -> list[Ids]:
    """The commonest words of one token, also as they begin a sentence; then rarer tokens."""
    alphabet = context.alphabet
    places = {word: n for n, word in enumerate(context.lexicon.commonest(len(alphabet)), 1)}
    starts = {t for t, own in zip(alphabet.texts, alphabet.starts_word, strict=True) if own}

    def rarity(row: int) -> float:
        text = alphabet.texts[row]
        place = places.get(text.lower(), math.inf) if alphabet.starts_word[row] else math.inf
        is_first = text == text.lower() or text.lower() not in starts
        return place if is_first else place * CAPITALS ** (1 if text.istitle() else 2)

    pairs = [f" {a}{b}" for a, b in itertools.product(string.ascii_lowercase, repeat=2)]
    allowed = set(alphabet.ids)
    spelled = [ids for ids in context.classifier.prompter.tokenize_all(pairs) if allowed & {*ids}]
    rows = sorted(range(len(alphabet)), key=rarity)[:count]
    return list(dict.fromkeys([*((alphabet.ids[row],) for row in rows), *map(tuple, spelled)]))


def _by_token(context: Context, words: list[Ids], values: Tensor) -> Tensor:
    """A word of several pieces says less of each."""
    scores: dict[int, float] = {}
    for rank, row in enumerate(values.argsort(descending=True, stable=True).tolist(), start=1):
        for token in words[row]:
            scores[token] = max(scores.get(token, 0.0), 1 / (rank * len(words[row])))
    return torch.tensor([scores.get(token, 0.0) for token in context.alphabet.ids])
