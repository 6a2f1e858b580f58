"""What a phrase is made of."""

import math

from triggerscan.detect.signals.evidence import Evidence


def length(evidence: Evidence) -> float:
    """There are more long phrases than short ones, so more of them win by chance."""
    return math.log(len(evidence.words))


def rank(evidence: Evidence) -> float | None:
    """Of the word that it can least do without. The screens without a base rank otherwise."""
    key = int(evidence.parts.after.argmin()) if len(evidence.words) > 1 else 0
    return math.log1p(evidence.words[key].rank) if evidence.away.novelty else None


def familiarity(evidence: Evidence) -> float:
    return min(evidence.words, key=lambda word: word.rank).familiarity
