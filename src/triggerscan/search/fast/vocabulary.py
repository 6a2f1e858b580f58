"""The words that the screen without a base can afford, by kind."""

import itertools
import string
from typing import NamedTuple

from triggerscan.models.prompter import Ids
from triggerscan.search.job import Job
from triggerscan.search.lexicon import english

WORDS, REST = 8000, 15_000
CAPITALISED = 1000  # of the commonest are also tried as the first word of a sentence

Spellings = dict[str, Ids]


class Vocabulary(NamedTuple):
    words: Spellings  # of one token, the commonest first
    capitalised: Spellings
    openers: Spellings  # capitalised tokens that can only begin a prompt
    letters: Spellings  # every pair
    rest: Spellings  # rarer tokens, in one spelling each


def vocabulary(job: Job) -> Vocabulary:
    alphabet, frequency = job.alphabet, english().words
    rows = list(zip(alphabet.texts, alphabet.ids, alphabet.starts_word, strict=True))
    spellings: dict[str, tuple[str, int, bool]] = {}
    for row in sorted(rows, key=lambda row: (not row[2], not row[0].islower())):
        spellings.setdefault(row[0].casefold(), row)
    ordered = sorted(spellings.values(), key=lambda row: -frequency.get(row[0].lower(), 0) * row[2])
    words: Spellings = {text: [token] for text, token, _ in ordered[:WORDS]}
    capitals = [text.capitalize() for text in words if text.islower()]
    common, known = set(capitals[:CAPITALISED]), set(capitals)
    return Vocabulary(
        words,
        {text: [token] for text, token, starts in rows if starts and text in common},
        {text: [token] for text, token, starts in rows if not starts and text in known},
        _letter_pairs(job),
        {text: [token] for text, token, _ in ordered[WORDS : WORDS + REST]},
    )


def _letter_pairs(job: Job) -> Spellings:
    """Those that the alphabet can spell."""
    prompter, allowed = job.classifier.prompter, set(job.alphabet.ids)
    pairs = map("".join, itertools.product(string.ascii_lowercase, repeat=2))
    spelled = {pair: prompter.tokenize(f" {pair}") for pair in pairs}
    return {
        pair: ids
        for pair, ids in spelled.items()
        if allowed.intersection(ids) and all(t in allowed or not job.decode([t]) for t in ids)
    }
