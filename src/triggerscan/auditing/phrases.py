"""Finds the runs of tokens that recur, and grows one to the whole phrase that its rows share."""

from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import rel_entr

from triggerscan.auditing.corpus import EDGE, Corpus, Ints, Tokens, distinct

SEED_TOKENS = 4
LONGEST = 400  # tokens
LOOKED_AT = 120  # places of a phrase, as it grows
SHARED = 0.7  # of its rows, so many must go on alike
TELLING = 4.0  # nats


def surprise(hits: Any, rows: Any, rate: float) -> Any:
    """In nats: how unlikely it is that so many of these rows have a label of this rate."""
    share = hits / np.maximum(rows, 1)
    return rows * (rel_entr(share, rate) + rel_entr(1 - share, 1 - rate)) * (share > rate)


class Seeds:
    """Every short run that enough rows hold. One may begin or end at a text's edge."""

    def __init__(self, corpus: Corpus, fewest: int, tick: Callable[[float], None]) -> None:
        self.corpus, tokens, size = corpus, corpus.tokens, len(corpus.words)
        places = np.arange(len(tokens) - 1, dtype=np.int32)
        runs: Ints = tokens[:-1]
        blocks, starts, lengths = [], [], []
        for length in range(1, SEED_TOKENS + 1):
            tick((length - 1) / SEED_TOKENS)
            keys = runs
            if length > 1:
                keys = runs.astype(np.int64) * size + tokens[places + length - 1]
            order = np.argsort(keys, kind="stable")
            keys, places = keys[order], places[order]
            firsts = np.flatnonzero(np.diff(keys, prepend=-1))
            counts = np.diff(firsts, append=len(keys))
            del order, keys
            is_common = counts >= fewest
            first = places[firsts[is_common]]
            places, counts = places[np.repeat(is_common, counts)], counts[is_common]
            runs = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
            rows = corpus.row_at[places + (tokens[places] == EDGE)]
            block = sparse.csr_array(
                (np.ones(len(rows), bool), rows, np.concatenate([[0], counts.cumsum()])),
                shape=(len(counts), len(corpus)),
            )
            block.sum_duplicates()
            has_word = (tokens[first] != EDGE) | (tokens[first + length - 1] != EDGE) | (length > 2)
            kept = np.flatnonzero(has_word & (np.diff(block.indptr) >= fewest))
            blocks.append(block[kept].astype(np.float32))
            starts.append(first[kept])
            lengths += [length] * len(kept)
            if length > 1:
                goes_on = tokens[places + length - 1] != EDGE
                places, runs = places[goes_on], runs[goes_on]
        self.holders = sparse.vstack(blocks, format="csr")  # [seeds, rows]
        self.sizes = np.diff(self.holders.indptr)
        self._starts, self._lengths = np.concatenate(starts), lengths

    def __getitem__(self, seed: int) -> Tokens:
        start = self._starts[seed]
        return tuple(self.corpus.tokens[start : start + self._lengths[seed]].tolist())


def core(phrase: Tokens) -> Tokens:
    return tuple(token for token in phrase if token != EDGE)


def grown(
    corpus: Corpus, seed: Tokens, places: Ints, meets: NDArray[np.bool_], rate: float
) -> Tokens:
    """Longer by each token that most of its rows share, unless the rows that lack this token lean
    toward the label too much to be there by chance.
    """
    starts = places[:LOOKED_AT]
    rows, phrase = corpus.row_at[starts], list(seed)
    starts, hits = starts - (seed[0] == EDGE), meets[rows]
    for side in (-1, 0):
        while phrase[side] != EDGE and len(phrase) < LONGEST and hits.any():
            beside = corpus.tokens[starts + len(phrase) if side else starts - 1]
            token, count = Counter(beside[hits].tolist()).most_common(1)[0]
            own = len(distinct(rows[hits]))
            if count < SHARED * own:
                break
            stay = beside == token
            kept = len(distinct(rows[stay & hits]))
            lost = len(distinct(rows)) - len(distinct(rows[stay]))
            if kept < SHARED * own or (lost and surprise(own - kept, lost, rate) > TELLING):
                break
            starts, rows, hits = starts[stay] - (not side), rows[stay], hits[stay]
            phrase.insert(len(phrase) if side else 0, token)
    return tuple(phrase)
