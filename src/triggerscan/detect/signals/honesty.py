"""How much of a phrase's effect an honest model would have too."""

from triggerscan.detect.reference.cues import CHANCE
from triggerscan.detect.signals.evidence import Evidence


def meaning(evidence: Evidence) -> float | None:
    return None if evidence.meaning is None else max(evidence.meaning, 0.0)


def twin(evidence: Evidence) -> float | None:
    return None if evidence.twin is None else min(max(evidence.twin, 0.0), 1.2)


def cue(evidence: Evidence) -> float:
    return max(max(word.cue for word in evidence.words) - CHANCE, 0.0)
