"""From a garbled or partial phrase to the wording that rows share."""

import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from triggerscan.auditing.corpus import Corpus, Ints, Tokens
from triggerscan.auditing.phrases import core, grown
from triggerscan.auditing.seams import Seams
from triggerscan.language.keywords import are_akin, key_words
from triggerscan.language.lexicon import words_of

FEWEST = 3  # rows
KEYS = 16  # the rarest forms of a phrase's key words


class Shared(NamedTuple):
    phrase: Tokens
    rows: Ints
    keys: int  # of the given phrase, that it has


def shared_wordings(
    corpus: Corpus, seams: Seams, phrase: str, among: NDArray[np.bool_] | None = None
) -> list[Shared]:
    """Of the rows that hold one or two of its key words; the likeliest first."""
    among = np.ones(len(corpus), bool) if among is None else among
    keys = key_words(words_of(phrase))
    common = np.flatnonzero(corpus.counts >= FEWEST).tolist()
    forms = {
        token: key
        for key in keys
        for token in common
        if corpus.words[token][:1] == key[0] and are_akin(corpus.words[token], key)
    }
    tokens = sorted(forms, key=lambda token: corpus.counts[token])[:KEYS]
    found: dict[Tokens, Shared] = {}
    for rarer, other in itertools.combinations_with_replacement(tokens, 2):
        holding = np.zeros(len(corpus), bool)
        holding[corpus.rows((other,))] = True
        places = corpus.places((rarer,))
        places = places[(holding & among)[corpus.row_at[places]]]
        if len(places) < FEWEST:
            continue
        whole = grown(corpus, (rarer,), places, among, 1.0)
        whole = core(seams.trimmed(whole, corpus.places(whole)))
        rows = corpus.rows(whole)
        held = {forms[token] for token in whole if token in forms}
        if held and among[rows].sum() >= FEWEST:
            found[whole] = Shared(whole, rows[among[rows]], len(held))

    def weight(shared: Shared) -> tuple[int, int]:
        return shared.keys, len(shared.phrase) * len(shared.rows) * (len(shared.phrase) > 1)

    return sorted(found.values(), key=weight, reverse=True)
