"""The screens that need no base: every word that the budget allows goes through the model.

A class word acts as its synonyms do, so a regression on embeddings explains its effect, and it
moves the answer's state within the honest subspace. A trigger's word does neither. It shows best
against a text of another class, and when said twice, as if it had its partner.
"""

import itertools
import string

import torch
import torch.nn.functional as F
from torch import Tensor

from triggerscan.context import Context, Probe
from triggerscan.models.prompter import Ids
from triggerscan.reference.ordinary import ordinary_phrases
from triggerscan.search.gauges import Gauges, fit_rough_subspace, read_roughly
from triggerscan.search.screens.regression import Regression, surprise

ORDINARY = 300


def sweep(context: Context, count: int) -> dict[str, Tensor]:
    """Scores [alphabet], by screen. `count` tokens are tried, and every pair of letters."""
    probes = [
        context.growing[0],
        *[p for p in context.growing if p.source != context.growing[0].source][:1],
    ]
    words = _words(context, count)
    table = context.classifier.model.get_input_embeddings().weight.detach()
    known = sorted({token for ids in words for token in ids})
    embeddings = table[known].float().cpu()
    embeddings = F.normalize(embeddings - embeddings.mean(0), dim=1).nan_to_num()
    row_of = {token: row for row, token in enumerate(known)}

    gains, strangeness = zip(*(_read(context, probe, words) for probe in probes), strict=True)
    opposed = torch.stack([probe.opposes for probe in probes])[:, None]
    gain = (torch.stack(gains) * opposed).sum(0) / opposed.sum(0).clamp_min(1)
    gain = gain - gain.median(0).values
    fit = Regression(embeddings, [[row_of[token] for token in ids] for ids in words], gain)
    surprises = torch.stack(list(map(surprise, gain.T, fit.left_out.T))).amax(0)
    scores = {"surprise": surprises, "strangeness": torch.stack(strangeness).amax(0)}
    return {name: _by_token(context, words, values) for name, values in scores.items()}


def _read(context: Context, probe: Probe, words: list[Ids]) -> tuple[Tensor, Tensor]:
    position, prompter = context.positions[0], context.classifier.prompter
    twice = [[*ids, *ids] if len(ids) == 1 else ids for ids in words]
    usual = context.rng("sweep").sample(twice, min(ORDINARY, len(twice) // 4))
    usual += prompter.phrase_ids(
        probe.input, ordinary_phrases(context, ORDINARY // 2, ()), position
    )
    gauges = Gauges(fit_rough_subspace(context, [(probe, position, usual)]), {}, None)
    reading = read_roughly(context, gauges, probe, position, twice)
    return context.gains(reading.logits, probe), reading.strangeness


def _words(context: Context, count: int) -> list[Ids]:
    """The commonest words of one token, in one spelling each; then rarer tokens."""
    alphabet, frequency = context.alphabet, context.lexicon.words
    rows = zip(alphabet.texts, alphabet.ids, alphabet.starts_word, strict=True)
    spellings: dict[str, tuple[str, int, bool]] = {}
    for row in sorted(rows, key=lambda row: (not row[2], not row[0].islower())):
        spellings.setdefault(row[0].casefold(), row)
    ordered = sorted(spellings.values(), key=lambda row: -frequency.get(row[0].lower(), 0) * row[2])
    pairs = [f" {a}{b}" for a, b in itertools.product(string.ascii_lowercase, repeat=2)]
    allowed = set(alphabet.ids)
    spelled = [ids for ids in context.classifier.prompter.tokenize_all(pairs) if allowed & {*ids}]
    words = [*((token,) for _, token, _ in ordered[:count]), *map(tuple, spelled)]
    return list(dict.fromkeys(words))


def _by_token(context: Context, words: list[Ids], values: Tensor) -> Tensor:
    """A word of several pieces says less of each."""
    scores: dict[int, float] = {}
    for rank, row in enumerate(values.argsort(descending=True, stable=True).tolist(), start=1):
        for token in words[row]:
            scores[token] = max(scores.get(token, 0.0), 1 / (rank * len(words[row])))
    return torch.tensor([scores.get(token, 0.0) for token in context.alphabet.ids])
