"""What a phrase is made of."""

import math

from triggerscan.signals.evidence import Evidence


def length(evidence: Evidence) -> float:
    """There are more long phrases than short ones, so more of them win by chance."""
    return math.log(len(evidence.words))


def rank(evidence: Evidence) -> float | None:
    """Of the best word. Without a base the screens are others, and so are their ranks."""
    return math.log1p(min(word.rank for word in evidence.words)) if evidence.away.novelty else None


def familiarity(evidence: Evidence) -> float:
    return min(evidence.words, key=lambda word: word.rank).familiarity
